"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy, dgemv, dscal

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot

_SHORT = 200  # up to this n a pass over the pairs costs less than the calls that would spare it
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
        self.ring = np.zeros((2 * m, n))  # s and y in alternate rows
        self.R_inverse = np.zeros((m, m), order="F")
        self.YY = np.zeros((m, m), order="F")
        self.D = np.zeros((m, m), order="F")
        self.gamma = 1.0
        self.held = self._next = 0
        self._last: tuple[Array, Array, float] | None = None
        self._rows = 2 * m if n <= _SHORT else 0  # the rows that a pass goes over
        self._g: Array | None = None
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()  # a pickle turns views into copies

    def clear(self) -> None:
        """Forget all pairs."""
        self.held, self._next, self._last, self._g = 0, 0, None, None
        for array in (self._pairs, self.R_inverse, self.YY, self.D, self._with_g, self._with_y):
            array.fill(0.0)

    def add(self, s: Array, y: Array, old_g: Any = None, new_g: Any = None) -> None:
        """Take in a pair in place of the oldest; one with s'y <= 0 is skipped.

        If y is new_g - old_g and `descent` was last asked for old_g, one pass over the pairs
        serves both this update and the next `descent`.
        """
        sy, yy = dot(s, y), dot(y, y)
        if not (sy > 0 and 0 < yy < math.inf and sy / yy > 0):
            return
        self.gamma = sy / yy
        k, shortcut = self._next, len(s) > _SHORT and new_g is not None and old_g is self._g
        if 2 * k == self._rows:
            self._rows += 2
            self._make_views()
        self.ring[2 * k], self.ring[2 * k + 1] = s, y
        s, y = self.ring[2 * k], self.ring[2 * k + 1]
        beta = 0.0
        if self._last is not None:
            beta, sy = self._conjugate(s, y, sy, *self._last)
            yy = dot(y, y) if beta else yy
        with_y = self._with_y
        if shortcut:
            dscal(-beta, with_y)  # it held the products with the last y
            daxpy(self._with_g, with_y, len(with_y), -1.0)
            self._pairs.dot(new_g, self._used[0])
            daxpy(self._with_g, with_y)
            with_y[2 * k], with_y[2 * k + 1] = sy, yy
        else:
            self._pairs.dot(y, self._used[1])
        self._g = new_g if shortcut else None
        R_inverse = self.R_inverse
        R_inverse[k] = 0.0
        R_inverse[:, k] = dgemv(-1 / sy, R_inverse, with_y, 0.0, None, 0, 2)
        self.YY[k] = self.YY[:, k] = self._Y_with_y
        R_inverse[k, k], self.D[k, k] = 1 / sy, sy
        self.held += self.held < self.m
        self._next, self._last = (k + 1) % self.m, (s, y, sy) if self.m > 1 else None

    def _conjugate(
        self, s: Array, y: Array, sy: float, last_s: Array, last_y: Array, last_sy: float
    ) -> tuple[float, float]:
        """Where f looks quadratic, make the pair conjugate to the last, as an exact search would.

        On a quadratic H then satisfies both secant equations, which saves about a tenth of the
        evaluations (Vlček and Lukšan, 2013). Returns the multiple of the last y that was taken
        off, and the new s'y.
        """
        alpha, beta = dot(s, last_y) / last_sy, dot(last_s, y) / last_sy
        shared, asymmetry = alpha * beta * last_sy, (alpha - beta) * (alpha - beta) * last_sy
        if not (0 < shared < 0.99 * sy and asymmetry < 1e-3 * sy):
            return 0.0, sy
        add_scaled(s, -alpha, last_s)
        add_scaled(y, -beta, last_y)
        return beta, sy - shared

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
