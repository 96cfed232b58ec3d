"""Products with a Hessian that is never formed, by differences of a gradient."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, Product
from optkit.linalg.vectors import max_norm
from optkit.problem.bounds import Box


def differenced_products(
    gradient: Product, x: Array, scheme: str, error: float, box: Box | None
) -> LinearOperator:
    """The derivative at x of a gradient with some relative error, probed inside the bounds."""
    steps = error ** (1 / 3 if scheme == "3-point" else 1 / 2) * np.maximum(np.abs(x), 1.0)
    domain = box or Box.everywhere(len(x))
    at_x = cache(lambda: gradient(x))

    def after(move: Array) -> Array:
        return gradient(domain.project(x + move)) if move.any() else at_x()

    def product(p: Array) -> Array:
        length = max_norm(p.ravel() / steps)
        if length == 0:
            return np.zeros(len(x))
        move = p.ravel() / length
        if scheme == "cs":
            return gradient(x + 1j * move).imag * length
        ahead, behind = domain.room(x, move), domain.room(x, -move)
        if scheme == "3-point" and min(ahead.min(), behind.min()) >= 1:
            return (after(move) - after(-move)) * (length / 2)
        # The entries that a bound stops are differenced backward.
        forward = np.where(ahead >= np.minimum(behind, 1), move, 0.0)
        return (after(forward) - after(forward - move)) * length

    return LinearOperator((len(x), len(x)), product, product, dtype=float)
