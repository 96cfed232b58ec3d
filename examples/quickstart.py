"""Fit a model to measured data, then run optkit beside SciPy on it and on a large problem."""

import time

import numpy as np
import scipy.optimize

import optkit

# Adsorption in a dental material: volume against pressure, measured by D. Misra at NIST in 1978.
# This is the set Misra1a of NIST's Statistical Reference Datasets, which certifies the best fit.
PRESSURE = np.array([
    77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8,
    378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0,
])  # fmt: skip
VOLUME = np.array([
    10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02,
    44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78,
])  # fmt: skip
CERTIFIED = np.array([238.94212918, 5.5015643181e-4])


@np.errstate(over="ignore")
def misfit(b):
    return np.sum((b[0] * (1 - np.exp(-b[1] * PRESSURE)) - VOLUME) ** 2)


def chain(x):
    """Stiffening springs between neighbours, with each node pulled toward its own place."""
    stretch, offset = np.diff(x), x - np.sin(np.arange(len(x)))
    force = stretch + stretch * stretch * stretch
    gradient = offset - np.diff(force, prepend=0, append=0)
    return (offset @ offset + stretch @ (stretch + force) / 2) / 2, gradient


def side_by_side(describe, *arguments, **keywords):
    for library in (scipy.optimize, optkit):
        minimize = library.minimize
        start = time.perf_counter()
        result = minimize(*arguments, **keywords)
        seconds = time.perf_counter() - start
        outcome = f"success={result.success!s:5}  {describe(result)}"
        print(f"  {library.__name__:15} {seconds:6.3f} s  {outcome}")


fit = optkit.minimize(misfit, [500, 1e-4])
print(f"volume = {fit.x[0]:.4f} * (1 - exp(-{fit.x[1]:.6e} * pressure))")

print("The same fit by both libraries, with no derivatives and no options:")
side_by_side(lambda r: f"relative error {abs(r.x / CERTIFIED - 1).max():.0e}", misfit, [500, 1e-4])

print("500 variables by BFGS:")
side_by_side(lambda r: f"f = {r.fun:.9f}", chain, np.zeros(500), jac=True)
