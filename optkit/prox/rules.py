"""Rules that make new operators from old ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import norm
from optkit.prox.base import Operator, Set, common_size, finite, operator, scalar_weight
from optkit.steps.proximal import value_of

# The factors between a conjugate's steps: small at first, since too long a step costs digits.
_GROWTH = (10.0,) * 12 + (100.0,) * 44
_DIGITS = 1e-7  # what is left of a supremum, and of its slope, when the steps end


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
                kind = type(h).__name__
                raise ValueError(f"A {kind} of {h.size} entries does not fit its block.")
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
        self._weight = scalar_weight(weight, "weight")
        self._factor = float(finite(factor, "factor"))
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
        moved = x - self._centre
        value = value_of(self._h, moved)
        if value == math.inf and isinstance(self._h, Set):
            # Far from the origin, rounding x can move it by more than a small set allows for.
            return 0.0 if norm(self._h.prox(moved) - moved) <= 2 * EPS * norm(x) else value
        return value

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
        x = self._maximiser(y)
        if x is None:
            return math.inf
        value = value_of(self._h, x)
        # A prox returned x, so it is in the domain however strictly h judges.
        return x @ y - (0.0 if value == math.inf else value)

    def _maximiser(self, y: Array) -> Array | None:
        """The x that attains the supremum, by proximal point steps; None if that is infinite.

        A step finds a subgradient of h that misses y by ‖Δx‖/t, and gains at least ‖Δx‖²/t. The
        supremum is finite if both die away.
        """
        x, size, gained, nearly = np.zeros(len(y)), norm(y), 0.0, None
        t = 1 / max(size, 1e-100) if size else 1.0
        for count, growth in enumerate(_GROWTH):
            x, old = np.asarray(self._h.prox(x + t * y, t), float), x
            move = norm(x - old)
            miss, size = move / t, size or move / t
            gained += move * miss
            flat = not count or move * miss <= _DIGITS * (gained + abs(x @ y))
            if miss <= 1e-12 * size:
                return x if flat else nearly
            if nearly is None and flat and miss <= _DIGITS * size:
                nearly = x  # it stands if only rounding has put y outside the domain
            t = max(t * growth, norm(x) / size)  # or else t·y could be lost in rounding x
        return nearly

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
