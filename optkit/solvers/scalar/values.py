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
from optkit.steps.line_search.brackets import GOLDEN, Bracket, Sample, between, enclose

XTOL = 1.48e-8  # the square root of the precision: closer than this, values cannot tell x apart
_SCAN = 20  # samples in search of a place where f is finite or not flat
_NO_BRACKET = "The algorithm terminated without finding a valid bracket."


class ScalarSolver(Solver):
    """A method of `minimize_scalar`. Its problem has one variable, and it works in floats.

    Attributes
    ----------
    low, high : float
        The bounds, or else the limits past which x counts as infinite.
    """

    scalar = True
    supports: ClassVar[frozenset[str]] = frozenset()

    class Options(CommonOptions):  # type: ignore[override]
        pass

    def first_point(self) -> Point:
        box = self.problem.box
        self.low: float = -math.inf if box is None else box.lower.item()
        self.high: float = math.inf if box is None else box.upper.item()
        return super().first_point()

    def start(self) -> None:
        self.first = self.point
        if self.fun == -math.inf:
            raise SolverStopped("unbounded", "f is -inf at the first point.")

    def places_to_try(self) -> list[float]:
        """Where to look for a value that is finite, or differs from the one at the start."""
        x, width = self.problem.x0.item(), self.high - self.low
        if width < math.inf:
            shares = [1 - GOLDEN, *((i + 0.5) / _SCAN for i in range(_SCAN))]
            places = [self.low + share * width for share in shares]
        else:
            size = max(1.0, abs(x))
            places = [x + size * sign * 10.0**power for power in range(_SCAN) for sign in (1, -1)]
        return [place for place in places if self.low < place < self.high and place != x]

    def visit(self, x: float) -> Point:
        """Evaluate f; `point` stays the lowest seen."""
        point = self.problem.at(np.array((x,)))
        if point.f == -math.inf:
            raise SolverStopped("unbounded", f"f is -inf at x = {x:.6g}.")
        if point.f < self.point.f or math.isnan(self.point.f):
            self.point = point
        return point

    def value(self, x: float) -> float:
        """f, with +inf for NaN."""
        f = self.visit(x).f
        return f if f < math.inf else math.inf

    def sample(self, x: float) -> Sample:
        """x with its value."""
        return x, self.value(x)

    def noise(self) -> float:
        """The rounding error of f at `point`."""
        return self.problem.precision.noise(self.point.f) if self.point.f < math.inf else 0.0


class LocalScalarSolver(ScalarSolver):
    """A method that first encloses a minimum, and then narrows the interval."""

    tolerances: ClassVar[tuple[str, ...]] = ("xtol",)

    def default_maxiter(self) -> float:
        return 500

    def enclose_minimum(self) -> Bracket:
        """The caller's bracket of three points, or one found by walking downhill."""
        given, start = self.options.bracket, self.sample(self.point.x.item())
        if given is not None and len(given) == 3:
            bracket = self._checked(self.sample(given[0]), start, self.sample(given[2]))
        elif given is not None and given[1] != start[0]:
            bracket = self.walk(start, self.sample(given[1]))
        else:
            bracket = self.walk(start, self._second_sample(start))
        if bracket.best[1] == math.inf:
            raise SolverStopped("nonfinite", f"{_NO_BRACKET} f is not finite anywhere tried.")
        if bracket.third[1] == bracket.best[1] and bracket.low < bracket.best[0] < bracket.high:
            raise SolverStopped("stalled", f"{_NO_BRACKET} f is flat there; try another bracket.")
        self.take_scale(bracket)
        return bracket

    def take_scale(self, bracket: Bracket) -> None:
        """Note the sizes of x and f in the first section."""
        self.width = bracket.high - bracket.low
        samples = (self.first.f, bracket.second[1], bracket.third[1])
        self.size_of_f = max((abs(f) for f in samples if math.isfinite(f)), default=math.inf)

    def walk(self, a: Sample, b: Sample) -> Bracket:
        """Go downhill from two samples until f rises, or a bound is reached."""
        far = 1e22 * max(1.0, abs(a[0]), abs(b[0]))
        if a[0] == b[0]:  # the bounds leave no other place
            return Bracket(a[0], a[0], a)
        bracket = enclose(self.value, a, b, max(self.low, -far), min(self.high, far))
        if abs(bracket.best[0]) == far:
            message = f"f falls without limit, to {self.fun:.3g} at x = {bracket.best[0]:.3g}."
            raise SolverStopped("unbounded", f"{_NO_BRACKET} {message}")
        return bracket

    def _checked(self, a: Sample, middle: Sample, c: Sample) -> Bracket:
        if not middle[1] < min(a[1], c[1]):
            raise ValueError(
                "Bracketing values (xa, xb, xc) do not fulfill this requirement: (f(xb) < f(xa))"
                f" and (f(xb) < f(xc)). They are {a[1]:g}, {middle[1]:g} and {c[1]:g}."
            )
        return between(a, middle, c)

    def _second_sample(self, start: Sample) -> Sample:
        """The first place to try at which f differs from its value at the start."""
        first = None
        for x in self.places_to_try():
            if x == start[0]:
                continue
            sample = self.sample(x)
            first = first or sample
            if abs(sample[1] - start[1]) > self.noise():
                return sample
        return first or start

    def tolerance(self, x: float) -> float:
        """Half the distance from x within which the minimum must be known to lie."""
        xtol = self.options.xtol
        if xtol is None:  # the absolute term matters only to a minimum at zero
            return XTOL * abs(x) + 1e-18 * self.width + TINY
        return max(xtol, 2 * EPS) * abs(x) + 1e-11

    def accept(self, radius: float, beside: float) -> None:
        """Accept a closed interval, unless `beside`, a value close to x, shows a pole."""
        f = self.point.f
        if f < -1e4 * self.size_of_f and radius <= 1e-6 * self.width and beside > 0.99 * f:
            raise SolverStopped("unbounded", f"f falls into a pole or off an edge, to {f:.3g}.")
        self.loop.evidence = f"A minimum lies within {radius:.2g} of x.", ""


class BracketSolver(LocalScalarSolver):
    """A method that narrows a section with one evaluation an iteration.

    Attributes
    ----------
    least_step : float
        The tolerance, or the step below which rounding hides the change in f.
    """

    def begin_with(self, bracket: Bracket) -> None:
        """Start from a section; as in Brent's own code, no parabola uses its ends."""
        self.bracket = Bracket(bracket.low, bracket.high, bracket.best)
        self.least_step = self.tolerance(bracket.best[0])
        self._finite_ends = [True, True]  # the low one and the high one

    def try_at(self, x: float) -> None:
        """Narrow the section with the value at x."""
        bracket, value = self.bracket, self.value(x)
        moves_high_end = (x > bracket.best[0]) != (value < bracket.best[1])
        self._finite_ends[moves_high_end] = value < math.inf
        bracket.tell(x, value)
        self.least_step = max(self.tolerance(bracket.best[0]), bracket.resolution(self.noise()))

    def step(self) -> None:
        self.try_at(self.bracket.brent_trial(self.least_step))

    def converged(self) -> bool:
        bracket = self.bracket
        if bracket.radius() > 2 * self.least_step:
            return False
        if not any(self._finite_ends):
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        beside = max(f for _, f in (bracket.best, bracket.second, bracket.third) if f < math.inf)
        self.accept(bracket.radius(), beside)
        return True


class BracketOptions(ScalarSolver.Options):
    """The options of a method that begins by enclosing a minimum."""

    xtol: float | None = option(None, "Accuracy of x, relative to x.", nonnegative)
    bracket: Any = option(None, "Set by the argument of this name.")


@register("brent")
class Brent(BracketSolver):
    """Brent's method: parabolas through three values, guarded by golden sections."""

    class Options(BracketOptions):  # type: ignore[override]
        pass

    def start(self) -> None:
        super().start()
        self.begin_with(self.enclose_minimum())


@register("golden")
class Golden(Brent):
    """Golden section search: each evaluation shrinks the interval by 0.618."""

    def default_maxiter(self) -> float:
        return 5000

    def step(self) -> None:
        self.try_at(self.bracket.golden_trial())


@register("bounded")
class Bounded(BracketSolver):
    """Brent's method between two finite bounds, at which f is never evaluated."""

    supports = needs = frozenset({"bounds"})
    tolerances = ("xatol",)

    class Options(ScalarSolver.Options):
        xatol: float | None = option(None, "Absolute accuracy of x.", nonnegative)

    def start(self) -> None:
        super().start()
        width = self.high - self.low
        for x in [] if self.fun < math.inf else self.places_to_try():
            if self.value(x) < math.inf:
                break
        if not self.point.f < math.inf:
            raise SolverStopped("nonfinite", "f is not finite anywhere that was tried.")
        bracket = Bracket(self.low, self.high, (self.point.x.item(), self.point.f))
        self.take_scale(bracket)
        self.xatol = min(1e-5, 1e-7 * width) if self.options.xatol is None else self.options.xatol
        self.begin_with(bracket)
        self.nit = 1  # as in SciPy, every evaluation is an iteration

    def tolerance(self, x: float) -> float:
        return XTOL * abs(x) + max(self.xatol / 3, 1e-30 * self.width)
