"""SciPy's spellings for COBYLA and COBYQA."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from scipy.optimize import OptimizeResult

from optkit.compat.adapters.fixed import report_fixed
from optkit.core.adapter import MAXFEV, MAXITER, NAN, SciPyAdapter, adapts
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.solvers.derivative_free.model_based import ModelBased
from optkit.termination.feasibility import violation

_BECAUSE = "Return from COBYLA because the "
_NO_MINIMUM, _NOT_FEASIBLE = "No minimum was found.", "The constraints are not met."


@adapts("COBYLA")
class COBYLAAdapter(SciPyAdapter):
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, _BECAUSE + "trust region radius reaches its lower bound."),
        "f_target": (1, _BECAUSE + "target function value is achieved."),
        "maxiter": (3, _BECAUSE + "objective function has been evaluated MAXFUN times."),
        "callback": (30, _BECAUSE + "callback function requested termination"),
        "nonfinite": (-2, NAN),
        "infeasible": (7, _NOT_FEASIBLE),
        "stalled": (7, _NO_MINIMUM),
    }

    def call_back(self, callback: Callable[..., Any], solver: Solver) -> bool:
        if not self.wants_result:
            return super().call_back(callback, solver)
        budget = solver.problem.budget
        state = OptimizeResult(x=solver.x, fun=solver.fun, nit=solver.nit, nfev=budget.nfev)
        state["maxcv"] = violation(solver.point)
        budget.call(callback, intermediate_result=state)
        return False

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        result["maxcv"] = result.constr_violation
        report_fixed(result, solver, dropped=False)


@adapts("COBYQA")
class COBYQAAdapter(COBYLAAdapter):
    """The callback hears of every evaluation, before the next one is made."""

    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, "The lower bound for the trust-region radius has been reached"),
        "f_target": (1, "The target objective function value has been reached"),
        "fixed": (2, ""),
        "callback": (3, "The callback requested to stop the optimization procedure"),
        "maxfev": (5, MAXFEV),
        "maxiter": (6, MAXITER),
        "infeasible": (-1, _NOT_FEASIBLE),
        "nonfinite": (-2, NAN),
        "stalled": (-2, _NO_MINIMUM),
    }
    _heard = 0

    def begin(self, solver: Solver) -> None:
        if self.callback is not None and isinstance(solver, ModelBased):
            solver.before_call = self._catch_up

    def _catch_up(self, solver: Solver) -> None:
        if self.notify(solver):
            raise SolverStopped("callback", "The callback ended the run.")

    def notify(self, solver: Solver) -> bool:
        while self._heard < solver.problem.budget.nfev:
            self._heard += 1
            if super().notify(solver):
                return True
        return False
