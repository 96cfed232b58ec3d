"""The subgradient method, ISTA and FISTA on one lasso: the gap after so many iterations."""

import numpy as np

from optkit import Quadratic, minimize, prox

rng = np.random.default_rng(0)
A = rng.normal(size=(60, 100)) + rng.normal(size=(60, 1))
b = A[:, :5].sum(axis=1) + rng.normal(size=60)
f, h, x0 = Quadratic(A.T @ A, -b @ A, b @ b / 2), prox.L1(5.0), np.zeros(100)

options = {"history": True, "maxiter": 1000}
runs = {
    "subgradient": minimize(
        lambda x: (f(x) + h(x), f.jac(x) + 5 * np.sign(x)),
        x0,
        (),
        "subgradient",
        True,
        options=options,
    ),
    "ista": minimize(f, x0, method="ista", prox=h, options=options),
    "fista": minimize(f, x0, method="fista", prox=h, options=options),
}
least = min(run.fun for run in runs.values())
print(f"{'':12}" + "".join(f"{k:10}" for k in (10, 100, 300, 1000)))
for name, run in runs.items():
    gaps = [run.history[min(k, run.nit)].fun - least for k in (10, 100, 300, 1000)]
    print(f"{name:12}" + "".join(f"{gap:10.1e}" for gap in gaps))
