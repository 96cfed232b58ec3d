"""Local methods of one variable that compare values: Brent's and golden section."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import TINY
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.problem.point import Point
from optkit.problem.scalar import ScalarProblem
from optkit.solvers.scalar.base import PLATEAU, XTOL, BracketOptions, ScalarSolver
from optkit.steps.line_search.brackets import Bracket, Sample, search_plateau

_SCIPY_XATOL = 1e-5  # the default accuracy between bounds is never worse than this...
_SHARE_OF_BOUNDS = 1e-7  # ...nor than this share of their distance, whatever the units


@register("brent")
class Brent(ScalarSolver):
    """Brent's method: parabolas through three values, guarded by golden sections."""

    problem: ScalarProblem

    class Options(BracketOptions):  # type: ignore[override]
        pass

    def start(self) -> None:
        self.low, self.high = self.problem.interval
        self._value = self.problem.objective.value
        super().start()

    def evaluate(self, x: float) -> float:
        f = self._value(x)
        if not f < math.inf:
            f = math.inf
        elif not f >= self.point.f:
            if f == -math.inf:
                raise SolverStopped("unbounded", f"f is -inf at x = {x:.6g}.")
            self.point = Point(self.problem, np.array((x,)), f)
        self.seen[x] = f
        return f

    def begin_with(self, bracket: Bracket) -> None:
        # As in Brent's own code, no parabola uses the ends.
        self.bracket = Bracket(bracket.low, bracket.high, bracket.best)
        self.least_step = self.tolerance(bracket.best[0])

    def step(self) -> None:
        bracket = self.bracket
        x = bracket.brent_trial(self.least_step)
        bracket.tell(x, self.evaluate(x))
        # A step that rounding hides in f would say nothing.
        x, f = bracket.best
        resolution = bracket.resolution(self.problem.precision.noise(f) + TINY)
        self.least_step = max(self.tolerance(x), resolution)
        if bracket.radius() <= 2 * self.least_step:
            self.close()

    def close(self) -> None:
        """Accept a bracket that has closed, unless it lies on a plateau or f is steep within it."""
        bracket, seen = self.bracket, self.seen
        best, (x, beside) = bracket.best, bracket.third
        if seen.get(bracket.low) == seen.get(bracket.high) == math.inf:
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        if beside == math.inf:
            beside = bracket.second[1] if bracket.second[1] < math.inf else best[1]
        elif beside - best[1] <= self.noise():
            extent = max(abs(x - best[0]), abs(bracket.second[0] - best[0]))
            if extent > PLATEAU * self.width and self.leaves_plateau(best):
                return
        if bracket.radius() <= 2 * self.tolerance(best[0]) and self.tightens(best, beside):
            self.least_step = self.tolerance(best[0])
        else:  # where rounding hides the change in f, that is the tolerance
            self.accept(bracket.radius(), max(bracket.radius(), 2 * self.tolerance(best[0])))


@register("golden")
class Golden(Brent):
    """Golden section search: each evaluation shrinks the interval by 0.618."""

    def default_maxiter(self) -> float:
        return 5000

    def step(self) -> None:
        bracket = self.bracket
        x = bracket.golden_trial()
        bracket.tell(x, self.evaluate(x))
        best, third = bracket.best, bracket.third
        level = third[1] - best[1] <= self.problem.precision.noise(best[1]) and third is not best
        if level or bracket.radius() <= 2 * self.tolerance(best[0]):
            self.close()


@register("bounded")
class Bounded(Brent):
    """Brent's method between two finite bounds, at which f is never evaluated."""

    supports = needs = frozenset({"bounds"})
    tolerances = ("xatol",)

    class Options(CommonOptions):  # type: ignore[override]
        xatol: float | None = option(None, "Absolute accuracy of x.", nonnegative)

    def enclose_minimum(self, first: Sample) -> Bracket:
        if first[1] == math.inf:
            found = search_plateau(self.evaluate, self.seen, (self.low, self.high), math.inf, 0.0)
            if found is None:
                raise SolverStopped("nonfinite", "f is not finite anywhere that was tried.")
            first = found.best
        self.nit = 1  # as in SciPy, every evaluation is an iteration
        return Bracket(self.low, self.high, first)

    def tolerance_terms(self) -> tuple[float, float, float]:
        xatol, width, looseness = self.options.xatol, self.width, self.looseness()
        if xatol is None:
            xatol = looseness * min(_SCIPY_XATOL, _SHARE_OF_BOUNDS * width)
        return XTOL * looseness, width, xatol / 3 + 1e-30 * width

    def begin_with(self, bracket: Bracket) -> None:
        super().begin_with(bracket)
        if bracket.radius() <= 2 * self.least_step:
            self.accept(bracket.radius(), 2 * self.least_step)
