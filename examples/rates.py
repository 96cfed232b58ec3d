"""Observed rates of convergence beside the proven ones."""

import numpy as np

from optkit import Quadratic, estimate_rate, minimize, testproblems


def observed(fun, x0, x_min, method, **options):
    options |= {"history": True, "gtol": 1e-12}
    history = minimize(fun, x0, method=method, options=options).history
    return estimate_rate([np.linalg.norm(record.x - x_min) for record in history])


bowl = Quadratic(np.diag(np.linspace(1, 100, 20)), np.zeros(20))  # condition number 100
constants = {"lipschitz": 100, "strong_convexity": 1}
for method, options, proven in [
    ("gradient-descent", {}, 99 / 101),
    ("nesterov", constants, 1 - 1 / 10),
    ("heavy-ball", constants, 9 / 11),
]:
    print(f"{method:17} {observed(bowl, np.ones(20), 0, method, **options)}; proven {proven:.3f}")

problem = testproblems.get("three-exponentials")
for method, proven in [("BFGS", "superlinear"), ("newton", "quadratic")]:
    print(f"{method:17} {observed(problem['fun'], [1, 1], problem.x_min, method)}; proven {proven}")
