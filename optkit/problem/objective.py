"""The caller's objective and its gradient: counted, checked and copied."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from optkit.arrays import EPS, FLOAT, Array, as_floats, as_vector, describe
from optkit.problem.budget import Budget
from optkit.problem.precision import Precision
from optkit.problem.workers import Bound, Workers

_NOT_SCALAR = "The user-provided objective function must return a scalar value."


class Objective:
    """f and its gradient, whichever way the gradient was given.

    Attributes
    ----------
    differences : DifferencedGradient, DifferencedJacobian or None
        What stands in for a gradient that the caller did not give.
    gradient_error : float
        The relative error of a gradient that a subclass differences by itself.
    allows : callable or None
        Says where `values` may call f, which counts as NaN elsewhere.
    last_nonfinite : tuple of (int, float)
        The count and the value at the last evaluation that was NaN or infinite.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | bool | None,
        args: tuple[Any, ...],
        budget: Budget,
        workers: Workers | None,
    ) -> None:
        self.fun = fun
        self.jac = jac if callable(jac) else None
        self.returns_gradient = jac is True
        self.args = args
        self.budget = budget
        self.workers = workers
        self.precision = Precision()
        self.differences: Any = None
        self.gradient_error = 0.0
        self.allows: Callable[[Array], bool] | None = None
        self.last_nonfinite = (0, 0.0)
        self._task = Bound(fun, args)

    def evaluate(self, x: Array) -> tuple[float, Array | None]:
        """f at x, with the gradient if `fun` returns both."""
        budget = self.budget
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        args, g = self.args, None
        f = budget.call(self.fun, x.copy(), *args) if args else budget.call(self.fun, x.copy())
        if self.returns_gradient:
            budget.njev += 1
            f, g = self._split(f)
            g = as_vector(g, len(x), "The gradient that fun returns")
        f = float(f) if isinstance(f, float) else self._scalar(f)
        return f if math.isfinite(f) else self.noted(f), g

    def gradient(self, x: Array, f: float | None) -> Array:
        """The gradient at x, where the objective is `f` if that is known."""
        budget = self.budget
        if self.jac is not None:
            budget.njev += 1
            args = self.args  # unpacking even none costs as much as the copy
            g = budget.call(self.jac, x.copy(), *args) if args else budget.call(self.jac, x.copy())
            clean = type(g) is np.ndarray and g.dtype is FLOAT and g.shape == x.shape
            return g.copy() if clean else as_vector(g, len(x), "jac(x)")
        if self.differences is None:
            return self.evaluate(x)[1]  # type: ignore[return-value]
        f = self.evaluate(x)[0] if f is None else f
        if not math.isfinite(f):
            return np.full(len(x), np.nan)
        g = self.differences(self.values, x, f)
        budget.njev += 1
        return g

    def noted(self, f: float) -> float:
        """f, after taking note of it if it is not finite."""
        if not math.isfinite(f):
            self.last_nonfinite = (self.budget.nfev, f)
        return f

    def values(self, points: Iterable[Array], count: int) -> Array:
        """f at `count` points, which the caller's function may keep or overwrite."""
        if self.allows is None:
            return self._values(points, count)
        points = list(points)
        allowed = [k for k, x in enumerate(points) if self.allows(x.real)]
        found = self._values((points[k] for k in allowed), len(allowed))
        values = np.full(count, np.nan, found.dtype)
        values[allowed] = found
        return values

    def _values(self, points: Iterable[Array], count: int) -> Array:
        returned = self.call_at(self._task, points, count)
        if self.returns_gradient:
            self.budget.njev += count
            returned = [self._split(pair)[0] for pair in returned]
        if self.differences is not None and self.differences.scheme == "cs":
            return np.array([np.asarray(f).item() for f in returned])
        return np.array([f if isinstance(f, float) else self._scalar(f) for f in returned])

    def call_at(self, task: Bound, points: Iterable[Array], count: int) -> list[Any]:
        """What a function returns at `count` points, counted, and through the workers if any."""
        budget = self.budget
        if budget.limited:
            budget.check(count)
        if self.workers is None or count == 1:
            return budget.call(self._one_by_one, task, points)
        returned = budget.call(self.workers.map, task, points)
        budget.nfev += count
        return returned

    def _one_by_one(self, task: Bound, points: Iterable[Array]) -> list[Any]:
        fun, args, budget, returned = task.function, task.args, self.budget, []
        for x in points:
            budget.nfev += 1
            f = fun(x, *args)
            # The function may write its next value into the same array.
            returned.append(f.copy() if type(f) is np.ndarray else f)
        return returned

    def _split(self, pair: Any) -> tuple[Any, Any]:
        try:
            return pair[0], pair[1]
        except (TypeError, IndexError, KeyError) as error:
            raise ValueError(
                f"With jac=True, fun must return (value, gradient); got {describe(pair)}."
            ) from error

    def _scalar(self, f: Any) -> float:
        try:
            array = as_floats(f, "fun(x)")
        except ValueError as error:
            if _is_real_in_complex_type(f):
                return self._scalar(np.real(f))
            hint = " Pass jac=True if it returns (value, gradient)." * isinstance(f, tuple)
            raise ValueError(f"{_NOT_SCALAR} {error}{hint}") from error
        if array.size != 1:
            raise ValueError(f"{_NOT_SCALAR} It returned shape {array.shape}.")
        self.note_precision(np.asarray(f))
        return array.item()

    def note_precision(self, returned: np.ndarray) -> None:
        """Take the precision of f from the type of an array that the caller returned."""
        if returned.dtype.kind == "f" and returned.dtype.itemsize < 8:
            self.precision.relative = max(EPS, float(np.finfo(returned.dtype).eps))


def _is_real_in_complex_type(f: Any) -> bool:
    """Whether the imaginary part is no more than rounding, as in np.vdot(r, r)."""
    if not (isinstance(f, (complex, np.generic, np.ndarray)) and np.iscomplexobj(f)):
        return False
    z = np.asarray(f)
    return not (np.abs(z.imag) > 100 * np.finfo(z.dtype).eps * np.abs(z.real)).any()


class Recent:
    """Something known at each of the last few points, found by the identity of x."""

    def __init__(self) -> None:
        self._entries: list[tuple[Array, Any]] = []

    def get(self, x: Array) -> Any:
        """What was put for this very array, or None."""
        for known, value in self._entries:
            if known is x:
                return self.put(x, value)
        return None

    def put(self, x: Array, value: Any) -> Any:
        """Keep a value, and return it."""
        self.forget(x)
        self._entries = [*self._entries[-2:], (x, value)]
        return value

    def forget(self, x: Array) -> None:
        """Drop what was put for this array."""
        self._entries = [entry for entry in self._entries if entry[0] is not x]
