"""Local methods of one variable that look for a zero of the derivative."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.solvers.scalar.values import BracketOptions, LocalScalarSolver
from optkit.steps.line_search.brackets import Bracket
from optkit.steps.line_search.searches import cubic_minimiser


class Tangent(NamedTuple):
    """x with f and f' there."""

    x: float
    f: float
    slope: float


class SlopeSolver(LocalScalarSolver):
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

    class Options(BracketOptions):  # type: ignore[override]
        pass

    @abstractmethod
    def guess(self) -> float:
        """Where the method expects the minimum, or NaN."""

    def first_point(self) -> Point:
        self.problem.refine_differences()  # the bias of forward ones would move the zero
        first = point = super().first_point()
        # The start is often 0 by default, where f or its slope may well be infinite.
        bracket = self.options.bracket or []
        places = iter([] if len(bracket) == 3 else bracket[1:] + self.places_to_try())
        while not (math.isfinite(point.f) and math.isfinite(point.g.item())):
            if (x := next(places, None)) is None:
                return first
            point = self.problem.at(np.array((x,)))
        return point

    def start(self) -> None:
        super().start()
        self.done = self._contradicted = self._noise_measured = False
        self._begin_with(self.enclose_minimum())

    def _begin_with(self, bracket: Bracket) -> None:
        self._section, self.anchor = bracket, self.point
        self.best = self.latest = self.previous = best = _tangent(self.point)
        if math.isnan(best.slope):
            raise SolverStopped("nonfinite", f"The derivative is NaN at x = {best.x:.6g}.")
        self.end = best.x if best.slope == 0 else bracket.high if best.slope < 0 else bracket.low
        self._end_rises = False
        self._last = self._before_last = 2 * (bracket.high - bracket.low)

    def step(self) -> None:
        best, tol = self.best, self.tolerance(self.best.x)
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
        best, point = self.best, self.visit(x)
        new = _tangent(point) if point.f < math.inf else Tangent(x, math.inf, math.nan)
        if math.isfinite(new.slope):
            self.previous, self.latest = self.latest, new
        rises = new.slope * (x - best.x) >= 0
        # Where rounding hides which of two points round the zero is lower, the slopes decide.
        margin = (-4 if rises and abs(new.slope) > abs(best.slope) else 4) * self.noise()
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
            self._begin_with(self._section)
            return
        best, noise = self.best, self.noise()
        if not self._end_rises and not (report := check_point(self.anchor)).ok:
            raise SolverStopped("bad-derivative", str(report))
        reach = max(1e-4 * self.width, 4 * tol)
        while True:
            sides = (min(max(best.x + step, self.low), self.high) for step in (-reach, reach))
            value, x = min(((self.value(x), x) for x in sides if x != best.x), default=(best.f, 0))
            if value < best.f - 4 * noise:
                self._begin_with(self.walk((best.x, best.f), (x, value)))
                return
            reach /= 100  # the first interval may have been far wider than the valley
            if reach < 1e3 * tol or value <= best.f + 1e4 * noise:
                break
        self.point = self.anchor
        if value == math.inf:
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        # A pole is the one place where the values a short way off are nothing like f.
        plunged = best.f < -1e4 * self.size_of_f
        near = self.value(min(best.x + 10 * tol, self.high)) if plunged else best.f
        self.point = self.anchor
        self.accept(abs(self.end - best.x), near if near < math.inf else best.f)
        self.done = True

    def _finds_noise(self) -> bool:
        """Whether values have contradicted differenced slopes because f is noisy. Asked once."""
        if self._noise_measured or not (self._contradicted and self.problem.objective.differences):
            return False
        self._noise_measured = True
        return self.problem.measure_noise(self.anchor)

    def converged(self) -> bool:
        return self.done


def _tangent(point: Point) -> Tangent:
    return Tangent(point.x.item(), point.f, point.g.item())


@register("dichotomic")
class Dichotomic(SlopeSolver):
    """Bisection on the sign of the derivative: each iteration halves the interval."""

    def guess(self) -> float:
        return math.nan


@register("secant")
class Secant(SlopeSolver):
    """The parabola through the last two slopes, guarded by bisection; of order 1.6."""

    def guess(self) -> float:
        a, b = self.previous, self.latest
        if a.slope == b.slope:
            return math.nan
        return b.x - b.slope / (b.slope - a.slope) * (b.x - a.x)


@register("cubic")
class Cubic(Secant):
    """The cubic through the last two values and slopes, guarded by bisection; of order 2."""

    def guess(self) -> float:
        a, b = self.previous, self.latest
        if abs(a.f - b.f) <= 1e4 * self.noise():  # the values have nothing to add to the slopes
            return super().guess()
        return cubic_minimiser(*a, *b) if a.x != b.x else math.nan


@register("newton")
class Newton(SlopeSolver):
    """Newton's method on the derivative, guarded by bisection; of order 2."""

    supports = frozenset({"jac", "hess", "bounds"})

    def guess(self) -> float:
        curvature = self.problem.hessian.dense(self.anchor).item()
        return self.best.x - self.best.slope / curvature if 0 < curvature < math.inf else math.nan
