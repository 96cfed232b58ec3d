"""SciPy's spellings for `minimize_scalar`: numbers in place of vectors, brackets and messages."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextvars import copy_context
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from optkit.arrays import Array, as_floats, describe
from optkit.compat.adapter import NAN, SUCCESS, Adapter, SciPyAdapter, adapts
from optkit.compat.bridge import PREFIX, Bridge, BridgeAdapter
from optkit.compat.call import Call
from optkit.core.options import CommonOptions, number
from optkit.core.registry import Entry, key
from optkit.core.report import Reporter, Verdict
from optkit.core.solver import Solver
from optkit.errors import Reason, suggestion, warn
from optkit.originals import scipy_minimize_scalar
from optkit.problem.problem import Problem
from optkit.problem.scalar import ScalarProblem
from optkit.solvers.scalar.values import Brent
from optkit.steps.line_search.brackets import GOLDEN

_SCIPY_METHODS = ("brent", "bounded", "golden")


class OfNumber:
    """A function of a number, called with a vector of one entry.

    Attributes
    ----------
    shape : tuple
        The shape of what it returned, which SciPy gives to the result's `x` and `fun`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.shape: tuple[int, ...] = ()

    def __call__(self, x: Array, *args: Any) -> Any:
        returned = self.function(x[0], *args)
        if type(returned) is np.ndarray:
            self.shape = returned.shape
        return returned


def read_interval(bounds: Any, finite: bool) -> tuple[float, float]:
    """The two bounds; None stands for an infinite one, unless they must be `finite`."""
    pair = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds must have two elements. Got {describe(bounds)}.")
    low, high = pair
    low, high = _read_bound(low, -math.inf), _read_bound(high, math.inf)
    if math.isnan(width := high - low) or (finite and not math.isfinite(width)):
        raise ValueError(f"Optimization bounds must be finite scalars. Got {describe(bounds)}.")
    if width < 0:
        raise ValueError(f"The lower bound exceeds the upper bound. Got {describe(bounds)}.")
    return low, high


def _read_bound(bound: Any, absent: float) -> float:
    """The bound as a float, or NaN if it is not one number."""
    if isinstance(bound, (int, float)):
        return float(bound)
    array = as_floats(absent if bound is None else bound, "bounds")
    return array.item() if array.size == 1 else math.nan


def read_bracket(bracket: Any, low: float, high: float) -> list[float]:
    """Two different points, or three in order."""
    points = as_floats(bracket, "bracket").ravel().tolist()
    got = f"Got bracket={describe(points)}."
    if len(points) not in (2, 3):
        raise ValueError(f"Bracketing interval must be length 2 or 3 sequence. {got}")
    if not all(math.isfinite(x) and low <= x <= high for x in points):
        raise ValueError(f"The points of bracket must be finite and within any bounds. {got}")
    if len(points) == 3 and not min(points[::2]) < points[1] < max(points[::2]):
        raise ValueError(
            "Bracketing values (xa, xb, xc) do not fulfill this requirement:"
            f" (xa < xb) and (xb < xc). {got}"
        )
    if points[0] == points[1]:
        raise ValueError(f"The points of bracket must differ. {got}")
    return points


def as_numbers(result: Any, shape: tuple[int, ...]) -> Any:
    """Give `x` and `fun` the shape of what the objective returns."""
    result.x, result.fun = np.reshape(result.x, shape)[()], np.reshape(result.fun, shape)[()]
    return result


def _unwrap(result: OptimizeResult, solver: Solver) -> OptimizeResult:
    if "jac" in result:
        result["jac"] = result.jac[0]
    if "history" in result:
        result["history"] = [OptimizeResult(record, x=record.x[0]) for record in result.history]
    problem = solver.problem
    if shape := getattr(problem.objective, "shape", getattr(problem.fun, "shape", ())):
        return as_numbers(result, shape)
    result["x"], result["fun"] = result["x"][0], np.float64(result["fun"])
    return result


class ScalarAdapter(Adapter):
    """Turns a call of `minimize_scalar`, whose `x0` holds the bracket, into a problem."""

    def solver(self, call: Call) -> Solver:
        solver, low, high = self.entry.solver, -math.inf, math.inf
        if call.tol is not None and number("tol", call.tol) < 0:  # unlike SciPy's `minimize`
            raise ValueError(f"tol must not be negative; got {call.tol}.")
        if call.bounds is not None:
            if "bounds" not in solver.supports:
                raise ValueError(f"Use of `bounds` is incompatible with 'method={self.name}'.")
            low, high = read_interval(call.bounds, finite="bounds" in solver.needs)
        elif "bounds" in solver.needs:
            raise ValueError(f"The `bounds` parameter is mandatory for method `{self.name}`.")
        start = low + GOLDEN * (high - low) if high - low < math.inf else _inside(low, high)
        if call.x0 is not None and "bounds" not in solver.needs:
            bracket = read_bracket(call.x0, low, high)
            start = bracket[-2]
            if "bracket" in solver.Options.declared:
                call.options["bracket"] = bracket
        elif "bracket" in call.options:
            raise TypeError("bracket is an argument of minimize_scalar, not one of its options.")
        if issubclass(solver, Brent):
            options = self.read_options(call)
            both = (call.jac is not None or call.hess is not None) and self.usable(call).jac is True
            return solver(
                ScalarProblem(call.fun, start, call.args, both, (low, high), options.domain_errors),
                options,
                self,
            )
        fun, jac, hess = (
            OfNumber(f) if callable(f) else f for f in (call.fun, call.jac, call.hess)
        )
        bounds = None if call.bounds is None else [(low, high)]
        return super().solver(call._replace(fun=fun, x0=start, jac=jac, hess=hess, bounds=bounds))

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        return _unwrap(super().result(solver, verdict), solver)


def _inside(low: float, high: float) -> float:
    """Zero, or else a point that keeps its distance from the one finite bound."""
    if low < 0 < high:
        return 0.0
    return low + (abs(low) or 1.0) if low >= 0 else high - (abs(high) or 1.0)


@adapts("brent", "golden", scalar=True)
class BrentAdapter(ScalarAdapter, SciPyAdapter):
    failure_warning = OptimizeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, "Maximum number of iterations exceeded."),
        "nonfinite": (2, NAN),
        "stalled": (3, "No minimum was found."),
    }


@adapts("bounded", scalar=True)
class BoundedAdapter(BrentAdapter):
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        **BrentAdapter.outcomes,
        "converged": (0, "Solution found."),
        "maxiter": (1, "Maximum number of function calls reached."),
    }

    def read_options(self, call: Call) -> CommonOptions:
        if call.tol is not None and "xatol" not in call.options:
            warn(
                "Method 'bounded' does not support relative tolerance in x;"
                " defaulting to absolute tolerance.",
                RuntimeWarning,
            )
        disp = call.options.get("disp")
        self.failures_only = (
            disp is not None and not isinstance(disp, (bool, np.bool_)) and disp == 1
        )
        return super().read_options(call)

    def announce(self, result: OptimizeResult) -> None:
        if not (self.failures_only and result.success):
            super().announce(result)


class ScalarPassthrough(Bridge):
    """SciPy's own method of one variable. It has no callback, so each evaluation is recorded."""

    scalar = True

    def __init__(
        self, problem: Problem, options: CommonOptions, reporter: Reporter, method: str, call: Call
    ) -> None:
        self.method, self.call = method, call
        super().__init__(problem, options, reporter)

    def statuses(self) -> Mapping[int, Reason]:
        return {1: "maxiter", 2: "nonfinite"}

    def ask_scipy(self) -> OptimizeResult:
        call = self.call
        rest: Any = call.x0, call.bounds, call.args, self.method, call.tol, call.options
        answer = self.problem.budget.call(copy_context).run(scipy_minimize_scalar, self._fun, *rest)
        answer.setdefault("status", 0 if answer.success else 1 if "Max" in answer.message else 3)
        return answer

    def _fun(self, x: Any, *args: Any) -> Any:
        budget, begun, point = self.problem.budget, self.begun, np.array(x, float).reshape(1)
        budget.check(1)
        budget.nfev += 1
        f = self.problem.fun(point, *args)
        self.note(point, as_floats(f, "fun(x)").item())
        if begun:
            self.iterated(self.point.x, self.point.f)
        return f


class ScalarBridgeAdapter(BridgeAdapter):
    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        return _unwrap(super().result(solver, verdict), solver)


def scalar_verbatim_solver(name: str, call: Call) -> ScalarPassthrough:
    """The solver that runs SciPy's method of this name; `x0` holds the bracket."""
    if (method := key(name)) not in _SCIPY_METHODS:
        raise ValueError(f"Unknown solver {PREFIX + name!r}.{suggestion(name, _SCIPY_METHODS)}")
    for word in ("jac", "hess"):
        if getattr(call, word) is not None:
            raise ValueError(f"Method {PREFIX}{method} takes no derivatives; leave out {word}.")
    ours = ("history", "progress", "maxtime", "maxfev")
    options = CommonOptions({word: call.options.pop(word, None) for word in ours})
    bounds = None if call.bounds is None else [read_interval(call.bounds, finite=True)]
    problem = Problem(OfNumber(call.fun), 0.0, bounds=bounds)
    adapter = ScalarBridgeAdapter(Entry(PREFIX + method, ScalarPassthrough))
    return ScalarPassthrough(problem, options, adapter, method, call)
