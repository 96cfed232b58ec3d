"""What the local methods of one variable share: finding a bracket, and judging a closed one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from optkit.arrays import EPS, TINY
from optkit.core.options import CommonOptions
from optkit.errors import SolverStopped
from optkit.problem.precision import Precision
from optkit.steps.line_search.brackets import (
    GOLDEN,
    Bracket,
    Function,
    Sample,
    between,
    enclose,
    search_plateau,
)
from optkit.steps.scaling import FAR
from optkit.termination.divergence import FARTHEST, unbounded

XTOL = 1.48e-8  # the square root of the precision: closer than this, values cannot tell x apart
PLATEAU = 1e-2  # of the first bracket: rounding alone does not keep f flat over so long a stretch
_SCIPY_FLOOR = 1e-11  # what SciPy adds to a relative tolerance of the caller's
_AT_ZERO = 1e-18  # of the first bracket: the accuracy of a minimum at zero, whatever the units
_STEEP = 1e-3  # of the whole fall: a closed bracket over which f changes by more was too wide
_PLUNGE = 1e4  # times |f| in the first bracket: only a fall this deep may be a pole
_FADED = 1e-12  # of the whole fall: f that nears a plateau so gently has a tail, and no minimum
_PLACES = 20  # tried for a value that is finite, or differs; without bounds, decades on each side
MAXITER = 500  # SciPy's default for Brent's method
UNFULFILLED = "Bracketing values (xa, xb, xc) do not fulfill this requirement:"
NO_BRACKET = (
    "The algorithm terminated without finding a valid bracket."
    " Consider trying different initial points."
)


class Search:
    """The values that one run has seen, and what follows from them. It works in floats.

    Attributes
    ----------
    low, high : float
        The bounds, which may be infinite.
    seen : dict
        f at every x that was tried, with +inf for NaN.
    best : Sample
        The lowest so far, with NaN for f until one is finite.
    width, top : float
        The length of the first bracket, and the value from which the run's fall is counted.
    relative, x_scale, absolute : float
        The terms of `tolerance`.
    plateaus : int
        How many it has left.
    """

    best: Sample
    seen: dict[float, float]
    plateaus = 0

    def __init__(
        self, value: Function, precision: Precision, low: float, high: float, options: Any
    ) -> None:
        self.value, self.precision, self.options = value, precision, options
        self.low, self.high = low, high

    def evaluate(self, x: float) -> float:
        """f at x, with +inf for NaN."""
        f = self.value(x)
        if not f < math.inf:
            f = math.inf
        elif not f >= self.best[1]:
            if f == -math.inf:
                raise unbounded(f"f is -inf at x = {x:.6g}")
            self.best = x, f
        self.seen[x] = f
        return f

    def sample(self, x: float) -> Sample:
        """x with its value."""
        return x, self.evaluate(x)

    def noise(self) -> float:
        """The error of f at the best point."""
        f = self.best[1]
        return self.precision.noise(f) + TINY if f < math.inf else 0.0

    # Finding a bracket

    def first_bracket(self, x: float, f: float) -> Bracket:
        """Begin at x, where the value is f, and take the scales from the bracket that is found."""
        self.best, first = (x, f), (x, f if f < math.inf else math.inf)
        if f == -math.inf:
            raise unbounded("f is -inf at the first point")
        self.seen = {x: first[1]}
        bracket = self.enclose_minimum(first)
        self.width, near = bracket.high - bracket.low, bracket.second[1]
        near = near if near < math.inf else bracket.best[1]
        f = f if f < math.inf else near
        self.top, self._deepest = max(f, near), -_PLUNGE * max(abs(f), abs(near))
        # rtol bounds the error of f, which goes as the square of that of x.
        self.set_tolerance(math.sqrt(self.options.rtol / CommonOptions.rtol))
        return bracket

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
            raise SolverStopped("nonfinite", f"{NO_BRACKET} f is not finite anywhere tried.")
        if bracket.third[1] == bracket.best[1] and self.high - self.low == math.inf:
            raise SolverStopped("stalled", f"{NO_BRACKET} f is flat there.")
        return bracket

    def walk(self, a: Sample, b: Sample) -> Bracket:
        """Go downhill from two samples until f rises, or a bound is reached."""
        if a[0] == b[0]:  # the bounds leave no other place
            return Bracket(a[0], a[0], a)
        far = FARTHEST * max(1.0, abs(a[0]), abs(b[0]))
        bracket = enclose(self.evaluate, a, b, max(self.low, -far), min(self.high, far))
        if abs(bracket.best[0]) == far:
            message = f"f falls without limit, to {self.best[1]:.3g} at x = {bracket.best[0]:.3g}"
            raise unbounded(f"{NO_BRACKET} {message}")
        return bracket

    def places_to_try(self, x: float) -> Iterator[float]:
        """Where to look for a value that is finite, or differs from the one at x."""
        low, high = self.low, self.high
        for k in range(_PLACES):
            stride = max(1.0, abs(x)) * 10.0**k
            # Between bounds, multiples of the golden section spread evenly.
            spread = high - (k + 1) * GOLDEN % 1 * (high - low)
            for place in (spread,) if high - low < math.inf else (x + stride, x - stride):
                if low < place < high and place != x:
                    yield place

    def _second_sample(self, first: Sample) -> Sample:
        """The first place to try at which f differs from its value at the start."""
        flat = None
        for x in self.places_to_try(first[0]):
            sample = self.sample(x)
            if abs(sample[1] - first[1]) > self.noise():
                return sample
            flat = flat or sample
        return flat or first

    # Judging it

    def tolerance(self, x: float) -> float:
        """Half the distance from x within which the minimum must be known to lie."""
        size = abs(x)
        scale = size if size < self.x_scale else self.x_scale
        return self.relative * scale + 2 * EPS * size + self.absolute

    def set_tolerance(self, looseness: float) -> None:
        """The caller's, or else the default times `looseness`."""
        xtol, given = self.options.xtol, self.options.bracket
        self.by_default = xtol is None
        if xtol is not None:
            self.relative, self.x_scale, self.absolute = xtol, math.inf, _SCIPY_FLOOR
            return
        stride = 1.0 if given is None else abs(given[-1] - given[0])
        bounded = self.high - self.low < math.inf
        # An x far beyond the caller's first stride is taken for an offset.
        self.x_scale = self.width if bounded else min(self.width, FAR * stride)
        self.relative, self.absolute = XTOL * looseness, _AT_ZERO * self.width + TINY

    def tightens(self, best: Sample, beside: float) -> bool:
        """Tighten the tolerance if f, by the value `beside` the best one, is still steep within it.

        That resolves a sharp peak, and a narrow valley far from zero. A pole stays steep until x
        has no more digits.
        """
        x, f = best
        plunged = f < self._deepest
        if not (beside - f > _STEEP * (self.top - f) > 0 and (plunged or self.by_default)):
            return False
        if self.tolerance(x) > 4 * EPS * abs(x) + _AT_ZERO**2 * self.width:
            self.relative *= _STEEP
            self.absolute *= _STEEP
            return True
        if plunged:
            raise unbounded(f"f falls into a pole or off an edge, to {f:.3g}")
        return False

    def leave_plateau(self, best: Sample) -> Bracket | None:
        """Search the flat stretch round the best point for a dip, and enclose that."""
        seen, level, margin = self.seen, best[1], 2 * self.noise()
        left, right = min(seen), max(seen)
        endless = (self.low == -math.inf and seen[left] <= level + margin) or (
            self.high == math.inf and seen[right] <= level + margin
        )
        never_fell = endless and max(islice(seen.values(), 2)) <= level + margin
        beyond = 0.0 if never_fell else 2 * (right - left)  # such a run has looked far already
        low = self.low if self.low > -math.inf else left - beyond
        high = self.high if self.high < math.inf else right + beyond
        dip = search_plateau(self.evaluate, seen, (low, high), level, margin, never_fell)
        if dip is not None and self.options.safeguards:
            self.plateaus += 1
            is_open = dip.high == high < self.high or dip.low == low > self.low
            return self.walk(best, dip.best) if is_open else dip
        self.best = best
        if dip is not None:
            raise SolverStopped("stalled", f"x is on a plateau; f is lower at {dip.best[0]:.6g}.")
        faded = any(0 < f - level < _FADED * (self.top - level) for f in seen.values())
        if never_fell or (faded and endless):
            message = f"f levels out at {level:.6g}, with no end in sight; try bounds."
            raise SolverStopped("stalled", f"{NO_BRACKET} {message}")
        return None


def _checked(a: Sample, middle: Sample, c: Sample) -> Bracket:
    if not middle[1] < min(a[1], c[1]):
        raise ValueError(
            f"{UNFULFILLED} (f(xb) < f(xa)) and (f(xb) < f(xc))."
            f" They are {a[1]:g}, {middle[1]:g} and {c[1]:g}."
        )
    return between(a, middle, c)
