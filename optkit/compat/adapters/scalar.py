"""SciPy's spellings for `minimize_scalar`: numbers in place of vectors, brackets and messages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from optkit.arrays import as_floats, describe
from optkit.core.adapter import NAN, SUCCESS, Adapter, SciPyAdapter, adapts
from optkit.core.call import Call
from optkit.core.interventions import Counts
from optkit.core.options import CommonOptions, number
from optkit.core.registry import lookup
from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.errors import SolverStopped, warn
from optkit.problem.problem import Problem
from optkit.problem.scalar import OfNumber, ScalarObjective
from optkit.solvers.scalar.search import NO_BRACKET, UNFULFILLED, Search
from optkit.solvers.scalar.values import Bounded, Brent, Golden
from optkit.steps.line_search.brackets import GOLDEN

_NEED_LOOP = frozenset({"history", "progress", "maxfev", "maxtime"})
_DEFAULTS = {solver: solver.Options() for solver in (Brent, Golden, Bounded)}
_CONVERGED = Verdict("converged", "")


def read_interval(bounds: Any, finite: bool) -> tuple[float, float]:
    """The two bounds; None stands for an infinite one, unless they must be `finite`."""
    pair = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds must have two elements. Got {describe(bounds)}.")
    low, high = pair
    low = float(low) if isinstance(low, (int, float)) else _read_bound(low, -math.inf)
    high = float(high) if isinstance(high, (int, float)) else _read_bound(high, math.inf)
    if math.isnan(width := high - low) or (finite and not math.isfinite(width)):
        raise ValueError(f"Optimization bounds must be finite scalars. Got {describe(bounds)}.")
    if width < 0:
        raise ValueError(f"The lower bound exceeds the upper bound. Got {describe(bounds)}.")
    return low, high


def _read_bound(bound: Any, absent: float) -> float:
    """The bound as a float, or NaN if it is not one number."""
    array = as_floats(absent if bound is None else bound, "bounds")
    return array.item() if array.size == 1 else math.nan


def read_bracket(bracket: Any, low: float, high: float) -> list[float]:
    """Two different points, or three in order."""
    points = as_floats(bracket, "bracket").ravel().tolist()
    if len(points) not in (2, 3):
        fault = "Bracketing interval must be length 2 or 3 sequence."
    elif not all(math.isfinite(x) and low <= x <= high for x in points):
        fault = "The points of bracket must be finite and within any bounds."
    elif len(points) == 3 and not min(points[::2]) < points[1] < max(points[::2]):
        fault = f"{UNFULFILLED} (xa < xb) and (xb < xc)."
    elif points[0] == points[1]:
        fault = "The points of bracket must differ."
    else:
        return points
    raise ValueError(f"{fault} Got bracket={describe(points)}.")


def as_numbers(result: Any, shape: tuple[int, ...]) -> Any:
    """Give `x` and `fun` the shape of what the objective returns."""
    result.x, result.fun = np.reshape(result.x, shape)[()], np.reshape(result.fun, shape)[()]
    return result


def unwrapped(result: OptimizeResult, solver: Solver) -> OptimizeResult:
    """The result with numbers in place of vectors of one entry."""
    if "jac" in result:
        result["jac"] = result.jac[0]
    if "history" in result:
        result["history"] = [OptimizeResult(record, x=record.x[0]) for record in result.history]
    return as_numbers(result, getattr(solver.problem.fun, "shape", ()))


class ScalarAdapter(Adapter):
    """Turns a call of `minimize_scalar`, whose `x0` holds the bracket, into a problem."""

    def run(self, call: Call) -> OptimizeResult:
        """Check the call and run the method on it."""
        start, low, high = self.read_places(call)
        bounds = None if call.bounds is None else [(low, high)]
        return self.solver(call._replace(x0=start, bounds=bounds)).run()

    def read_places(self, call: Call) -> tuple[float, float, float]:
        """The first point and the bounds. A bracket goes among the options."""
        solver, low, high = self.entry.solver, -math.inf, math.inf
        tol = call.options.get("xtol", call.tol)
        if tol is not None and number("tol", tol) < 0:  # unlike in SciPy's `minimize`
            raise ValueError(f"tolerance should be >= 0, got {tol!r}.")
        if call.bounds is not None:
            if "bounds" not in solver.supports:
                raise ValueError(f"Use of `bounds` is incompatible with 'method={self.spelling}'.")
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
        return start, low, high

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        errors, undefined = options.domain_errors, (math.nan,) * 2 if call.jac is True else math.nan
        jac, hess = (OfNumber(f, errors) if callable(f) else f for f in (call.jac, call.hess))
        fun = OfNumber(call.fun, errors, undefined)
        return super().read_problem(call._replace(fun=fun, jac=jac, hess=hess), options)

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        return unwrapped(super().result(solver, verdict), solver)


def _inside(low: float, high: float) -> float:
    """Zero, or else a point that keeps its distance from the one finite bound."""
    if low < 0 < high:
        return 0.0
    return low + (abs(low) or 1.0) if low >= 0 else high - (abs(high) or 1.0)


class BracketFailure(OptimizeResult):
    """A failure of `brent` or `golden`, whose `status` can be read but is not among the keys.

    SciPy's result has none, and its callers put ``get("status")`` into their own messages.
    """

    def __contains__(self, name: object) -> bool:
        return name == "status" or super().__contains__(name)

    def __missing__(self, name: str) -> int:
        if name != "status":
            raise KeyError(name)
        return BrentAdapter(lookup("brent", True)).outcome(Verdict(self["reason"], ""))[0]


@adapts("brent", "golden", scalar=True)
class BrentAdapter(ScalarAdapter, SciPyAdapter):
    # What SciPy warns with at the limit.
    at_limit = "\nMaximum number of iterations exceeded"
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, "Maximum number of iterations exceeded."),
        "nonfinite": (2, NAN),
        "stalled": (3, "No minimum was found."),
    }

    def outcome(self, verdict: Verdict) -> tuple[int, str]:
        if verdict.reason == "converged":
            return self.outcomes["converged"]
        status, message = super().outcome(verdict)
        return status, verdict.message if verdict.message.startswith(NO_BRACKET) else message

    def announce(self, result: OptimizeResult) -> None:
        if result.success:
            super().announce(result)
        else:
            warn(self.at_limit if result.reason == "maxiter" else result.message, OptimizeWarning)

    def run(self, call: Call) -> OptimizeResult:
        result = self._run(call)
        if result["success"] or "bounds" in self.entry.solver.needs:
            return result
        return BracketFailure(item for item in result.items() if item[0] != "status")

    def _run(self, call: Call) -> OptimizeResult:
        """Without the shared loop if nothing needs it: that takes longer than a short search."""
        solver: Any = self.entry.solver
        plain = call.jac is None and call.hess is None and _NEED_LOOP.isdisjoint(call.options)
        if not plain or (defaults := _DEFAULTS.get(solver)) is None:
            return super().run(call)
        start, low, high = self.read_places(call)
        options = self.read_options(call) if call.options or call.tol is not None else defaults
        objective = ScalarObjective(call.fun, call.args, options.domain_errors)
        search = solver.kind(objective.value, objective.precision, low, high, options)
        search.best, nit = (start, math.nan), 0
        maxiter = search.maxiter if options.maxiter is None else options.maxiter
        try:
            search.begin_with(search.first_bracket(start, objective.value(start)))
            nit = search.first_nit
            while not search.closed and nit < maxiter:
                search.step()
                nit += 1
            verdict = _CONVERGED if search.closed else Verdict("maxiter", "")
        except BaseException as error:
            if not isinstance(error, SolverStopped) or error._delivered:
                message = f"The run was interrupted by {type(error).__name__}."
                saved = self._result(
                    search, objective, nit, Verdict("callback", message, "unfinished")
                )
                with suppress(Exception):  # a frozen exception takes no attribute
                    error.optkit_result = saved  # type: ignore[attr-defined]
                raise
            verdict = Verdict(error.reason, error.message)
        result = self._result(search, objective, nit, verdict)
        if options.disp:
            self.announce(result)
        return result

    def _result(
        self, search: Search, objective: ScalarObjective, nit: int, verdict: Verdict
    ) -> OptimizeResult:
        status, message = self.outcome(verdict)
        result = OptimizeResult(
            message=message,
            success=verdict.reason == "converged",
            status=status,
            reason=verdict.reason,
            solver=self.name,
            fun=np.float64(search.best[1]),
            x=np.float64(search.best[0]),
            nit=nit,
            interventions=Counts({"saddle escape": search.plateaus} if search.plateaus else ()),
            optimality=math.nan,
            constr_violation=0.0,
            nfev=objective.nfev,
        )
        return as_numbers(result, objective.shape) if objective.shape else result


@adapts("bounded", scalar=True)
class BoundedAdapter(BrentAdapter):
    at_limit = "\nMaximum number of function evaluations exceeded --- increase maxfun argument.\n"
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
