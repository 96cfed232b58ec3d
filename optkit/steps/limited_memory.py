"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemv

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot

_BLOCK = 8192  # columns that are reordered at a time
_LONG = 500  # above this n a pass over the pairs costs more than a few small operations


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
        self.D = np.zeros(m)
        self.gamma = 1.0
        self.held = self._next = self._rows = 0
        self._all_products, self._all_weights = np.zeros(2 * m), np.zeros(2 * m)
        self._make_views()

    def _make_views(self) -> None:
        self._with_s, self._with_y = self._all_products[::2], self._all_products[1::2]
        self._on_s, self._on_y = self._all_weights[::2], self._all_weights[1::2]
        self._use_rows(self._rows)

    def _use_rows(self, rows: int) -> None:
        self._rows, self._pairs = rows, self.ring[:rows]
        self._products, self._weights = self._all_products[:rows], self._all_weights[:rows]
        # The vector whose products with the pairs are in `_products`.
        self._multiplied: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_views()  # a pickle turns views into copies

    def clear(self) -> None:
        """Forget all pairs."""
        self.held = self._next = 0
        self._use_rows(0)
        for small in (self.R_inverse, self.YY, self.D, self._all_products):
            small.fill(0.0)

    def vacancy(self) -> tuple[Array, Array]:
        """The rows to write the next s and y into, in place of the oldest pair."""
        return self.ring[2 * self._next], self.ring[2 * self._next + 1]

    def commit(self, s: Array, y: Array, ends: tuple[Array, Array] | None = None) -> None:
        """Take in the pair that was written to `vacancy`; one with s'y <= 0 is dropped.

        `ends` are the old and the new gradient, if y is their difference. After `descent` of the
        old one, the products that `descent` of the new one needs then serve the update too.
        """
        k, R_inverse = self._next, self.R_inverse
        sy, yy = dot(s, y), dot(y, y)
        R_inverse[k] = 0.0
        if not (sy > 0 and 0 < yy < math.inf):
            s[:] = y[:] = 0.0
            self.held = min(self.held, self.m - 1)
            return
        known = ends is not None and ends[0] is self._multiplied and len(s) > _LONG
        if 2 * k == self._rows:
            self._use_rows(2 * k + 2)
        if ends is not None and known:
            before = self._all_products.copy()
            self._multiply(ends[1])
            with_new_y = self._all_products - before
            with_s, with_y = with_new_y[::2], with_new_y[1::2]
            with_y[k] = yy
        else:
            self._multiply(y)
            with_s, with_y = self._with_s, self._with_y
        R_inverse[:, k] = dgemv(-1 / sy, R_inverse, with_s)
        R_inverse[k, k] = 1 / sy
        self.YY[k] = self.YY[:, k] = with_y
        self.D[k], self.gamma = sy, sy / yy
        self.held, self._next = min(self.held + 1, self.m), (k + 1) % self.m

    def add(self, s: Array, y: Array) -> None:
        """Take in copies of s and y."""
        rows = self.vacancy()
        rows[0][:], rows[1][:] = s, y
        self.commit(*rows)

    def _multiply(self, v: Array) -> None:
        self._pairs.dot(v, self._products)
        self._multiplied = v

    def descent(self, g: Array, unchanged: bool = False) -> Array:
        """-Hg, once there is a pair. `unchanged` promises that nothing ever writes to g."""
        if not (unchanged and g is self._multiplied):
            self._pairs.dot(g, self._products)
            self._multiplied = g if unchanged else None
        gamma, R_inverse = self.gamma, self.R_inverse
        q = R_inverse.dot(self._with_s)
        inner = dgemv(-gamma, self.YY, q, gamma, self._with_y)
        inner -= self.D * q
        self._on_s[:] = inner.dot(R_inverse)
        np.multiply(q, gamma, self._on_y)
        direction = self._weights.dot(self._pairs)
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
