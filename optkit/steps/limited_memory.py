"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy, dcopy, dgemv, dscal

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot

_BLOCK = 8192  # columns that are reordered at a time

# A vector of length 2m holds its entries for s at even places and those for y at odd ones. These
# are the last arguments of `dgemv`: where it reads, where it writes, whether it transposes, and
# whether it writes in place. Each such call costs a third of the NumPy operations it stands for.
_S_TO_Y = 0, 2, 1, 2, False, True
_Y_TO_Y = 1, 2, 1, 2, False, True
_Y_TO_Y_OF_COPY = 1, 2, 1, 2, False, False
_Y_TO_S_TRANSPOSED = 1, 2, 0, 2, True, True


class LimitedMemory:
    """The BFGS updates of γI by the last m pairs (s, y), applied in O(mn).

    With R the upper triangle of S'Y and D its diagonal, Byrd, Nocedal and Schnabel (1994) give

        Hg = γg + S·R⁻ᵀ((D + γY'Y)q - γY'g) - γYq,    where q = R⁻¹S'g,

    so a product passes twice over the pairs, each time in one matrix-vector call. The pairs lie
    in a ring, and the small matrices are indexed by place in the ring. R⁻¹ is kept itself:
    dropping the oldest pair deletes a row and column of it, and a new pair adds a column.

    Attributes
    ----------
    held : int
        The number of pairs.
    """

    def __init__(self, n: int, m: int) -> None:
        self.m = m
        self.ring = np.empty((2 * m, n))  # s and y in alternate rows
        self.R_inverse = np.zeros((m, m), order="F")
        self.YY = np.zeros((m, m), order="F")
        self.D = np.zeros((m, m), order="F")
        self.gamma = 1.0
        self.held = self._next = self._rows = 0
        # The products of the pairs with the last gradient and with the last y.
        self._with_g, self._with_y, self._weights = (
            np.zeros(2 * m),
            np.zeros(2 * m),
            np.zeros(2 * m),
        )
        self._make_views()

    def _make_views(self) -> None:
        rows = self._rows
        self._pairs = self.ring[:rows]
        self._used = self._with_g[:rows], self._with_y[:rows], self._weights[:rows]
        self._Y_with_y = self._with_y[1::2]
        self._g: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()  # a pickle turns views into copies

    def clear(self) -> None:
        """Forget all pairs."""
        self.held = self._next = self._rows = 0
        self._make_views()
        for small in (self.R_inverse, self.YY, self.D, self._with_g, self._with_y):
            small.fill(0.0)

    def vacancy(self) -> tuple[Array, Array]:
        """The rows to write the next s and y into, in place of the oldest pair."""
        return self.ring[2 * self._next], self.ring[2 * self._next + 1]

    def commit(self, s: Array, y: Array, old_g: Any = None, new_g: Any = None) -> None:
        """Take in the pair that was written to `vacancy`; one with s'y <= 0 is dropped.

        If y is new_g - old_g and `descent` was last asked for old_g, one pass over the pairs
        serves both this update and the next `descent`. Nothing may write to those gradients.
        """
        k, m, R_inverse, with_y = self._next, self.m, self.R_inverse, self._with_y
        sy, yy = dot(s, y), dot(y, y)
        R_inverse[k] = 0.0
        if not (sy > 0 and 0 < yy < math.inf and sy / yy > 0):
            s[:] = y[:] = 0.0
            self.held = min(self.held, m - 1)
            return
        shortcut = new_g is not None and old_g is self._g
        if 2 * k == self._rows:
            self._rows += 2
            self._make_views()
        if shortcut:
            dcopy(self._with_g, with_y)
            self._pairs.dot(new_g, self._used[0])
            daxpy(self._with_g, with_y, 2 * m, -1.0)
            dscal(-1.0, with_y)
            with_y[2 * k + 1] = yy
        else:
            self._pairs.dot(y, self._used[1])
        self._g = new_g if shortcut else None
        R_inverse[:, k] = dgemv(-1 / sy, R_inverse, with_y, 0.0, None, 0, 2)
        self.YY[k] = self.YY[:, k] = self._Y_with_y
        R_inverse[k, k], self.D[k, k], self.gamma = 1 / sy, sy, sy / yy
        self.held += self.held < m
        self._next = (k + 1) % m

    def add(self, s: Array, y: Array) -> None:
        """Take in copies of s and y."""
        rows = self.vacancy()
        rows[0][:], rows[1][:] = s, y
        self.commit(*rows)

    def descent(self, g: Array) -> Array:
        """-Hg, once there is a pair. Pass a copy of an array that changes between calls."""
        if g is not self._g:
            self._pairs.dot(g, self._used[0])
            self._g = g
        gamma, weights = self.gamma, self._weights
        dgemv(gamma, self.R_inverse, self._with_g, 0.0, weights, *_S_TO_Y)  # γq
        inner = dgemv(-1.0, self.YY, weights, gamma, self._with_g, *_Y_TO_Y_OF_COPY)
        dgemv(-1 / gamma, self.D, weights, 1.0, inner, *_Y_TO_Y)
        dgemv(1.0, self.R_inverse, inner, 0.0, weights, *_Y_TO_S_TRANSPOSED)
        direction = self._used[2].dot(self._pairs)
        add_scaled(direction, -gamma, g)
        return direction

    def in_order(self, in_place: bool = False) -> tuple[Array, Array]:
        """S and Y, oldest pair first: as copies, or in place, which ends the memory's use."""
        first = 2 * ((self._next - self.held) % self.m)
        ring = self.ring if in_place else self._pairs.copy()
        for start in range(0, ring.shape[1] if first else 0, _BLOCK):
            block = ring[:, start : start + _BLOCK]
            block[:] = np.concatenate((block[first:], block[:first]))
        return ring[: 2 * self.held : 2], ring[1 : 2 * self.held : 2]
