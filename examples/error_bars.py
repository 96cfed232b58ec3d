"""Fit a damped oscillation to simulated data, with standard errors for its parameters."""

import numpy as np

from optkit import SumOfSquares, minimize

TRUTH = {"amplitude": 2.0, "damping": 0.3, "frequency": 2.5}
t = np.linspace(0, 8, 120)


def model(p):
    return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t)


y = model(list(TRUTH.values())) + np.random.default_rng(0).normal(0, 0.1, len(t))
fit = minimize(SumOfSquares(lambda p: model(p) - y), [1, 0.1, 2.3], method="levenberg-marquardt")
for name, value, variance in zip(TRUTH, fit.x, fit.covariance.diagonal(), strict=True):
    print(f"{name:10} {value:.3f} +- {variance**0.5:.3f}   (true: {TRUTH[name]})")
