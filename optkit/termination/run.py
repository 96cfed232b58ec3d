"""What the checks and the remedies may ask of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from enum import Enum
from typing import Any, TypeAlias

from optkit.arrays import EPS, TINY, Array, Mask
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.calibration import is_level
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.termination.criterion import LOOSE, Comparison, Estimate, Measures, allowed_decrease
from optkit.termination.monitor import Monitor

# A model's prediction is only an estimate, and a probe that beats it by less than this factor is
# not worth the calls of going on.
_REFUTING = 100.0
_VANISHED = 1e3  # only an f that has vanished is given a scale this far above its value
_ULPS = 100.0  # of x: forward differences and searches by values get no nearer to a zero of f
_BIASED = 10.0  # difference steps: how far their bias can shift the minimum of coupled variables
_FAIR_RATE = 1e-3  # in a dozen iterations; at a lower one the default maxiter would not halve f


class Action(Enum):
    """What a check or a remedy has done itself."""

    RETRY = "something has changed, so the test or the step is worth another try"
    MOVED = "the iterate has moved, which is an iteration"


# None passes on to the next check or remedy. A point is where to go, and a comparison accepts the
# iterate. To end the run otherwise, raise `SolverStopped`.
Outcome: TypeAlias = Action | Point | Comparison | None
Remedy: TypeAlias = Callable[[Any], Outcome]


class Run(ABC):
    """A method under way: its step, its measures, and how to reset it."""

    problem: Problem
    point: Point
    options: Any
    earlier: Any  # what a warm start has inherited
    nit: int
    interventions: Counter[str]
    monitor: Monitor
    loop: Any  # what drives it, and holds the judge of `divergence`
    # Whether the model rests on the true Hessian, and so has no directions that it is blind to.
    exact_model: bool = False
    # Whether the steps come from products with the Hessian, differenced if need be.
    uses_products: bool = False
    # Whether the model has only one curvature for all directions.
    first_order: bool = False
    # Whether the default test applies, rather than only the caller's tolerances.
    by_default: bool = True
    # Whether the method takes f for smooth, and so needs the bundle method where it is not.
    follows_kinks: bool = False

    @property
    def fun(self) -> float:
        """The whole objective at `point`."""
        return self.point.f

    @abstractmethod
    def advance(self) -> bool:
        """Try one iteration; False if the method can find no way on."""

    @abstractmethod
    def predicted_decrease(self) -> float:
        """What the model's step would gain; inf if the model has no minimum or knows nothing yet.

        It is asked at every iteration, so keep the step for `advance` and `model_step`.
        """

    @abstractmethod
    def model_step(self) -> Array:
        """That step. It is asked for only once the predicted decrease is small."""

    @abstractmethod
    def reset(self) -> None:
        """Drop what the method has learnt, and any step that it has prepared."""

    @abstractmethod
    def adopt(self, point: Point) -> None:
        """Make a point the iterate, and drop any prepared step but not the model.

        It is the same point with better derivatives, or a lower one that is followed by `reset`.
        """

    def prediction(self) -> tuple[float, Callable[[], Array]]:
        """The decrease that the test judges, and a way to the step that goes with it."""
        return self.predicted_decrease(), self.model_step

    def rescale(self) -> None:
        """Learn the scales again at the iterate; a `reset` follows."""

    def inherits(self) -> bool:
        """Whether the model or the scales are still partly those of a warm start."""
        return bool(self.earlier) and not self.monitor.restarted

    def absorb(self, point: Point) -> bool:
        """Move to a lower point that a probe has found, and keep the model; False if it cannot."""
        return False

    def begin_afresh(self) -> None:
        """Go on from the iterate with new scales and no model."""
        self.monitor.restarted = True
        self.rescale()
        self.reset()
        self.monitor.record(self.point, self.fun)
        self.monitor.forget_points()

    def wants_smaller_residual(self) -> bool:
        """Whether to go on past the default test for as long as steps succeed.

        Callers of BFGS, CG and trust-constr count on the absolute residual that SciPy leaves.
        """
        return False

    def requested_test(self) -> Comparison | None:
        """A tolerance that the caller has set and that is met; see `within`."""
        return None

    def dual_residual(self) -> Array | None:
        """The Lagrangian's gradient, with the bounds' multipliers; None without derivatives."""
        return None

    def relative_violation(self) -> float:
        """The largest violation beyond rounding, relative to its row's scale."""
        return 0.0

    def multipliers(self) -> Array | None:
        """The v of the Lagrangian f + v'c, with 0 for inactive rows; None without constraints."""
        return None

    def active_bounds(self) -> Mask | None:
        """The variables that a bound, or a kink of the nonsmooth term, keeps where they are."""
        return None

    def optimality(self) -> float:
        """The max norm of `dual_residual`, or a measure like it."""
        residual = self.dual_residual()
        return math.nan if residual is None else max_norm(residual)

    def value_at(self, point: Point) -> float:
        """What a move from the iterate must lower: the objective, or the Lagrangian."""
        v = self.multipliers()
        return point.f if v is None else point.f + dot(v, point.c - self.point.c)

    def noise(self) -> float:
        """The error of the objective here, including what the rounding of x causes."""
        point, residual = self.point, self.dual_residual()
        noise = self.problem.precision.noise(point.f)
        if residual is None:
            return noise
        slopes = residual if self.multipliers() is None else point.g
        return noise + EPS * dot(abs(slopes), abs(point.x))

    def gradient_noise(self) -> float:
        """What the error of f does to forward differences, over the scale of x."""
        ratio = self.problem.forward_error(self.point.x)
        return self.noise() / ratio if ratio else 0.0

    def hidden_by_differences(self) -> float | None:
        """The decrease that the error of forward differences could hide, if the model can tell."""
        return None

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        """What goes with a model's step. A method with other means of knowing overrides this."""
        x, problem, residual = self.point.x, self.problem, self.dual_residual()
        x_scale, relative_step = problem.scales.x_scale(x), problem.scales.relative_step(x, step)
        exact = not stalled and problem.objective.differences is None
        # With exact slopes even an exact model meets the whole test, for one cheap step more.
        complete = self.exact_model and not exact
        # A step within that of the differences would teach the model nothing.
        forward = problem.forward_error(x)
        trusted = stalled or complete or relative_step < forward
        held = 0.0 if self.multipliers() is None else max_norm(self.point.g * x_scale)
        if residual is None:
            return Estimate(relative_step, None, self.noise(), trusted, held=held)
        # Exact slopes lead on where values can no longer tell points apart, until a step fails.
        # So do differences that have been lengthened to suit the noise.
        noise = 0.0 if exact or (not stalled and problem.precision.is_noisy()) else self.noise()
        slope = None if complete else max_norm(residual * x_scale)
        if slope and not (self.monitor.moves or self.inherits()) and forward:
            # At a level start a probe has measured the curvature, and the slope may be its bias.
            biased = relative_step < _BIASED * forward and is_level(self.fun, slope)
            slope = None if biased else slope
        elif stalled and abs(self.fun) <= _ULPS * EPS * dot(abs(residual), abs(x)):
            slope = None  # it would take f to zero within the rounding of x
        sharp = exact and problem.scales.resolves(x, step)
        return Estimate(relative_step, slope, noise, trusted, sharp, held)

    def measures(self, predicted: float, step: Array, stalled: bool = False) -> Measures:
        """The measures at the iterate, for a model's step and the decrease that it predicts."""
        relative_step, slope, noise, trusted, sharp, held, least = self.estimate(step, stalled)
        f, scales = self.fun, self.problem.scales
        if self.inherits() and self.monitor.moves:
            # An inherited curvature may be too high by any factor, and with it the scale of f.
            rise = LOOSE**2 * scales.f_range + TINY
            relative_step = max(relative_step, math.sqrt(abs(predicted) / rise))
        f_scale = max(scales.f_scale(f, predicted, relative_step, held), least)
        if f_scale > _VANISHED * abs(f) and held < f_scale and not sharp:
            slope = None
        last, violation = 0.0 if trusted else self.monitor.last_decrease, self.relative_violation()
        return Measures(predicted, last, slope or 0.0, violation, f_scale, noise)

    def idle_change(self) -> float:
        """A change of f over many iterations that does not count as progress."""
        f, scales = self.fun, self.problem.scales
        noise = self.noise()
        if not (self.by_default and self.options.safeguards):
            return noise
        # An f that is lost in the rounding of its own fall has to shrink at a fair rate.
        vanished = min(_FAIR_RATE * abs(f), EPS * scales.f_range)
        return noise + self.options.rtol * scales.f_scale(f) + vanished

    def refuting(self, f_scale: float) -> float:
        """A decrease so large that a point which leaves it is refuted."""
        return allowed_decrease(_REFUTING * f_scale, 10 * self.noise(), self.options.rtol)

    def negligible(self, measures: Measures) -> float:
        """A decrease that is no reason to go on."""
        return allowed_decrease(measures.f_scale, self.noise(), self.options.rtol)
