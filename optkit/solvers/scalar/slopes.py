"""Local methods of one variable that look for a zero of the derivative."""

from __future__ import annotations

import math
from abc import abstractmethod
from itertools import chain
from operator import itemgetter
from typing import ClassVar, NamedTuple

import numpy as np

from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.solvers.scalar.search import PLATEAU, Search
from optkit.solvers.scalar.values import ScalarSolver
from optkit.steps.line_search.brackets import Bracket, Sample
from optkit.steps.line_search.searches import cubic_minimiser

_MARGIN = 4.0  # times the noise: the least difference of two values that says which is lower
_EXACT = 1e4  # times the noise: a difference that is exact enough to fit a curve to


class Tangent(NamedTuple):
    """x with f and f' there."""

    x: float
    f: float
    slope: float


class SlopeSolver(ScalarSolver):
    """A method that keeps a minimum between its best point and another one.

    f falls from the best point toward the other end, where it is higher or rising. So what the
    interval closes on is a minimum and never a maximum. A subclass writes `guess`, which is used
    while it lies inside and the steps halve at least every other time; otherwise the step bisects.

    Attributes
    ----------
    best : Tangent
        The best point, which is also kept whole as `anchor`.
    end : float
        The other end of the interval.
    latest, previous : Tangent
        The last two points at which f and f' were finite.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds"})
    _contradicted = _noise_measured = False

    @abstractmethod
    def guess(self) -> float:
        """Where the method expects the minimum, or NaN."""

    def first_point(self) -> Point:
        self.search = Search(self._value, self.problem.precision, *self.interval(), self.options)
        self.problem.sharpen()  # the bias of forward ones would move the zero
        first = point = super().first_point()
        # The start is often 0 by default, where f or its slope may well be infinite.
        bracket = self.options.bracket or []
        others = chain(bracket[1:], self.search.places_to_try(first.x.item()))
        places = iter([]) if len(bracket) == 3 else others
        while not (math.isfinite(point.f) and math.isfinite(point.g.item())):
            if (x := next(places, None)) is None:
                return first
            point = self.problem.at(np.array((x,)))
        return point

    def _value(self, x: float) -> float:
        point = self.problem.at(np.array((x,)))
        if point.f > -math.inf and not point.f >= self.point.f:
            self.point = point
        return point.f

    def start(self) -> None:
        self.begin_with(self.search.first_bracket(self.point.x.item(), self.point.f))

    def begin_with(self, bracket: Bracket) -> None:
        self._bracket, self.anchor = bracket, self.point
        self.best = self.latest = self.previous = best = _tangent(self.point)
        if math.isnan(best.slope):
            raise SolverStopped("nonfinite", f"The derivative is NaN at x = {best.x:.6g}.")
        self.end = best.x if best.slope == 0 else bracket.high if best.slope < 0 else bracket.low
        self._end_rises = False
        self._last = self._before_last = 2 * (bracket.high - bracket.low)

    def step(self) -> None:
        best, tol = self.best, self.search.tolerance(self.best.x)
        span = self.end - best.x
        if abs(span) <= 2 * tol:
            self._confirm(tol)
            return
        step = self.guess() - best.x
        inside = 0 <= step / span < 1 or abs(step) < tol
        if not inside or max(abs(step), tol) > abs(self._before_last) / 2:
            step = span / 2
        # A step of the tolerance crosses a zero that is nearer, and so closes the interval.
        step = math.copysign(min(max(abs(step), tol), abs(span) - tol), span)
        self._take(best.x + step)
        self._before_last, self._last = self._last, step

    def _take(self, x: float) -> None:
        self.search.evaluate(x)
        best, point = self.best, self.problem.at(np.array((x,)))  # which is cached
        new = _tangent(point) if point.f < math.inf else Tangent(x, math.inf, math.nan)
        if math.isfinite(new.slope):
            self.previous, self.latest = self.latest, new
        rises = new.slope * (x - best.x) >= 0
        # Where rounding hides which of two points round the zero is lower, the slopes decide.
        margin = _MARGIN * self.search.noise()
        if rises and abs(new.slope) > abs(best.slope):
            margin = -margin
        if math.isnan(new.slope) or new.f > best.f + margin:
            self.end, self._end_rises = x, rises
            self._contradicted |= not rises and new.f < math.inf
        else:
            if rises:
                self.end, self._end_rises = (best.x if new.slope else x), True
            self.best, self.anchor = new, point
        self.point = self.anchor

    def _confirm(self, tol: float) -> None:
        """Check by values a point that the slopes have closed on: it may be an inflection."""
        if self._finds_noise():
            self.point = self.anchor.redone()
            self.begin_with(self._bracket)
            return
        if not self._end_rises and not (report := check_point(self.anchor)).ok:
            raise SolverStopped("bad-derivative", str(report))
        best, noise = self.best[:2], self.search.noise()
        # Far enough for f to fall beyond an inflection.
        distance = max(PLATEAU**2 * self.search.width, 4 * tol)
        while True:
            sides = self._either_side(distance)
            if (lower := min(sides, key=itemgetter(1)))[1] < best[1] - _MARGIN * noise:
                self.begin_with(self.search.walk(best, lower))
                return
            distance /= 100  # the first bracket may have been far wider than the valley
            if distance < 10 * tol or lower[1] <= best[1] + _EXACT * noise:
                break
        self.point = self.anchor
        if lower[1] == math.inf:
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        if lower[1] <= best[1] + noise:
            wide = min(f for _, f in self._either_side(PLATEAU * self.search.width))
            if wide <= best[1] + noise and self._leaves_plateau(best):
                return
            self.point = self.anchor
        if self.search.tightens(best, lower[1]):
            self._noise_measured = True  # so sharp a peak would pass for noise
        else:
            self.accept(abs(self.end - best[0]), 2 * tol)

    def _leaves_plateau(self, best: Sample) -> bool:
        try:
            dip = self.search.leave_plateau(best)
        finally:
            if self.search.best is best:
                self.point = self.anchor
        if dip is not None:
            self.interventions["saddle escape"] += 1
            self.begin_with(dip)
        return dip is not None

    def _either_side(self, distance: float) -> list[Sample]:
        x = self.best.x
        sides = max(x - distance, self.search.low), min(x + distance, self.search.high)
        return [self.search.sample(side) for side in sides if side != x] or [self.best[:2]]

    def _finds_noise(self) -> bool:
        """Whether values have contradicted differenced slopes because f is noisy. Asked once."""
        if self._noise_measured or not (self._contradicted and self.problem.objective.differences):
            return False
        self._noise_measured = True
        return self.problem.measure_noise(self.anchor)


def _tangent(point: Point) -> Tangent:
    return Tangent(point.x.item(), point.f, point.g.item())


def _secant(a: Tangent, b: Tangent) -> float:
    return b.x - b.slope / (b.slope - a.slope) * (b.x - a.x) if a.slope != b.slope else math.nan


@register("dichotomic")
class Dichotomic(SlopeSolver):
    """Bisection on the sign of the derivative: each iteration halves the interval."""

    def guess(self) -> float:
        return math.nan


@register("secant")
class Secant(SlopeSolver):
    """The parabola through the last two slopes, guarded by bisection; of order 1.6."""

    def guess(self) -> float:
        return _secant(self.previous, self.latest)


@register("cubic")
class Cubic(SlopeSolver):
    """The cubic through the last two values and slopes, guarded by bisection; of order 2."""

    def guess(self) -> float:
        a, b = self.previous, self.latest
        if abs(a.f - b.f) <= _EXACT * self.search.noise():  # the values add nothing to the slopes
            return _secant(a, b)
        return cubic_minimiser(*a, *b) if a.x != b.x else math.nan


@register("newton")
class Newton(SlopeSolver):
    """Newton's method on the derivative, guarded by bisection; of order 2."""

    supports = frozenset({"jac", "hess", "bounds"})

    def guess(self) -> float:
        curvature = self.problem.hessian.dense(self.anchor).item()
        return self.best.x - self.best.slope / curvature if 0 < curvature < math.inf else math.nan
