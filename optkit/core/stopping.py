"""The default test of convergence, which does not depend on the units of f or of x."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.point import Point

XTOL = 1e-6  # a step this small beside x is the end
FTOL = 1e-11  # and so is a decrease this small beside f


class Finding(Enum):
    """What a model's step says of the point."""

    FAR = 0
    UNSURE = 1  # the model is content, but nothing shows that it can be believed
    NEAR = 2


class Outlook(NamedTuple):
    """What the local model says is left to do at a point.

    Attributes
    ----------
    predicted_decrease : float
        The decrease that the model's step would bring.
    reach : float
        The largest entry of that step, relative to its variable.
    scaled_gradient : float
        The most that f changes, to first order, when one variable changes by its own size.
    """

    predicted_decrease: float
    reach: float
    scaled_gradient: float

    def __str__(self) -> str:
        return (
            f"The model promises a decrease of {self.predicted_decrease:.2g} more, from a step of"
            f" {self.reach:.2g} relative to x; the thresholds are {FTOL:g} of f and {XTOL:g} of x."
        )


class Gauge:
    """Judges a model's step against x, f, and how far f has come.

    Multiplying f scales every quantity here alike. Adding a constant to f could make anything
    look small beside it, so f counts for no more than the decrease that the run has made, or
    than the model's rise over the length of x if the run began near the end.
    """

    def __init__(self, start: Point) -> None:
        self.f0 = start.f
        self.x0 = start.x
        self._milestones: list[tuple[float, float]] = []

    def sizes(self, x: Array) -> Array:
        """The lengths that steps are compared with: |x|, with a floor for entries that vanish."""
        start = np.abs(self.x0)
        floor = np.where(start > 0, start, max(max_norm(x), max_norm(start)) or 1.0)
        floor *= 1e-2
        return np.maximum(np.abs(x), floor, out=floor)

    def outlook(self, x: Array, g: Array, step: Array) -> Outlook:
        """Measure a step that minimises a quadratic model with the gradient g."""
        sizes = self.sizes(x)
        return Outlook(abs(dot(g, step)) / 2, max_norm(step / sizes), max_norm(g * sizes))

    def level(self, f: float, outlook: Outlook | None = None) -> float:
        """The size of f that is to be believed."""
        rise = (
            outlook.predicted_decrease / outlook.reach / outlook.reach
            if outlook and outlook.reach
            else 0.0
        )
        return min(abs(f), max(self.f0 - f, rise))

    def rests_on_small_x(self, point: Point, g: Array, outlook: Outlook) -> bool:
        """Whether the slope is slight only because x is, which a start near zero may explain."""
        slope = max_norm(g)
        return slope > 1e3 * outlook.scaled_gradient and slope > XTOL * max(
            abs(point.f), self.f0 - point.f
        )

    def suspects_noise(self, point: Point) -> bool:
        """Whether differences may have found a sharp dip in the noise, or a flat tread of it."""
        differences = point.problem.objective.differences
        if differences is None or differences.curvatures is None:
            return False
        rise = max_norm(differences.curvatures * point.x * point.x)
        return rise > 1e7 * abs(self.f0 - point.f) or not max_norm(point.g)

    def note(self, point: Point) -> None:
        """Keep f at the point if x has doubled; for `ran_off`, every few iterations is enough."""
        size = max_norm(point.x)
        if not self._milestones or size > 2 * self._milestones[-1][0]:
            self._milestones.append((size, point.f))

    def ran_off(self, point: Point) -> bool:
        """Whether x is far out, and the last three quarters of the way hardly lowered f."""
        if not self._milestones:
            return False
        size, slight = max_norm(point.x), 1e-2 * self.level(point.f)
        return size > 1e3 * max(max_norm(self.x0), 1.0) and any(
            4 * then < size and f - point.f < slight for then, f in self._milestones
        )

    def judge(self, f: float, outlook: Outlook, strictness: float = 1.0) -> Finding:
        """Whether the point is a minimum; a `strictness` below 1 tightens the tolerances."""
        predicted_decrease, reach, scaled_gradient = outlook
        if scaled_gradient == 0:
            return Finding.NEAR
        drop, level = self.f0 - f, self.level(f, outlook)
        xtol, ftol = XTOL * strictness, FTOL * strictness**2
        slight = predicted_decrease <= 10 * ftol * max(abs(f), drop)
        if predicted_decrease >= 0.02 * abs(f) and predicted_decrease:
            # f is heading for zero, and the model accounts for what is left of it. If the minimum
            # is singular, x creeps on long after f has nothing left to give.
            reach *= max(abs(f) / predicted_decrease, 1.0)
            creeping = predicted_decrease <= 1e-5 * ftol * drop and reach <= 30 * xtol
            spent = predicted_decrease <= 1e-11 * ftol * drop and reach <= 1e4 * xtol
            return Finding.NEAR if (slight and reach <= xtol) or creeping or spent else Finding.FAR
        flat = predicted_decrease <= ftol * level and (
            reach <= 100 * xtol or scaled_gradient <= xtol * level
        )
        # A step that f can still resolve is worth taking while the slope is not small.
        steep = (
            scaled_gradient > XTOL / 8 * max(abs(f), 1e-3 * drop)
            and predicted_decrease > EPS * abs(f) / 100
        )
        if steep or not ((slight and reach <= xtol) or flat):
            return Finding.FAR
        # A model that has not explored some direction sees nothing to gain there.
        return Finding.NEAR if scaled_gradient <= 1e-4 * level else Finding.UNSURE


def constrained_level(f: float, span: float, scaled_gradient: float) -> float:
    """The size of f that is to be believed under constraints, where f may be 0 on a steep slope.

    `span` is how much f has been seen to vary. A large constant in f does not count, and neither
    does a slope that only a huge x makes large.
    """
    return max(min(abs(f), span), min(0.1 * scaled_gradient, 1e3 * max(abs(f), span)))
