"""Dense quasi-Newton estimates of the inverse Hessian, updated in O(n²)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot

# From this order on SciPy's BLAS starts threads, which would fight those of the caller's function.
_THREADED_ORDER = 100
# The other row of each pair. With 64 pairs a matrix product runs at its full speed.
_PARTNER = np.arange(128) ^ 1
# An H that is far too small is enlarged by at most this many times its shortfall at once.
_BOLDEST = 10.0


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
        for i, row in enumerate(half):  # in place, as the sum would take a second matrix
            half[i:, i] = row[i:] = row[i:] + half[i:, i]
        return half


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

    def update(self, s: Array, y: Array, sy: float, shortfall: float) -> None:
        """Make Hy = s, given s'y > 0, after enlarging an H that is `shortfall` times too small.

        The update soon shrinks an H that is too large, but enlarges one that is too small only
        slowly (Oren and Luenberger, 1974; Al-Baali, 1998).
        """
        raise NotImplementedError


class BFGSInverse(InverseHessian):
    """V'HV + ss'/s'y with V = I - ys'/s'y, kept as what is left of the start and what was learnt.

    Only the first part is ever enlarged, as in limited-memory BFGS. Enlarging the second would
    spoil the curvature that has been measured, from which callers read standard errors.
    """

    def reset(self, start: Array) -> None:
        super().reset(np.zeros(len(start)))
        self.start = InverseHessian(len(start))
        self.start.reset(start)

    def times(self, v: Array, sign: float = 1.0) -> Array:
        return InverseHessian.times(self, v, sign) + self.start.times(v, sign)

    def full(self) -> Array:
        full = super().full()
        full += self.start.full()
        return full

    def update(self, s: Array, y: Array, sy: float, shortfall: float) -> None:
        start = self.start
        Ay, By = start.times(y), InverseHessian.times(self, y)
        yAy, yBy = dot(y, Ay), dot(y, By)
        add_scaled(Ay, -yAy / sy / 2, s)
        start.add(-1 / sy, s, Ay)
        add_scaled(By, -(1 + yBy / sy) / 2, s)
        self.add(-1 / sy, s, By)
        if yAy > 0 and sy > shortfall * (yHy := yAy + abs(yBy)):
            start.factor *= 1 + (sy - yHy) * min(1 / yAy, _BOLDEST / yHy)


class DFPInverse(InverseHessian):
    """H + ss'/s'y - Hy·y'H/y'Hy."""

    def update(self, s: Array, y: Array, sy: float, shortfall: float) -> None:
        Hy = self.times(y)
        if (yHy := dot(y, Hy)) > 0:
            self.add(-0.5 / yHy, Hy, Hy)
            if sy > shortfall * yHy:
                self.factor *= sy / yHy
            self.add(0.5 / sy, s, s)
