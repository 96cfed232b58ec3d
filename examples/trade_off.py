"""Trade misfit against size in two ways: by a weighted sum, and by a budget on the size."""

import numpy as np

from optkit import NonlinearConstraint, minimize

rng = np.random.default_rng(0)
A, b = rng.normal(size=(20, 6)), rng.normal(size=20)


def misfit(x):
    return np.sum((A @ x - b) ** 2)


def size(x):
    return x @ x


print("weight   misfit     size | the same size as a budget: misfit, multiplier")
for weight in (0.3, 3, 30, 300):
    weighted = minimize(lambda x, w: misfit(x) + w * size(x), np.zeros(6), args=weight).x
    budget = NonlinearConstraint(size, -np.inf, size(weighted))
    budgeted = minimize(misfit, np.zeros(6), constraints=budget)
    print(f"{weight:6} {misfit(weighted):8.4f} {size(weighted):8.4f} |", end=" ")
    print(f"{budgeted.fun:8.4f} {budgeted.v[0][0]:9.3f}")
