"""The interior-point method with the options and the counting of SciPy's trust-constr."""

from __future__ import annotations

import math
from typing import ClassVar

from optkit.arrays import Array
from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import max_norm, norm
from optkit.solvers.constrained.interior_point import InteriorPoint
from optkit.termination.criterion import RESOLVED, Comparison, Measures, within

CUSTOMARY_GTOL = 1e-8  # SciPy's default
_STRICTER = 1e-3  # where that is not met, the default test asks for about one more iteration


@register("trust-constr")
class TrustConstr(InteriorPoint):
    """The interior-point method, under SciPy's name and with its options.

    As in SciPy, the look at the start counts as the first iteration.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol", "xtol", "barrier_tol")

    class Options(InteriorPoint.Options):
        xtol: float | None = option(None, "Also stop when the step is this short.", nonnegative)
        barrier_tol: float = option(1e-8, "The μ below which xtol may end the run.", nonnegative)
        initial_tr_radius: float = option(math.inf, "The longest first step.", positive)

    def default_maxiter(self) -> float:
        return 1000

    def assess(self) -> None:
        if self.nit:
            super().assess()

    def measures(self, predicted: float, step: Array, stalled: bool = False) -> Measures:
        measures, rows = super().measures(predicted, step, stalled), self.problem.constraints
        # Callers of SciPy's method count on its gtol, and some on inequalities that hold exactly.
        customary = self.kkt_error() <= CUSTOMARY_GTOL and not self.violations[~rows.equality].any()
        if customary or stalled or "rtol" in self.options.given:
            return measures
        # The slope that is allowed shrinks with this scale. It must stay one whose gain the error
        # of f can show, or the run would go on with steps that are lost in the rounding of x.
        f_scale = measures.f_scale
        least = math.sqrt(RESOLVED * measures.noise / self.options.rtol) * math.sqrt(f_scale)
        return measures._replace(f_scale=min(max(_STRICTER * f_scale, least), f_scale))

    def requested_test(self) -> Comparison | None:
        options, comparison = self.options, super().requested_test()
        if comparison or options.xtol is None or self.is_displaced():
            return comparison
        gtol = CUSTOMARY_GTOL if self.by_default else options.gtol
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
