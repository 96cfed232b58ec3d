"""Gradient descent, plain and with momentum."""

from __future__ import annotations

import math
from abc import abstractmethod

from optkit.arrays import Array
from optkit.core.options import option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, norm
from optkit.problem.point import Point
from optkit.problem.structured import Quadratic
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import Descent, LineSearchSolver, curvature_along
from optkit.steps.line_search.lines import Ray
from optkit.steps.line_search.searches import Rule, backtracking

_PATIENT_MAXITER = 100_000


class SteepestDescent(Descent):
    """-g, tried with the step that would have been exact last time (Barzilai and Borwein)."""

    well_scaled = False

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        options, fun = at.options, at.problem.fun
        wants_exact = options.line_search == "exact" or "line_search" not in options.given
        self.Q = fun.Q if wants_exact and isinstance(fun, Quadratic) else None

    def reset(self) -> None:
        self.guess, self.informed = 0.0, False

    def direction(self, at: SmoothSolver) -> Array:
        return at.steepest_descent()

    def first_trial(self, at: SmoothSolver, direction: Array, slope: float) -> float:
        return self.guess or at.cautious_factor()

    def opening(self, at: SmoothSolver, line: Ray) -> float:
        if self.Q is not None and (curvature := dot(line.direction, self.Q @ line.direction)) > 0:
            line.longest = 0.0  # a quadratic is defined everywhere
            return -line.slope0 / curvature
        return super().opening(at, line)

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        curvature = curvature_along(at, s, old)
        self.guess, self.informed = 1 / curvature if curvature else 0.0, curvature > 0


@register("gradient-descent")
class GradientDescent(LineSearchSolver):
    """Steepest descent with a line search; on a `Quadratic`, the exact step in closed form."""

    descent_class = SteepestDescent
    least_maxiter = _PATIENT_MAXITER

    def scaling_allowed(self) -> bool:
        return self.options.line_search not in ("fixed", "exact")

    def start(self) -> None:
        super().start()
        if self.descent.Q is not None:
            self.search = backtracking  # which accepts the exact step at once


class MomentumSolver(SmoothSolver):
    """A gradient step plus a share of the last step.

    With the option `lipschitz` the step is fixed by theory. Otherwise the curvature L is
    estimated, and the momentum is dropped whenever f would rise.
    """

    least_maxiter = _PATIENT_MAXITER

    class Options(SmoothSolver.Options):
        lipschitz: float | None = option(None, "An upper bound L on the curvature of f.", positive)
        strong_convexity: float | None = option(
            None, "A lower bound μ on the curvature of f, to go with `lipschitz`.", positive
        )

        def validate(self) -> None:
            if self.strong_convexity and not self.strong_convexity <= (self.lipschitz or 0):
                raise ValueError("The option strong_convexity needs a lipschitz at least as large.")

    @abstractmethod
    def next_point(self, momentum: float) -> Point | None:
        """The next iterate with this share of `velocity`, or None if there is none."""

    @abstractmethod
    def optimal_momentum(self, root: float) -> float:
        """The best constant momentum, given the square root of μ/L."""

    def scaling_allowed(self) -> bool:
        return self.options.lipschitz is None

    def start(self) -> None:
        super().start()
        self.reset()

    def reset(self) -> None:
        self.velocity = 0 * self.g
        self.streak = 0  # the steps since the momentum was dropped
        lipschitz = self.options.lipschitz
        self.length = 1 / lipschitz if lipschitz else self.cautious_factor()

    def model_step(self) -> Array:
        return self.length * self.steepest_descent()

    def predicted_decrease(self) -> float:
        return -dot(self.g, self.model_step()) / 2

    def advance(self) -> bool:
        old, options = self.point, self.options
        if options.strong_convexity:
            root = math.sqrt(options.strong_convexity / options.lipschitz)
            momentum, tolerated = self.optimal_momentum(root), math.inf
        else:
            momentum = max(self.streak - 1, 0) / (self.streak + 2)
            tolerated = self.problem.precision.noise(old.f)
        new = self.next_point(momentum)
        if momentum and not _acceptable(new, old.f + tolerated):
            self.streak, new = 0, self.next_point(0.0)
        ceiling = math.inf if options.lipschitz else old.f + tolerated
        if new is None or not _acceptable(new, ceiling):
            return False
        self.move_to(new)
        self.velocity = new.x - old.x
        # Where f is flat to rounding only the gradient shows that the run has overshot.
        self.streak = self.streak + 1 if dot(old.g, self.velocity) < 0 else 0
        return norm(self.velocity) > 0

    def gradient_step(self, origin: Point) -> Point | None:
        """The step of `length` from a point; an estimated length is first put to the test."""
        direction = -origin.g if self.metric is None else -(self.metric**2) * origin.g
        slope = dot(origin.g, direction)
        if self.options.lipschitz:
            return self.problem.at(origin.x + self.length * direction)
        line = Ray(origin, direction, slope)
        if not (slope < 0 and backtracking(line, 1.1 * self.length, Rule(0.5, trials=60))):
            return origin if slope == 0 else None
        # With hardly any curvature in sight, the length can grow faster.
        linear = origin.f - line.kept.f > -0.99 * slope * line.length and not self.streak % 4
        self.length = line.length * (2 if linear else 1)
        return line.kept


def _acceptable(point: Point | None, ceiling: float) -> bool:
    if point is None or not math.isfinite(point.f):
        return False
    return point.f <= ceiling and is_finite(point.g)


@register("nesterov")
class Nesterov(MomentumSolver):
    """Nesterov's accelerated gradient: the gradient is taken after the momentum step."""

    def optimal_momentum(self, root: float) -> float:
        return (1 - root) / (1 + root)

    def next_point(self, momentum: float) -> Point | None:
        ahead = self.problem.at(self.point.x + momentum * self.velocity) if momentum else self.point
        return self.gradient_step(ahead) if _acceptable(ahead, math.inf) else None


@register("heavy-ball")
class HeavyBall(MomentumSolver):
    """Polyak's heavy ball: a gradient step plus momentum, with one gradient an iteration."""

    def optimal_momentum(self, root: float) -> float:
        return ((1 - root) / (1 + root)) ** 2

    def next_point(self, momentum: float) -> Point | None:
        point, L, mu = self.point, self.options.lipschitz, self.options.strong_convexity
        if not (momentum or mu):
            return self.gradient_step(point)
        length = 4 / (math.sqrt(L) + math.sqrt(mu)) ** 2 if mu else self.length
        if not L:
            self.length *= 1.03  # the next restart cuts it back if that was too bold
        return self.problem.at(
            point.x + length * self.steepest_descent() + momentum * self.velocity
        )
