"""The one owner of scale: the size of each variable, of f and of each constraint row."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, TINY, Array, Matrix, row_maxima
from optkit.linalg.vectors import max_norm, smallest

ALIKE = 100.0  # sizes within this factor of each other are taken to share one unit
_ALIKE_IF_MEASURED = 3.0  # a guess may be far off by accident, but the curvature is not
# A variable that ends at zero has no size of its own there, so it keeps this share of its first.
# It keeps no more than 1, as a very distant start looks just the same.
_VANISHED = 0.1
_SMALL = 0.2  # of its scale: a variable below this may change its sign
_BEYOND = 1 + 1e-6  # of the way to zero: a step that ends there but for its error does not cross
# An f that active constraints hold near zero has this share of its slope over the size of x.
_OF_SLOPE = 0.1
# An f that ends at zero has none either. It is given a share of the model's rise over the size of
# x, which at the default rtol leaves x to 3e-6, or a share of its fall, which leaves it to 3e-7.
_OF_RISE, _OF_FALL = 1e-2, 1e-4
# At a singular minimum x has no such digits to give, so the scale is at least this share of the
# fall. A steep start must not make that large: here a fall counts for no more than 1.
_LEAST = 1e-9
# All that is if f itself is about as small beside this scale as the decrease that may be left.
_ZERO = 1e-8
# Beside a steep enough start, any f looks like zero. One above this is never taken for it.
ALL_BUT_ZERO = 1e-7
# A run that began near its end has seen little of f. What f does over the size of x then counts,
# but for no more than this many times what was seen: x may be an offset and f a constant. Nothing
# tells the two cases apart, so an f of ordinary size gets more of the benefit of the doubt.
_UNSEEN, _UNSEEN_IF_ORDINARY, _ORDINARY = 100.0, 1e4, 10.0


class Scales:
    """What counts as large or small in one problem.

    Attributes
    ----------
    x0 : ndarray
        Where the run began.
    typical : ndarray
        The least scale of each variable: |x0| at first, and then what the curvature says.
    origin : ndarray or None
        What is only an offset in each variable, as in a date; None if nothing is.
    lengths : ndarray or None
        Where the curvature was measured, the distance over which each variable changes f by its
        own size; NaN elsewhere.
    f0, f_range : float
        The objective at the start, and the furthest that it has been from that.
    """

    def __init__(self, x0: Array) -> None:
        self.begin_at(x0)

    def begin_at(self, x0: Array) -> None:
        """Forget everything but a start."""
        self.x0, self.typical = x0, first_sizes(x0)
        self.origin: Array | None = None
        self.lengths: Array | None = None
        self.f0, self.f_range = math.nan, 0.0

    def restore(self, saved: Scales) -> None:
        """Go back to what a copy holds, in place, as the differences share this object."""
        self.x0, self.typical, self.origin = saved.x0, saved.typical, saved.origin
        self.lengths, self.f0, self.f_range = saved.lengths, saved.f0, saved.f_range

    # The variables

    def magnitudes(self, x: Array) -> Array:
        """|x| as a new array, with its scale in place of any offset."""
        if self.origin is None:
            return np.abs(x)
        return np.maximum(np.abs(x - self.origin), self.typical * (self.origin != 0))

    def x_scale(self, x: Array) -> Array:
        """The length against which a change of each variable counts as large or small."""
        sizes = self.magnitudes(x)
        return np.maximum(sizes, self.typical, out=sizes)

    def relative_step(self, x: Array, step: Array) -> float:
        """The largest entry of a step, relative to its variable as it is now."""
        return max_norm(
            step / np.maximum(self.magnitudes(x), np.minimum(_VANISHED * self.typical, 1.0))
        )

    def resolves(self, x: Array, step: Array) -> bool:
        """Whether the offsets leave x the digits to take every entry of a step."""
        return self.origin is None or not ((np.abs(step) < EPS * np.abs(x)) * step).any()

    def difference_steps(self, x: Array, ratio: float) -> Array:
        """A share of the scale of x, and more where an offset takes up its leading digits."""
        steps = self.x_scale(x)
        if self.origin is not None:
            # An offset that f subtracts exactly costs no accuracy, and one that it does not calls
            # for the geometric mean of scale and |x|. This lies halfway.
            steps *= np.maximum(np.abs(x) / steps, 1.0) ** 0.25
            return np.maximum(ratio * steps, 8 * EPS * np.abs(x))
        steps *= ratio
        return steps

    def safe_steps(self) -> Array:
        """How far each variable can go before f, or the variable itself, changes altogether."""
        return self.typical if self.lengths is None else np.fmin(self.lengths, self.typical)

    def room_above_zero(self, x: Array, direction: Array, t: float = math.inf) -> float:
        """The multiple of a direction that first takes a positive variable most of the way to zero.

        Without bounds it may be a width or a rate, at which f raises. If it belongs below zero, it
        is then small enough to be let through. There is no limit if the multiple t does not cross.
        """
        rate = smallest(direction / np.where(x > _SMALL * self.typical, x, np.inf))
        return (_SMALL / 2 - 1) / rate if rate < 0 and t * rate < -_BEYOND else math.inf

    def metric(self) -> Array | None:
        """Factors that bring variables of unlike scale to one size, or None if they are alike."""
        sizes = self.safe_steps()
        largest, alike = max_norm(sizes), ALIKE if self.lengths is None else _ALIKE_IF_MEASURED
        return None if largest <= alike * smallest(sizes) else sizes / largest

    # The objective

    def largest_f_scale(self, f: float) -> float:
        """Take note of a value, and return a cheap bound on what `f_scale` could make of it."""
        if (change := abs(f - self.f0)) > self.f_range:
            self.f_range = change
        elif change != change and math.isfinite(f):
            self.f0 = f
        return max(abs(f), self.f_range)

    def f_scale(
        self, f: float, predicted: float = 0.0, relative_step: float = 0.0, slope: float = 0.0
    ) -> float:
        """The size of f: |f|, unless that says too much or too little.

        A constant added to f does not count, so f is no larger than it has been seen to vary, or
        than it varies over the size of x. A model's `predicted` decrease and its step tell the
        latter, and so does the `slope` that active constraints hold x against.
        """
        bound = self.largest_f_scale(f)
        rise = predicted / relative_step / relative_step if relative_step else 0.0
        size = max(abs(f), min(_OF_SLOPE * slope, bound))
        floor = max(min(_OF_RISE * rise, _OF_FALL * self.f_range), _LEAST * min(self.f_range, 1.0))
        if abs(f) <= min(_ZERO * floor, ALL_BUT_ZERO) and size <= floor:
            return floor
        # A step that is lost in the rounding of f will show no more of it.
        unseen = math.inf if 0 < predicted <= EPS * abs(f) else _UNSEEN_IF_ORDINARY * self.f_range
        most = max(_UNSEEN * self.f_range, min(unseen, _ORDINARY))
        return min(size, max(self.f_range, min(max(rise, slope), most)))

    # The constraints

    def row_scale(self, x: Array, J: Matrix, distances: Array) -> Array:
        """The size of each row: its slope over the scale of x, given its distance from a limit."""
        # A row that is flat here need not be in small units.
        sizes = np.maximum(row_maxima(J, self.x_scale(x)), np.minimum(distances, 1.0))
        return np.where(sizes > 1e-100, sizes, 1.0)


def first_sizes(x: Array) -> Array:
    """The magnitudes of x, with 1 where x is zero and so says nothing."""
    sizes = np.abs(x)
    sizes[sizes < 1e-100] = 1.0
    return sizes


def typical_sizes(x: Array, g: Array, f: float = 0.0) -> Array:
    """The magnitudes of x, raised where a variable is small only by accident.

    A variable in small units has a slope that is large in proportion. One that is small with no
    such slope merely lies near zero, and gets the length over which it changes f as much as the
    most telling variable does, up to the size of the largest variable or 1. A variable that is
    exactly zero gets that size.
    """
    sizes, slopes = np.abs(x), np.abs(g)
    largest, change = max_norm(sizes), max(max_norm(sizes * slopes), 1e-2 * abs(f))
    if not (largest > 1e-100 and TINY < change < np.inf):
        return first_sizes(x)
    if not smallest(sizes):
        slopes[sizes == 0] = 0.0
    slopes += change / min(largest, 1.0)
    return np.maximum(sizes, np.divide(change, slopes, out=slopes), out=sizes)
