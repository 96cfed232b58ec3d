"""Evaluating f for a method that only compares values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import largest, max_norm, smallest
from optkit.problem.point import Point
from optkit.steps.line_search.brackets import GOLDEN, between, enclose, narrow


class Incumbent:
    """Visits points inside the bounds, and keeps the best.

    Parameters
    ----------
    farthest : float
        The longest move of a line search.
    judge : callable
        Is given a point at which f is -inf, and ends the run.

    Attributes
    ----------
    best : Point
        A point replaces it only if it is lower by more than the noise, so that x does not drift
        along directions in which f is flat.
    lowest : float
        f at `best`, with +inf for NaN.
    first : float
        The first finite value.
    noise : float
        The error of f at `best`.
    negligible : float
        A decrease that no line search need spend an evaluation on.
    curvature : float
        The second derivative of f along the direction of the last search, or NaN.
    """

    def __init__(self, start: Point, farthest: float, judge: Callable[[Point], None]) -> None:
        self.problem = start.problem
        self.box = start.problem.box
        self.first, self.curvature, self.negligible = math.inf, math.nan, 0.0
        self.farthest, self._judge = farthest, judge
        if self.box is not None:
            self._limits = np.array((self.box.lower, self.box.upper))
        self.set_best(start)

    def set_best(self, point: Point) -> None:
        """Make a point the best one."""
        if point.f == -math.inf:
            self._judge(point)
        finite = point.f < math.inf
        self.best = point
        self.lowest = point.f if finite else math.inf
        self.noise = self.problem.precision.noise(point.f) if finite else 0.0
        if self.first == math.inf:
            self.first = self.lowest

    def visit(self, x: Array) -> Point:
        """Evaluate the point of the box that is nearest to x."""
        point = self.problem.at(x if self.box is None else self.box.project(x))
        if point.f < self.lowest - self.noise:
            self.set_best(point)
        return point

    def value(self, x: Array) -> float:
        """f at the point of the box that is nearest to x, with +inf for NaN."""
        f = self.visit(x).f
        return f if f < math.inf else math.inf

    def allows(self, x: Array) -> bool:
        """Whether x is within the bounds."""
        return self.box is None or self.box.contains(x)

    def held(self) -> list[int]:
        """The indices of the variables that sit on a bound."""
        x, box = self.best.x, self.box
        return [] if box is None else ((x == box.lower) | (x == box.upper)).nonzero()[0].tolist()

    def values(self, points: Array) -> list[float]:
        """f at the rows, evaluated in one batch; +inf for NaN, and outside the bounds."""
        box, budget = self.box, self.problem.budget
        if box is not None and not box.contains(points):
            inside = ((box.lower <= points) & (points <= box.upper)).all(axis=1)
            every = np.full(len(points), math.inf)
            every[inside] = self.values(points[inside])
            return every.tolist()
        if not len(points):
            return []
        if len(points) > (left := budget.maxfev - budget.nfev):  # as in SciPy, it is used up
            self.values(points[: max(int(left), 0)])
            budget.check(1)
        found = self.problem.objective.values(points.copy(), len(points)).tolist()
        values = [f if f < math.inf else math.inf for f in found]
        if (least := min(values)) < self.lowest - self.noise:
            self.set_best(Point(self.problem, points[values.index(least)].copy(), least))
        return values

    def span(self, direction: Array) -> tuple[float, float]:
        """The multiples of a direction beyond which x moves no more, or has left for infinity."""
        far = self.farthest / (max_norm(direction) + TINY)
        if self.box is None:
            return -far, far
        moving = direction.nonzero()[0]
        multiples = ((self._limits - self.best.x) / direction).take(moving, 1).ravel()
        # A little too far, so that rounding cannot leave x just short of a bound.
        back, ahead = (1 + 4 * EPS) * smallest(multiples), (1 + 4 * EPS) * largest(multiples)
        return max(back, -far), min(ahead, far)

    def search(
        self,
        direction: Array,
        step: float,
        rtol: float,
        far: float = math.inf,
        most: float = math.inf,
    ) -> float:
        """Minimise along a direction projected onto the bounds, and return the multiple taken.

        That is never above `most`, and above `far` only while f does not level out.
        """
        origin, start, self.curvature = self.best.x, (0.0, self.lowest), math.nan
        if not (length := max_norm(direction)) > 0:
            return 0.0
        low, high = self.span(direction)
        high = min(high, most)
        if (high if step > 0 else low) == 0:
            step = -step
        step = min(max(step, low), high)
        if step == 0:
            return 0.0

        def phi(t: float) -> float:
            return self.value(origin + t * direction)

        far = max(far, 2 * abs(step))  # a first step that overshoots shows no asymptote
        first = second = step, phi(step)
        rise, back = start[1] + self.noise, -GOLDEN * step
        if first[1] > rise and low < back < high:  # a longer step back might cross a ridge
            second = back, phi(back)
        if second is not first and second[1] > rise:
            bracket = between(second, start, first)
        else:
            bracket = enclose(phi, start, second, low, high, self.noise + TINY, far)
        rounding = EPS * abs(origin.item(np.abs(direction).argmax())) / length
        atol = max(rtol * rtol * abs(step), rounding, TINY)
        narrow(phi, bracket, max(rtol, 4 * EPS), atol, max(self.noise, self.negligible))
        self.curvature = 2 * bracket.curvature
        return bracket.best[0] if self.best.x is not origin else 0.0
