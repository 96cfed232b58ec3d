"""Gradient descent, plain and with momentum."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

from optkit.arrays import Array
from optkit.core.options import below_one, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, norm
from optkit.problem.point import Point
from optkit.problem.structured import Quadratic
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import RESTART, Descent, LineSearchSolver, secant_curvature
from optkit.steps.line_search.lines import Ray
from optkit.steps.line_search.searches import Rule, backtracking
from optkit.termination.monitor import LONG_PATIENCE

_PATIENT_MAXITER = 100_000


class SteepestDescent(Descent):
    """-g, tried with the step that would have been exact last time (Barzilai and Borwein).

    That step makes another and far faster method, so it counts among the safeguards.
    """

    well_scaled = False

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        options, fun = at.options, at.problem.fun
        wants_exact = options.line_search == "exact" or "line_search" not in options.given
        self.Q = fun.Q if wants_exact and isinstance(fun, Quadratic) else None
        if curvature := at.earlier.get("curvature"):
            self.guess, self.informed = 1 / curvature, True

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        return {"curvature": 1 / self.guess} if self.guess else {}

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
        if not self.informed or at.options.line_search == "exact":
            return super().opening(at, line)
        if at.options.safeguards:
            at.interventions["spectral step"] += 1
        elif at.gain > 0:  # the step that would gain as much as the last
            return 2 * at.gain / -line.slope0
        return self.guess

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        curvature = secant_curvature(at, s, old)
        self.guess, self.informed = 1 / curvature if curvature else 0.0, curvature > 0


@register("gradient-descent")
class GradientDescent(LineSearchSolver):
    """Steepest descent with a line search; on a `Quadratic`, the exact step in closed form."""

    descent_class = SteepestDescent
    first_order, patience, least_maxiter = True, LONG_PATIENCE, _PATIENT_MAXITER

    def scaling_allowed(self) -> bool:
        return super().scaling_allowed() and self.options.line_search not in ("fixed", "exact")

    def start(self) -> None:
        super().start()
        if self.descent.Q is not None:
            self.search = backtracking  # which accepts the exact step at once


class MomentumSolver(SmoothSolver):
    """A gradient step plus a share of the last step.

    Unless the options fix them, the step follows an estimate of the curvature L, and the momentum
    grows from 0 towards 1 and is dropped whenever f would rise.
    """

    first_order, patience, least_maxiter = True, LONG_PATIENCE, _PATIENT_MAXITER

    class Options(SmoothSolver.Options):
        step: float | None = option(None, "A fixed multiple of the gradient.", positive)
        momentum: float | None = option(None, "A fixed share of the last step.", below_one)
        restart: bool | int = RESTART
        lipschitz: float | None = option(None, "An upper bound L on the curvature of f.", positive)
        strong_convexity: float | None = option(
            None, "A lower bound μ on the curvature of f, to go with `lipschitz`.", positive
        )

        def validate(self) -> None:
            if self.strong_convexity and not self.strong_convexity <= (self.lipschitz or 0):
                raise ValueError("The option strong_convexity needs a lipschitz at least as large.")

        def unused(self) -> dict[str, str]:
            if self.step and "momentum" in self.given:
                return dict.fromkeys(("lipschitz", "strong_convexity"), "step and momentum")
            return {"lipschitz": "step"} if self.step and not self.strong_convexity else {}

    @abstractmethod
    def next_point(self, momentum: float) -> Point | None:
        """The next iterate with this share of `velocity`, or None if there is none."""

    @abstractmethod
    def best_constants(self, root: float) -> tuple[float, float]:
        """The best step, in units of 1/L, and momentum, given the square root of μ/L."""

    def scaling_allowed(self) -> bool:
        return not (self.options.step or self.options.lipschitz)

    def start(self) -> None:
        super().start()
        options, L = self.options, self.options.lipschitz
        step, self.momentum = 1.0, options.momentum
        if options.strong_convexity:
            step, best = self.best_constants(math.sqrt(options.strong_convexity / L))
            self.momentum = options.momentum if "momentum" in options.given else best
        self.fixed_step = options.step or (L and step / L)
        # With both constants set, the iteration is the caller's own.
        settled = self.fixed_step and self.momentum is not None and "restart" not in options.given
        self.restart = False if settled else options.restart
        self.reset()
        if not self.fixed_step and (curvature := self.earlier.get("curvature")):
            self.length = 1 / curvature

    def learnt(self) -> dict[str, Any]:
        return {"curvature": 1 / self.length} if self.length else {}

    def reset(self) -> None:
        self.velocity = 0 * self.g
        self.streak = 0  # the steps since the momentum was dropped
        self.length, self._may_grow = self.fixed_step or self.cautious_factor(), True

    def model_step(self) -> Array:
        return self.length * self.steepest_descent()

    def predicted_decrease(self) -> float:
        return -dot(self.g, self.model_step()) / 2

    def advance(self) -> bool:
        old, streak, adaptive = self.point, self.streak, self.restart is True
        momentum = max(streak - 1, 0) / (streak + 2) if self.momentum is None else self.momentum
        ceiling = old.f + self.problem.precision.noise(old.f) if adaptive else math.inf
        new = self.next_point(momentum if streak else 0.0)
        if momentum and streak and not _acceptable(new, ceiling):
            self._drop_momentum()
            new = self.next_point(0.0)
        if new is None or not _acceptable(new, math.inf if self.fixed_step else ceiling):
            return False
        self.move_to(new)
        self.velocity, self.streak = new.x - old.x, self.streak + 1
        # Where f is flat to rounding only the gradient shows that the run has overshot.
        if adaptive and dot(old.g, self.velocity) > 0:
            self._drop_momentum()
        elif self.restart and not adaptive:
            self.streak %= self.restart
        return norm(self.velocity) > 0

    def _drop_momentum(self) -> None:
        self.streak = 0
        self.interventions["restart"] += self.options.safeguards

    def gradient_step(self, origin: Point) -> Point | None:
        """The step of `length` from a point; an estimated length is first put to the test."""
        direction = -origin.g if self.metric is None else -(self.metric**2) * origin.g
        slope = dot(origin.g, direction)
        if self.fixed_step:
            return self.problem.at(origin.x + self.length * direction)
        line, trial = Ray(origin, direction, slope), self.length * (1.1 if self._may_grow else 1)
        # Without restarts the iteration is stable only if a cut step stays so: cut it gently.
        shrink = None if self.restart is True else 0.5
        if not (slope < 0 and backtracking(line, trial, Rule(0.5, trials=60), shrink)):
            return origin if slope == 0 else None
        self._may_grow = self.restart is True or (self._may_grow and line.length == trial)
        # With hardly any curvature in sight, the length can grow faster.
        linear = origin.f - line.kept.f > -0.99 * slope * line.length and not self.streak % 4
        self.length = line.length * (2 if linear and self._may_grow else 1)
        return line.kept


def _acceptable(point: Point | None, ceiling: float) -> bool:
    if point is None or not math.isfinite(point.f):
        return False
    return point.f <= ceiling and is_finite(point.g)


@register("nesterov")
class Nesterov(MomentumSolver):
    """Nesterov's accelerated gradient: the gradient is taken after the momentum step."""

    class Options(MomentumSolver.Options):
        def unused(self) -> dict[str, str]:
            fixed = {} if self.momentum is None else {"strong_convexity": "momentum"}
            return fixed | super().unused()

    def best_constants(self, root: float) -> tuple[float, float]:
        return 1.0, (1 - root) / (1 + root)

    def next_point(self, momentum: float) -> Point | None:
        ahead = self.problem.at(self.point.x + momentum * self.velocity) if momentum else self.point
        return self.gradient_step(ahead) if _acceptable(ahead, math.inf) else None


@register("heavy-ball")
class HeavyBall(MomentumSolver):
    """Polyak's heavy ball: a gradient step plus momentum, with one gradient an iteration."""

    class Options(MomentumSolver.Options):
        # A momentum that grows towards 1 needs restarts, as nothing else damps the ball.
        momentum: float | None = option(None, "A fixed share of the last step.", below_one, 0.9)

    def best_constants(self, root: float) -> tuple[float, float]:
        return 4 / (1 + root) ** 2, ((1 - root) / (1 + root)) ** 2

    def next_point(self, momentum: float) -> Point | None:
        if not momentum:
            return self.gradient_step(self.point)
        step = self.length * self.steepest_descent()
        if not self.fixed_step:
            if self.restart is True:
                self.length *= 1.03  # the next restart cuts it back if that was too bold
            elif (tested := self.gradient_step(self.point)) is not None:
                step = tested.x - self.point.x
        return self.problem.at(self.point.x + step + momentum * self.velocity)
