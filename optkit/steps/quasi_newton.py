"""Dense quasi-Newton estimates of the inverse Hessian, updated in O(n²)."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dsymv, dsyr, dsyr2

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot


class InverseHessian:
    """A positive definite H, of which only the upper triangle is kept up to date.

    The array is in Fortran order, so that BLAS updates it where it lies.
    """

    def __init__(self, n: int) -> None:
        self.upper = np.zeros((n, n), order="F")

    def reset(self, start: Array | float) -> None:
        """Set H to a multiple of the identity, a diagonal or a symmetric matrix."""
        if np.ndim(start) == 2:
            self.upper[:] = start
        else:
            self.upper.fill(0.0)
            self.upper.ravel("F")[:: len(self.upper) + 1] = start

    def times(self, v: Array, factor: float = 1.0) -> Array:
        """factor·Hv."""
        return dsymv(factor, self.upper, v)

    def full(self) -> Array:
        """H as a new symmetric array."""
        full = np.array(self.upper.T, order="C")
        for i in range(len(full) - 1):
            full[i, i + 1 :] = full[i + 1 :, i]
        return full

    def update(self, s: Array, y: Array, sy: float, Hy: Array) -> None:
        """Make Hy = s, given sy = s'y > 0 and the present Hy, which may be overwritten."""
        raise NotImplementedError


class BFGSInverse(InverseHessian):
    """H + (1 + y'Hy/s'y)·ss'/s'y - (s·y'H + Hy·s')/s'y, written as one rank-two update."""

    def update(self, s: Array, y: Array, sy: float, Hy: Array) -> None:
        add_scaled(Hy, -(1 + dot(y, Hy) / sy) / 2, s)
        dsyr2(-1 / sy, s, Hy, a=self.upper, overwrite_a=True)


class DFPInverse(InverseHessian):
    """H + ss'/s'y - Hy·y'H/y'Hy."""

    def update(self, s: Array, y: Array, sy: float, Hy: Array) -> None:
        yHy = dot(y, Hy)
        if yHy > 0:
            dsyr(1 / sy, s, a=self.upper, overwrite_a=True)
            dsyr(-1 / yHy, Hy, a=self.upper, overwrite_a=True)
