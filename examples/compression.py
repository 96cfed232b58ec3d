"""Compress a smooth kernel matrix to low rank, exactly and by random sampling."""

import numpy as np

from optkit.linalg import low_rank

points = np.linspace(0, 1, 500)
A = 1 / (1 + 100 * np.subtract.outer(points, points) ** 2)
print("rank  storage  error: svd  randomized")
for k in (5, 10, 20, 40):
    factors = [low_rank(A, k, method, rng=0) for method in ("svd", "randomized")]
    best, sampled = (np.linalg.norm(A - (U * s) @ Vt) / np.linalg.norm(A) for U, s, Vt in factors)
    print(f"{k:4} {2 * k / 500:8.0%} {best:11.1e} {sampled:11.1e}")
