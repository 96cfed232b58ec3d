"""The caller's objective and its gradient: counted, checked, copied and called in order.

The objective may run a simulation whose state the caller's other functions read. So whatever is
about to call a constraint or a given first derivative first calls `Objective.visit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from optkit.arrays import EPS, FLOAT, Array, as_floats, as_vector, describe
from optkit.errors import InputError
from optkit.problem.batches import Batches
from optkit.problem.budget import Budget
from optkit.problem.precision import Precision
from optkit.problem.returns import Probe, RealPart
from optkit.problem.workers import Workers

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
    batches : Batches or None
        What evaluates many points in one call, under the option `vectorized`.
    last_nonfinite : tuple of (int, float)
        The count and the value at the last evaluation that was NaN or infinite.
    latest : ndarray or None
        Where fun was last called, unless that was a probe; `found` is what it gave there.
    has_state : bool
        Whether other functions may read what fun leaves.
    paired : bool
        Whether each value is followed by its given gradient.
    probes_alone : bool
        Whether a given gradient is differenced with no calls of fun.
    follow : callable or None
        What the probes pass through while the constraints are differenced along with f.
    """

    differences: Any = None
    gradient_error = 0.0
    allows: Callable[[Array], bool] | None = None
    batches: Batches | None = None
    last_nonfinite = (0, 0.0)
    latest: Array | None = None
    found: tuple[float, Array | None] = (math.nan, None)
    has_state, paired, probes_alone = True, False, True
    follow: Callable[[Iterable[Array]], Iterable[Array]] | None = None
    _centre: Array | None = None  # of the latest probes, if they were forward differences
    _batched = False  # whether they were made side by side, and so left no state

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
        self._real_value, self._real_gradient = RealPart(), RealPart()

    def is_at(self, x: Array) -> bool:
        """Whether the latest call of fun was at x."""
        latest = self.latest
        return latest is x or (latest is not None and not np.count_nonzero(latest != x))

    def visit(self, x: Array) -> None:
        """Call fun at x, unless its latest call was there or a promise to the caller forbids it."""
        if self.is_at(x) or not self.has_state or (self.latest is None and self._batched):
            return
        if self.allows is None or self.allows(x):
            self.evaluate(x)

    def end_at(self, x: Array) -> None:
        """Leave the caller's model at x, or a forward difference from it."""
        if self.latest is not None or self._centre is not x:
            self._batched = False
            self.visit(x)

    def evaluate(self, x: Array) -> tuple[float, Array | None]:
        """f at x, with the gradient if that comes with it."""
        budget, args, g = self.budget, self.args, None
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        self.latest = self._centre = None
        try:
            # Unpacking no args costs as much as the copy.
            f = budget.call(self.fun, x.copy(), *args) if args else budget.call(self.fun, x.copy())
        except Exception as error:
            # The first point is the start, also where a method has moved it inside the bounds.
            if budget.nfev == 1 or not budget.domain_errors.cover(error, x):
                raise
            g = np.full(len(x), np.nan)
            f = (math.nan, g) if self.returns_gradient else math.nan
        if self.returns_gradient:
            budget.njev += 1
            f, g = self._split(f)
            g = as_vector(self._real_gradient(g), len(x), "The gradient that fun returns")
        f = float(f) if isinstance(f, float) else self._scalar(f)
        if self.paired and g is None:
            g = self._given_gradient(x)
        self.latest, self.found = x, (f if math.isfinite(f) else self.noted(f), g)
        return self.found

    def gradient(self, x: Array, f: float | None) -> Array:
        """The gradient at x, where the objective is `f`; None for a probe of the gradient."""
        if self.paired or self.returns_gradient:
            return (self.found if self.is_at(x) else self.evaluate(x))[1]  # type: ignore[return-value]
        if self.jac is not None:
            if self.latest is not x and not (f is None and self.probes_alone):
                self.visit(x)
            return self._given_gradient(x)
        f = self.evaluate(x)[0] if f is None else f
        if not math.isfinite(f):
            return np.full(len(x), np.nan)
        g = self.differences(self.values, x, f)
        self.differenced_at(x)
        self.budget.njev += 1
        return g

    def differenced_at(self, x: Array) -> None:
        """Take note that the latest probes were the differences at x."""
        self._centre = None if self.differences.scheme == "3-point" else x

    def _given_gradient(self, x: Array) -> Array:
        budget, jac, args = self.budget, self.jac, self.args
        budget.njev += 1
        try:
            g = budget.call(jac, x.copy(), *args) if args else budget.call(jac, x.copy())
        except Exception as error:
            if budget.njev == 1 or not budget.domain_errors.cover(error, x):
                raise
            return np.full(len(x), np.nan)
        clean = type(g) is np.ndarray and g.dtype is FLOAT and g.shape == x.shape
        return g.copy() if clean else as_vector(self._real_gradient(g), len(x), "jac(x)")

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
        if self.paired:
            return np.array([self.evaluate(x)[0] for x in points])
        if not self.returns_gradient:
            return self.call_at(self.fun, points, count, self._number, math.nan)
        values = self.call_at(self.fun, points, count, self._number_in_pair, (math.nan, None))
        self.budget.njev += count
        return values

    def call_at(
        self,
        function: Callable[..., Any],
        points: Iterable[Array],
        count: int,
        read: Callable[[Any], Any],
        undefined: Any,
    ) -> Array:
        """A function at `count` points, counted, and in batches or through workers if asked.

        `read` checks and copies what it returns, and `undefined` is what it would return for NaN.
        """
        budget, batches = self.budget, self.batches if count > 1 else None
        if budget.limited:
            budget.check(count + (batches is not None and not batches.checked))
        self.latest = self._centre = None
        self._batched = batches is not None or (self.workers is not None and count > 1)
        if self.follow is not None:
            points = self.follow(points)
        if not self._batched:
            return np.array(budget.call(self._one_by_one, function, points, read, undefined))
        probe = Probe(function, self.args, budget.domain_errors, undefined)
        if batches is not None:
            returned = budget.call(batches.map, probe, points, count)
        elif self.workers is not None:
            returned = budget.call(self.workers.map, probe, points)
            budget.nfev += count
        return np.array([read(value) for value in returned])

    def _one_by_one(
        self,
        function: Callable[..., Any],
        points: Iterable[Array],
        read: Callable[[Any], Any],
        undefined: Any,
    ) -> list[Any]:
        args, budget, values = self.args, self.budget, []
        for x in points:
            budget.nfev += 1
            try:
                returned = function(x, *args) if args else function(x)
            except Exception as error:
                if not budget.domain_errors.cover(error, x):
                    raise
                returned = undefined
            values.append(read(returned))
        return values

    @property
    def takes_complex_steps(self) -> bool:
        """Whether complex values belong to complex-step differences, and must be kept whole."""
        return self.differences is not None and self.differences.scheme == "cs"

    def _number(self, f: Any) -> Any:
        if isinstance(f, float):
            return f
        return np.asarray(f).item() if self.takes_complex_steps else self._scalar(f)

    def _number_in_pair(self, pair: Any) -> Any:
        return self._number(self._split(pair)[0])

    def _split(self, pair: Any) -> tuple[Any, Any]:
        try:
            return pair[0], pair[1]
        except (TypeError, IndexError, KeyError) as error:
            raise ValueError(
                f"With jac=True, fun must return (value, gradient); got {describe(pair)}."
            ) from error

    def _scalar(self, f: Any) -> float:
        f = self._real_value(f)
        if type(f) is np.ndarray and f.dtype is FLOAT and f.size == 1:
            return f.item()
        try:
            array = as_floats(f, "fun(x)")
        except ValueError as error:
            hint = " Pass jac=True if it returns (value, gradient)." * isinstance(f, tuple)
            raise InputError(f"{_NOT_SCALAR} {error}{hint}") from error
        if array.size != 1:
            raise InputError(f"{_NOT_SCALAR} It returned shape {array.shape}.")
        self.note_precision(np.asarray(f))
        return array.item()

    def note_precision(self, returned: np.ndarray) -> None:
        """Take the precision of f from the type of an array that the caller returned."""
        if returned.dtype.kind == "f" and returned.dtype.itemsize < 8:
            self.precision.relative = max(EPS, float(np.finfo(returned.dtype).eps))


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
