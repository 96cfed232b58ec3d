"""The default test of convergence, which does not depend on the units of f or of x."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from optkit.arrays import Array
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
    promise : float
        The decrease that the model's step would bring.
    reach : float
        The largest entry of that step, relative to its variable.
    swing : float
        The most that f changes, to first order, when one variable changes by its own size.
    """

    promise: float
    reach: float
    swing: float

    def __str__(self) -> str:
        return (
            f"The model promises a decrease of {self.promise:.2g} more, from a step of"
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
        rise = outlook.promise / outlook.reach / outlook.reach if outlook and outlook.reach else 0.0
        return min(abs(f), max(self.f0 - f, rise))

    def ran_off(self, point: Point, outlook: Outlook) -> bool:
        """Whether x is so far out that f, though far from flat, has lost the digits to go on."""
        far = max_norm(point.x) > 1e3 * max(max_norm(self.x0), 1.0)
        return far and outlook.swing > 1e-2 * abs(point.f) > 1e-10 * (self.f0 - point.f)

    def judge(self, f: float, outlook: Outlook, strictness: float = 1.0) -> Finding:
        """Whether the point is a minimum; a `strictness` below 1 tightens the tolerances."""
        promise, reach, swing = outlook
        if swing == 0:
            return Finding.NEAR
        drop, level = self.f0 - f, self.level(f, outlook)
        xtol, ftol = XTOL * strictness, FTOL * strictness**2
        settled = (
            (reach <= xtol and promise <= 10 * ftol * max(abs(f), drop))
            or (promise <= ftol * level and (reach <= 100 * xtol or swing <= xtol * level))
            # At a singular minimum x creeps on long after f has nothing left to give.
            or (promise <= 1e-4 * ftol * drop and reach <= 1000 * xtol)
        )
        if not settled:
            return Finding.FAR
        # A model that has not explored some direction sees nothing to gain there. It is believed
        # if the gradient is small as well, or if it accounts for all that is left of f.
        believable = swing <= 1e-4 * level or promise >= 0.02 * abs(f)
        return Finding.NEAR if believable else Finding.UNSURE
