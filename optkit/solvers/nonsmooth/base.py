"""What the methods for f + h share: the forward-backward step, and when to stop."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.options import nonnegative, option, positive
from optkit.core.solver import Solver
from optkit.core.stopping import Finding, Gauge
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, smallest
from optkit.problem.point import Point
from optkit.problem.scales import unit_scales
from optkit.solvers.smooth.recovery import diagnosis
from optkit.steps.hessian.second_order import equilibrating_scales, newton_step
from optkit.steps.proximal import Nonsmooth

_SLOW = 300  # iterations after which the scales of the variables are worth measuring
_PATIENCE = 200  # iterations that may pass with neither f + h nor the step at a new low


class CompositeSolver(Solver):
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
        point, problem = self.point, self.problem
        self.gauge, self.first_value = Gauge(point), self.fun
        problem.learn_sizes(point)
        self.metric: Array | float = 1.0
        plain = not self.h.present and self.options.given.isdisjoint(("lipschitz", "step"))
        if plain and unit_scales(problem.typical) is not None:
            problem.confirm_sizes(point)
            self.metric = (problem.typical / max_norm(problem.typical)) ** 2
        self.t = max_norm(problem.typical) / (norm(np.sqrt(self.metric) * point.g) or 1.0)

    def forward_backward(self, point: Point, t: float) -> Array:
        """A gradient step on f, then the prox of h."""
        lengths = t * self.metric
        return self.h.prox(point.x - lengths * point.g, lengths)

    def mapping(self) -> Array:
        """The gradient mapping at the current point: zero exactly at a minimum."""
        point, box = self.point, self.problem.box
        if not self.h.present:
            return point.g if box is None else box.free_gradient(point.x, point.g)
        return (point.x - self.forward_backward(point, self.t)) / (self.t * self.metric)

    def optimality(self) -> float:
        return max_norm(self.mapping()) if self.loop.ready else math.nan

    def level(self, sizes: Array) -> float:
        """The size of f + h that is to be believed; see `Gauge`."""
        return min(abs(self.fun), max(self.first_value - self.fun, max_norm(self.point.g * sizes)))


class ProximalSolver(CompositeSolver):
    """A method for a smooth f, built on forward-backward steps. A subclass writes `advance`."""

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)

    class Options(CompositeSolver.Options):
        gtol: float | None = option(
            None,
            "Stop when the gradient mapping is this small, in place of the default.",
            nonnegative,
        )
        lipschitz: float | None = option(
            None, "A bound L on the curvature of f; the step is then 1/L.", positive
        )

    @abstractmethod
    def advance(self) -> bool:
        """Try one iteration; False if no step can be found."""

    def default_maxiter(self) -> float:
        return 100_000

    def start(self) -> None:
        super().start()
        self.t = 1 / self.options.lipschitz if self.options.lipschitz else self.t
        self.hint = 0.0  # the size of the gradient mapping that the last step showed
        self._lowest, self._lowest_hint, self._idle = self.fun, math.inf, 0
        self._doubted, self._measured, self._equilibrated = math.inf, False, False
        self._before: Point | None = None
        self._steepest = np.abs(self.point.g)
        self._first_gradient, self.straight = max_norm(self.point.g * self.problem.typical), False

    def backtrack(self, origin: Point, t: float, ceiling: float | None = None) -> Point | None:
        """The forward-backward step, shortened until f lies below its quadratic bound.

        With a `ceiling` it is enough for f + h to lie below that.
        """
        problem, first = self.problem, t
        np.fmax(self._steepest, np.abs(origin.g), out=self._steepest)
        # A step that must shrink this much starts on the edge of f's domain; see `_retreat`.
        shortest = 0.0 if self._before is None else 1e-9 * t
        noise = 2 * problem.precision.noise(origin.f)
        for _ in range(100):
            x = self.forward_backward(origin, t)
            d = x - origin.x
            if t < shortest or not (bound := dot(d, d / self.metric) / (2 * t)) > 0:
                return None
            trial = problem.at(x)
            curvature = trial.f - origin.f - dot(origin.g, d)
            if abs(curvature - bound) <= noise:  # values cannot tell, but slopes can
                if t < 1e-4 * first and bound <= 100 * noise:
                    return None
                curvature = dot(trial.g - origin.g, d) / 2
            lower = ceiling is not None and trial.f + self.h(x) < ceiling - 1e-4 * bound - noise
            if math.isfinite(curvature) and (curvature <= bound or lower or self.options.lipschitz):
                self.t, self.hint = t, max_norm(d / self.metric) / t
                self.straight = curvature < bound / 100
                return trial
            t *= min(max(bound / curvature, 0.01), 0.5) if 0 < curvature < math.inf else 0.25
        return None

    def longer_step(self) -> float:
        """The next first trial, which may grow since the curvature falls in places."""
        if self.options.lipschitz or not self.nit:
            return self.t
        return self.t * (4.0 if self.straight else 1.2)

    def move_to(self, point: Point) -> None:
        """Make a point that the prox returned the iterate."""
        self._before, self.point = self.point, point
        self.h_value = self.h.value_after_prox(point.x)
        noise = self.problem.precision.noise(self._lowest)
        if self.fun < self._lowest - noise or self.hint < 0.9 * self._lowest_hint:
            self._idle, self._lowest_hint = 0, self.hint
        self._idle, self._lowest = self._idle + 1, min(self._lowest, self.fun)
        if self.fun - self.first_value > 1e12 * (abs(self.first_value) + self._first_gradient) > 0:
            self.point = self.problem.at(self.gauge.x0)
            self.h_value = self.h.value_after_prox(self.point.x)
            raise SolverStopped("stalled", "The steps diverged: raise lipschitz, or leave it out.")

    def converged(self) -> bool:
        gtol = self.options.gtol
        if gtol is not None:
            what = "The gradient mapping"
            return self.hint <= 10 * gtol and self.meets(what, self.optimality(), "gtol", gtol)
        # The last step tells for nothing whether the gradient here is worth evaluating.
        scale = max(abs(self.fun), self.first_value - self.fun)
        if self.hint * max_norm(self.point.x * self.metric) > 1e-5 * scale or not self._near(1.0):
            return False
        return not self._refine() or self._near(1.0)

    def _near(self, k: float) -> bool:
        """The default test, with its tolerances multiplied by k."""
        point, mapping, sizes = self.point, self.mapping(), self.gauge.sizes(self.point.x)
        scaled_gradient, drop = max_norm(mapping * sizes), self.first_value - self.fun
        self.loop.evidence = (
            f"The gradient mapping over the size of x is {scaled_gradient:.2g}.",
            "",
        )
        if not is_finite(mapping) or (self.h.present and self._lags(mapping, k)):
            return False
        if scaled_gradient <= 1e-7 * k * self.level(sizes):
            return (
                self.h.present
                or scaled_gradient == 0
                or self._confirmed(mapping, scaled_gradient, k)
            )
        # Where f + h goes to zero there is nothing to compare with but how far it has come.
        reach = self.t * max_norm(self.metric * mapping / sizes)
        vanished = abs(self.fun) <= 1e-14 * k * drop and reach <= 1e-9 * k
        # After a distant start that is not far enough.
        vanished &= k > 1 or max_norm(mapping) <= 1e-5 or abs(self.fun) <= 1e-26 * drop
        if self.h.present:
            return vanished or (
                k > 1
                and scaled_gradient**2
                <= 1e4 * self.problem.precision.noise(point.f) * self._rise(sizes)
            )
        return (vanished or k > 1) and self._confirmed(mapping, scaled_gradient, k)

    def _lags(self, mapping: Array, k: float) -> bool:
        """Whether a variable with a slope is small only because the step is too short for it."""
        sizes = np.maximum(np.abs(self.point.x), 1.0)
        steep = np.abs(mapping) > 1e-3 * self._steepest
        scale = max(abs(self.fun), self.first_value - self.fun)
        return max_norm(mapping * sizes * steep) > 1e-6 * k * scale

    def _retreat(self) -> bool:
        """Go halfway back if the last step ended where the slope of f is all but infinite."""
        before, point, self._before = self._before, self.point, None
        if before is None or not self.fun < before.f + self.h.value_after_prox(before.x):
            return False
        middle = self.problem.at((before.x + point.x) / 2)
        if not (math.isfinite(middle.f) and is_finite(middle.g)):
            return False
        first_half = max_norm(middle.g - before.g)
        if is_finite(point.g) and max_norm(point.g - middle.g) <= 10 * first_half:
            return False
        self.point, self.h_value, self.t = middle, self.h.value_after_prox(middle.x), self.t / 2
        self._before = before
        return True

    def _rise(self, sizes: Array) -> float:
        """The curvature that the step length stands for, over the size of x."""
        return max_norm(sizes * sizes / self.metric) / self.t if self.nit else 0.0

    def _confirmed(self, mapping: Array, scaled_gradient: float, k: float) -> bool:
        """Whether the true curvature agrees, where f is all there is; a slope may hide a valley."""
        if k == 1 and scaled_gradient > self._doubted:
            return False
        point, self._doubted = self.point, scaled_gradient / 10
        active = None if self.problem.box is None else (mapping == 0) & (point.g != 0)
        step = newton_step(point, active, self.problem.sizes(point.x))
        outlook = self.gauge.outlook(point.x, mapping, step.p)
        hidden = step.gain <= 100 * self.problem.precision.noise(point.f) or outlook.reach <= 1e-9
        return hidden or self.gauge.judge(point.f, outlook, 100.0) is not Finding.FAR

    def _refine(self) -> bool:
        if not self.problem.refine_differences():
            return False
        if is_finite((point := self.point.redone()).g):
            self.point = point
        return True

    def _equilibrate(self) -> bool:
        """Give variables of very unlike curvature their own step lengths; True if that is news."""
        wanted = self.h.separable and self.options.given.isdisjoint(("lipschitz", "step"))
        if self._equilibrated or not (wanted and is_finite(self.point.g)):
            return False
        self._equilibrated = True
        decades = np.round(np.log10(equilibrating_scales(self.point)))
        metric: Any = 100.0**decades  # few distinct values, as each costs a call of the prox
        if smallest(metric) > 1e-3:
            return False
        self.t, self.metric = self.t * max_norm(self.metric / metric), metric
        self._before = None
        self.reset()
        return True

    def reset(self) -> None:
        """Drop any momentum."""

    def step(self) -> None:
        problem = self.problem
        if self.nit == _SLOW:
            self._equilibrate()
        while True:
            calls = problem.budget.nfev
            if self._idle <= _PATIENCE and self.advance():
                return
            self._idle = 0
            retreated = self._retreat()
            self.reset()
            if retreated:
                return
            if self._refine() or (not self._near(100.0) and self._equilibrate()):
                continue
            if self._measured or not problem.measure_noise(self.point):
                break
            self._measured, self.point = True, self.point.redone()
        if self._near(100.0):
            raise SolverStopped("converged", *self.loop.evidence)
        mapping = self.mapping()
        raise diagnosis(self.point, calls, self.t * dot(mapping, self.metric * mapping) / 2)
