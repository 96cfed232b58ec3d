"""Cones, and the sets that a convex function describes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import norm
from optkit.prox.base import SLACK, Set, finite, operator
from optkit.steps.proximal import value_of

_LARGEST_RHO = 1e100  # a ρ whose square does not yet overflow


class SecondOrderCone(Set):
    """The set of (x, s) with ‖x‖₂ <= s; s is the last entry.

    Examples
    --------
    >>> SecondOrderCone().prox([3, 4, 1])
    array([1.8, 2.4, 3. ])
    """

    def _project(self, v: Array) -> Array:
        length, s = norm(v[:-1]), v[-1]
        if length <= abs(s):
            return v if s >= 0 else np.zeros(len(v))
        return (length + s) / 2 * np.append(v[:-1] / length, 1.0)


class ExponentialCone(Set):
    """The closure of the set of (x, y, z) with y > 0 and y·exp(x/y) <= z.

    A vector of 3k entries is taken as k such triples.

    Examples
    --------
    >>> ExponentialCone().prox([-1, -1, 2])
    array([-1.,  0.,  2.])
    """

    def _project(self, v: Array) -> Array:
        if len(v) % 3:
            raise ValueError(f"ExponentialCone takes triples; the vector has {len(v)} entries.")
        # A cone looks alike at every scale, and near 1 no squared distance overflows or vanishes.
        exponents = np.frexp(np.abs(v).reshape(-1, 3).max(axis=1, keepdims=True))[1]
        points = np.ldexp(v.reshape(-1, 3), -exponents)
        x, y, z = points.T
        height = np.where(y > 0, y * np.exp(x / y), np.inf)
        # The nearest point is on the flat face, on a ray of the curved side, or just above v.
        flat = np.column_stack((np.minimum(x, 0), np.zeros(len(x)), np.maximum(z, 0)))
        above = np.column_stack((x, y, np.maximum(z, height)))
        candidates = np.array([flat, self._onto_ray(points), above])
        distances = np.square(candidates - points).sum(axis=2)
        distances[np.isnan(distances)] = np.inf
        nearest = candidates[distances.argmin(axis=0), np.arange(len(x))]
        return np.ldexp(np.where((height <= z)[:, None], points, nearest), exponents).ravel()

    def _onto_ray(self, points: Array) -> Array:
        rho = self._ray(*points.T)
        shrink = np.exp(-np.maximum(rho, 0))  # keeps exp ρ finite
        ray = np.column_stack((rho * shrink, shrink, np.exp(np.minimum(rho, 0))))
        along = (points * ray).sum(axis=1) / (ray * ray).sum(axis=1)
        return ray * np.maximum(along, 0)[:, None]

    @staticmethod
    def _ray(x: Array, y: Array, z: Array) -> Array:
        """The ρ of the ray (ρ, 1, exp ρ) that holds the projection, if one does (Friberg, 2023).

        v is a·(ρ, 1, exp ρ) + b·(1, 1 - ρ, -exp -ρ) with a, b >= 0. The first two entries give a
        and b, whose signs bound ρ, and the third is then increasing in ρ.
        """
        ends = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)
        low, high = np.arcsinh(np.clip(ends, -_LARGEST_RHO, _LARGEST_RHO))
        for _ in range(64):
            middle = (low + high) / 2
            rho = np.sinh(middle)
            a, b, clipped = (rho - 1) * x + y, x - rho * y, np.clip(rho, -700, 700)
            over = (a * np.exp(clipped) - b * np.exp(-clipped)) / (rho * rho - rho + 1) > z
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        return np.sinh((low + high) / 2)


def _largest_multiplier(guess: float) -> float:
    """A multiplier so large that the prox has gone as far as it ever will."""
    return min(1e48 * max(guess, 1.0), 1 / TINY)


def _least_multiplier(too_small: Callable[[float], bool], guess: float) -> float:
    """The least λ > 0 that is not too small, by growth and then bisection; inf if none is."""
    high = guess
    while too_small(high):
        if high >= _largest_multiplier(guess):
            return math.inf
        high *= 16
    low = 0.0
    for _ in range(200):
        middle = (low + high) / 2 if low else high / 16
        low, high = (middle, high) if too_small(middle) else (low, middle)
        if high - low <= 4 * EPS * high or high < EPS**2 * guess:
            break
    return high


class SublevelSet(Set):
    """The set h(x) <= level, for any operator h.

    Examples
    --------
    >>> from optkit.prox import L2
    >>> SublevelSet(L2(), 1).prox([3, 4]).round(6)
    array([0.6, 0.8])
    """

    def __init__(self, h: Any, level: float) -> None:
        self._h, self._level = operator(h), float(finite(level, "level"))
        self.size = getattr(h, "size", None)
        if self.size is not None:
            self.prox(np.zeros(self.size))  # raises if the set is empty

    def _contains(self, x: Array) -> Any:
        if value_of(self._h, x) <= self._level + SLACK * abs(self._level):
            return True
        return super()._contains(x)

    def _project(self, v: Array) -> Array:
        h = self._h
        if self._violation(v) <= 0:
            return v
        t = _least_multiplier(lambda t: self._violation(h.prox(v, t)) > 0, norm(v) or 1.0)
        return self._onto_minimisers(v) if t == math.inf else np.array(h.prox(v, t), float)

    def _violation(self, x: Array) -> float:
        return value_of(self._h, x) - self._level

    def _onto_minimisers(self, v: Array) -> Array:
        """The limit of the prox, which is the projection if the level is the least value of h."""
        t = _largest_multiplier(norm(v))
        before, u = (np.array(self._h.prox(v, step), float) for step in (t / 16, t))
        rounding, violation = EPS * max(norm(v), norm(u)), self._violation(u)
        # Above a level that h never reaches, the violation stops falling or the point never rests.
        vanishes = violation <= max(self._violation(before) / 2, 100 * EPS * abs(self._level))
        if not (vanishes and violation < math.inf and norm(u - before) <= 100 * rounding):
            raise ValueError(f"The set is empty: h never falls to {self._level:g}.")
        cleaned = np.where(np.abs(u) <= rounding, 0.0, u)
        return cleaned if self._violation(cleaned) <= violation else u


class Epigraph(Set):
    """The set of (x, s) with h(x) <= s, for any operator h; s is the last entry.

    Examples
    --------
    >>> from optkit.prox import L2
    >>> Epigraph(L2()).prox([3, 4, 1]).round(6)
    array([1.8, 2.4, 3. ])
    """

    def __init__(self, h: Any) -> None:
        self._h, size = operator(h), getattr(h, "size", None)
        self.size = None if size is None else size + 1

    def _project(self, v: Array) -> Array:
        h, x, s = self._h, v[:-1], v[-1]
        if value_of(h, x) <= s:
            return v
        t = _least_multiplier(lambda t: value_of(h, h.prox(x, t)) > s + t, norm(v) or 1.0)
        return np.append(h.prox(x, t), s + t)
