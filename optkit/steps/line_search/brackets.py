"""Minimising a function of one variable from its values alone.

Everything here works on Python floats. The function must give +inf in place of NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

Sample: TypeAlias = tuple[float, float]  # t and the value there
Function: TypeAlias = Callable[[float], float]

GOLDEN = (3 - math.sqrt(5)) / 2  # the smaller part of a golden section, 0.382
_GROWTH = (1 + math.sqrt(5)) / 2
# How far a parabola is trusted, in multiples of the last step.
_SHORTEST_LEAP, _LONGEST_LEAP = 0.01, 110.0
# Samples of a plateau: about what SciPy spends on one, and more while f has shown nothing else.
_PLATEAU_SAMPLES, _BLIND_SAMPLES = 30, 150
_EDGE = 100.0  # how much finer its edges are searched: a dip most often lies where f starts to move


def _fit(first: Sample, second: Sample, third: Sample) -> tuple[float, float]:
    """Slope and curvature of f + slope·d + curvature·d² about the first sample, or NaNs."""
    (x, fx), (w, fw), (v, fv) = first, second, third
    if x in (w, v) or w == v:
        return math.nan, math.nan
    chord = (fw - fx) / (w - x)
    curvature = (chord - (fv - fx) / (v - x)) / (w - v)
    return chord - curvature * (w - x), curvature


def _vertex(slope: float, curvature: float) -> float:
    """The step to the minimum of such a parabola, or NaN unless it opens upward."""
    return -slope / curvature / 2 if 0 < curvature < math.inf else math.nan


class Bracket:
    """An interval that holds a minimum, narrowed as in Brent's method or by golden sections.

    The caller asks for a trial, evaluates it and passes it to `tell`; Brent's steps also `fit`.

    Attributes
    ----------
    low, high : float
        The ends. The best sample may be one of them.
    best, second, third : Sample
        The lowest samples, which the parabolas go through.
    slope, curvature : float
        Of the last such parabola, as from `_fit`.
    part : float
        From the best sample to the farther end, and so the farthest that the minimum can be.
    """

    def __init__(self, low: float, high: float, best: Sample, *others: Sample) -> None:
        self.low, self.high = low, high
        self.best = best
        self.part = (low if low + high <= 2 * best[0] else high) - best[0]
        self.second = self.third = best
        self.slope = self.curvature = math.nan
        self._last = self._before_last = 0.0
        if others:
            self.second, self.third = others[::-1] if others[1][1] < others[0][1] else others
            self._last = self._before_last = high - low
            self.fit()

    def fit(self) -> None:
        """Put the parabola through the lowest samples."""
        self.slope, self.curvature = _fit(self.best, self.second, self.third)

    def resolution(self, noise: float) -> float:
        """The shortest step from the best sample that changes the value by more than `noise`."""
        linear, square = abs(self.slope) / noise, math.sqrt(abs(self.curvature) / noise)
        if not linear < math.inf:
            return 0.0
        rate = linear if linear > square else square
        extent = abs(self.third[0] - self.best[0])  # the parabola says nothing beyond its samples
        return extent if rate * extent <= 1 else 1 / rate

    def golden_trial(self) -> float:
        """The golden section of the larger part."""
        return self.best[0] + GOLDEN * self.part

    def brent_trial(self, tol: float) -> float:
        """The vertex of the parabola if it can be trusted; at least `tol` from the best sample.

        It is trusted when it lies inside and the steps halve at least every other time.
        """
        x, part = self.best[0], self.part
        step = _vertex(self.slope, self.curvature)
        allowed, self._before_last = abs(self._before_last), self._last
        if allowed > tol and abs(step) < allowed / 2 and self.low < x + step < self.high:
            if not self.low + 2 * tol <= x + step <= self.high - 2 * tol:
                step = math.copysign(tol, part)
        elif x in (self.low, self.high):
            step = math.copysign(tol, part)  # most likely the end is the minimum
        else:
            self._before_last, step = part, GOLDEN * part
        self._last = step
        return x + (step if abs(step) >= tol else math.copysign(tol, step))

    def tell(self, t: float, value: float) -> None:
        """Narrow the interval with a new sample."""
        best, sample = self.best, (t, value)
        if value < best[1]:
            self.best, self.second, self.third = sample, best, self.second
            x, end = t, best[0]
        else:
            x, end = best[0], t
            if value <= self.second[1] or self.second is best:
                self.second, self.third = sample, self.second
            elif value <= self.third[1] or self.third is best or self.third is self.second:
                self.third = sample
        if end < x:
            self.low = end
        else:
            self.high = end
        back, ahead = self.low - x, self.high - x
        self.part = back if back + ahead <= 0 else ahead


def between(a: Sample, best: Sample, c: Sample) -> Bracket:
    """The bracket from a to c."""
    return Bracket(a[0], c[0], best, a, c) if a[0] < c[0] else Bracket(c[0], a[0], best, a, c)


def enclose(
    phi: Function,
    a: Sample,
    b: Sample,
    low: float,
    high: float,
    noise: float = 0.0,
    far: float = math.inf,
) -> Bracket:
    """Walk downhill from two samples, in growing steps, until phi rises or a limit is reached.

    At a limit the best sample is an end of the bracket. A fall within `noise` is no fall.
    Beyond `far` the walk also ends once a longer stride gains less, as it does toward an asymptote.
    """
    if b[1] > a[1] + noise:
        a, b = b, a
    behind, leap = a, math.nan
    while True:
        stride = b[0] - a[0]
        leaping = leap / stride > _SHORTEST_LEAP
        factor = min(leap / stride, _LONGEST_LEAP) if leaping else _GROWTH
        t = b[0] + factor * stride
        t = low if t < low else high if t > high else t
        if t == b[0]:
            return Bracket(min(a[0], t), max(a[0], t), b, a, behind)
        c = t, phi(t)
        if not c[1] < b[1] - noise:
            return between(a, b, c)
        if abs(t) > far and abs(t - b[0]) > abs(stride) and b[1] - c[1] < a[1] - b[1] < math.inf:
            return Bracket(t, t, c)
        # After a leap to a vertex comes a plain step, which will most likely close the bracket.
        leap = math.nan if leaping and factor < _LONGEST_LEAP else _vertex(*_fit(c, b, a))
        if b[0] < t + leap < t or t < t + leap < b[0]:
            inner = t + leap, phi(t + leap)
            if inner[1] < c[1]:
                return between(b, inner, c)
        behind, a, b = a, b, c


def search_plateau(
    phi: Function,
    seen: dict[float, float],
    ends: tuple[float, float],
    level: float,
    margin: float,
    thorough: bool = False,
) -> Bracket | None:
    """A bracket round a value more than `margin` below `level`, or None if none is found.

    It halves the widest gap between the samples `seen` that touches the plateau. The `ends` are not
    evaluated.
    """
    level_at = {t: f <= level + margin for t, f in seen.items()}
    blind = all(level_at.values())
    level_at = dict.fromkeys(ends, False) | level_at

    def priority(gap: tuple[float, float]) -> float:
        return (gap[1] - gap[0]) * (0.0, _EDGE, 1.0)[level_at[gap[0]] + level_at[gap[1]]]

    for count in range(_BLIND_SAMPLES):
        low, high = max(pairwise(sorted(level_at)), key=priority, default=ends)
        t = low + (high - low) / 2
        if not low < t < high or (count >= _PLATEAU_SAMPLES and not (blind or thorough)):
            break
        if (f := phi(t)) < level - margin:
            return Bracket(low, high, (t, f))
        level_at[t] = f <= level + margin
        blind &= level_at[t]
    return None


def narrow(phi: Function, bracket: Bracket, rtol: float, atol: float, noise: float) -> None:
    """Brent's method on a bracket, to within rtol·|t| + atol or the noise in phi.

    For use along one line of many, it trusts a parabola that has stopped moving, and spends
    no evaluations on closing the interval round it.
    """
    tried = False
    while True:
        t, value = bracket.best
        tol = rtol * abs(t) + atol
        if abs(bracket.part) <= 2 * tol or not bracket.third[1] - value > noise:
            return
        step = _vertex(bracket.slope, bracket.curvature)
        if (bracket.curvature * step * step <= noise or abs(step) <= tol) and tried:
            return
        trial = bracket.brent_trial(tol)
        bracket.tell(trial, phi(trial))
        bracket.fit()
        tried = True
