"""What size each variable naturally has, guessed from a point and the gradient there."""

from __future__ import annotations

import numpy as np

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import max_norm, smallest

_ALIKE = 100.0  # sizes within this factor of each other are taken to share one unit


def first_sizes(x: Array) -> Array:
    """The magnitudes of x, with 1 where x is zero and so says nothing."""
    sizes = np.abs(x)
    sizes[sizes < 1e-100] = 1.0
    return sizes


def typical_sizes(x: Array, g: Array, f: float = 0.0) -> Array:
    """The magnitudes of x, raised where a variable is small only by accident.

    A variable in small units has a slope that is large in proportion. One that is small with no
    such slope merely lies near zero, and gets the length over which it changes f as much as the
    most telling variable does, up to the size of the largest variable or 1. A variable that is
    exactly zero gets that size.
    """
    sizes, slopes = np.abs(x), np.abs(g)
    largest, scaled_gradient = max_norm(sizes), max(max_norm(sizes * slopes), 1e-2 * abs(f))
    if not (largest > 1e-100 and TINY < scaled_gradient < np.inf):
        return first_sizes(x)
    if not smallest(sizes):
        slopes[sizes == 0] = 0.0
    slopes += scaled_gradient / min(largest, 1.0)
    return np.maximum(sizes, np.divide(scaled_gradient, slopes, out=slopes), out=sizes)


def unit_scales(typical: Array) -> Array | None:
    """Scales that bring variables of unlike size to one size, or None if they are alike."""
    largest = max_norm(typical)
    return None if largest <= _ALIKE * smallest(typical) else typical / largest
