"""What all operators share: checked arguments, and the rule that an input is never changed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from optkit.arrays import FLOAT, Array, as_floats, describe
from optkit.linalg.vectors import is_finite, norm
from optkit.steps.proximal import is_operator

SLACK = 1e-9  # how far outside a set, relative to the terms involved, still counts as inside


class Operator(ABC):
    """A convex function with its proximal operator. A subclass writes `_value` and `_prox`.

    Attributes
    ----------
    separable : bool
        Whether it is a sum over single entries, and so can be combined with bounds.
    size : int or None
        The length of vector that it takes, if its parameters fix that.
    """

    separable = False
    size: int | None = None

    @np.errstate(all="ignore")
    def __call__(self, x: Any) -> float:
        """The value at x; inf outside the domain."""
        return float(self._value(self._read(x, "x")))

    @np.errstate(all="ignore")
    def prox(self, v: Any, t: float = 1.0) -> Array:
        """The u that minimises h(u) + ‖u - v‖²/(2t), as a new array shaped like v."""
        flat = self._read(v, "v")
        u = self._prox(flat, _read_step(t))
        return (u.copy() if np.may_share_memory(u, flat) else u).reshape(np.shape(v))

    def _read(self, x: Any, name: str) -> Array:
        clean = type(x) is np.ndarray and x.dtype is FLOAT
        flat = (x if clean else as_floats(x, name)).reshape(-1)
        if self.size not in (None, len(flat)):
            kind = type(self).__name__
            raise ValueError(f"This {kind} takes {self.size} entries; {name} has {len(flat)}.")
        if not len(flat):
            raise ValueError(f"{name} must not be empty.")
        if not is_finite(flat):
            entry = int(np.isfinite(flat).argmin())
            raise ValueError(f"{name} must be finite; entry {entry} is {flat[entry]}.")
        return flat

    @abstractmethod
    def _value(self, x: Array) -> Any: ...

    @abstractmethod
    def _prox(self, v: Array, t: float) -> Array: ...


class Set(Operator):
    """The indicator of a closed convex set, whose prox is the projection."""

    def _value(self, x: Array) -> float:
        return 0.0 if self._contains(x) else math.inf

    def _contains(self, x: Array) -> Any:
        return norm(self._project(x) - x) <= SLACK * norm(x)

    def _prox(self, v: Array, t: float) -> Array:
        return self._project(v)

    @abstractmethod
    def _project(self, v: Array) -> Array: ...


def _read_step(t: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < t < math.inf:
            return float(t)
    raise ValueError(f"t must be a positive number; got {describe(t)}.")


def finite(value: Any, name: str) -> Array:
    """A parameter as a float64 copy, which must be finite."""
    array = as_floats(value, name)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {describe(value)}.")
    return array


def weights(value: Any, name: str) -> Any:
    """A number or a vector that is not negative."""
    array = finite(value, name)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative; got {array.min():g}.")
    return array.ravel() if array.ndim else float(array)


def scalar_weight(value: Any, name: str) -> float:
    """A single number that is not negative."""
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number; got {describe(value)}.")
    return weights(value, name)


def common_size(*parameters: Any) -> int | None:
    """The length that the vectors among some parameters share."""
    sizes = {len(parameter) for parameter in parameters if np.ndim(parameter)}
    if len(sizes) > 1:
        raise ValueError(f"The parameters must have one length; they have {sorted(sizes)}.")
    return sizes.pop() if sizes else None


def operator(h: Any) -> Any:
    """Any object that follows the protocol."""
    if not is_operator(h):
        raise TypeError(f"Expected an operator with h(x) and h.prox(v, t); got {describe(h)}.")
    return h


def simplex_threshold(v: Array, total: float) -> float:
    """The τ with Σ max(v - τ, 0) = total >= 0."""
    # Any subset's τ is a lower bound, so entries below it drop out before the sort.
    v = v[v >= v.max() - total]
    for _ in range(3):
        kept = v[v >= min((v.sum() - total) / len(v), v.max())]
        if len(kept) in (0, len(v)):
            break
        v = kept
    ordered = np.sort(v)[::-1]
    return float(((np.cumsum(ordered) - total) / np.arange(1, len(v) + 1)).max())
