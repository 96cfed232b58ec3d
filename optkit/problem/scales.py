"""The one owner of scale: the size of each variable, of f and of each constraint row."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, Floats, Matrix, row_maxima
from optkit.linalg.vectors import largest, max_norm, smallest

ALIKE = 100.0  # sizes within this factor of each other are taken to share one unit
# A variable this many times larger than its scale is mostly an offset, as a date is.
OFFSET = 30.0
ALIKE_IF_MEASURED = 3.0  # a guess may be far off by accident, but the curvature is not
# A variable that ends at zero has no size of its own there, so it keeps this share of its first.
# It keeps no more than 1, as a very distant start looks just the same.
_KEPT = 0.1
_SMALL = 0.2  # of its scale: a variable below this may change its sign
_BEYOND = 1 + 1e-6  # of the way to zero: a step that ends there but for its error does not cross
_FINEST = 1e4 * EPS  # of |x|: no scale is so short that only a few digits resolve it
# An f that ends at zero has no size either. It is given a share of the model's rise over the size
# of x, which at the default rtol leaves x to 3e-6, or of all that it varies, which leaves 3e-7.
_OF_RISE, _OF_RANGE = 1e-2, 1e-4
# At a singular minimum x has no such digits to give, so the scale is at least this share of the
# range. A steep start must not make that large: here a range counts for no more than 1.
_LEAST = 1e-9
# All that is if f itself is about as small beside this scale as the decrease that may be left.
_ZERO = 1e-8
# Beside a steep enough start, any f looks like zero. One above this is never taken for it.
ALL_BUT_ZERO = 1e-7
# A large x may be an offset and a large f a constant, and nothing near x tells that from a sharp
# minimum; and near zero, noise passes for a steep rise. Then the curvature counts only for an f
# of ordinary size, for the last digits of a larger one, or for a size like what has been seen.
_ORDINARY, _OF_CONSTANT = 100.0, 1e-5


class Scales:
    """What counts as large or small in one problem.

    Whatever measures a variable passes its finding to `resize`, which alone writes the scales of
    x. It replaces the arrays and never changes one, so they may be shared.

    Attributes
    ----------
    x0 : ndarray
        Where the run began.
    typical : ndarray
        The least scale of each variable: |x0| at first, and then what has been measured.
    origin : ndarray or None
        What is only an offset in each variable, as in a date; None if nothing is.
    lengths : ndarray or None
        Where the curvature was measured, the distance over which each variable changes f by its
        own size; NaN elsewhere.
    f0, f_range : float
        The objective at the start, and the most that it is known to vary.
    """

    def __init__(self, x0: Array) -> None:
        self.begin_at(x0)

    def begin_at(self, x0: Array) -> None:
        """Forget everything but a start."""
        self.x0, self.typical = x0, first_sizes(x0)
        self.origin: Array | None = None
        self.lengths: Array | None = None
        self.f0, self.f_range = math.nan, 0.0

    def learnt(self) -> dict[str, Any]:
        """The scales of x, for a warm start."""
        return {"typical": self.typical, "origin": self.origin, "lengths": self.lengths}

    # The variables

    def guess(self, sizes: Array) -> None:
        """Put sizes that rest on no measurement in place of all but the scales of offsets."""
        self.lengths = None
        self.typical = sizes if self.origin is None else np.where(self.origin, self.typical, sizes)

    def resize(self, x: Array, sizes: Array | None, lengths: Array | None = None) -> bool:
        """Take in sizes that were measured at x, and NaN where none was; True if there is any.

        A variable that is far larger than its size has an offset, and is measured from x.
        """
        if lengths is not None:
            self.lengths = np.maximum(lengths, _FINEST * np.abs(x))
        if sizes is None or not np.count_nonzero(measured := sizes == sizes):
            return False
        if np.count_nonzero(offset := np.abs(x) > OFFSET * sizes):
            self.origin = np.where(offset, x, 0.0 if self.origin is None else self.origin)
            sizes = np.maximum(sizes, _FINEST * np.abs(x))
        self.typical = np.where(measured, sizes, self.typical)
        return True

    def may_be_offset(self) -> bool:
        """Whether some variable has an offset, or is large enough to hide one."""
        return self.origin is not None or largest(self.typical) > ALIKE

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
            step / np.maximum(self.magnitudes(x), np.minimum(_KEPT * self.typical, 1.0))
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
        if not (rate < 0 and t * rate < -_BEYOND):
            return math.inf
        # One small value for many variables stands for zero, and says nothing of their signs.
        is_filler = len(x) > 2 and smallest(self.x0) == largest(self.x0) < _SMALL
        return math.inf if is_filler else (_SMALL / 2 - 1) / rate

    def metric(self) -> Array | None:
        """Factors that bring variables of unlike scale to one size, or None if they are alike."""
        sizes = self.safe_steps()
        top, alike = largest(sizes), ALIKE if self.lengths is None else ALIKE_IF_MEASURED
        return None if top <= alike * smallest(sizes) else sizes / top

    # The objective

    def largest_f_scale(self, f: float) -> float:
        """Take note of a value, and return a cheap bound on what `f_scale` could make of it."""
        if (change := abs(f - self.f0)) > self.f_range:
            self.f_range = change
        elif change != change and math.isfinite(f):
            self.f0 = f
        return max(abs(f), self.f_range)

    def note_rise(self, f: float, rise: float) -> None:
        """Take note that f, by its slope or its curvature, varies this much over the scale of x."""
        self.f_range = variation_of_f(f, self.f_range, rise, self.may_be_offset())

    def forget_range(self, f: float) -> None:
        """Let f be its own scale from here on, whatever it was at the start."""
        self.f0, self.f_range = f, abs(f)

    def f_scale(
        self, f: float, predicted: float = 0.0, relative_step: float = 0.0, slope: float = 0.0
    ) -> float:
        """The size of f; see `size_of_f`.

        A model's `predicted` decrease and its step tell how f rises over the size of x, and so
        does the `slope` that active constraints hold x against.
        """
        self.largest_f_scale(f)
        rise = predicted / relative_step / relative_step if relative_step else 0.0
        variation = self.f_range
        if max(rise, slope) > variation:
            variation = variation_of_f(f, variation, max(rise, slope), self.may_be_offset())
        return size_of_f(f, variation, rise)

    # The constraints

    def row_scale(self, x: Array, J: Matrix, distances: Array) -> Array:
        """The size of each row: its slope over the scale of x, given its distance from a limit."""
        # A row that is flat here need not be in small units.
        sizes = np.maximum(row_maxima(J, self.x_scale(x)), np.minimum(distances, 1.0))
        return np.where(sizes > 1e-100, sizes, 1.0)


def variation_of_f(f: Any, seen: Any, rise: Any, may_be_offset: Any, xp: Any = Floats) -> Any:
    """How much f varies: as far as has been `seen`, or by its `rise` over the size of x.

    Pass NumPy as `xp` for arrays with an entry for each of several problems.
    """
    most = xp.where(may_be_offset | (abs(f) <= ALL_BUT_ZERO), _ORDINARY, math.inf)
    credible = xp.where(may_be_offset, rise / OFFSET, rise)
    most = xp.maximum(most, xp.maximum(_OF_CONSTANT * abs(f), ALIKE * seen))
    return xp.maximum(seen, xp.minimum(credible, most))


def size_of_f(f: Any, variation: Any, rise: Any, xp: Any = Floats) -> Any:
    """|f|, unless that says too much or too little.

    A constant added to f does not count, so f is no larger than its `variation`. An f that has
    vanished takes its size from that and from the model's `rise` along its last step.
    """
    floor = xp.minimum(_OF_RISE * rise, _OF_RANGE * variation)
    floor = xp.maximum(floor, _LEAST * xp.minimum(variation, 1.0))
    vanished = abs(f) <= xp.minimum(_ZERO * floor, ALL_BUT_ZERO)
    return xp.where(vanished, floor, xp.minimum(abs(f), variation))


def first_sizes(x: Array) -> Array:
    """The magnitudes of x, with 1 where x is zero and so says nothing."""
    sizes = np.abs(x)
    sizes[sizes < 1e-100] = 1.0
    return sizes


def typical_sizes(x: Array, g: Array, f: float = 0.0) -> Array:
    """The magnitudes of x, raised where a variable is small only by accident.

    A variable in small units has a slope that is large in proportion. One that is small with no
    such slope merely lies near zero, and gets the length over which it changes f as much as the
    most influential variable does, up to the size of the largest variable or 1. A variable that is
    exactly zero gets that size.
    """
    sizes, slopes = np.abs(x), np.abs(g)
    top, change = max_norm(sizes), max(max_norm(sizes * slopes), abs(f) / ALIKE)
    if not (top > 1e-100 and TINY < change < np.inf):
        return first_sizes(x)
    if not smallest(sizes):
        slopes[sizes == 0] = 0.0
    slopes += change / min(top, 1.0)
    return np.maximum(sizes, np.divide(change, slopes, out=slopes), out=sizes)
