"""Exact first and second derivatives of small formulas, by forward differentiation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import Array


class Jet:
    """A value with its gradient and Hessian. NumPy's functions find its methods by their names."""

    def __init__(self, value: Any, g: Any, H: Any) -> None:
        self.value, self.g, self.H = value, g, H

    def _chain(self, value: Any, slope: Any, curvature: Any) -> Jet:
        return Jet(value, slope * self.g, slope * self.H + curvature * np.outer(self.g, self.g))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.g + other.g, self.H + other.H)
        return NotImplemented if np.ndim(other) else Jet(self.value + other, self.g, self.H)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Jet):
            return NotImplemented if np.ndim(other) else self._chain(self.value * other, other, 0)
        a, b, cross = self.value, other.value, np.outer(self.g, other.g)
        return Jet(a * b, a * other.g + b * self.g, a * other.H + b * self.H + cross + cross.T)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def __pow__(self, p: float) -> Jet:
        a = self.value
        return self if p == 1 else self._chain(a**p, p * a ** (p - 1), p * (p - 1) * a ** (p - 2))

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self._chain(value, value, value)

    def log(self) -> Jet:
        return self._chain(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def sin(self) -> Jet:
        return self._chain(np.sin(self.value), np.cos(self.value), -np.sin(self.value))

    def cos(self) -> Jet:
        return (self + np.pi / 2).sin()


class Formula:
    """A function of a vector, or one part of the tuple that it returns, with its derivatives."""

    def __init__(self, function: Callable[[Any], Any], part: int | None = None) -> None:
        self.function, self.part = function, part

    def _at(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            returned = self.function(x)
        return returned if self.part is None else returned[self.part]

    def _jets(self, x: Array) -> tuple[list[Jet], tuple[int, ...]]:
        n = len(x)
        seeds = [Jet(np.float64(x[i]), np.eye(n)[i], np.zeros((n, n))) for i in range(n)]
        returned = np.asarray(self._at(np.array(seeds)))
        return list(returned.flat), returned.shape

    def __call__(self, x: Array) -> Any:
        return np.asarray(self._at(np.asarray(x, float)))[()]

    def jac(self, x: Array) -> Array:
        """The gradient, or the Jacobian of a vector."""
        jets, shape = self._jets(x)
        return np.reshape([jet.g for jet in jets], (*shape, len(x)))

    def hess(self, x: Array, v: Any = (1.0,)) -> Array:
        """The Hessian, or the v-weighted sum of a vector's Hessians."""
        return np.tensordot(v, [jet.H for jet in self._jets(x)[0]], 1)
