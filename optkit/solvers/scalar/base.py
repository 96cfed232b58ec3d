"""What the local methods of one variable share: finding a bracket, and judging a closed one."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any, ClassVar

from optkit.arrays import EPS, TINY
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.steps.line_search.brackets import (
    GOLDEN,
    Bracket,
    Sample,
    between,
    enclose,
    search_plateau,
)
from optkit.termination.criterion import Comparison

XTOL = 1.48e-8  # the square root of the precision: closer than this, values cannot tell x apart
PLATEAU = 1e-2  # of the first bracket: rounding alone does not keep f level over so long a stretch
_SCIPY_FLOOR = 1e-11  # what SciPy adds to a relative tolerance of the caller's
_AT_ZERO = 1e-18  # of the first bracket: the accuracy of a minimum at zero, whatever the units
_STRIDES = 1e3  # an x beyond this many of the caller's first strides is taken for an offset
_STEEP = 1e-3  # of the whole fall: a closed bracket over which f changes by more was too wide
_PLUNGE = 1e4  # times |f| in the first bracket: only a fall this deep may be a pole
_FADED = 1e-12  # of the whole fall: f that nears a plateau so gently has a tail, and no minimum
_FARTHEST = 1e22  # times the first points: past where a run counts as unbounded
_PLACES = 20  # tried for a value that is finite, or not level; without bounds, decades on each side
_NO_BRACKET = "The algorithm terminated without finding a valid bracket."


class BracketOptions(CommonOptions):
    """The options of a method that begins by enclosing a minimum."""

    xtol: float | None = option(None, "Accuracy of x, relative to x.", nonnegative)
    bracket: Any = option(None, "Set by the argument of this name.")


class ScalarSolver(Solver):
    """A method that encloses a minimum, and then narrows the bracket. It works in floats.

    Attributes
    ----------
    low, high : float
        The bounds, which may be infinite.
    seen : dict
        f at every x that was tried, with +inf for NaN.
    width, top : float
        The length of the first bracket, and the value from which the run's fall is counted.
    relative, x_scale, absolute : float
        The terms of `tolerance`.
    """

    scalar, movable = True, False
    supports: ClassVar[frozenset[str]] = frozenset()
    tolerances: ClassVar[tuple[str, ...]] = ("xtol",)
    low: float
    high: float

    @abstractmethod
    def evaluate(self, x: float) -> float:
        """f at x, with +inf for NaN, entered in `seen`; `point` stays the lowest so far."""

    @abstractmethod
    def begin_with(self, bracket: Bracket) -> None:
        """Set the method up to narrow a bracket."""

    def default_maxiter(self) -> float:
        return 500

    def converged(self) -> bool:
        return self.evidence is not None

    def start(self) -> None:
        x, f = self.point.x.item(), self.point.f
        if f == -math.inf:
            raise SolverStopped("unbounded", "f is -inf at the first point.")
        first = x, f if f < math.inf else math.inf
        self.seen = {x: first[1]}
        bracket = self.enclose_minimum(first)
        self.width = bracket.high - bracket.low
        outer = [f for _, f in (first, bracket.second) if f < math.inf] or [bracket.best[1]]
        self.top, self._deepest = max(outer), -_PLUNGE * max(map(abs, outer))
        self.relative, self.x_scale, self.absolute = self.tolerance_terms()
        self.begin_with(bracket)

    def sample(self, x: float) -> Sample:
        """x with its value."""
        return x, self.evaluate(x)

    def noise(self) -> float:
        """The rounding error of f at `point`."""
        f = self.point.f
        return self.problem.precision.noise(f) + TINY if f < math.inf else 0.0

    # Finding a bracket

    def enclose_minimum(self, first: Sample) -> Bracket:
        """The caller's bracket of three points, or one found by walking downhill."""
        given = self.options.bracket
        if given is not None and len(given) == 3:
            bracket = _checked(self.sample(given[0]), first, self.sample(given[2]))
        elif given is not None and given[1] != first[0]:
            bracket = self.walk(first, self.sample(given[1]))
        else:
            bracket = self.walk(first, self._second_sample(first))
        if bracket.best[1] == math.inf:
            raise SolverStopped("nonfinite", f"{_NO_BRACKET} f is not finite anywhere tried.")
        if bracket.third[1] == bracket.best[1] and self.high - self.low == math.inf:
            raise SolverStopped("stalled", f"{_NO_BRACKET} f is flat there; try another bracket.")
        return bracket

    def walk(self, a: Sample, b: Sample) -> Bracket:
        """Go downhill from two samples until f rises, or a bound is reached."""
        if a[0] == b[0]:  # the bounds leave no other place
            return Bracket(a[0], a[0], a)
        far = _FARTHEST * max(1.0, abs(a[0]), abs(b[0]))
        bracket = enclose(self.evaluate, a, b, max(self.low, -far), min(self.high, far))
        if abs(bracket.best[0]) == far:
            message = f"f falls without limit, to {self.fun:.3g} at x = {bracket.best[0]:.3g}."
            raise SolverStopped("unbounded", f"{_NO_BRACKET} {message}")
        return bracket

    def places_to_try(self, x: float) -> Iterator[float]:
        """Where to look for a value that is finite, or differs from the one at x."""
        low, high = self.low, self.high
        for k in range(_PLACES):
            if high - low < math.inf:  # multiples of the golden section spread evenly
                places: tuple[float, ...] = (high - (k + 1) * GOLDEN % 1 * (high - low),)
            else:
                stride = max(1.0, abs(x)) * 10.0**k
                places = x + stride, x - stride
            yield from (place for place in places if low < place < high and place != x)

    def _second_sample(self, first: Sample) -> Sample:
        """The first place to try at which f differs from its value at the start."""
        level = None
        for x in self.places_to_try(first[0]):
            sample = self.sample(x)
            if abs(sample[1] - first[1]) > self.noise():
                return sample
            level = level or sample
        return level or first

    # Judging it

    def tolerance(self, x: float) -> float:
        """Half the distance from x within which the minimum must be known to lie."""
        size = abs(x)
        scale = size if size < self.x_scale else self.x_scale
        return self.relative * scale + 2 * EPS * size + self.absolute

    def tolerance_terms(self) -> tuple[float, float, float]:
        """The accuracy relative to x, the most that x counts for in it, and the absolute one."""
        xtol, given = self.options.xtol, self.options.bracket
        if xtol is not None:
            return xtol, math.inf, _SCIPY_FLOOR
        stride = 1.0 if given is None else abs(given[-1] - given[0])
        if self.high - self.low < math.inf:
            stride = self.width
        x_scale = min(self.width, _STRIDES * stride)
        return XTOL * self.looseness(), x_scale, _AT_ZERO * self.width + TINY

    def looseness(self) -> float:
        """What `rtol` multiplies the default tolerance by: f errs by the square of x's error."""
        return math.sqrt(self.options.rtol / CommonOptions.rtol)

    def tightens(self, best: Sample, beside: float) -> bool:
        """Tighten the tolerance if f, by the value `beside` the best one, is still steep within it.

        That resolves a sharp peak, and a narrow valley far from zero. A pole stays steep until x
        has no more digits.
        """
        x, f = best
        plunged = f < self._deepest
        by_default = self.options.given.isdisjoint(self.tolerances)
        if not (beside - f > _STEEP * (self.top - f) > 0 and (plunged or by_default)):
            return False
        if self.tolerance(x) > 4 * EPS * abs(x) + _AT_ZERO**2 * self.width:
            self.relative *= _STEEP
            self.absolute *= _STEEP
            return True
        if plunged:
            raise SolverStopped("unbounded", f"f falls into a pole or off an edge, to {f:.3g}.")
        return False

    def leaves_plateau(self, best: Sample) -> bool:
        """Search the level stretch round the best point, and begin again if f dips below it."""
        seen, level, point, margin = self.seen, best[1], self.point, 2 * self.noise()
        left, right = min(seen), max(seen)
        is_level = [
            f <= level + margin for f in (*islice(seen.values(), 2), seen[left], seen[right])
        ]
        open_left, open_right = (
            is_level[-2] and self.low == -math.inf,
            is_level[-1] and self.high == math.inf,
        )
        lost = (open_left or open_right) and is_level[0] and is_level[1]  # f has never fallen
        beyond = 0.0 if lost else 2 * (right - left)
        ends = (
            self.low if self.low > -math.inf else left - beyond,
            self.high if self.high < math.inf else right + beyond,
        )
        bracket = search_plateau(self.evaluate, seen, ends, level, margin, thorough=lost)
        if bracket is None:
            self.point = point
            faded = any(0 < f - level < _FADED * (self.top - level) for f in seen.values())
            if lost or (faded and (open_left or open_right)):
                message = f"f levels out at {level:.6g}, with no end in sight; try bounds."
                raise SolverStopped("stalled", f"{_NO_BRACKET} {message}")
            return False
        if not self.options.safeguards:
            self.point = point
            raise SolverStopped(
                "stalled", f"x is on a plateau; f is lower at {bracket.best[0]:.6g}."
            )
        if bracket.high == ends[1] < self.high or bracket.low == ends[0] > self.low:
            bracket = self.walk(best, bracket.best)  # nothing is known beyond the dip
        self.interventions["saddle escape"] += 1
        self.begin_with(bracket)
        return True

    def accept(self, radius: float, limit: float) -> None:
        """End the run with success."""
        self.evidence = Comparison("The distance to a minimum", radius, "the tolerance", limit)


def _checked(a: Sample, middle: Sample, c: Sample) -> Bracket:
    if not middle[1] < min(a[1], c[1]):
        raise ValueError(
            "Bracketing values (xa, xb, xc) do not fulfill this requirement: (f(xb) < f(xa))"
            f" and (f(xb) < f(xc)). They are {a[1]:g}, {middle[1]:g} and {c[1]:g}."
        )
    return between(a, middle, c)
