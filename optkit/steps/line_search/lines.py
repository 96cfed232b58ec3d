"""The objective along a direction, straight or bent by bounds, for the line searches."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.bounds import Box
from optkit.problem.point import Point

# Times the noise of f: a gain that not even the slopes can show, and one so plain that its step
# must have moved x.
LOST_GAIN, PLAIN_GAIN = 1e-8, 1e6
_OF_DIFFERENCE = 30.0  # times a difference step: over less, its bias is some percent of the slope


class Ray:
    """phi(t) = f(x + t·d) - f(x).

    Attributes
    ----------
    kept : Point
        Where the search ended, at the step `length`.
    uphill : float
        The shortest trial at which f was higher than at the origin.
    negligible : float
        A gain that is not worth shortening the step for.
    spent : bool
        Whether the step was shortened until it could no longer change anything.
    """

    length = longest = negligible = _t = 0.0
    limit = uphill = math.inf
    spent = False

    def __init__(self, origin: Point, direction: Array, slope: float) -> None:
        self.origin = self.kept = self._trial = origin
        self.direction = direction
        self.slope0 = slope
        self.noise = origin.problem.precision.noise(origin.f)

    @property
    def bent(self) -> bool:
        return False

    def value(self, t: float) -> float:
        if not t < math.inf:  # an overflow in the search must not reach f
            return math.inf
        origin = self.origin
        self._trial = origin  # let the last trial's arrays go before making new ones
        self._trial = trial = origin.problem.at(self._place(t))
        self._t = t
        change = trial.f - origin.f
        if not change <= self.noise:
            self.uphill = min(self.uphill, t)
        return change if math.isfinite(change) else math.inf

    def _place(self, t: float) -> Array:
        return self.origin.x + (self.direction if t == 1 else t * self.direction)

    def linear(self) -> float:
        return self._t * self.slope0

    def slope(self) -> float:
        return dot(self._trial.g, self.direction)

    def keep(self) -> None:
        self.kept, self.length = self._trial, self._t

    def shorten(self, t: float, failed: float) -> float:
        problem, x = self.origin.problem, self.origin.x
        if -t * self.slope0 < self.negligible:
            self.spent = True
            return 0.0
        if (error := problem.forward_error(x)) and problem.objective.differences is not None:
            # Forward differences cannot speak for a step that is hardly longer than their own.
            length = t * max_norm(self.direction / problem.scales.x_scale(x))
            self.spent = length < _OF_DIFFERENCE * error
            if self.spent:
                return 0.0
        if -t * self.slope0 > PLAIN_GAIN * self.noise > 0:
            return t
        # Give up once no slope could show a gain either, or x no longer changes.
        relative_step = t * max_norm(self.direction / (np.abs(self.origin.x) + 1e-200))
        self.spent = not (-t * self.slope0 > LOST_GAIN * self.noise and relative_step > EPS)
        return 0.0 if self.spent else t


class ProjectedRay(Ray):
    """phi(t) = f(P(x + t·d)) - f(x), for the projection P onto a box."""

    def __init__(self, origin: Point, direction: Array, slope: float, box: Box) -> None:
        Ray.__init__(self, origin, direction, slope)
        self.box = box

    @property
    def bent(self) -> bool:
        return bool(np.count_nonzero(self._stopped))

    def _place(self, t: float) -> Array:
        straight = self.origin.x + (self.direction if t == 1 else t * self.direction)
        x = self.box.project(straight)
        self._stopped = x != straight
        return x

    def linear(self) -> float:
        return dot(self.origin.g, self._trial.x - self.origin.x)

    def slope(self) -> float:
        moving = self.direction.copy()
        moving[self._stopped] = 0.0
        return dot(self._trial.g, moving)

    def shorten(self, t: float, failed: float) -> float:
        if self.bent:
            # Past a bound the path may climb at once. Stopping short of that bound would meet
            # the same trouble at the next iteration, so the first kink is tried before.
            room = self.box.room(self.origin.x, self.direction)
            kink = float(room.min(initial=math.inf, where=room > 0)) * (1 + 1e-12)
            if t < kink < 0.99 * failed:
                return kink
        return Ray.shorten(self, t, failed)


def line_through(origin: Point, direction: Array, slope: float) -> Ray:
    """The line that suits the point's problem."""
    box = origin.problem.box
    if box is None:
        return Ray(origin, direction, slope)
    return ProjectedRay(origin, direction, slope, box)
