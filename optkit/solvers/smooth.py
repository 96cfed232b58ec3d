"""What all descent methods for smooth problems share: when to stop, and what to try first."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.core.options import nonnegative, option
from optkit.core.solver import Solver
from optkit.core.stopping import Finding, Gauge
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.check import check_point
from optkit.problem.point import Point
from optkit.problem.scales import unit_scales
from optkit.steps.line_search import Rule, strong_wolfe
from optkit.steps.lines import line_through
from optkit.steps.second_order import newton_step, way_off_saddle

_STRICT = 1e-2  # tightens the default test where SciPy's absolute one does not agree
_PATIENCE = 12  # iterations that may pass with neither f nor the gradient at a new low


class SmoothSolver(Solver):
    """A method that lowers a smooth f at every iteration, within bounds if it supports them.

    A subclass writes `advance`, `model_step` and `forget`, and moves with `move_to`.

    Attributes
    ----------
    g : ndarray
        The gradient, with zeros for the variables that are held on a bound.
    free : ndarray of bool or None
        The variables that are not held; None without bounds.
    scales : ndarray or None
        The relative sizes of the variables, if they differ much. Methods work in x / scales.
    gain : float
        The decrease of f in the last iteration.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    # Whether `model_step` rests on the true Hessian, and needs no second opinion.
    exact_model: bool = False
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
    def forget(self) -> None:
        """Drop what the method has learnt of the curvature, and any step that it has prepared."""

    def start(self) -> None:
        self._rescale()
        self.gauge = Gauge(self.point)
        self.gain = math.inf
        self._idle, self._lowest_slope = 0, math.inf
        self._doubted_swing = math.inf
        self._forgot_at = self._measured_at = math.inf
        self._way_off: Array | None = None
        self._lowest: Point | None = None
        self.look_at(self.point)

    def move_to(self, point: Point) -> None:
        """Make a point the iterate. Its gradient is evaluated before anything changes."""
        old = self.point
        gain = old.f - point.f
        self.look_at(point)
        self.gain = gain
        if gain > self.problem.precision.noise(point.f):
            self._idle, self._lowest_slope = 0, math.inf
        elif (slope := max_norm(self.g)) < 0.9 * self._lowest_slope:
            self._idle, self._lowest_slope = 0, slope
        else:
            self._idle += 1
        if gain < 0:
            self._check_divergence(old)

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
        self.free: Mask | None = None
        if box is not None:
            self.free = np.where(g > 0, point.x > box.lower, point.x < box.upper)
            g = g * self.free
        self.point, self.g = point, g

    def gradient_changed(self) -> None:
        """Drop any prepared step: the point is the same, but its gradient is more accurate."""
        self.forget()

    # The variables' units

    def scaling_allowed(self) -> bool:
        """Whether the options leave the method free to rescale the variables."""
        return True

    def _rescale(self) -> None:
        self.problem.learn_sizes(self.point)
        self.scales = unit_scales(self.problem.typical) if self.scaling_allowed() else None

    def extent(self) -> float:
        """The length of a step that changes every variable by its own size, in x / scales."""
        typical = self.problem.typical
        return norm(typical if self.scales is None else typical / self.scales)

    def cautious_factor(self) -> float:
        """The multiple of the scaled gradient that moves x by about the size of one variable."""
        g = self.g if self.scales is None else self.scales * self.g
        size = float(self.problem.typical.max())
        if self.scales is None and 0.1 <= size <= 100:
            size = 1.0  # variables of ordinary size get SciPy's first step
        slope = norm(g)
        return 1.01 * size / slope if slope else 1.0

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
        box = self.problem.box
        return max_norm(self.g if box is None else box.projected_gradient(self.point.x, self.g))

    def meets_other_tolerance(self) -> bool:
        """Whether a tolerance other than `gtol` was set by the caller and is met."""
        return False

    def meets_custom(self) -> bool:
        """Whether SciPy's method of this name would stop here by default."""
        return self.gradient_norm() <= self.customary_gtol

    def converged(self) -> bool:
        gtol = self.options.gtol
        done = (
            (
                gtol is not None
                and self.meets("The gradient norm", self.gradient_norm(), "gtol", gtol)
            )
            or self.meets_other_tolerance()
            or (not self.main_tolerance_given() and self._meets_default())
        )
        return done and not self._on_saddle()

    def _meets_default(self) -> bool:
        if not self._looks_minimal():
            return False
        # Forward differences have a bias that would pass for a minimum.
        return not self._refine_gradient() or self._looks_minimal()

    def _looks_minimal(self) -> bool:
        point, gauge = self.point, self.gauge
        if self.meets_custom():
            strictness = 1.0
        elif self.gain <= 1e-12 * max(abs(point.f), gauge.f0 - point.f):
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
        if finding is Finding.UNSURE and not self.exact_model:
            if outlook.swing > self._doubted_swing:
                return False
            step = newton_step(point, self.free, self.problem.sizes(point.x)).p
            outlook = gauge.outlook(point.x, self.g, step)
            finding = gauge.judge(point.f, outlook, 10 * strictness)
            if finding is Finding.FAR:
                self._doubted_swing = outlook.swing / 30
        if finding is Finding.FAR:
            return False
        self.loop.evidence = str(outlook), "gtol"
        return True

    def _on_saddle(self) -> bool:
        """Whether the caller's Hessian shows a way down, which `step` then takes."""
        source = self.problem.hessian
        if not (source.given and source.exact) or self.supports.isdisjoint(("hess", "hessp")):
            return False
        if self._way_off is None:
            self._way_off = way_off_saddle(self.point, self.free, self.problem.sizes(self.point.x))
        return self._way_off is not None

    # Stepping, and what to do when the method cannot

    def step(self) -> None:
        if self._way_off is not None:
            self._leave_saddle(self._way_off)
            return
        while self._idle > _PATIENCE or not self.advance():
            self._idle, self._lowest_slope = 0, math.inf
            if not self._mend():
                self._take_second_opinion()
                return

    def _leave_saddle(self, direction: Array) -> None:
        point, box = self.point, self.problem.box
        if dot(self.g, direction) > 0:
            direction = -direction
        for t in (1.0, -1.0, 0.1, -0.1, 1e-2, 1e-3, 1e-4, 1e-5):
            x = point.x + t * direction
            trial = self.problem.at(x if box is None else box.project(x))
            lower = -math.inf < trial.f < point.f - 4 * self.problem.precision.noise(point.f)
            if lower and is_finite(trial.g):
                self.move_to(trial)
                self._way_off = None
                self.forget()
                return
        # The curvature is negative only within the error of f or of the Hessian.
        raise SolverStopped("converged", *self.loop.evidence)

    def _mend(self) -> bool:
        """Apply the next remedy not yet tried at this level of f; False if none is left."""
        if self._refine_gradient():
            return True
        problem, f = self.problem, self.point.f
        if f < self._measured_at - 100 * problem.precision.noise(f):
            noisy = problem.measure_noise(self.point)
            self._measured_at = f
            if noisy and problem.objective.differences is not None:
                self._redo_gradient()
                return True
        if f < self._forgot_at - 100 * problem.precision.noise(f):
            self._forgot_at = f
            self._rescale()
            self.forget()
            return True
        return False

    def _refine_gradient(self) -> bool:
        differences = self.problem.objective.differences
        if differences is None or not self.problem.refine_differences():
            return False
        self._redo_gradient()
        return True

    def _redo_gradient(self) -> None:
        point = self.point.redone()
        if is_finite(point.g):
            self.look_at(point)
            self.gradient_changed()

    def _take_second_opinion(self) -> None:
        """Ask the true curvature what is left: go there, or end the run with a verdict."""
        point, problem = self.point, self.problem
        sizes = problem.sizes(point.x)
        swing = max_norm(self.g * sizes)
        if swing <= 1e-7 * self.gauge.level(point.f) or swing == 0:
            self._arrive(f"No step lowers f, and its slope over the size of x is {swing:.2g}.")
            return
        calls = problem.budget.nfev
        step = newton_step(point, self.free, sizes)
        # x is rounded too, and that alone changes f by this much.
        noise = problem.precision.noise(point.f) + EPS * dot(np.abs(self.g), np.abs(point.x))
        if step.gain > 10 * noise and self._descend(step.p, noise):
            return
        outlook = self.gauge.outlook(point.x, self.g, step.p)
        hidden = step.gain <= 100 * noise or outlook.reach <= 1e-10
        if hidden and outlook.promise <= 1e-2 * max(abs(point.f), self.gauge.f0 - point.f):
            self._arrive(
                f"What is left to gain, {step.gain:.2g}, is lost in the error of f, {noise:.2g},"
                " or in the rounding of x."
            )
        elif self.gauge.judge(point.f, outlook) is not Finding.FAR:
            self._arrive(str(outlook))
        elif hidden and step.interior:
            self._arrive(f"The step to the minimum is {outlook.reach:.2g} relative to x.")
        else:
            raise self._diagnosis(calls, step.gain)

    def _descend(self, direction: Array, noise: float) -> bool:
        point, box = self.point, self.problem.box
        if box is not None:
            direction = np.where(box.blocks(point.x, direction), 0.0, direction)
        line = line_through(point, direction, dot(self.g, direction))
        found = line.slope0 < 0 and strong_wolfe(line, 1.0, Rule(c2=0.5))
        if not (found and line.kept.f < point.f - 3 * noise):
            return False
        self.move_to(line.kept)
        self.forget()
        return True

    def _arrive(self, message: str) -> None:
        self.loop.evidence = message, "rounding"
        if not self._on_saddle():
            raise SolverStopped("converged", message, "rounding")
        self.step()

    def _diagnosis(self, calls: int, promise: float) -> SolverStopped:
        when, value = self.problem.objective.last_nonfinite
        if when > calls and value == -math.inf:
            return SolverStopped("unbounded", "f is -inf just beyond this point; add bounds.")
        if not (report := check_point(self.point, most=100)).ok:
            return SolverStopped("bad-derivative", f"No step lowers f. {report}")
        if when > calls:
            message = f"f is {value} just beyond this point, where it still falls; add bounds."
            return SolverStopped("nonfinite", message)
        return SolverStopped(
            "stalled",
            f"No step lowers f, though its slope and curvature promise {promise:.2g} more."
            " If f has kinks or jumps, try Nelder-Mead.",
        )
