"""The subgradient method, for an f that is convex but need not be smooth."""

from __future__ import annotations

import math
import sys

import numpy as np

from optkit.arrays import Array
from optkit.core.options import nonnegative, number, one_of, option, positive
from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.nonsmooth.base import CompositeSolver
from optkit.termination.criterion import Comparison, Estimate, Measures, within
from optkit.termination.curvature import check_unexplored
from optkit.termination.run import Outcome


def _check_saddle(run: Subgradient, measures: Measures | None) -> Outcome:
    """The bounds on the gap rest on convexity, unless the caller knows the least value."""
    return check_unexplored(run, measures) if run.options.f_min is None else None


@register("subgradient")
class Subgradient(CompositeSolver):
    """Steps along a subgradient, which `jac` returns; it keeps the best point, as f may rise.

    A subgradient need not shrink near the minimum, so success takes other evidence: a subgradient
    or an average of recent ones that vanishes, or a value near `f_min`. The safeguards take the
    prox of h in place of its subgradient; without them `x` is the last iterate, not the best.

    Attributes
    ----------
    iterate : Point
        The last one, which `point` follows whenever it is the best so far.
    """

    tolerances = ("ftol",)
    checks = (_check_saddle,)
    patience = sys.maxsize  # long stretches without a gain are in the method's nature

    class Options(CompositeSolver.Options):
        rtol = 1e-6  # at the rate 1/√k, nine digits are out of sight
        rule: str | None = option(
            None,
            "Steps that are `constant`, `diminishing` as 1/√k, or `polyak`'s; by default the last"
            " if `f_min` is given, else the second.",
            one_of("constant", "diminishing", "polyak"),
        )
        step: float | None = option(
            None, "The multiple of the subgradient in the first step; by default from x0.", positive
        )
        f_min: float | None = option(None, "The least value of f + h, if it is known.", number)
        ftol: float | None = option(
            None, "Stop when the gap is this small, in place of the default.", nonnegative
        )

        def validate(self) -> None:
            if self.rule == "polyak" and self.f_min is None:
                raise ValueError("The rule polyak needs the option f_min, the least value.")

        def unused(self) -> dict[str, str]:
            polyak = self.f_min is not None and self.rule in (None, "polyak")
            return super().unused() | ({"step": "the rule polyak"} if polyak else {})

    def default_maxiter(self) -> float:
        return 10_000

    def start(self) -> None:
        super().start()
        options = self.options
        self.rule = options.rule or ("diminishing" if options.f_min is None else "polyak")
        if self.rule != "polyak":
            self.t = options.step or self.t * (0.01 if self.rule == "constant" else 0.5)
        self.by_default = options.ftol is None
        self._first_slope = norm(np.sqrt(self.metric) * self.point.g) or 1.0
        self.reset()

    def reset(self) -> None:
        self.iterate, self.iterate_value = self.point, self.fun
        self._new_window()

    def _new_window(self) -> None:
        # Sums over the window of t, of t·g, and of t times each cut's value at x = 0.
        self._weight, self._slope, self._intercept = 0.0, np.zeros(self.problem.n), 0.0

    def _destination(self, point: Point, t: float) -> Array:
        if self.options.safeguards or not self.h.present:
            return self.forward_backward(point, t)
        return self.h.subgradient_step(point.x, point.g, t)

    def _length(self, point: Point) -> float:
        if self.rule == "polyak":
            square = dot(point.g, self.metric * point.g)
            if self.h.present:  # h has a slope too, which a trial step shows
                through = (point.x - self._destination(point, self.t)) / self.t
                # A prox may cancel most of g, and the step that fits the rest is far too long.
                square = max(square if self.options.safeguards else 0.0, dot(through, through))
            gap = self.iterate_value - self.options.f_min
            return gap / square if square and gap > 0 else self.t
        t = self.t / (math.sqrt(self.nit + 1) if self.rule == "diminishing" else 1.0)
        # Without a step from the caller, a slope steeper than the first must not fling x away.
        slope = norm(np.sqrt(self.metric) * point.g)
        if not self.may_rescale or slope <= self._first_slope:
            return t
        self.interventions["step limit"] += 1
        return t * self._first_slope / slope

    def advance(self) -> bool:
        old, t, safeguards = self.iterate, self._length(self.iterate), self.options.safeguards
        for _ in range(60):
            new = self.problem.at(self._destination(old, t))
            if math.isfinite(new.f) and is_finite(new.g):
                break
            t /= 2
        else:
            raise SolverStopped("nonfinite", "f is not finite along the subgradient; add bounds.")
        h_value = self.h.value_after_prox(new.x)
        if safeguards and self.h.present:
            self.interventions["proximal step"] += 1
        if self.nit & (self.nit - 1) == 0:  # a power of two: old cuts would only blur the average
            self._new_window()
        self._weight += t
        self._slope += t * old.g
        self._intercept += t * (old.f - dot(old.g, old.x))
        self.iterate, self.iterate_value = new, new.f + h_value
        if self.iterate_value < self.fun or not safeguards:
            self.move_to(new, h_value)
        return True

    def predicted_decrease(self) -> float:
        """A bound on the gap to the least value, within the scale of x."""
        point, f_min, box = self.point, self.options.f_min, self.problem.box
        x_scale = self.problem.scales.x_scale(point.x)
        gap = dot(np.abs(self.dual_residual()), x_scale)
        if f_min is not None:
            gap = min(gap, max(self.fun - f_min, 0.0))
        if self._weight and not self.h.present:  # the average cut lies below f everywhere
            slope = self._slope / self._weight
            below = point.f - self._intercept / self._weight - dot(slope, point.x)
            slope = slope if box is None else box.free_gradient(point.x, slope)
            gap = min(gap, abs(below) + max_norm(slope * x_scale))
        return gap

    def model_step(self) -> Array:
        """Polyak's step for that gap."""
        slope = self.dual_residual()
        return -self.predicted_decrease() / (dot(slope, slope) or 1.0) * slope

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        # The gap is a bound, not a guess that a slope or the last step must bear out.
        return Estimate(self.problem.scales.relative_step(self.point.x, step), noise=self.noise())

    def requested_test(self) -> Comparison | None:
        if self.by_default:
            return None
        return within("The bound on the gap", self.predicted_decrease(), "ftol", self.options.ftol)
