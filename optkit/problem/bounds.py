"""Bounds on the variables, read from any of the forms that SciPy takes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from optkit.arrays import EPS, FLOAT, Array, Mask, as_floats, describe
from optkit.linalg.vectors import largest, smallest

_WRONG_LENGTH = "The number of bounds is not compatible with the length of `x0`."


class Box:
    """The set lower <= x <= upper, with ±inf for no bound.

    Attributes
    ----------
    fixed : ndarray of bool
        The variables that equal bounds pin.
    keep_feasible : ndarray of bool
        Where the caller forbids evaluations outside the box, whatever the method.
    """

    __slots__ = ("fixed", "keep_feasible", "lower", "upper")

    def __init__(self, lower: Array, upper: Array, keep_feasible: Mask | None = None) -> None:
        self.lower = lower
        self.upper = upper
        self.fixed: Mask = lower == upper
        self.keep_feasible = np.zeros(len(lower), bool) if keep_feasible is None else keep_feasible

    @classmethod
    def everywhere(cls, n: int) -> Box:
        """The box with no bounds."""
        return cls(np.full(n, -np.inf), np.full(n, np.inf))

    def restricts(self) -> bool:
        """Whether any bound is finite."""
        return largest(self.lower) > -np.inf or smallest(self.upper) < np.inf

    def kept(self) -> Box | None:
        """The bounds marked `keep_feasible`, or None if there are none."""
        keep = self.keep_feasible
        if not np.count_nonzero(keep):
            return None
        return Box(np.where(keep, self.lower, -np.inf), np.where(keep, self.upper, np.inf), keep)

    def project(self, x: Array) -> Array:
        """The nearest point of the box, as a new array."""
        nearest = np.maximum(x, self.lower)
        return np.minimum(nearest, self.upper, out=nearest)

    def snap(self, x: Array, origin: Array) -> Array:
        """The projection, with entries that a step from `origin` all but took to a bound on it."""
        error = 8 * EPS * (np.abs(origin) + np.abs(x))
        x = np.where(x - self.lower <= error, self.lower, x)
        return np.where(self.upper - x <= error, self.upper, x)

    def contains(self, x: Array) -> bool:
        """Whether x satisfies every bound exactly."""
        return not (np.count_nonzero(x < self.lower) or np.count_nonzero(x > self.upper))

    def violations(self, x: Array) -> Array:
        """How far each variable lies outside its bounds; zero inside."""
        return np.abs(x - self.project(x))

    def blocks(self, x: Array, direction: Array) -> Mask:
        """The variables that sit on a bound and that `direction` would push through it."""
        return np.where(direction > 0, x >= self.upper, x <= self.lower)

    def free_gradient(self, x: Array, g: Array) -> Array:
        """g, with zeros for the variables that it holds on a bound."""
        return np.where(self.blocks(x, -g), 0.0, g)

    def projected_gradient(self, x: Array, g: Array) -> Array:
        """x - P(x - g), computed so that a small gradient is not lost against a large x."""
        limited = np.maximum(g, x - self.upper)
        return np.minimum(limited, x - self.lower, out=limited)

    def room(self, x: Array, direction: Array) -> Array:
        """For each variable, the multiple of `direction` that takes it to a bound."""
        gap = np.where(direction > 0, self.upper, self.lower) - x
        return np.divide(gap, direction, out=np.full(len(x), np.inf), where=direction != 0)


def read_bounds(bounds: Any, n: int) -> Box:
    """Turn a `Bounds` or a sequence of (low, high) pairs into a `Box` of its own arrays."""
    if isinstance(bounds, Bounds):
        box = Box(_side(bounds.lb, -np.inf, n), _side(bounds.ub, np.inf, n))
        if np.count_nonzero(bounds.keep_feasible):
            box.keep_feasible = _spread(np.asarray(bounds.keep_feasible, bool), n)
    else:
        lower, upper = _unzip(bounds)
        box = Box(_side(lower, -np.inf, n), _side(upper, np.inf, n))
    crossed = box.lower > box.upper
    if np.count_nonzero(crossed):
        i = int(crossed.argmax())
        raise ValueError(
            "An upper bound is less than the corresponding lower bound."
            f" The bounds of x[{i}] are ({box.lower[i]:g}, {box.upper[i]:g})."
        )
    if largest(box.lower) == np.inf or smallest(box.upper) == -np.inf:
        raise ValueError("bounds leave no finite value: a lower one is +inf or an upper one -inf.")
    return box


def _unzip(pairs: Any) -> tuple[Any, Any]:
    if hasattr(pairs, "__array__") and np.ndim(pairs) == 2 and np.shape(pairs)[1] == 2:
        return tuple(np.asarray(pairs).T)
    lower, upper = [], []
    try:
        for low, high in pairs:
            lower.append(_entry(low, -math.inf))
            upper.append(_entry(high, math.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a Bounds or a sequence of (low, high) pairs, one for each variable;"
            f" got {describe(pairs)}."
        ) from error
    return lower, upper


def _entry(limit: Any, absent: float) -> float:
    if limit is None:
        return absent
    return float(limit if isinstance(limit, (int, float)) else np.asarray(limit).item())


def _side(limits: Any, absent: float, n: int) -> Array:
    array = np.asarray(limits)
    if array.dtype.kind == "O":
        array = np.array([_entry(limit, absent) for limit in array.flat])
    side = _spread(array if array.dtype is FLOAT else as_floats(array, "bounds"), n)
    if math.isnan(largest(side)):
        side[np.isnan(side)] = absent
    # One bound for very many variables need not take the room of a vector.
    return np.broadcast_to(side.item(0), n) if array.size == 1 and n > 10_000 else side


def _spread(values: np.ndarray, n: int) -> np.ndarray:
    if values.shape == (n,):
        return values.copy()
    if values.size not in (1, n):
        raise ValueError(f"{_WRONG_LENGTH} There are {values.size} bounds for {n} variables.")
    spread = np.empty(n, values.dtype)
    spread[:] = values.ravel()
    return spread
