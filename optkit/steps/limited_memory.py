"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemv

from optkit.arrays import Array
from optkit.linalg.vectors import kernels

_SHORT = 200  # up to this n a pass may as well go over the rows that are still empty
_LONG = 1500  # above this n a pass costs more than the calls that can spare it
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
        self._g: Array | None = None
        # The products of the pairs with the last gradient and with the last y.
        self._with_g, self._with_y = np.zeros(2 * m), np.zeros(2 * m)
        self._weights = np.zeros(2 * m)
        self._make_views(0)

    def _make_views(self, slots: int) -> None:
        m, n = self.m, self.ring.shape[1]
        self._dot, self._axpy = kernels(n)
        self._Y_with_y = self._with_y[1::2]
        self._pass_over(2 * m if n <= _SHORT else 0)
        # For each place in the ring that has been used: s, y, and its columns of R⁻¹ and Y'Y.
        self._slots: list[tuple[Array, Array, Array, Array]] = []
        for _ in range(slots):
            self._open_slot()

    def _pass_over(self, rows: int) -> None:
        self._pairs = self.ring[:rows]
        self._used = self._with_g[:rows], self._with_y[:rows], self._weights[:rows]

    def __getstate__(self) -> dict[str, Any]:
        # A pickle would turn the views into copies.
        return vars(self) | {
            "_slots": len(self._slots),
            "_dot": None,
            "_axpy": None,
            "_pairs": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views(state["_slots"])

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
        dot, n = self._dot, len(s)
        sy, yy, beta = dot(s, y), dot(y, y), 0.0
        if not (sy > 0 and 0 < yy < math.inf and sy / yy > 0):
            return
        k, self.gamma, with_y, R_inverse = self._next, sy / yy, self._with_y, self.R_inverse
        if k == len(self._slots):
            self._open_slot()
        self._slots[k][0][...], self._slots[k][1][...] = s, y
        s, y = self._slots[k][:2]
        if self._last is not None:
            # Where f looks quadratic the pair is made conjugate to the last, as an exact search
            # would make it. That saves a tenth of the evaluations (Vlček and Lukšan, 2013).
            last_s, last_y, last_sy = self._last
            a, b = dot(s, last_y) / last_sy, dot(last_s, y) / last_sy
            if 0 < a * b * last_sy < 0.99 * sy and (a - b) * (a - b) * last_sy < 1e-3 * sy:
                self._axpy(last_s, s, n, -a)
                self._axpy(last_y, y, n, -b)
                sy, beta = sy - a * b * last_sy, b
        if n > _LONG and new_g is not None and old_g is self._g:
            before = self._with_g + beta * with_y  # with_y still belongs to the last y
            self._pairs.dot(new_g, self._used[0])
            np.subtract(self._with_g, before, with_y)
            with_y[2 * k], with_y[2 * k + 1], self._g = sy, dot(y, y) if beta else yy, new_g
        else:
            self._pairs.dot(y, self._used[1])
            self._g = None
        R_inverse[k] = 0.0
        _, _, R_column, YY_column = self._slots[k]
        R_column[...] = dgemv(-1 / sy, R_inverse, with_y, 0.0, None, 0, 2)
        self.YY[k] = YY_column[...] = self._Y_with_y
        R_column[k], self.D[k, k] = 1 / sy, sy
        self.held += self.held < self.m
        self._next, self._last = (k + 1) % self.m, (s, y, sy) if self.m > 1 else None

    def _open_slot(self) -> None:
        k = len(self._slots)
        self._slots.append(
            (self.ring[2 * k], self.ring[2 * k + 1], self.R_inverse[:, k], self.YY[:, k])
        )
        if 2 * k == len(self._pairs):
            self._pass_over(2 * k + 2)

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
        self._axpy(g, direction, len(g), -gamma)
        return direction

    def in_order(self, in_place: bool = False) -> tuple[Array, Array]:
        """S and Y, oldest pair first: as copies, or in place, which ends the memory's use."""
        first = 2 * ((self._next - self.held) % self.m)
        ring = self.ring if in_place else self._pairs.copy()
        for start in range(0, ring.shape[1] if first else 0, _BLOCK):
            block = ring[:, start : start + _BLOCK]
            block[:] = np.concatenate((block[first:], block[:first]))
        return ring[: 2 * self.held : 2], ring[1 : 2 * self.held : 2]
