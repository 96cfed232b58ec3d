"""The caller's objective and its gradient: counted, checked and copied."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array, as_floats, as_vector, describe
from optkit.problem.budget import Budget
from optkit.problem.gradients import DifferencedGradient
from optkit.problem.precision import Precision
from optkit.problem.workers import Bound, Workers

_NOT_SCALAR = "The user-provided objective function must return a scalar value."


class Objective:
    """f and its gradient, whichever way the gradient was given.

    Attributes
    ----------
    differences : DifferencedGradient or None
        What stands in for a gradient that the caller did not give.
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
        self.differences: DifferencedGradient | None = None
        self.last_nonfinite = (0, 0.0)
        self._task = Bound(fun, args)

    def evaluate(self, x: Array) -> tuple[float, Array | None]:
        """f at x, with the gradient if `fun` returns both."""
        budget = self.budget
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        f, g = budget.call(self.fun, x.copy(), *self.args), None
        if self.returns_gradient:
            budget.njev += 1
            f, g = self._split(f)
            g = as_vector(g, len(x), "The gradient that fun returns")
        f = float(f) if isinstance(f, float) else self._scalar(f)
        if not math.isfinite(f):
            self.last_nonfinite = (budget.nfev, f)
        return f, g

    def gradient(self, x: Array, f: float | None) -> Array:
        """The gradient at x, where the objective is `f` if that is known."""
        budget = self.budget
        if self.jac is not None:
            budget.njev += 1
            return as_vector(budget.call(self.jac, x.copy(), *self.args), len(x), "jac(x)")
        if self.differences is None:
            return self.evaluate(x)[1]  # type: ignore[return-value]
        f = self.evaluate(x)[0] if f is None else f
        if not math.isfinite(f):
            return np.full(len(x), np.nan)
        g = self.differences(self.values, x, f)
        budget.njev += 1
        return g

    def values(self, points: Iterable[Array], count: int) -> Array:
        """f at `count` points, which the caller's function may keep or overwrite."""
        budget = self.budget
        if budget.limited:
            budget.check(count)
        if self.workers is None:
            returned = budget.call(self._one_by_one, points)
        else:
            returned = budget.call(self.workers.map, self._task, points)
            budget.nfev += count
        if self.returns_gradient:
            budget.njev += count
            returned = [self._split(pair)[0] for pair in returned]
        if self.differences is not None and self.differences.scheme == "cs":
            return np.array([np.asarray(f).item() for f in returned])
        return np.array([f if isinstance(f, float) else self._scalar(f) for f in returned])

    def _one_by_one(self, points: Iterable[Array]) -> list[Any]:
        fun, args, budget, returned = self.fun, self.args, self.budget, []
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
            hint = " Pass jac=True if it returns (value, gradient)." * isinstance(f, tuple)
            raise ValueError(f"{_NOT_SCALAR} {error}{hint}") from error
        if array.size != 1:
            raise ValueError(f"{_NOT_SCALAR} It returned shape {array.shape}.")
        self._note_precision(np.asarray(f))
        return array.item()

    def _note_precision(self, returned: np.ndarray) -> None:
        if returned.dtype.kind == "f" and returned.dtype.itemsize < 8:
            self.precision.relative = max(EPS, float(np.finfo(returned.dtype).eps))
