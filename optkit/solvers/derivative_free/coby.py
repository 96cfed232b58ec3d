"""COBYLA (Powell, 1994) and COBYQA (Ragonneau, 2022).

They differ only in their models. Unlike Powell's, this COBYLA takes COBYQA's composite step, with
the violation in the 2-norm, and keeps to the bounds throughout.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeWarning

from optkit.arrays import EPS
from optkit.core.options import CommonOptions, flag, nonnegative, number, option, positive
from optkit.core.registry import register
from optkit.errors import SolverStopped, warn
from optkit.solvers.derivative_free.model_based import ModelBased
from optkit.steps.interpolation.sets import LinearSet, QuadraticSet
from optkit.termination.criterion import FEASIBLE

_TARGET = option(-np.inf, "Stop at a feasible point this low.", number)
_FIRST = option(None, "The first trust radius; setting either radius turns scaling off.", positive)
_LAST = option(None, "The last trust radius, in place of the default test.", nonnegative)
_VIOLATION = "The violation that a success may have."


@register("COBYLA")
class COBYLA(ModelBased):
    """Linear models of f and the constraints in a trust region, from values alone."""

    kind, calls_each = LinearSet, 1000
    radius_option, violation_option, tolerances = "rhobeg", "catol", ("tol",)

    class Options(CommonOptions):
        maxiter: float | None = option(None, "Most calls of the objective, as in SciPy.", number)
        rhobeg: float | None = _FIRST
        tol: float | None = _LAST
        catol: float = option(EPS**0.5, _VIOLATION, nonnegative)
        f_target: float = _TARGET

    def mend_last_radius(self, first: float) -> None:
        warn(
            f"COBYLA: Invalid RHOEND; tol is above rhobeg = {first:g}, and is ignored.",
            OptimizeWarning,
        )
        self.by_default, self.last_radius = True, 0.0

    def most_calls(self) -> float | None:
        limits = super().most_calls(), self.options.maxiter
        return min(limit for limit in limits if limit is not None)

    def step(self) -> None:
        try:
            super().step()
        except SolverStopped as stop:
            most = self.options.maxiter
            if stop.reason != "maxfev" or stop._delivered or most != self.problem.budget.maxfev:
                raise
            message = f"The limit of {most:g} evaluations was reached; raise maxiter."
            raise SolverStopped("maxiter", message) from None


@register("COBYQA")
class COBYQA(ModelBased):
    """Quadratic models of f and the constraints in a trust region, from values alone."""

    kind, calls_each = QuadraticSet, 500
    radius_option, violation_option = "initial_tr_radius", "feasibility_tol"
    tolerances = ("final_tr_radius",)

    class Options(CommonOptions):
        initial_tr_radius: float | None = _FIRST
        final_tr_radius: float | None = _LAST
        feasibility_tol: float = option(FEASIBLE, _VIOLATION, nonnegative)
        f_target: float = _TARGET
        scale: bool = option(False, "Scale the variables by their bounds, if all are finite.", flag)
