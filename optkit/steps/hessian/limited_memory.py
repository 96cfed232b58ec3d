"""The limited-memory BFGS inverse Hessian, in one form for short vectors and one for long ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.blas import dgemv, dger

from optkit.arrays import Array
from optkit.linalg.vectors import add_scaled, kernels

Pair: TypeAlias = tuple[Array, Array, float]  # s, y and s'y

# Up to this m·n a pass over the pairs costs less than the calls that would spare it. Above it,
# OpenBLAS would also start threads for a rank-one update.
_IN_CACHE = 8192


def limited_memory(n: int, m: int | None = None) -> LimitedMemory:
    """An empty memory for m pairs of length n, in the form that is faster at that size."""
    # While the pairs fit in cache, more of them cost next to nothing and save evaluations.
    m = m or min(max(_IN_CACHE // n, 8), 20)
    return (ProductForm if m * n <= _IN_CACHE else CompactForm)(n, m)


def make_conjugate(s: Array, y: Array, sy: float, last: Pair) -> tuple[float, float]:
    """Where f looks quadratic, make a pair conjugate to the last, as an exact search would.

    That saves a tenth of the evaluations (Vlček and Lukšan, 2013). The pair is changed in place;
    this returns its new s'y, and how many times the last y was taken from it.
    """
    (last_s, last_y, last_sy), (dot, axpy) = last, kernels(n := len(s))
    a, b = dot(s, last_y) / last_sy, dot(last_s, y) / last_sy
    if not (0 < a * b * last_sy < 0.99 * sy and (a - b) * (a - b) * last_sy < 1e-3 * sy):
        return sy, 0.0
    axpy(last_s, s, n, -a)
    axpy(last_y, y, n, -b)
    return sy - a * b * last_sy, b


class LimitedMemory(ABC):
    """The BFGS updates of γI by the last m pairs (s, y), applied in O(mn).

    With R the upper triangle of S'Y and D its diagonal, Byrd, Nocedal and Schnabel (1994) give

        Hg = r + SR⁻ᵀ(Dq - Y'r),    where q = R⁻¹S'g and r = γ(g - Yq).

    The pairs lie in a ring, and everything else is indexed by place in the ring. A row of R⁻¹
    depends only on its own pair and later ones, so dropping the oldest pair changes no other.

    Attributes
    ----------
    pairs : int
        The number of pairs.
    conjugates : bool
        Whether a pair may be made conjugate to the last.
    """

    S: Array
    Y: Array
    conjugates = True
    _arrays: tuple[str, ...]  # the attributes that change in place

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m, self.D = n, m, np.zeros(m)
        self.gamma, self.pairs, self._next = 1.0, 0, 0
        self._last: Pair | None = None
        self._dot = kernels(n)[0]

    @abstractmethod
    def _make_views(self) -> None:
        """Name parts of the arrays: making a view costs half as much as using it."""

    @abstractmethod
    def descent(self, g: Array) -> Array:
        """-Hg, once there is a pair. Pass a copy of an array that changes between calls."""

    @abstractmethod
    def _take_in(self, k: int, s: Array, y: Array, sy: float, beta: float, gradients: Any) -> None:
        """Account for the pair at place k, from whose y the last one was taken `beta` times."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_dot": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._dot = kernels(self.n)[0]
        self._make_views()  # a pickle turns them into copies

    def copy(self) -> LimitedMemory:
        """The same pairs in arrays of their own."""
        twin = object.__new__(type(self))
        state = {name: a.copy() for name, a in vars(self).items() if name in self._arrays}
        twin.__setstate__(vars(self) | state)
        return twin

    def clear(self) -> None:
        """Forget all pairs."""
        self.pairs, self._next, self._last = 0, 0, None

    def add(self, s: Array, y: Array, gradients: tuple[Array, Array] | None = None) -> None:
        """Take in a pair in place of the oldest, unless s'y <= 0. Both may be overwritten.

        `gradients` are the old and the new one, if y is their difference.
        """
        dot, k = self._dot, self._next
        sy, yy, beta = dot(s, y), dot(y, y), 0.0
        if not (0 < yy < inf and (gamma := sy / yy) > 0):
            return
        if self._last is not None and self.conjugates:
            sy, beta = make_conjugate(s, y, sy, self._last)
        self.S[k], self.Y[k], self.D[k], self.gamma = s, y, sy, gamma
        if k == self.pairs:
            self.pairs += 1
        self._next = (k + 1) % self.m
        self._take_in(k, s, y, sy, beta, gradients)

    def balancing_factors(self) -> Array:
        """For each variable, the factor that would make its share of the s and of the y alike."""
        S, Y, weights = self.S[: self.pairs], self.Y[: self.pairs], 1 / self.D[: self.pairs]
        ratios = np.einsum("i,ij,ij->j", weights, S, S)
        ratios /= np.einsum("i,ij,ij->j", weights, Y, Y)
        return np.sqrt(np.sqrt(ratios, out=ratios), out=ratios)

    def in_order(self) -> tuple[Array, Array]:
        """Copies of S and Y, oldest pair first."""
        order = np.arange(self._next - self.pairs, self._next) % self.m
        return self.S[order], self.Y[order]


class ProductForm(LimitedMemory):
    """Keeps V = R⁻¹S' itself: six passes over m vectors an iteration, and hardly another call."""

    _arrays = ("D", "S", "Y", "V")

    def __init__(self, n: int, m: int) -> None:
        super().__init__(n, m)
        self.S, self.Y, self.V = np.empty((m, n)), np.zeros((m, n)), np.zeros((m, n))
        self._make_views()

    def _make_views(self) -> None:
        self._V_columns, self._Y_columns = self.V.T, self.Y.T

    def clear(self) -> None:
        super().clear()
        self.V.fill(0.0)

    def _take_in(self, k: int, s: Array, y: Array, sy: float, beta: float, gradients: Any) -> None:
        # Each row v becomes v - (v'y)s/s'y, and the new row is s/s'y.
        if self.pairs == self.m:
            self.V[k].fill(0.0)
        overlaps = self.V.dot(y)
        overlaps[k] = -1.0
        dger(-1 / sy, s, overlaps, 1, 1, self._V_columns, True, True, True)
        self._last = s, y, sy

    def descent(self, g: Array) -> Array:
        # After its five operands `dgemv` takes two offsets and strides, whether it transposes,
        # and whether it writes in place. Keywords would double the cost of a call.
        V, Y, gamma = self._V_columns, self._Y_columns, self.gamma
        q = self.V.dot(g)
        minus_r = dgemv(gamma, Y, q, -gamma, g)
        weights = dgemv(-1.0, Y, minus_r, -1.0, q * self.D, 0, 1, 0, 1, True, True)
        return dgemv(1.0, V, weights, 1.0, minus_r, 0, 1, 0, 1, False, True)


class CompactForm(LimitedMemory):
    """Keeps R⁻¹ and Y'Y: four passes over m vectors an iteration, which write nothing."""

    _arrays = ("D", "ring", "R_inverse", "YY", "_with_g", "_with_y")

    def __init__(self, n: int, m: int) -> None:
        super().__init__(n, m)
        self.ring = np.empty((2 * m, n))  # s and y in alternate rows, for one product with both
        self.R_inverse, self.YY = np.zeros((m, m)), np.zeros((m, m))
        self._g: Array | None = None
        # The products of S and Y with that gradient, and with the last y.
        self._with_g, self._with_y = np.zeros((2, m)), np.zeros((2, m))
        self._make_views()

    def _make_views(self) -> None:
        self.S, self.Y = self.ring[::2], self.ring[1::2]

    def clear(self) -> None:
        super().clear()
        self.R_inverse.fill(0.0)
        self._g = None

    def _products(self, v: Array) -> Array:
        products, rows = np.zeros(2 * self.m), 2 * self.pairs
        self.ring[:rows].dot(v, products[:rows])
        return products.reshape(-1, 2).T

    def _take_in(self, k: int, s: Array, y: Array, sy: float, beta: float, gradients: Any) -> None:
        if gradients is not None and gradients[0] is self._g:
            # One pass then serves both this update and the next `descent`.
            before = self._with_g + beta * self._with_y
            self._g, self._with_g = gradients[1], self._products(gradients[1])
            self._with_y = self._with_g - before
            self._with_y[:, k] = sy, self._dot(y, y)
        else:
            self._g, self._with_y = None, self._products(y)
        self.R_inverse[k] = 0.0
        self.R_inverse[:, k] = self.R_inverse.dot(self._with_y[0]) / -sy
        self.R_inverse[k, k] = 1 / sy
        self.YY[k] = self.YY[:, k] = self._with_y[1]
        self._last = self.S[k], self.Y[k], sy

    def descent(self, g: Array) -> Array:
        if g is not self._g:
            self._g, self._with_g = g, self._products(g)
        (Sg, Yg), gamma, rows = self._with_g, self.gamma, 2 * self.pairs
        q, weights = self.R_inverse.dot(Sg), np.empty(2 * self.m)
        weights[::2] = (gamma * (Yg - self.YY.dot(q)) - self.D * q).dot(self.R_inverse)
        weights[1::2] = gamma * q
        direction = weights[:rows].dot(self.ring[:rows])
        add_scaled(direction, -gamma, g)
        return direction
