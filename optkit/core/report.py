"""Turning a solver's state into a result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.core.interventions import Counts
from optkit.core.solver import Solver
from optkit.core.warm_start import attach
from optkit.errors import Reason, SolverStopped
from optkit.problem.problem import Problem
from optkit.termination.feasibility import violation

STATUS = {reason: status for status, reason in enumerate(get_args(Reason))}


class Verdict(NamedTuple):
    """Why a run ended; `test` names the tolerance that was met, where there are several."""

    reason: Reason
    message: str
    test: str = ""


class Reporter:
    """Speaks for one run in optkit's own terms. SciPy's spellings are in a subclass.

    Attributes
    ----------
    listening : bool
        Whether `notify` wants to hear of every iteration.
    """

    listening = False

    def __init__(self, name: str) -> None:
        self.name = name

    def begin(self, solver: Solver) -> None:
        """Take note of the start."""

    def notify(self, solver: Solver) -> bool:
        """Take note of an iteration, and return True to end the run."""
        return False

    def conclude(self, solver: Solver) -> None:
        """Leave the caller's model at the point where the run has ended."""

    def complete(self, solver: Solver) -> None:
        """Evaluate what a result at the solver's point would hold, so that asking is free."""
        point = solver.point
        if "jac" in solver.supports and math.isfinite(point.f):
            _ = point.g
        if solver.problem.constrained:
            _ = point.c

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        """The result at the solver's point."""
        point, budget, loop = solver.point, solver.problem.budget, solver.loop
        known(lambda: self.complete(solver), None)
        result = OptimizeResult(
            message=verdict.message,
            success=verdict.reason == "converged",
            status=STATUS[verdict.reason],
            reason=verdict.reason,
            solver=self.name,
            fun=np.float64(solver.fun),
            x=point.x.copy(),
            nit=solver.nit,
            interventions=Counts(item for item in solver.interventions.items() if item[1]),
            optimality=known(lambda: _optimality(solver), math.nan),
            constr_violation=known(lambda: violation(point), math.nan),
        )
        if "jac" in solver.supports:
            g = known(lambda: point.g, None) if math.isfinite(point.f) else None
            result["jac"] = np.full(len(point.x), np.nan) if g is None else g.copy()
        if loop.ready:
            result.update(known(solver.fields, {}))
        if solver.problem.box is not None and "jac" in solver.supports:
            _blank_unknown_slopes(result, solver.problem)
        result["nfev"] = budget.nfev
        if "jac" in solver.supports:
            result["njev"] = budget.njev
        if not solver.supports.isdisjoint(("hess", "hessp")):
            result["nhev"] = budget.nhev
        learnt: dict[str, Any] = {"n": len(point.x), "noisy": solver.problem.precision.is_noisy()}
        if loop.ready:
            learnt |= solver.problem.scales.learnt() | known(solver.learnt, {})
        attach(result, learnt)
        if loop.history:
            result["history"] = list(loop.history.records)
        return result

    def announce(self, result: OptimizeResult) -> None:
        """Print the summary that `disp` asks for."""
        counts = {"nit": "Iterations", "nfev": "Function evaluations"}
        counts |= {"njev": "Gradient evaluations", "nhev": "Hessian evaluations"}
        print(result.message)
        print(f"         Current function value: {result.fun:.9g}")
        for field, label in counts.items():
            if field in result:
                print(f"         {label}: {result[field]}")


def _blank_unknown_slopes(result: OptimizeResult, problem: Problem) -> None:
    """Differences cannot probe a fixed variable, and the 0 that solvers use is not its slope."""
    blocks: Any = problem.constraints.blocks if "v" in result else ()
    for part in (problem.objective, *blocks):
        if part.differences is None or len(part.differences.free) == problem.n:
            continue
        fixed = part.differences.box.fixed
        if part is problem.objective:
            result["jac"][fixed] = np.nan
        if "v" in result:
            result["v"][-1][fixed] = np.nan


def _optimality(solver: Solver) -> float:
    """The solver's own measure, or before its `start` has run, one that needs no state."""
    if not math.isfinite(solver.point.f):
        return math.nan
    if solver.loop.ready:
        return solver.optimality()
    plain = not solver.problem.constrained and solver.problem.prox is None
    return Solver.optimality(solver) if plain else math.nan


def known(measure: Callable[[], Any], otherwise: Any) -> Any:
    """A measure, unless it needs an evaluation that a limit or an interruption forbids."""
    try:
        return measure()
    except SolverStopped as stop:
        if stop._delivered:
            raise
        return otherwise
