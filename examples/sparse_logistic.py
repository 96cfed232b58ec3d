"""Logistic regression that picks its own features, with no penalty on the intercept."""

import numpy as np
from scipy.special import expit

from optkit import minimize, prox

rng = np.random.default_rng(0)
X = np.column_stack((np.ones(400), rng.normal(size=(400, 50))))
y = rng.random(400) < expit(X[:, :4] @ [1, 2, -2, 1.5])


def loss(w):
    z = X @ w
    return np.mean(np.logaddexp(0, z) - y * z), (expit(z) - y) @ X / len(y)


fit = minimize(loss, np.zeros(51), jac=True, prox=prox.L1([0] + [0.05] * 50))
print("features kept:", np.flatnonzero(fit.x), "with weights", fit.x[fit.x != 0].round(2))
