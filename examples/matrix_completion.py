"""Recover a matrix of low rank from 40% of its entries, by a penalty on the nuclear norm."""

import numpy as np

from optkit import minimize, prox

rng = np.random.default_rng(0)
truth = (rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30))).ravel()
seen = rng.random(truth.size) < 0.4


def misfit(x):
    error = seen * (x - truth)
    return error @ error / 2, error


fit = minimize(misfit, 0 * truth, jac=True, prox=prox.NuclearNorm((40, 30), 0.1))
error = np.linalg.norm((fit.x - truth)[~seen]) / np.linalg.norm(truth[~seen])
print(f"rank {np.linalg.matrix_rank(fit.x.reshape(40, 30), 1e-8)} after {fit.nit} iterations;")
print(f"the unseen entries are off by {error:.1%}.")
