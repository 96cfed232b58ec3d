"""The lasso for a falling weight, with each fit started from the last."""

import numpy as np

from optkit import Quadratic, minimize, prox

rng = np.random.default_rng(0)
A = rng.normal(size=(80, 200))
b = A[:, :5] @ [3, -2, 2, 1, -1] + 0.3 * rng.normal(size=80)
squares = Quadratic(A.T @ A, -b @ A, b @ b / 2)

x = np.zeros(200)
print("  weight  nonzeros  iterations: warm  cold")
for weight in abs(b @ A).max() * np.geomspace(0.9, 0.01, 12):
    warm, cold = (minimize(squares, start, prox=prox.L1(weight)) for start in (x, 0 * x))
    x = warm.x
    print(f"{weight:8.2f} {np.count_nonzero(x):9} {warm.nit:17} {cold.nit:5}")
