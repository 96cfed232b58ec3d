"""What all descent methods for smooth problems share: the iterate, its bounds and its units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from optkit.arrays import Array, Mask
from optkit.core.options import nonnegative, option
from optkit.core.solver import Solver
from optkit.linalg.vectors import dot, largest, max_norm, norm
from optkit.problem.calibration import calibrate, curvature_along, guess_scales, is_level
from optkit.problem.point import Point
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.termination.criterion import LOOSE, Comparison, within
from optkit.termination.diagnosis import limit_climb
from optkit.termination.family import Family

_IF_ACTIVE = np.array([1.0, 0.0])  # indexing this is the quickest way from a short mask to floats


class CauchyStep(NamedTuple):
    """The step to the minimum along the gradient at the start, by a probe of the curvature."""

    length: float  # as a multiple of the gradient in the variables x / typical
    gain: float


class SmoothSolver(Family, Solver):
    """A method that lowers a smooth f, within bounds if it supports them.

    A subclass writes `advance`, `predicted_decrease`, `model_step` and `reset`, and moves with
    `move_to`.

    Attributes
    ----------
    g : ndarray
        The gradient, with zeros for the variables whose bound is active.
    free : ndarray or None
        0 for each of those variables and 1 for the others; None without bounds.
    metric : ndarray or None
        The relative scales of the variables, if they differ much. Methods work in x / metric.
    gain : float
        The decrease of f in the last iteration.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    follows_kinks = True
    metric: Array | None

    class Options(Solver.Options):
        gtol: float | None = option(
            None, "Stop when the gradient norm is this small, in place of the default.", nonnegative
        )

    def start(self) -> None:
        super().start()
        self.by_default = self.options.gtol is None
        self.gain = math.inf
        self.free: Any = None
        self.cauchy: CauchyStep | None = None
        self.look_at(self.point)
        self.rescale()

    def move_to(self, point: Point) -> None:
        """Make a point the iterate. Its gradient is evaluated before anything changes."""
        old = self.point
        self.look_at(point)
        self.gain, self.cauchy = old.f - point.f, None
        if self.gain < 0:
            limit_climb(self, old, old.f)

    def look_at(self, point: Point) -> None:
        """Replace the iterate without counting that as progress."""
        g, box = point.g, self.problem.box
        if box is not None:
            projected = box.projected_gradient(point.x, g)
            # A bound is active if its variable has a slope and the projection leaves none of that.
            active = np.logical_xor(projected, g)
            self.free = _IF_ACTIVE.take(active) if len(g) < 200 else np.subtract(1.0, active)
            self._projected_norm = max_norm(projected)
            g = np.multiply(g, self.free, projected)
        self.point, self.g = point, g

    def adopt(self, point: Point) -> None:
        self.look_at(point)
        self.cauchy = None

    def dual_residual(self) -> Array:
        return self.g

    def active_bounds(self) -> Mask | None:
        box = self.problem.box  # differences leave a fixed variable no slope to be active by
        return None if box is None else (self.free == 0) | box.fixed

    def gradient_norm(self) -> float:
        """The norm that `gtol` limits."""
        return self.optimality()

    def optimality(self) -> float:
        return max_norm(self.g) if self.free is None else self._projected_norm

    def requested_test(self) -> Comparison | None:
        if (gtol := self.options.gtol) is None or not (size := self.gradient_norm()) <= gtol:
            return None
        return within("The gradient norm", size, "gtol", gtol)

    # The variables' units

    def scaling_allowed(self) -> bool:
        """Whether the options leave the method free to rescale the variables."""
        return True

    def rescale(self) -> None:
        point, scales = self.point, self.problem.scales
        guess_scales(point)
        starting = self.options.safeguards and not hasattr(self, "metric")
        if not (starting and self._has_arrived()):
            calibrated = calibrate(point, earlier=self.earlier if starting else None)
            if calibrated is not point:
                self.look_at(calibrated)
                self.cauchy = None
                if starting:
                    self._has_arrived()
        allowed = self.options.safeguards and self.scaling_allowed()
        self.metric = scales.metric() if allowed else None
        if self.metric is not None:
            self.interventions["rescaling"] += 1

    def _has_arrived(self) -> bool:
        """Whether a start is the answer, by a probe along its gradient if it looks level."""
        point, scales = self.point, self.problem.scales
        sizes = scales.typical
        slope = max_norm(self.g * sizes)
        if not is_level(point.f, slope) or SmoothSolver.requested_test(self):
            return False
        direction = -self.g * sizes * sizes
        if not slope:  # forward differences may have been too short to show any
            direction = sizes * (1.0 if self.free is None else self.free)
            if not (self.problem.forward_error(point.x) and max_norm(direction)):
                return False
        if not (curvature := curvature_along(point, direction)) > 0:
            return False
        fall = -dot(self.g, direction)
        self.cauchy = length, gain = CauchyStep(fall / curvature, fall * fall / curvature / 2)
        return gain <= self.options.rtol * scales.f_scale(point.f, gain, length * slope)

    def _may_be_valley(self, gain: float) -> bool:
        """Whether a start is so sharp along each axis that a valley between them could hold more.

        The gradient points across such a valley, so the gain along it is only a lower bound.
        """
        scales = self.problem.scales
        allowed = self.options.rtol * max(scales.f_scale(self.fun), ALL_BUT_ZERO)
        return scales.origin is not None and LOOSE * gain > allowed

    def _cauchy_step(self) -> Array:
        assert self.cauchy is not None
        return -self.cauchy.length * self.g * self.problem.scales.typical**2

    def prediction(self) -> tuple[float, Callable[[], Array]]:
        if not self.monitor.moves and not self.exact_model:
            if self.cauchy is not None:
                gain = self.cauchy.gain
                return math.inf if self._may_be_valley(gain) else gain, self._cauchy_step
            if self.inherits() and max_norm(self.g):
                return math.inf, self.model_step  # an inherited model has yet to prove itself
        return self.predicted_decrease(), self.model_step

    def extent(self) -> float:
        """The length of a step that changes every variable by its own scale, in x / metric."""
        typical = self.problem.scales.safe_steps()
        return norm(typical if self.metric is None else typical / self.metric)

    def cautious_factor(self) -> float:
        """The multiple of the scaled gradient for a first step, which f is likely to survive."""
        scales, g = self.problem.scales, self.g if self.metric is None else self.metric * self.g
        size, slope = largest(scales.safe_steps()), norm(g)
        if scales.lengths is not None and self.options.safeguards:
            length = 0.5 * size
        elif self.metric is not None or size < 0.1:
            length = 0.1 * size
        else:  # SciPy's first step; a large variable may have to stay positive
            length = 1.01 * max(size / 100, 1.0)
        factor = length / slope if slope else 1.0
        if self.cauchy is not None and self.cauchy.gain * slope:
            factor = min(factor, 2 * self.cauchy.gain / slope / slope)
        return factor

    def steepest_descent(self) -> Array:
        """The negative gradient, in the variables x / metric."""
        return -self.g if self.metric is None else -(self.metric * self.metric) * self.g

    def dense_model(self) -> tuple[Array, Array]:
        """The gradient and the dense Hessian, in the variables x / metric."""
        H, metric = self.problem.hessian.dense(self.point), self.metric
        return (self.g, H) if metric is None else (metric * self.g, metric[:, None] * H * metric)
