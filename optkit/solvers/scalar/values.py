"""Local methods of one variable that compare values: Brent's and golden section."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import EPS, TINY
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.registry import register
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.problem.point import Point
from optkit.solvers.scalar.search import MAXITER, PLATEAU, XTOL, Search
from optkit.steps.line_search.brackets import Bracket, Sample, search_plateau
from optkit.termination.criterion import Comparison

_SCIPY_XATOL = 1e-5  # the default accuracy between bounds is never worse than this...
_SHARE_OF_BOUNDS = 1e-7  # ...nor than this share of their distance, whatever the units


class BrentSearch(Search):
    """Brent's method on floats. `closed` says that it has ended with success."""

    maxiter, first_nit, closed = MAXITER, 0, False

    def begin_with(self, bracket: Bracket) -> None:
        """Prepare to narrow a bracket. As in Brent's own code, no parabola uses the ends."""
        self.bracket = Bracket(bracket.low, bracket.high, bracket.best)
        self.least_step = self.tolerance(bracket.best[0])

    def step(self) -> None:
        """Narrow it with one evaluation."""
        bracket = self.bracket
        x = bracket.brent_trial(self.least_step)
        bracket.tell(x, self.evaluate(x))
        bracket.fit()
        x, f = bracket.best
        least, noise = self.tolerance(x), self.precision.noise(f) + TINY
        # A step that rounding hides in f would say nothing.
        if abs(bracket.slope) * least < noise:
            least = max(least, bracket.resolution(noise))
        self.least_step = least
        if abs(bracket.part) <= 2 * least:
            self.close()

    def close(self) -> None:
        """Accept a narrow bracket, unless it lies on a plateau or f is steep within it."""
        bracket, seen = self.bracket, self.seen
        best, (x, beside) = bracket.best, bracket.third
        if seen.get(bracket.low) == seen.get(bracket.high) == math.inf:
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        if beside == math.inf:
            beside = bracket.second[1] if bracket.second[1] < math.inf else best[1]
        elif beside - best[1] <= self.noise():
            extent = max(abs(x - best[0]), abs(bracket.second[0] - best[0]))
            if extent > PLATEAU * self.width and (dip := self.leave_plateau(best)):
                self.begin_with(dip)
                return
        elif self.tightens(best, beside):
            self.least_step = self.tolerance(best[0])
            return
        self.closed = True


class GoldenSearch(BrentSearch):
    """Golden sections alone."""

    maxiter = 10 * MAXITER

    def step(self) -> None:
        bracket = self.bracket
        x = bracket.golden_trial()
        bracket.tell(x, self.evaluate(x))
        (x, f), third = bracket.best, bracket.third
        flat = third[1] - f <= self.precision.noise(f) and third is not bracket.best
        if flat or bracket.high - bracket.low <= 2 * self.tolerance(x):
            self.close()


class BoundedSearch(BrentSearch):
    """Brent's method, with the bounds for its first bracket."""

    first_nit = 1  # as in SciPy, every evaluation is an iteration

    def enclose_minimum(self, first: Sample) -> Bracket:
        if first[1] == math.inf:
            found = search_plateau(self.evaluate, self.seen, (self.low, self.high), math.inf, 0.0)
            if found is None:
                raise SolverStopped("nonfinite", "f is not finite anywhere that was tried.")
            first = found.best
        return Bracket(self.low, self.high, first)

    def set_tolerance(self, looseness: float) -> None:
        xatol, width = self.options.xatol, self.width
        self.by_default = xatol is None
        if xatol is None:
            xatol = looseness * min(_SCIPY_XATOL, _SHARE_OF_BOUNDS * width)
        self.relative, self.x_scale = XTOL * looseness, width
        self.absolute = xatol / 3 + EPS * EPS * width

    def begin_with(self, bracket: Bracket) -> None:
        super().begin_with(bracket)
        self.closed = abs(bracket.part) <= 2 * self.least_step


class ScalarSolver(Solver):
    """A local method of `minimize_scalar`: it encloses a minimum, and narrows the bracket."""

    scalar, movable, least_maxiter = True, False, MAXITER
    supports: ClassVar[frozenset[str]] = frozenset()
    tolerances: ClassVar[tuple[str, ...]] = ("xtol",)

    class Options(CommonOptions):  # type: ignore[override]
        xtol: float | None = option(None, "Accuracy of x, relative to x.", nonnegative)
        bracket: Any = option(None, "Set by the argument of this name.")

    def interval(self) -> tuple[float, float]:
        """The bounds, which may be infinite."""
        box = self.problem.box
        return (-math.inf, math.inf) if box is None else (box.lower.item(), box.upper.item())

    def accept(self, radius: float, limit: float) -> None:
        """End the run with success."""
        self.evidence = Comparison("The distance to a minimum", radius, "the tolerance", limit)

    def converged(self) -> bool:
        return self.evidence is not None


@register("brent")
class Brent(ScalarSolver):
    """Brent's method: parabolas through three values, guarded by golden sections."""

    kind: ClassVar[type[BrentSearch]] = BrentSearch

    def default_maxiter(self) -> float:
        return self.kind.maxiter

    def start(self) -> None:
        self.search = self.kind(self._value, self.problem.precision, *self.interval(), self.options)
        try:
            self.search.begin_with(self.search.first_bracket(self.point.x.item(), self.point.f))
            self.nit = self.kind.first_nit
        finally:
            self._follow_search()

    def step(self) -> None:
        try:
            self.search.step()
        finally:
            self._follow_search()

    def _value(self, x: float) -> float:
        return self.problem.at(np.array((x,))).f

    def _follow_search(self) -> None:
        search = self.search
        self.point = Point(self.problem, np.array(search.best[:1]), search.best[1])
        self.interventions["saddle escape"] = search.plateaus
        if search.closed:  # where rounding hides the change in f, that is the tolerance
            radius = abs(search.bracket.part)
            self.accept(radius, max(radius, 2 * search.tolerance(search.best[0])))


@register("golden")
class Golden(Brent):
    """Golden section search: each evaluation shrinks the interval by 0.618."""

    kind = GoldenSearch


@register("bounded")
class Bounded(Brent):
    """Brent's method between two finite bounds, at which f is never evaluated."""

    kind = BoundedSearch
    supports = needs = frozenset({"bounds"})
    tolerances = ("xatol",)

    class Options(CommonOptions):  # type: ignore[override]
        xatol: float | None = option(None, "Absolute accuracy of x.", nonnegative)
