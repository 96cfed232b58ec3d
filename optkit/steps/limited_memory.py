"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dgemv

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, dot


class LimitedMemory:
    """The BFGS updates of γI by the last m pairs (s, y), applied in O(mn).

    With R the upper triangle of S'Y and D its diagonal, Byrd, Nocedal and Schnabel (1994) give

        Hg = γg + S·R⁻ᵀ((D + γY'Y)q - γY'g) - γYq,    where q = R⁻¹S'g,

    so a product passes twice over the pairs, each time in one matrix-vector call. The pairs lie
    in a ring, and the small matrices are indexed by place in the ring. R⁻¹ is kept itself:
    dropping the oldest pair deletes a row and column of it, and a new pair adds a column.
    """

    def __init__(self, n: int, m: int) -> None:
        self.m = m
        self.pairs = np.empty((2 * m, n))  # s and y in alternate rows
        self.R_inverse = np.zeros((m, m), order="F")
        self.YY = np.zeros((m, m), order="F")
        self.D = np.zeros(m)
        self._products, self._weights = np.zeros(2 * m), np.zeros(2 * m)
        self._with_s, self._with_y = self._products[::2], self._products[1::2]
        self._on_s, self._on_y = self._weights[::2], self._weights[1::2]
        self.gamma = 1.0
        self.added = 0

    def __getstate__(self) -> tuple[int, int, Array, Array]:
        return self.pairs.shape[1], self.m, *self.in_order()  # views do not survive pickling

    def __setstate__(self, state: tuple[int, int, Array, Array]) -> None:
        n, m, S, Y = state
        LimitedMemory.__init__(self, n, m)
        for s, y in zip(S, Y, strict=True):
            self.add(s, y)

    def clear(self) -> None:
        """Forget all pairs."""
        self.added = 0
        for small in (self.R_inverse, self.YY, self.D, self._products):
            small.fill(0.0)

    def add(self, s: Array, y: Array) -> None:
        """Take a pair in, in place of the oldest; one with s'y <= 0 is skipped."""
        sy, yy = dot(s, y), dot(y, y)
        if not (sy > 0 and 0 < yy < np.inf):
            return
        k = self.added % self.m
        self.added += 1
        if self.added <= self.m:
            rows = 2 * self.added
            self._held = self.pairs[:rows], self._products[:rows], self._weights[:rows]
        pairs, products, _ = self._held
        pairs[2 * k], pairs[2 * k + 1] = s, y
        pairs.dot(y, products)
        R_inverse = self.R_inverse
        R_inverse[k] = 0.0
        R_inverse[:, k] = dgemv(-1 / sy, R_inverse, self._with_s)
        R_inverse[k, k] = 1 / sy
        self.YY[k] = self.YY[:, k] = self._with_y
        self.D[k] = sy
        self.gamma = sy / yy

    def descent(self, g: Array) -> Array:
        """-Hg, once there is a pair."""
        pairs, products, weights = self._held
        gamma = self.gamma
        pairs.dot(g, products)
        q = self.R_inverse.dot(self._with_s)
        inner = dgemv(-gamma, self.YY, q, gamma, self._with_y)
        inner -= self.D * q
        self._on_s[:] = inner.dot(self.R_inverse)
        np.multiply(q, gamma, self._on_y)
        direction = weights.dot(pairs)
        add_scaled(direction, -gamma, g)
        return direction

    def in_order(self) -> tuple[Array, Array]:
        """Copies of S and Y, oldest pair first."""
        places = np.arange(max(self.added - self.m, 0), self.added) % self.m
        return self.pairs[2 * places], self.pairs[2 * places + 1]

    def surrender(self) -> tuple[Array, Array]:
        """S and Y, oldest pair first, without the memory for a copy; the pairs are then gone."""
        pairs, held, m = self.pairs, min(self.added, self.m), self.m
        shift = 2 * (self.added % m) if self.added > m else 0
        for start in range(0, pairs.shape[1] if shift else 0, 8192):
            block = pairs[:, start : start + 8192]
            block[:] = np.concatenate((block[shift:], block[:shift]))
        self.clear()
        self.pairs = np.empty((0, pairs.shape[1]))
        return pairs[: 2 * held : 2], pairs[1 : 2 * held : 2]
