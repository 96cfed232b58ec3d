"""The interior-point method with the options and the counting of SciPy's trust-constr."""

from __future__ import annotations

import math
from typing import ClassVar

from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import max_norm, norm
from optkit.solvers.constrained.interior_point import InteriorPoint
from optkit.termination.criterion import Comparison, within

SCIPY_GTOL = 1e-8  # SciPy's default


@register("trust-constr")
class TrustConstr(InteriorPoint):
    """The interior-point method, under SciPy's name and with its options.

    As in SciPy, the look at the start counts as the first iteration.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol", "xtol", "barrier_tol")
    _error = math.inf  # the KKT residual when the default test was last met

    class Options(InteriorPoint.Options):
        xtol: float | None = option(None, "Also stop when the step is this short.", nonnegative)
        barrier_tol: float = option(1e-8, "The μ below which xtol may end the run.", nonnegative)
        initial_tr_radius: float = option(math.inf, "The longest first step.", positive)

    def default_maxiter(self) -> float:
        return 1000

    def assess(self) -> None:
        if self.nit:
            super().assess()

    def wants_smaller_residual(self) -> bool:
        """Callers count on SciPy's gtol, and some on inequalities that hold exactly."""
        error, before = self.kkt_error(), self._error
        self._error = error
        broken = self.violations[~self.problem.constraints.equality].any()
        unmet = (error > SCIPY_GTOL or broken) and "rtol" not in self.options.given
        return bool(unmet) and error < before / 2

    def requested_test(self) -> Comparison | None:
        options, comparison = self.options, super().requested_test()
        if comparison or options.xtol is None or self.is_displaced():
            return comparison
        gtol = SCIPY_GTOL if self.by_default else options.gtol
        mu = max(self.now.state.mean_product(), self.schedule.mu)
        if not (max_norm(self.violations) <= gtol and mu < options.barrier_tol):
            return None
        # SciPy's radius shrinks so far only after steps have failed; one short step is less.
        return within("100 times the step", 100 * norm(self.affine_step().w), "xtol", options.xtol)

    def step(self) -> None:
        if self.nit:
            super().step()
        else:
            self.radius = self.options.initial_tr_radius
