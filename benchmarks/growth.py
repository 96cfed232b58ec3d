"""Time and peak memory beside SciPy as n grows tenfold, and optkit's methods for structure."""

from measure import header, peak_megabytes, row, timed  # isort: skip

import numpy as np
import scipy.optimize
from speed import LBFGS, Case, boxed_springs, build, springs

import optkit

header("method", "n", "SciPy s", "optkit s", "speed-up", "SciPy MB", "optkit MB")
for method, problem, sizes, options in [
    ("BFGS", springs, (5, 50, 500), {"gtol": 1e-4}),
    ("L-BFGS-B", boxed_springs, (100, 1000, 10_000, 100_000, 1_000_000), LBFGS),
]:
    for n in sizes:
        call = build(Case(method, problem, n, "jac", options, 0), np.random.default_rng(0))
        both = scipy.optimize.minimize, optkit.minimize
        theirs, ours = (timed(minimize, **call)[0] for minimize in both)
        row(method, n, theirs, ours, theirs / ours, *(peak_megabytes(m, **call) for m in both))

print()
header("problem", "method", "n", "success", "nfev", "seconds", "peak vectors of n")
for name, method, sizes in [
    ("chained-rosenbrock", "partitioned-quasi-newton", (10_000, 100_000)),
    ("chained-rosenbrock", "L-BFGS-B", (10_000, 100_000)),
    ("discs", "augmented-lagrangian", (5000, 50_000)),
]:
    for n in sizes:
        call = optkit.testproblems.get(name, n) | {"method": method}
        seconds, result = timed(optkit.minimize, **call)
        vectors = peak_megabytes(optkit.minimize, **call) * 1e6 / (8 * n)
        row(name, method, n, result.success, result.nfev, seconds, vectors)
