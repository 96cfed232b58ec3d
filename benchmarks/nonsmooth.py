"""A lasso beside PyProximal and scikit-learn, and the operators on ten million entries.

The lasso is 500 by 2000, with a correlation of 0.5 between neighbouring columns. Each solver runs
for just the iterations that it needs to reach a relative gap of 1e-8. The first two rows are the
same iteration, with the step 1/L and no restart; the time to find L is not counted. The default of
`fista` needs no L: it adapts its step and restarts.
"""

from measure import header, row, timed  # isort: skip

import warnings
from functools import partial

import numpy as np
import pylops
import pyproximal
from scipy.signal import lfilter
from sklearn.linear_model import Lasso

from optkit import minimize, prox

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
A = np.ascontiguousarray(lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(500, 2000))))
b = A @ (rng.normal(size=2000) * (rng.random(2000) < 0.025)) + 0.1 * rng.normal(size=500)
WEIGHT, L, X0 = 0.02 * abs(b @ A).max(), np.linalg.norm(A, 2) ** 2, np.zeros(2000)


def squares(x):
    r = A @ x - b
    return r @ r / 2


def ours(iterations, **options):
    options["maxiter"] = iterations
    return minimize(
        squares, X0, jac=lambda x: (A @ x - b) @ A, prox=prox.L1(WEIGHT), options=options
    ).x


def theirs(iterations):
    f, h = pyproximal.L2(pylops.MatrixMult(A), b), pyproximal.L1(WEIGHT)
    fista = pyproximal.optimization.primal.ProximalGradient
    return fista(f, h, X0, tau=1 / L, niter=iterations, acceleration="fista")


def coordinate_descent(iterations):
    return Lasso(WEIGHT / 500, fit_intercept=False, tol=0, max_iter=iterations).fit(A, b).coef_


def cost(x):
    return squares(x) + WEIGHT * abs(x).sum()


def iterations_needed(solver, goal):
    iterations = 10
    while cost(solver(iterations)) > goal:
        iterations += iterations // 10
    return iterations


goal, first = cost(coordinate_descent(2000)) * (1 + 1e-8), None
header("solver", "iterations", "seconds", "time over the first row's")
for label, solver in [
    ("optkit fista, step 1/L, no restart", partial(ours, lipschitz=L, restart=False)),
    ("PyProximal FISTA, step 1/L, no restart", theirs),
    ("optkit fista, default", ours),
    ("scikit-learn", coordinate_descent),
]:
    iterations = iterations_needed(solver, goal)
    seconds = timed(solver, iterations)[0]
    first = first or seconds
    row(label, iterations, seconds, seconds / first)

print()
header("operator", "seconds, 1 million", "seconds, 10 million")
for label, make in {
    "L1": lambda n: prox.L1(0.5),
    "Box": lambda n: prox.Box(-1, 1),
    "Simplex": lambda n: prox.Simplex(n / 10),
    "L1Ball": lambda n: prox.L1Ball(n / 10),
    "GroupL2": lambda n: prox.GroupL2(np.arange(n).reshape(-1, 10)),
}.items():
    row(label, *(timed(make(n).prox, rng.normal(size=n))[0] for n in (10**6, 10**7)))
