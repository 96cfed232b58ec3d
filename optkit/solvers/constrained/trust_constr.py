"""The interior-point method with the options and the counting of SciPy's trust-constr."""

from __future__ import annotations

import math
from typing import ClassVar

from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import norm
from optkit.solvers.constrained.interior_point import CUSTOMARY_GTOL, InteriorPoint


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

    def converged(self) -> bool:
        return self.nit > 0 and super().converged()

    def meets_tolerance(self) -> bool:
        options = self.options
        return super().meets_tolerance() or (
            options.xtol is not None
            and max(self.now.state.mean_product(), self.schedule.mu) < options.barrier_tol
            and self.violation <= (CUSTOMARY_GTOL if options.gtol is None else options.gtol)
            # SciPy's radius shrinks so far only after steps have failed; one short step is less.
            and self.meets("The step", 100 * norm(self.affine_step().w), "xtol", options.xtol)
        )

    def step(self) -> None:
        if self.nit:
            super().step()
        else:
            self.radius = self.options.initial_tr_radius
