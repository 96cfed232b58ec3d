"""Dense quasi-Newton estimates of the inverse Hessian, updated in O(n²)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled

# From this order on SciPy's BLAS starts threads, which would fight those of the caller's function.
_THREADED_ORDER = 100
# The other row of each pair. With 64 pairs a matrix product runs at its full speed.
_PARTNER = np.arange(128) ^ 1


class _Deferred:
    """A large symmetric matrix for NumPy's BLAS, which has no update in place: B + U'V + V'U.

    The updates wait as pairs of rows, one of U and one of V, until there are enough for a product.
    A diagonal B stays a vector until then, so a short run never multiplies by a dense matrix.
    """

    def __init__(self, start: Array) -> None:
        self.base, self.count = start.copy(), 0
        self.rows = np.empty((len(_PARTNER), len(start)))

    def times(self, factor: float, v: Array) -> Array:
        base, rows = self.base, self.rows[: self.count]
        product = base * v if base.ndim == 1 else base.dot(v)
        product += rows.dot(v).take(_PARTNER[: self.count]).dot(rows)
        return factor * product

    def add(self, factor: float, u: Array, v: Array) -> None:
        if self.count == len(self.rows):
            self.base, self.count = self.full(1.0), 0
        self.rows[self.count], self.rows[self.count + 1] = u, factor * v
        self.count += 2

    def full(self, factor: float) -> Array:
        half = self.rows[: self.count : 2].T @ (factor * self.rows[1 : self.count : 2])
        if self.base.ndim == 1:
            half.flat[:: len(half) + 1] += factor / 2 * self.base
        else:
            half += factor / 2 * self.base
        return half + half.T


class InverseHessian:
    """A positive definite H, kept as a factor times a matrix, so that scaling it costs nothing.

    Of a small matrix only the upper triangle is kept, in Fortran order, so that BLAS updates it
    where it lies.
    """

    def __init__(self, n: int) -> None:
        self.matrix: Any = None
        self.factor, self._small = 1.0, n < _THREADED_ORDER

    def reset(self, start: Array) -> None:
        """Set H to a diagonal or a symmetric matrix."""
        self.factor = 1.0
        if self._small:
            self.matrix = np.asfortranarray(np.triu(start) if start.ndim == 2 else np.diag(start).T)
        else:
            self.matrix = _Deferred(start)

    def times(self, v: Array, sign: float = 1.0) -> Array:
        """±Hv."""
        factor = sign * self.factor
        return dsymv(factor, self.matrix, v) if self._small else self.matrix.times(factor, v)

    def full(self) -> Array:
        """H as a new symmetric array."""
        if not self._small:
            return self.matrix.full(self.factor)
        full = self.matrix + self.matrix.T  # the lower triangle is zero
        full.flat[:: len(full) + 1] = self.matrix.diagonal()
        full *= self.factor
        return full

    def add(self, weight: float, u: Array, v: Array) -> None:
        """Add weight·(uv' + vu')."""
        if self._small:
            # By position, as keywords cost more than the update: the upper triangle, unit strides
            # from offset 0, all n entries, in place.
            dsyr2(weight / self.factor, u, v, False, 1, 0, 1, 0, len(u), self.matrix, True)
        else:
            self.matrix.add(weight / self.factor, u, v)

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        """Make Hy = s, given s'y > 0 and the present y'Hy and Hy, which may be overwritten."""
        raise NotImplementedError


class BFGSInverse(InverseHessian):
    """H + (1 + y'Hy/s'y)·ss'/s'y - (s·y'H + Hy·s')/s'y, written as one rank-two update."""

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        add_scaled(Hy, -(1 + yHy / sy) / 2, s)
        self.add(-1 / sy, s, Hy)


class DFPInverse(InverseHessian):
    """H + ss'/s'y - Hy·y'H/y'Hy."""

    def update(self, s: Array, sy: float, Hy: Array, yHy: float) -> None:
        if yHy > 0:
            self.add(0.5 / sy, s, s)
            self.add(-0.5 / yHy, Hy, Hy)
