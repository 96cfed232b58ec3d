"""Batches for the tests, at the top of a module so that other processes can load them."""

import numpy as np

from optkit import SumOfSquares, minimize


def decay(p, t, y):
    return p[0] * np.exp(-p[1] * t) + p[2] - y


def decay_jacobian(p, t, y):
    fall = np.exp(-p[1] * t)
    return np.stack([fall, -p[0] * t * fall, np.ones_like(fall)], axis=1)


def decay_squares(p, t, y):
    return np.sum(decay(p, t, y) ** 2, axis=0) / 2


def decay_gradient(p, t, y):
    return np.einsum("mij,mj->ij", decay_jacobian(p, t, y), decay(p, t, y))


def decay_pair(p, t, y):
    return decay_squares(p, t, y), decay_gradient(p, t, y)


def decay_data(k, seed=0, m=12):
    """Times as a column, and k noisy decays."""
    rng = np.random.default_rng(seed)
    t, truth = np.linspace(0, 5, m)[:, None], rng.uniform([1, 0.5, -0.3], [3, 2, 0.3], (k, 3)).T
    return t, decay(truth, t, 0) + rng.normal(0, 0.02, (m, k))


def fragile(p, t, y):
    """The decay, which raises for data above 100 once it has left its start."""
    if np.any((y[0] > 100) & (p[0] > 2)):
        raise ZeroDivisionError("a bad pixel")
    return decay(p, t, y)


def peak(p, t, y):
    return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y


def alone(fun, x0, args, i, bounds=None, **keywords):
    """Problem i by `minimize`, with no help from optkit.batch."""
    args = [a[..., [min(i, a.shape[-1] - 1)]] for a in args]
    x0 = np.asarray(x0, float)
    if bounds is not None:
        bounds = [[side[i] if np.ndim(side) else side for side in pair] for pair in bounds]
    if isinstance(fun, SumOfSquares):
        single = SumOfSquares(lambda x: fun.residuals(x[:, None], *args)[:, 0])
        keywords.setdefault("method", "levenberg-marquardt")
    else:

        def single(x):
            return fun(x[:, None], *args)[0]

    return minimize(single, x0[:, i] if x0.ndim == 2 else x0, bounds=bounds, **keywords)
