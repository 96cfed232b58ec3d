"""What all descent methods for smooth problems share: when to stop, and what to try first."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array, Mask
from optkit.core.options import nonnegative, option
from optkit.core.solver import Solver
from optkit.core.stopping import Finding, Gauge
from optkit.errors import SolverStopped
from optkit.linalg.vectors import largest, max_norm, norm
from optkit.problem.point import Point
from optkit.problem.probes import Start, overlooked
from optkit.problem.scales import unit_scales
from optkit.solvers.smooth.recovery import (
    Recovery,
    adapt_to_noise,
    leave_saddle,
    refine_gradient,
    take_second_opinion,
)
from optkit.steps.hessian.second_order import negative_curvature_at, newton_step

_STRICT = 1e-2  # tightens the default test where SciPy's absolute one does not agree
_IF_HELD = np.array([1.0, 0.0])  # indexing this is the quickest way from a short mask to floats
_PATIENCE = 12  # iterations that may pass with neither f nor the gradient at a new low


class SmoothSolver(Solver):
    """A method that lowers a smooth f at every iteration, within bounds if it supports them.

    A subclass writes `advance`, `model_step` and `reset`, and moves with `move_to`.

    Attributes
    ----------
    g : ndarray
        The gradient, with zeros for the variables that are held on a bound.
    free : ndarray or None
        1 for each variable that is not held and 0 for the others; None without bounds.
    scales : ndarray or None
        The relative sizes of the variables, if they differ much. Methods work in x / scales.
    gain : float
        The decrease of f in the last iteration.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    # Whether `model_step` rests on the true Hessian, and needs no second opinion.
    exact_model: bool = False
    # False while a limit of the caller's forbids searching beyond the method's own attempt.
    may_look_further = True
    # SciPy's default for gtol. The default test includes it, so as never to be less accurate.
    customary_gtol: ClassVar[float] = 1e-5

    class Options(Solver.Options):
        gtol: float | None = option(
            None, "Stop when the gradient norm is this small, in place of the default.", nonnegative
        )

    @abstractmethod
    def advance(self) -> bool:
        """Try one iteration; False if the method can find no way down."""

    @abstractmethod
    def model_step(self) -> Array | None:
        """The step to the minimum of the method's model, or None if it has no minimum."""

    @abstractmethod
    def reset(self) -> None:
        """Drop what the method has learnt of the curvature, and any step that it has prepared."""

    def start(self) -> None:
        self.rescale()
        self.gauge = Gauge(self.point)
        self._gtol, self._by_default = self.options.gtol, not self.main_tolerance_given()
        self._start = Start(self.point) if self._by_default else None
        self.gain = math.inf
        self._idle, self._lowest_slope = 0, math.inf
        self._doubted_swing = math.inf
        self.free: Any = None
        self.recovery = Recovery()
        self._negative_curvature: Array | None = None
        self._lower: Point | None = None
        self._lowest: Point | None = None
        self.look_at(self.point)

    def move_to(self, point: Point) -> None:
        """Make a point the iterate. Its gradient is evaluated before anything changes."""
        old = self.point
        self.look_at(point)
        self.gain = gain = old.f - point.f
        if gain > self.problem.precision.noise(point.f):
            self._idle, self._lowest_slope = 0, math.inf
        elif (slope := max_norm(self.g)) < 0.9 * self._lowest_slope:
            self._idle, self._lowest_slope = 0, slope
        else:
            self._idle += 1
        if gain < 0:
            self._check_divergence(old)
        if self.nit % 8 == 7:  # these look at all of x, and are in no hurry
            self.gauge.note(point)
            if _crawls(old, point):
                self._idle += _PATIENCE + 1

    def _check_divergence(self, old: Point) -> None:
        """Steps that the caller has fixed may go uphill, but not for ever."""
        if self._lowest is None or old.f < self._lowest.f:
            self._lowest = old
        lowest = self._lowest
        scale = abs(lowest.f) + self.gauge.f0 - lowest.f + norm(lowest.g) * self.extent()
        if self.point.f - lowest.f > 1e12 * scale:
            self.look_at(lowest)
            raise SolverStopped("stalled", "The steps diverged: lower step or raise lipschitz.")

    def look_at(self, point: Point) -> None:
        """Replace the iterate without counting that as progress."""
        g, box = point.g, self.problem.box
        if box is not None:
            projected = box.projected_gradient(point.x, g)
            # A variable is held if it has a slope and the projection leaves nothing of that.
            active = np.logical_xor(projected, g)
            self.free = _IF_HELD.take(active) if len(g) < 200 else np.subtract(1.0, active)
            self._projected_norm = max_norm(projected)
            g = np.multiply(g, self.free, projected)
        self.point, self.g = point, g

    @property
    def active(self) -> Mask | None:
        """The variables that are held on a bound, as a mask; None without bounds."""
        return None if self.free is None else self.free == 0

    def gradient_changed(self) -> None:
        """Drop any prepared step: the point is the same, but its gradient is more accurate."""
        self.reset()

    # The variables' units

    def scaling_allowed(self) -> bool:
        """Whether the options leave the method free to rescale the variables."""
        return True

    def rescale(self) -> None:
        """Take the variables' sizes from the current point."""
        self.problem.learn_sizes(self.point)
        self.scales: Array | None = None
        if self.scaling_allowed() and unit_scales(self.problem.typical) is not None:
            self.problem.confirm_sizes(self.point)
            self.scales = unit_scales(self.problem.typical)

    def extent(self) -> float:
        """The length of a step that changes every variable by its own size, in x / scales."""
        typical = self.problem.typical
        return norm(typical if self.scales is None else typical / self.scales)

    def cautious_factor(self) -> float:
        """The multiple of the scaled gradient for a first step, which f is likely to survive."""
        g = self.g if self.scales is None else self.scales * self.g
        size = largest(self.problem.typical)
        if self.scales is not None or size < 0.1:
            length = 0.1 * size
        else:  # SciPy's first step; a large variable may be a date, or have to stay positive
            length = 1.01 * max(size / 100, 1.0)
        slope = norm(g)
        return length / slope if slope else 1.0

    def steepest_descent(self) -> Array:
        """The negative gradient, in the variables x / scales."""
        return -self.g if self.scales is None else -(self.scales * self.scales) * self.g

    def dense_model(self) -> tuple[Array, Array]:
        """The gradient and the dense Hessian, in the variables x / scales."""
        H, scales = self.problem.hessian.dense(self.point), self.scales
        return (self.g, H) if scales is None else (scales * self.g, scales[:, None] * H * scales)

    # Stopping

    def main_tolerance_given(self) -> bool:
        """Whether the caller's tolerances replace the default test, rather than add to it."""
        return self.options.gtol is not None

    def gradient_norm(self) -> float:
        """The norm that `gtol` limits."""
        return max_norm(self.g) if self.free is None else self._projected_norm

    def optimality(self) -> float:
        if not self.loop.ready:
            return super().optimality()
        return max_norm(self.g) if self.free is None else self._projected_norm

    def meets_other_tolerance(self) -> bool:
        """Whether a tolerance other than `gtol` was set by the caller and is met."""
        return False

    def meets_custom(self) -> bool:
        """Whether SciPy's method of this name would stop here by default."""
        return self.gradient_norm() <= self.customary_gtol

    def converged(self) -> bool:
        gtol = self._gtol
        if gtol is not None and (size := self.gradient_norm()) <= gtol:
            done = self.meets("The gradient norm", size, "gtol", gtol)
            if size == 0 and self._in_a_ripple():
                return self.converged()
        else:
            done = self.meets_other_tolerance() or (self._by_default and self._meets_default())
        return done and not self.finds_way_on()

    def _meets_default(self) -> bool:
        if not self._looks_minimal():
            return False
        # Forward differences have a bias that would pass for a minimum.
        if refine_gradient(self) and not self._looks_minimal():
            return False
        if self._in_a_ripple():
            return False
        self.check_not_run_off()
        return True

    def _in_a_ripple(self) -> bool:
        return self.gauge.suspects_noise(self.point) and adapt_to_noise(self)

    def check_not_run_off(self) -> None:
        """Refuse a success at the far end of a valley that leads to infinity."""
        if self.gauge.ran_off(self.point):
            raise SolverStopped(
                "unbounded",
                f"x has run off to {max_norm(self.point.x):.2g} along a valley in which f falls"
                " ever more slowly; add bounds or start elsewhere.",
            )

    def _looks_minimal(self) -> bool:
        point, gauge = self.point, self.gauge
        if self.meets_custom():
            strictness = 1.0
        elif self.gain <= max(1e-12 * abs(point.f), 1e-30 * (gauge.f0 - point.f)):
            strictness = _STRICT
        else:
            return False
        if max_norm(self.g) == 0:
            self.loop.evidence = "The gradient is zero.", "gtol"
            return True
        step = self.model_step()
        if step is None:
            return False
        outlook = gauge.outlook(point.x, self.g, step)
        finding = gauge.judge(point.f, outlook, strictness)
        if finding is Finding.NEAR and gauge.rests_on_small_x(point, self.g, outlook):
            finding = Finding.UNSURE
        if finding is Finding.UNSURE and not self.exact_model:
            if outlook.scaled_gradient > self._doubted_swing:
                return False
            step = newton_step(point, self.active, self.problem.sizes(point.x)).p
            outlook = gauge.outlook(point.x, self.g, step)
            finding = gauge.judge(point.f, outlook, 10 * strictness)
            if finding is Finding.FAR:
                self._doubted_swing = outlook.scaled_gradient / 30
        if finding is Finding.FAR:
            return False
        self.loop.evidence = str(outlook), "gtol"
        return True

    def finds_way_on(self) -> bool:
        """Whether a last look shows a way down that the slope hides, which `step` then takes."""
        if self._start is not None and self._lower is None:
            self._lower = overlooked(self.point, self._start, self.g)
        return self._lower is not None or self._on_saddle()

    def _on_saddle(self) -> bool:
        source = self.problem.hessian
        known = source.exact and (source.given or self.exact_model)
        if not known or self.supports.isdisjoint(("hess", "hessp")):
            return False
        if self._negative_curvature is None:
            self._negative_curvature = negative_curvature_at(
                self.point, self.active, self.problem.sizes(self.point.x)
            )
        return self._negative_curvature is not None

    # Stepping, and what to do when the method cannot

    def step(self) -> None:
        if self._lower is not None:
            self.move_to(self._lower)
            self._lower = None
            self.rescale()
            self.reset()
            return
        if self._negative_curvature is not None:
            leave_saddle(self, self._negative_curvature)
            self._negative_curvature = None
            return
        while self._idle > _PATIENCE or not self.advance():
            self._idle, self._lowest_slope = 0, math.inf
            if not self.recovery.recover(self):
                take_second_opinion(self)
                return


def _crawls(old: Point, new: Point) -> bool:
    """Whether a step moved only those digits of x that the gradient cannot speak for."""
    differences = new.problem.objective.differences
    digits = 1e-7 if differences is not None and differences.scheme == "2-point" else 1e-13
    if abs(new.x.item(0) - old.x.item(0)) > digits * abs(new.x.item(0)):
        return False  # one entry usually settles it
    return not np.count_nonzero(np.abs(new.x - old.x) > digits * np.abs(new.x))
