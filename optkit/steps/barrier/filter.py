"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, max_norm, norm
from optkit.problem.point import Point
from optkit.steps.barrier.primal_dual import PrimalDual, longest_step
from optkit.steps.barrier.slacks import BarrierProblem, Trial
from optkit.steps.scaling import FAR

MARGIN = 1e-6  # the share of θ, or of the predicted fall of φ, that a step must gain
_SHORTEST = 1e-10  # of a step: where so little of it is no good, restoration takes over
_CORRECTIONS = 4
# The longest step as a multiple of x, and the first such limit for an estimated Hessian.
_LONGEST, _FIRST = 30.0, 0.5


class Filter:
    """Pairs of an infeasibility θ and an objective φ, which a point must beat in one or other."""

    def __init__(self) -> None:
        self.pairs: list[tuple[float, float]] = []

    def accepts(self, theta: float, phi: float) -> bool:
        """Whether no pair is as good in both."""
        return all(theta < old_theta or phi < old_phi for old_theta, old_phi in self.pairs)

    def add(self, theta: float, phi: float) -> None:
        """Add a pair, and drop those that it makes redundant."""
        self.pairs = [pair for pair in self.pairs if pair[0] < theta or pair[1] < phi]
        self.pairs.append((theta, phi))


class Found(NamedTuple):
    """An accepted point, and the step and length that led to it."""

    point: Point
    trial: Trial
    step: PrimalDual
    length: float


class FilterSearch:
    """Looks along steps for a point that lowers the infeasibility θ or the barrier function φ.

    Attributes
    ----------
    max_step : float
        The longest step, as a multiple of x, if steps are `limited`.
    was_cut : bool
        Whether that shortened the last step.
    """

    def __init__(self, nlp: BarrierProblem, theta: float, estimated: bool, limited: bool) -> None:
        self.max_step = _FIRST if estimated else _LONGEST
        self.limited, self.was_cut = limited, False
        self.nlp = nlp
        self.filter = Filter()
        self.small_theta, self.largest_theta = max(theta, 1.0) / FAR, max(theta, 1.0) * FAR
        self.mu = self.noise = 0.0

    def begin(self, point: Point, here: Trial, state: PrimalDual, mu: float) -> None:
        """Take the iterate to search from. A new μ empties the filter."""
        if mu != self.mu:
            self.filter = Filter()
        self.point, self.here, self.state, self.mu = point, here, state, mu
        self.phi = self.merit(point, here)
        self.noise = 5 * self.nlp.problem.precision.noise(point.f) + 10 * EPS * abs(self.phi)
        self.fraction = self.nlp.fraction(mu)

    def merit(self, point: Point, trial: Trial) -> float:
        """φ."""
        return point.f + self.mu * self.nlp.barrier(trial.gap)

    def slope(self, step: PrimalDual) -> float:
        """The derivative of φ along a step."""
        of_f = dot(self.point.g, step.w[: self.nlp.n])
        return of_f + self.mu * self.nlp.barrier_slope(self.state.gap, step.gap)

    def along(
        self, step: PrimalDual, solve: Callable[[Array], PrimalDual], radius: float
    ) -> Found | None:
        """Backtrack along a step; `solve` gives the step for another constraint residual."""
        slope, theta = self.slope(step), self.here.theta
        dx, magnitudes = step.w[: self.nlp.n], self.nlp.problem.scales.magnitudes(self.point.x)
        relative_step = max_norm(dx / (magnitudes + self.nlp.x_scale)) or 1.0
        length = longest_step(self.state.gap, step.gap, self.fraction)
        self.was_cut = self.limited and length * relative_step > self.max_step
        length = self.max_step / relative_step if self.was_cut else length
        length = first = min(length, radius / (norm(dx) or 1.0))
        shortest = _SHORTEST / max(relative_step, 1.0)
        for _ in range(60):
            trial = self.nlp.trial(self.state, step, length)
            # Cut short enough, any step would pass within the noise, however wrong it was.
            point, rise = self._try(trial, length, slope, self.noise * (length > first / 100))
            if point is not None:
                if self.was_cut and length == first:
                    self.max_step = min(2 * self.max_step, _LONGEST)
                return Found(point, trial, step, length)
            if length == first and theta <= trial.theta < math.inf and self._curved(trial):
                found = self._correct(trial, length, slope, solve)
                if found is not None:
                    return found
            length *= _shrink(length * slope, rise)
            if length < shortest or (trial.x == self.point.x).all():
                break
        return None

    def _curved(self, trial: Trial) -> bool:
        return trial.theta > 0 and not self.nlp.problem.constraints.all_linear

    def _correct(
        self, trial: Trial, first: float, slope: float, solve: Callable[[Array], PrimalDual]
    ) -> Found | None:
        """Turn a rejected step back toward the constraints."""
        residual, length = self.here.residual, first
        for _ in range(_CORRECTIONS):
            residual, theta = length * residual + trial.residual, trial.theta
            step = solve(residual)
            length = longest_step(self.state.gap, step.gap, self.fraction)
            trial = self.nlp.trial(self.state, step, length)
            if not trial.theta < 0.99 * theta:
                break
            point, _ = self._try(trial, first, slope, self.noise)
            if point is not None:
                return Found(point, trial, step, length)
        return None

    def _try(
        self, trial: Trial, length: float, slope: float, noise: float
    ) -> tuple[Point | None, float]:
        """The point if it is acceptable when φ may be off by `noise`, and the change in φ."""
        theta, f_scale = self.here.theta, self.nlp.f_scale
        if trial.theta > self.largest_theta:
            return None, math.inf
        point = self.nlp.problem.at(trial.x)
        phi = self.merit(point, trial)
        rise = phi - self.phi
        if not math.isfinite(phi):
            return None, math.inf
        # The switching condition, length·(-slope)^2.3 > θ^1.1, in a form that cannot overflow.
        for_phi = -slope / f_scale * length ** (1 / 2.3) > theta ** (1.1 / 2.3)
        lowers_phi = for_phi and rise <= MARGIN * length * slope + noise
        pair = (1 - MARGIN) * theta, self.phi - MARGIN * theta * f_scale
        if for_phi and theta <= self.small_theta:
            good = lowers_phi
        else:
            good = trial.theta < pair[0] or phi <= pair[1] + noise
        if not (good and self.filter.accepts(trial.theta, phi - self.noise)):
            return None, rise
        if not point.has_derivatives():
            return None, math.inf
        if not lowers_phi:
            self.filter.add(*pair)
        return point, rise


def _shrink(predicted: float, rise: float) -> float:
    """The factor for a rejected length, from the parabola through what φ did."""
    if rise == math.inf:
        return 0.25
    if not predicted < 0 < rise:
        return 0.5
    return max(predicted / (2 * (predicted - rise)), 0.1)
