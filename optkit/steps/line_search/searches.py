"""Line searches. Each sees only a scalar function and its slope.

Strong Wolfe follows the bracket-and-zoom scheme of Nocedal and Wright (Numerical Optimization,
algorithms 3.5 and 3.6), with two departures: a trial that fails the decrease test is never
asked for its slope, and a change that is lost in rounding is estimated from slopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

# A trial may be this many times as long as any that has succeeded. f may not be defined far beyond.
GROWTH = 4.0
# A search by values ends within this factor of the parabola's minimum, with 5/6 of its decrease.
_NEAR_ENOUGH = 1.4
# A value that rises this many times as far as the best has fallen fits no polynomial.
_WALL = 100.0


class Line(Protocol):
    """phi(t) = f(x + t·d) - f(x), as a search sees it.

    Attributes
    ----------
    slope0 : float
        phi'(0), which is negative.
    noise : float
        The error in a value of phi.
    longest : float
        The step beyond which trials grow only cautiously.
    limit : float
        The step that no trial passes.
    """

    slope0: float
    noise: float
    longest: float
    limit: float

    @property
    def bent(self) -> bool:
        """Whether a bound has bent the path before the last trial, so that phi has kinks."""

    def value(self, t: float) -> float:
        """phi(t), or inf where it is not finite."""

    def linear(self) -> float:
        """phi at the last trial to first order, which is t·slope0 unless the path is bent."""

    def slope(self) -> float:
        """phi' at the last trial, or NaN."""

    def keep(self) -> None:
        """Make the last trial the search's answer."""

    def shorten(self, t: float, failed: float) -> float:
        """The trial to make instead of t after `failed` was too long, or 0 if x cannot move."""


class Rule(NamedTuple):
    """The constants of a search: sufficient decrease, curvature, and the most trials."""

    c1: float = 1e-4
    c2: float = 0.9
    trials: int = 30


# A search takes the first trial and says whether it kept a step.
Search: TypeAlias = Callable[[Any, float, Rule], bool]


def strong_wolfe(line: Line, t: float, rule: Rule, weak: bool = False) -> bool:
    """Sufficient decrease, and |phi'(t)| <= c2·|phi'(0)|; if `weak`, any rising slope will do."""
    c1, c2, trials = rule
    slope0, noise = line.slope0, line.noise
    # The best acceptable trial so far, and the other end of an interval that holds the answer.
    best, best_value, best_slope = 0.0, 0.0, slope0
    other = other_value = other_slope = math.inf
    for _ in range(trials):
        value, slope, enough = line.value(t), math.nan, c1 * line.linear()
        blurred = abs(value - best_value) <= noise
        if blurred or (value <= enough and value < best_value):
            slope = line.slope()
            if blurred and value <= noise:
                value = best_value + (t - best) * (best_slope + slope) / 2
        if math.isfinite(slope) and value <= enough and value < best_value:
            line.keep()
            if slope >= c2 * slope0 and (slope <= -c2 * slope0 or weak or line.bent):
                return True
            behind = best, best_value, best_slope
            if slope * (t - best) >= 0:
                other, other_value, other_slope = behind
            best, best_value, best_slope = t, value, slope
            if other == math.inf:
                if t >= line.limit:
                    return True
                longest = min(max(GROWTH * t, line.longest), line.limit)
                t = min(_extrapolate(*behind, t, value, slope), longest)
                continue
        else:
            other, other_value, other_slope = t, value, slope
        t = _interpolate(best, best_value, best_slope, other, other_value, other_slope)
        if best == 0:
            t = line.shorten(t, other)
        if t == 0 or abs(other - best) <= 1e-9 * best:
            break
    return best_value < -noise


def wolfe(line: Line, t: float, rule: Rule) -> bool:
    """Sufficient decrease, and phi'(t) >= c2·phi'(0)."""
    return strong_wolfe(line, t, rule, weak=True)


def exact(line: Line, t: float, rule: Rule) -> bool:
    """A local minimiser along the line, to a slope of 1e-8 of the first."""
    return strong_wolfe(line, t, Rule(1e-9, 1e-8, max(rule.trials, 50)))


def by_values(line: Line, t: float, rule: Rule) -> bool:
    """Sufficient decrease near the minimum along the line, with no slope but the first.

    For a gradient that costs n values, a value or two that save a gradient are well spent.
    """
    slope0 = line.slope0
    if -t * slope0 < 10 * line.noise:  # only slopes can tell
        return strong_wolfe(line, t, rule)
    best = best_value = 0.0
    other, other_value, high = 0.0, 0.0, math.inf
    for _ in range(rule.trials):
        value = line.value(t)
        if value < best_value and value <= rule.c1 * line.linear():
            line.keep()
            if line.bent or (other and high < math.inf):
                return True
            other, other_value, best, best_value = best, best_value, t, value
        elif best and (t < best or high < math.inf or value == math.inf):
            break
        elif best:
            other, other_value, high = t, value, t
        else:
            high, t = t, line.shorten(_interpolate(0.0, 0.0, slope0, t, value, math.nan), t)
            if t == 0:
                break
            continue
        aim = min(_minimiser_from_values(slope0, best, best_value, other, other_value), line.limit)
        if other_value > -_WALL * best_value:
            aim = math.sqrt(best * other)
        if aim / _NEAR_ENOUGH <= best <= _NEAR_ENOUGH * aim:
            break
        t = min(aim, max(GROWTH * best, line.longest), (best + high) / 2)
    return best > 0


def _minimiser_from_values(slope: float, a: float, fa: float, b: float, fb: float) -> float:
    """The minimiser of slope·t + p·t² + q·t³ through two values; q is 0 if b is. inf if none."""
    p, q = (fa / a - slope) / a, 0.0
    if b:
        q = ((fb / b - slope) / b - p) / (b - a)
        p -= q * a
    discriminant = p * p - 3 * q * slope
    root = p + math.sqrt(discriminant) if 0 <= discriminant < math.inf else 0.0
    return -slope / root if root > 0 else math.inf


def cubic_minimiser(a: float, fa: float, da: float, b: float, fb: float, db: float) -> float:
    """The local minimiser of the cubic with these values and slopes, or NaN if it has none."""
    theta = da + db - 3 * (fb - fa) / (b - a)
    scale = max(abs(theta), abs(da), abs(db))
    if not 0 < scale < math.inf:
        return math.nan
    discriminant = (theta / scale) * (theta / scale) - (da / scale) * (db / scale)
    if discriminant < 0:
        return math.nan
    root = math.copysign(scale * math.sqrt(discriminant), b - a)
    denominator = db - da + 2 * root
    return b - (b - a) * (db + root - theta) / denominator if denominator else math.nan


def _extrapolate(a: float, fa: float, da: float, b: float, fb: float, db: float) -> float:
    """The next trial beyond b, where phi is still falling."""
    if db <= da:  # nothing says where it will turn, and a leap could miss a valley
        return 4 * b
    t = cubic_minimiser(a, fa, da, b, fb, db)
    if not t > b:
        t = b + (b - a) * db / (da - db)
    return min(max(t, 1.1 * b), 100 * b)


def _interpolate(a: float, fa: float, da: float, b: float, fb: float, db: float) -> float:
    """The next trial between the good end a and the other end b, kept off both."""
    width = b - a
    if not width or not math.isfinite(fb):
        return a + (0.5 if a else 0.1) * width
    share = (cubic_minimiser(a, fa, da, b, fb, db) - a) / width if math.isfinite(db) else math.nan
    if 0 < share < 1:
        return a + min(max(share, 0.01), 0.99) * width
    fall = -da * width
    share = fall / (2 * (fb - fa + fall)) if fb - fa + fall > 0 else 0.5
    # A parabola through a very high value may point far too close to a.
    return a + min(max(share, 0.1 if a else 2e-3), 0.7) * width


def _decrease(line: Line, t: float) -> float:
    """phi(t); from slopes where values are blurred, provided that the slope has moved."""
    value = line.value(t)
    if abs(value) > line.noise:
        return value
    slope = line.slope()
    return t * (line.slope0 + slope) / 2 if slope > 0.99 * line.slope0 else math.inf


def backtracking(line: Line, t: float, rule: Rule, shrink: float | None = None) -> bool:
    """Armijo: shorten the step, by a factor or by interpolation, until f falls enough."""
    for _ in range(rule.trials):
        value = _decrease(line, t)
        if value <= rule.c1 * t * line.slope0 and math.isfinite(line.slope()):
            line.keep()
            return True
        shorter = _interpolate(0.0, 0.0, line.slope0, t, value, math.nan)
        t = line.shorten(shrink * t if shrink else min(shorter, t / 2), t)
        if t == 0:
            break
    return False


def goldstein(line: Line, t: float, rule: Rule) -> bool:
    """A decrease between c and 1 - c of the linear prediction, with c = max(c1, 0.1) < 1/2."""
    c = min(max(rule.c1, 0.1), 0.45)
    short, long, kept = 0.0, math.inf, False
    for _ in range(rule.trials):
        value, predicted = _decrease(line, t), t * line.slope0
        if value <= c * predicted and math.isfinite(line.slope()):
            line.keep()
            if value >= (1 - c) * predicted or line.bent:
                return True
            short, kept = t, True
        else:
            long = t
        if short == 0:
            t = line.shorten(_interpolate(0.0, 0.0, line.slope0, t, value, math.nan), t)
        else:
            t = 4 * t if long == math.inf else (short + long) / 2
        if t == 0:
            break
    return kept


def fixed(line: Line, t: float, rule: Rule) -> bool:
    """The step as it is given, halved only where f or its gradient is not finite."""
    for _ in range(rule.trials):
        if math.isfinite(line.value(t)) and math.isfinite(line.slope()):
            line.keep()
            return True
        t /= 2
    return False


SEARCHES: dict[str, Search] = {
    "backtracking": backtracking,
    "goldstein": goldstein,
    "wolfe": wolfe,
    "strong-wolfe": strong_wolfe,
    "exact": exact,
    "fixed": fixed,
}
