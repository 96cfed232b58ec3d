"""The error of each least-squares method as a polynomial's degree makes the fit ill conditioned."""

import numpy as np

from optkit.linalg import lstsq

METHODS = {
    "normal": {},
    "qr": {},
    "svd": {},
    "truncated-svd": {"rank": 4},
    "tikhonov": {"damp": 1e-8},
    "sketch": {"rng": 0},
    "blendenpik": {"rng": 0},
}
print("degree condition" + "".join(f"{method:>14}" for method in METHODS))
for degree in (3, 7, 11, 15):
    A = np.vander(np.linspace(0, 1, 2000), degree + 1)
    b = A.sum(axis=1)  # every coefficient is 1
    print(f"{degree:6} {lstsq(A, b, condition=True).condition_A:9.0e}", end="")
    for method, keywords in METHODS.items():
        try:
            print(f"{abs(lstsq(A, b, method, **keywords).x - 1).max():14.0e}", end="")
        except np.linalg.LinAlgError:
            print(f"{'refused':>14}", end="")
    print()
