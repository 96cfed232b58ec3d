"""What the methods for f + h share: the forward-backward step, and its measures of progress."""

from __future__ import annotations

import math
from collections import deque
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import TINY, Array, Mask
from optkit.core.options import nonnegative, option, positive
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, smallest
from optkit.problem.calibration import learn_scales
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE
from optkit.steps.hessian.second_order import equilibrating_scales
from optkit.steps.line_search.searches import Rule
from optkit.steps.proximal import Nonsmooth
from optkit.termination.criterion import Comparison, Estimate, within
from optkit.termination.diagnosis import limit_climb
from optkit.termination.family import Family
from optkit.termination.feasibility import violation
from optkit.termination.monitor import LONG_PATIENCE
from optkit.termination.recovery import REMEDIES
from optkit.termination.run import Action, Outcome

_SLOW = 300  # iterations after which the twenty gradients that measure a metric are worth it
# Steps show only the curvature of the directions in which they go. The model takes the least of
# this many recent ones, over a margin for the directions that are flatter still.
_SECANTS, _MARGIN = 20, 100.0
# Beside h no Newton step can look for a flat valley. The slope is then the only bound on the gap,
# and weighs this much more, which keeps that bound to 1e-6 of f at the default rtol.
_UNCHECKED = 1e3
_LEAST_SHARE = 1e-9  # of a step: what is shorter keeps too few of its digits in x


class CompositeSolver(Family, Solver):
    """A method whose `fun` is f + h, and whose `optimality` is the size of the gradient mapping.

    Attributes
    ----------
    t : float
        The step length.
    metric : ndarray or float
        A factor on t for each variable. It differs among them only if h is separable.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds", "prox"})
    h_value = 0.0

    @property
    def fun(self) -> float:
        return self.point.f + self.h_value

    def first_point(self) -> Point:
        self.h = h = Nonsmooth(self.problem, "constraints" in self.supports)
        x = self.problem.x0
        if h.projector is not None or not h(x) < math.inf:
            try:
                x = h.prox(x, 1.0)
            except SolverStopped:
                self.point = self.problem.at(x)
                raise
            if h.box is not None and h(x) == math.inf:
                self.point = self.problem.at(x)
                raise SolverStopped(
                    "infeasible", "The bounds exclude every point where h is finite."
                )
        self.h_value = h.value_after_prox(x)
        return self.problem.at(x)

    def start(self) -> None:
        super().start()
        point, scales, options = self.point, self.problem.scales, self.options
        self.point = point = learn_scales(point)
        # A step that the caller sets is in the caller's variables.
        self.may_rescale = options.safeguards and options.given.isdisjoint(("lipschitz", "step"))
        self.metric: Array | float = 1.0
        factors = scales.metric() if self.may_rescale else None
        if factors is not None and self.h.present:
            factors = _in_decades(factors) if self.h.separable else None
        if factors is not None:
            self.metric = factors**2
            self.interventions["rescaling"] += 1
        self.t = max_norm(scales.typical) / (norm(np.sqrt(self.metric) * point.g) or 1.0) or TINY
        self._mapped: tuple[Point | None, Array] = None, point.g

    def forward_backward(self, point: Point, t: float) -> Array:
        """A gradient step on f, then the prox of h."""
        lengths = t * self.metric
        return self.h.prox(point.x - lengths * point.g, lengths)

    def dual_residual(self) -> Array:
        """The gradient mapping at the iterate: zero exactly at a minimum."""
        point, box = self.point, self.problem.box
        if not self.h.present:
            return point.g if box is None else box.free_gradient(point.x, point.g)
        if self._mapped[0] is not point:
            lengths = self.t * self.metric
            mapping = (point.x - self.forward_backward(point, self.t)) / lengths
            # A step that is lost in the rounding of x does not show that h balances the slope.
            self._mapped = point, np.where(point.x - lengths * point.g == point.x, point.g, mapping)
        return self._mapped[1]

    def active_bounds(self) -> Mask | None:
        active = (self.dual_residual() == 0) & (self.point.g != 0)
        return active if active.any() else None

    def value_at(self, point: Point) -> float:
        if point is self.point:
            return self.fun
        outside = self.h.projector is not None and violation(point) > violation(self.point)
        return math.inf if outside else point.f + self.h(point.x)

    def adopt(self, point: Point) -> None:
        self.point, self.h_value = point, self.h.value_after_prox(point.x)

    def move_to(self, point: Point, h_value: float) -> None:
        """Make the end of a step the iterate."""
        old, old_value = self.point, self.fun
        self.point, self.h_value = point, h_value
        if self.fun > old_value:
            limit_climb(self, old, old_value)


def _in_decades(factors: Array) -> Array | None:
    """Few distinct factors, as each costs a call of the prox; None if they are alike."""
    rounded: Any = 10.0 ** np.round(np.log10(factors))
    return rounded if smallest(rounded) <= 1 / ALIKE else None


def _retreat(run: ProximalSolver) -> Outcome:
    """Go halfway back if the last step ended where the slope of f is all but infinite."""
    before, point, run.before = run.before, run.point, None
    if before is None or not run.options.safeguards or not run.fun < run.value_at(before):
        return None
    middle = run.problem.at((before.x + point.x) / 2)
    if not (math.isfinite(middle.f) and is_finite(middle.g)):
        return None
    # On a parabola the slope would change as much in each half.
    if is_finite(point.g) and max_norm(point.g - middle.g) <= 10 * max_norm(middle.g - before.g):
        return None
    run.t /= 2
    run.adopt(middle)
    run.reset()
    run.before = before
    run.interventions["restart"] += 1
    return Action.MOVED


class ProximalSolver(CompositeSolver):
    """A method for a smooth f, built on forward-backward steps. A subclass writes `next_point`.

    Attributes
    ----------
    mapping : ndarray
        The gradient mapping where the last step began. For a convex f it is no shorter than that
        at the iterate, which may cost a gradient and a prox to find.
    before : Point or None
        The last iterate.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    first_order, patience, least_maxiter = True, LONG_PATIENCE, 100_000
    # Whether steps begin elsewhere than at the iterates, which then need no gradient.
    extrapolates: ClassVar[bool] = False
    remedies = (_retreat, *REMEDIES)

    class Options(CompositeSolver.Options):
        gtol: float | None = option(
            None,
            "Stop when the gradient mapping is this small, in place of the default.",
            nonnegative,
        )
        lipschitz: float | None = option(
            None, "A bound L on the curvature of f; the step is then 1/L.", positive
        )

    def next_point(self) -> Point | None:
        """The next iterate, or None if no step can be found; by default the plain step."""
        return self.backtrack(self.point, self.longer_step())

    def start(self) -> None:
        super().start()
        self.by_default = self.options.gtol is None
        if self.options.lipschitz:
            self.t = 1 / self.options.lipschitz
        elif length := self.earlier.get("proximal_step"):
            # However stale, it must move x by more than rounding, and not fling it away.
            self.t = min(max(length / np.max(self.metric), _LEAST_SHARE * self.t), 10 * self.t)
        self.growth = 1.0  # of the next first trial
        self.before: Point | None = None
        self._settled = False
        self.reset()

    def learnt(self) -> dict[str, Any]:
        return {"proximal_step": self.t * np.max(self.metric)}

    def reset(self) -> None:
        self.mapping, self._origin = self.dual_residual(), self.point
        self._curvatures: deque[float] = deque(maxlen=_SECANTS)

    def adopt(self, point: Point) -> None:
        super().adopt(point)
        self.mapping, self._origin = self.dual_residual(), point

    def rescale(self) -> None:
        """Give variables of very unlike curvature step lengths of their own."""
        if not (self.may_rescale and self.h.separable and is_finite(self.point.g)):
            return
        factors = _in_decades(equilibrating_scales(self.point))
        if factors is not None and np.any((metric := factors**2) != self.metric):
            self.t, self.metric = self.t * max_norm(self.metric / metric), metric
            self.before, self._mapped = None, (None, self.mapping)
            self.interventions["rescaling"] += 1
            self.reset()

    def advance(self) -> bool:
        if self.nit == _SLOW:
            self.rescale()
        if (new := self.next_point()) is None:
            self.mapping = self.dual_residual()
            return False
        self.before = self.point
        self.move_to(new, self.h.value_after_prox(new.x))
        return True

    def backtrack(self, origin: Point, t: float, ceiling: float | None = None) -> Point | None:
        """The forward-backward step, shortened until f lies below its quadratic bound.

        With a `ceiling` it is enough for f + h to lie below that.
        """
        problem, first = self.problem, t
        # A step that must shrink this much starts on the edge of f's domain; see `_retreat`.
        shortest = 0.0 if self.before is None else _LEAST_SHARE * t
        noise = 2 * problem.precision.noise(origin.f)
        for _ in range(100):
            if not t > shortest:
                break
            x = self.forward_backward(origin, t)
            d = x - origin.x
            if not (bound := dot(d, d / self.metric) / (2 * t)) > 0:
                return None
            trial = problem.at(x)
            curvature = trial.f - origin.f - dot(origin.g, d)
            if abs(curvature - bound) <= noise:  # values cannot tell, but slopes can
                if t < 1e-4 * first and bound <= 100 * noise:
                    return None
                curvature = dot(trial.g - origin.g, d) / 2
            lower = (
                ceiling is not None and trial.f + self.h(x) < ceiling - Rule().c1 * bound - noise
            )
            enough = curvature <= bound or lower or self.options.lipschitz
            if enough and math.isfinite(curvature) and (self.extrapolates or is_finite(trial.g)):
                self.t, self._settled = t, self._settled or t < first or curvature > bound / 2
                self.growth = 4.0 if curvature < bound / 100 else 1.2
                self.note_step(origin, d / (-t * self.metric))
                return trial
            if self.options.safeguards:  # a deep cut does no harm, as the step may grow again
                t *= min(max(bound / curvature, 0.01), 0.5) if 0 < curvature < math.inf else 0.25
            else:
                t /= 2
        return None

    def longer_step(self) -> float:
        """The next first trial, which may grow since the curvature falls in places."""
        # The proven rates need steps that do not grow, once one has met the curvature.
        steady = self.options.lipschitz or (self._settled and not self.options.safeguards)
        return self.t if steady else self.growth * self.t

    def note_step(self, origin: Point, mapping: Array) -> None:
        """Keep the gradient mapping at the origin of a step, and the curvature on the way there."""
        s = origin.x - self._origin.x
        if square := dot(s, s / self.metric):
            self._curvatures.append(dot(s, origin.g - self._origin.g) / square)
        self.mapping, self._origin = mapping, origin

    def model_step(self) -> Array:
        """To the minimum for the least curvature, but no further than the scale of x."""
        step, x_scale = -self.metric * self.mapping, self.problem.scales.x_scale(self.point.x)
        curvature = min(self._curvatures, default=0.0) / _MARGIN
        return step / (max(curvature, max_norm(step / x_scale)) or 1.0)

    def predicted_decrease(self) -> float:
        return -dot(self.mapping, self.model_step()) / 2

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        estimate = super().estimate(step, stalled)
        weight = _UNCHECKED if self.h.present else 1.0
        return estimate._replace(slope=estimate.slope and weight * estimate.slope)

    def optimality(self) -> float:
        # Watching a run must not cost it gradients, which FISTA does not need at its iterates.
        return max_norm(self.dual_residual() if self.point.has_gradient else self.mapping)

    def requested_test(self) -> Comparison | None:
        gtol = self.options.gtol
        # The last step tells for nothing whether the mapping here is worth evaluating.
        if gtol is None or max_norm(self.mapping) > 10 * gtol:
            return None
        return within("The gradient mapping", max_norm(self.dual_residual()), "gtol", gtol)
