"""Learning the scale of each variable from how f bends along it; |x| is only a first guess."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, TINY, Array, Mask
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, scattered, smallest
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE, OFFSET, typical_sizes

# A variable is small by accident if f changes by its own size over this many times its guess.
_ACCIDENT = 10.0
# A nudge is this share of the guess, and short enough to change f by no more than this share.
_NUDGE = 1e-2
_OF_FALL = 1e-6  # an f that has all but vanished would make every variable look like an offset
_VARYING = 1e-3  # of f: no less is taken to vary, as a run may have begun near its end


def learn_scales(point: Point, probe: bool = True) -> None:
    """Set the problem's scales of x from a point, with an evaluation or two if they are in doubt.

    Central differences have measured the curvature along each variable anyway. With a given
    gradient it is measured only if the guesses are unlike, or far longer than the slope allows.
    """
    problem, x, g = point.problem, point.x, point.g
    scales, differences = problem.scales, problem.objective.differences
    if not is_finite(g):
        return
    # What the rounding of a step has left of a variable is no size, but zero.
    rounded = x if x is scales.x0 else x * (np.abs(x) > EPS * scales.typical)
    guess = typical_sizes(rounded, g, point.f)
    scales.guess(guess)
    guess = scales.typical
    curvatures = None
    if differences is not None and differences.measured_at is x:
        curvatures = np.abs(differences.curvatures)
    elif probe:
        curvatures = _doubted_curvatures(point, guess)
    if curvatures is not None:
        _adopt(point, curvatures)
    if problem.box is not None and 0 < np.count_nonzero(fixed := problem.box.fixed) < len(x):
        # The size of a fixed variable must not make the others look unlike.
        scales.resize(0 * x, np.where(fixed, largest(scales.safe_steps()[~fixed]), np.nan))


def _doubted_curvatures(point: Point, guess: Array) -> Array | None:
    """The curvature along the variables whose guess is in doubt, and NaN along the others."""
    top, bottom = largest(guess), smallest(guess)
    if top > ALIKE * bottom:
        # The large ones would swamp the small, so each group is nudged alone.
        large = guess > math.sqrt(top * bottom)
        return np.where(large, _nudged(point, guess, large), _nudged(point, guess, ~large))
    change, f = max_norm(point.g * guess), abs(point.f)
    if (change > ALIKE * f > 0) or top > 1e3 or (top < 1e-3 and 0 < change < 1e-4 * f):
        return _nudged(point, guess, guess > 0)
    return None


def _nudged(point: Point, guess: Array, group: Mask) -> Array:
    """How fast each slope in a group changes when all its variables move a little."""
    problem, x, g, f = point.problem, point.x, point.g, abs(point.f)
    if problem.box is not None:
        group = group & ~problem.box.fixed
    if not group.any():
        return np.full(len(x), np.nan)
    direction = np.where(group, np.copysign(guess * scattered(len(x)), -g), 0.0)
    change = abs(dot(g, direction))
    share = _NUDGE * (max(f / change, 1e-7) if change > f > 0 else 1.0)
    for _ in range(3):
        targets = forward_targets(x, share * direction, problem.domain)
        probe = problem.at(targets)
        if abs(probe.f - point.f) <= 10 * _NUDGE * max(f, share * change) or not f:
            break
        share /= 1e3
    # If f has hardly done what its slope foretold, that slope was noise.
    if not _NUDGE * abs(dot(g, targets - x)) <= abs(probe.f - point.f) < math.inf:
        return np.full(len(x), np.nan)
    return np.abs((probe.g - g) / np.where(targets != x, targets - x, np.nan))


def _adopt(point: Point, curvatures: Array) -> None:
    """Correct the guesses by the lengths over which each variable changes f by its own size."""
    scales, x, slopes = point.problem.scales, point.x, np.abs(point.g)
    guess = scales.typical
    # f may be near zero by accident, and is at least as large as what one variable could gain.
    gains = slopes * np.fmin(slopes / (curvatures + TINY), guess)
    size = abs(point.f)
    if scales.f_range:  # the run has shown how much of f is a constant
        size = min(size, max(ALIKE * scales.f_range, _VARYING * size))
    size = max(size, max_norm(gains * (curvatures == curvatures)), _OF_FALL * scales.f_range)
    if not TINY < size < math.inf:
        return
    lengths = size / (slopes + np.sqrt(size * curvatures))
    guess = np.where(guess > OFFSET * lengths, lengths, guess)
    # A variable that hardly acts here may act strongly nearby, so none grows beyond the others.
    ordinary = min(max(largest(guess), float(np.nanmin(lengths, initial=math.inf))), 1.0)
    scales.resize(x, np.fmax(guess, np.minimum(lengths / _ACCIDENT, ordinary)), lengths)
