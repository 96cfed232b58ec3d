"""Rules that make new operators from old ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.linalg.vectors import norm
from optkit.prox.base import Operator, common_size, finite, operator, scalar_weight, value_of


class SeparableSum(Operator):
    """The sum of some operators, each on its own block of consecutive entries.

    Parameters
    ----------
    operators : sequence
        None leaves its block free.
    sizes : sequence of int

    Examples
    --------
    >>> from optkit.prox import L1
    >>> SeparableSum([None, L1()], [1, 2]).prox([3, 3, 0.5], 1)
    array([3., 2., 0.])
    """

    def __init__(self, operators: Sequence[Any], sizes: Sequence[int]) -> None:
        counts = np.asarray(sizes)
        if counts.shape != (len(operators),) or counts.dtype.kind not in "iu" or counts.min() < 1:
            raise ValueError("sizes must hold one positive integer for each operator.")
        ends = np.cumsum(counts).tolist()
        self._blocks = [
            (operator(h), slice(end - count, end))
            for h, count, end in zip(operators, counts.tolist(), ends, strict=True)
            if h is not None
        ]
        for h, block in self._blocks:
            if getattr(h, "size", None) not in (None, block.stop - block.start):
                raise ValueError(
                    f"A {type(h).__name__} of {h.size} entries does not fit its block."
                )
        self.size = ends[-1]
        self.separable = all(getattr(h, "separable", False) for h, _ in self._blocks)

    def _value(self, x: Array) -> float:
        return sum(value_of(h, x[block]) for h, block in self._blocks)

    def _prox(self, v: Array, t: float) -> Array:
        u = v.copy()
        for h, block in self._blocks:
            u[block] = h.prox(u[block], t)
        return u


class _Derived(Operator):
    def __init__(self, h: Any) -> None:
        self._h = operator(h)
        self.size, self.separable = getattr(h, "size", None), getattr(h, "separable", False)


class Scaled(_Derived):
    """weight·h(factor·x), for a positive weight and a factor that is not zero.

    Examples
    --------
    >>> from optkit.prox import L1
    >>> Scaled(L1(), 2.0)([1, -2])
    6.0
    """

    def __init__(self, h: Any, weight: float = 1.0, factor: float = 1.0) -> None:
        super().__init__(h)
        self._weight, self._factor = (
            scalar_weight(weight, "weight"),
            float(finite(factor, "factor")),
        )
        if not (self._weight and self._factor):
            raise ValueError("weight and factor must not be zero.")

    def _value(self, x: Array) -> float:
        return self._weight * value_of(self._h, self._factor * x)

    def _prox(self, v: Array, t: float) -> Array:
        return self._h.prox(self._factor * v, t * self._weight * self._factor**2) / self._factor


class Translated(_Derived):
    """h(x - centre).

    Examples
    --------
    >>> from optkit.prox import L1
    >>> Translated(L1(), [1, 1]).prox([1.5, 4], 1)
    array([1., 3.])
    """

    def __init__(self, h: Any, centre: Any) -> None:
        super().__init__(h)
        array = finite(centre, "centre")
        self._centre = array.ravel() if array.ndim else array
        self.size = common_size(self._centre, 0 if self.size is None else range(self.size))

    def _value(self, x: Array) -> float:
        return value_of(self._h, x - self._centre)

    def _prox(self, v: Array, t: float) -> Array:
        return self._centre + self._h.prox(v - self._centre, t)


class Conjugate(_Derived):
    """The convex conjugate h*(y) = sup of x'y - h(x), whose prox follows from Moreau's identity.

    Parameters
    ----------
    h : operator
    value : callable, optional
        h* in closed form. By default the supremum is found by proximal steps, to about 7 digits.

    Examples
    --------
    >>> from optkit.prox import L1
    >>> Conjugate(L1()).prox([3, 0.5], 1)
    array([1. , 0.5])
    """

    def __init__(self, h: Any, value: Callable[[Array], float] | None = None) -> None:
        super().__init__(h)
        self._closed_form = value

    def _value(self, y: Array) -> Any:
        if self._closed_form is not None:
            return self._closed_form(y.copy())
        # Proximal point steps on h(x) - x'y. Each gives a subgradient of h at x, and if those do
        # not close in on y, then x runs off and the supremum is infinite.
        x, size = np.zeros(len(y)), norm(y)
        t = 1 / max(size, 1e-100) if size else 1.0
        for _ in range(10):
            x, old = np.asarray(self._h.prox(x + t * y, t), float), x
            if (miss := norm(x - old) / t) <= 1e-12 * size:
                break
            t *= 10
        value = value_of(self._h, x)
        return (
            math.inf
            if miss > 1e-6 * (size or 1.0)
            else x @ y - (0.0 if value == math.inf else value)
        )

    def _prox(self, v: Array, t: float) -> Array:
        return v - t * np.asarray(self._h.prox(v / t, 1 / t), float)


class Support(Conjugate):
    """The support function of a set: the largest x'y over the x in it.

    Examples
    --------
    >>> from optkit.prox import Box
    >>> Support(Box(-1, 2))([1, -3])
    5.0
    """
