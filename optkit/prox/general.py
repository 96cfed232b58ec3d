"""Operators for functions that have no prox in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.api import minimize
from optkit.arrays import EPS, TINY, Array, as_vector, describe
from optkit.prox.base import Operator


def _check_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be callable; got {describe(function)}.")


class Entrywise(Operator):
    """Σ φ(x[i]), for any convex function φ of one variable.

    Parameters
    ----------
    fun, slope : callable
        φ and its derivative, or any subgradient at a kink; both work on whole arrays.
    curvature : callable, optional
        φ''. With it, Newton steps speed up the bisection.
    domain : (float, float), optional
        The interval outside of which φ is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> Entrywise(np.abs, np.sign).prox([3, 0.5], 1).round(9)
    array([2., 0.])
    """

    separable = True

    def __init__(
        self,
        fun: Callable[..., Any],
        slope: Callable[..., Any],
        curvature: Callable[..., Any] | None = None,
        domain: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        _check_callable(fun=fun, slope=slope, curvature=curvature or slope)
        self._fun, self._slope, self._curvature = fun, slope, curvature
        self._low, self._high = map(float, domain)
        if not self._low < self._high:
            raise ValueError(f"domain must be (low, high) with low < high; got {domain}.")

    def _value(self, x: Array) -> float:
        if x.min() < self._low or x.max() > self._high:
            return math.inf
        return np.sum(self._fun(x.copy()))

    def _prox(self, v: Array, t: float) -> Array:
        def residual(u: Array) -> Array:  # increasing in u, and zero at the prox
            return u - v + t * np.asarray(self._slope(u.copy()), float)

        u = self._inside(v)
        # The residual rises at least as fast as u, so the root lies within its size of u.
        other = np.clip(u - np.clip(residual(u), -1 / TINY, 1 / TINY), self._low, self._high)
        low, high = np.minimum(u, other), np.maximum(u, other)
        stride = high - low
        for _ in range(2200):
            miss = residual(u)
            low, high = np.where(miss <= 0, u, low), np.where(miss >= 0, u, high)
            new = _middle(low, high)
            if self._curvature is not None:
                newton = u - miss / (1 + t * np.asarray(self._curvature(u.copy()), float))
                good = (low <= newton) & (newton <= high) & (np.abs(newton - u) <= stride / 2)
                new = np.where(good, newton, new)
            stride, u = np.abs(new - u), new
            if (stride <= 2 * EPS * (np.abs(u) + 1e-3 * np.abs(v)) + TINY).all():
                break
        at_zero = (low <= 0) & (high >= 0) & (np.abs(u) <= 4 * stride)
        return np.where(at_zero, 0.0, u)

    def _inside(self, v: Array) -> Array:
        """v, moved to the interior of the domain, where the slope is finite."""
        margin = min(self._high - self._low, 1.0) / 4
        u = np.where(v <= self._low, self._low + margin, v)
        return np.where(v >= self._high, self._high - margin, u)


def _middle(low: Array, high: Array) -> Array:
    """The points that halve some intervals, or the exponents of those that are huge."""
    geometric = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
    huge = (high - low >= 1e3) & (low < geometric) & (geometric < high)
    return np.where(huge, geometric, (low + high) / 2)


class Smooth(Operator):
    """Any smooth convex function; its prox is found by L-BFGS-B.

    Parameters
    ----------
    fun : callable
    jac : callable, optional
        Its gradient; the default is differences.

    Examples
    --------
    >>> Smooth(lambda x: x @ x / 2, lambda x: x).prox([2, 4], 1).round(6)
    array([1., 2.])
    """

    def __init__(self, fun: Callable[..., Any], jac: Callable[..., Any] | None = None) -> None:
        _check_callable(fun=fun, jac=jac or fun)
        self._fun, self._jac = fun, jac

    def _value(self, x: Array) -> float:
        return self._fun(x.copy())

    def _prox(self, v: Array, t: float) -> Array:
        def cost(u: Any) -> Any:
            return (u - v) @ (u - v) / (2 * t) + self._fun(u)

        def slope(u: Any) -> Any:
            return (u - v) / t + as_vector(self._jac(u), len(v), "jac(x)")  # type: ignore[misc]

        result = minimize(cost, v, method="l-bfgs", jac=self._jac and slope, options={"gtol": 0})
        if not result.success:
            raise ValueError(f"The prox of a Smooth function was not found. {result.message}")
        return result.x
