"""Dense quasi-Newton estimates of the inverse Hessian, updated in O(n²)."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dsymv, dsyr, dsyr2

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled


class InverseHessian:
    """A positive definite H, of which only the upper triangle is kept up to date.

    H is ``factor * upper``, so that scaling it costs nothing. The array is in Fortran order, so
    that BLAS updates it where it lies.
    """

    def __init__(self, n: int) -> None:
        self.upper = np.zeros((n, n), order="F")
        self.factor = 1.0

    def reset(self, start: Array) -> None:
        """Set H to a diagonal or a symmetric matrix."""
        self.factor = 1.0
        if start.ndim == 2:
            self.upper[:] = np.triu(start)
        else:
            self.upper.fill(0.0)
            self.upper.ravel("F")[:: len(self.upper) + 1] = start

    def times(self, v: Array, sign: float = 1.0) -> Array:
        """±Hv."""
        return dsymv(sign * self.factor, self.upper, v)

    def full(self) -> Array:
        """H as a new symmetric array."""
        full = self.upper + self.upper.T  # the lower triangle is zero
        full.flat[:: len(full) + 1] = self.upper.diagonal()
        full *= self.factor
        return full

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        """Make Hy = s, given s'y > 0 and the present y'Hy and Hy, which may be overwritten."""
        raise NotImplementedError


class BFGSInverse(InverseHessian):
    """H + (1 + y'Hy/s'y)·ss'/s'y - (s·y'H + Hy·s')/s'y, written as one rank-two update."""

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        add_scaled(Hy, -(1 + yHy / sy) / 2, s)
        # By position, as keywords cost more than the update of a small H: the upper triangle, unit
        # strides from offset 0, all n entries, in place.
        dsyr2(-1 / sy / self.factor, s, Hy, False, 1, 0, 1, 0, len(s), self.upper, True)


class DFPInverse(InverseHessian):
    """H + ss'/s'y - Hy·y'H/y'Hy."""

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        if yHy > 0:
            dsyr(1 / sy / self.factor, s, a=self.upper, overwrite_a=True)
            dsyr(-1 / yHy / self.factor, Hy, a=self.upper, overwrite_a=True)
