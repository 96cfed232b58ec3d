"""Learning the scale of each variable from how f bends along it; |x| is only a first guess.

The guess costs nothing, and a measurement about a gradient, so that is made only for a cause.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, Mask
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, scattered, smallest
from optkit.problem.derivatives.differences import forward_targets, parabola, rises
from optkit.problem.derivatives.gradients import DifferencedGradient
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE, ALIKE_IF_MEASURED, ALL_BUT_ZERO, OFFSET, typical_sizes

# A variable is small by accident if f changes by its own size over this many times its guess.
_ACCIDENT = 10.0
# A probe is this share of the guess, and short enough to change f by no more than this share.
_PROBE = 1e-2
_ROUNDS = 5  # of ever shorter probes; each can gain two digits or more
_OF_RANGE = 1e-6  # an f that has all but vanished would make every variable look like an offset
_VARYING = 1e-3  # of f: no less is taken to vary, as a run may have begun near its end
LARGE = 1e3  # a variable beyond this may well be an offset, and one below its inverse an accident


def learn_scales(
    point: Point, probe: bool = True, earlier: Mapping[str, Any] | None = None
) -> Point:
    """Guess the scales of x and `calibrate` them; returns the point, with what that has taught."""
    guess_scales(point)
    return calibrate(point, probe, earlier)


def guess_scales(point: Point) -> None:
    """Set the scales of x from its magnitudes and the slopes."""
    problem, x = point.problem, point.x
    scales, box = problem.scales, problem.box
    if not is_finite(point.g):
        return
    # What the rounding of a step has left of a variable is no size, but zero.
    rounded = x if x is scales.x0 else x * (np.abs(x) > EPS * scales.typical)
    guess = typical_sizes(rounded, point.g, point.f)
    differences = problem.objective.differences
    if (
        x is scales.x0
        and (accidents := getattr(differences, "small_by_accident", None)) is not None
    ):
        guess[accidents] = 1.0
    if box is not None and 0 < np.count_nonzero(fixed := box.fixed) < len(x):
        guess[fixed] = largest(guess[~fixed])  # its size must not make the others look unlike
    scales.guess(guess)


def calibrate(point: Point, probe: bool = True, earlier: Mapping[str, Any] | None = None) -> Point:
    """Correct the guesses by the curvature, if that is at hand or they are in doubt.

    Lengths from an `earlier` run spare the probes, except for offsets: a scale that is too short
    would weaken the test of convergence, so it must be this run's own.
    """
    problem, x = point.problem, point.x
    scales, differences = problem.scales, problem.objective.differences
    if differences is not None and differences.measured_at is x:
        _adopt(point, np.abs(differences.curvatures))
        return point
    forward = isinstance(differences, DifferencedGradient) and differences.adaptive
    forward = forward and differences.forward_at is x
    doubted: Any = None
    known = earlier.get("lengths") if earlier else None
    if earlier and known is not None:
        doubted = None if earlier["origin"] is None else earlier["origin"] != 0
    elif probe and is_finite(point.g):
        cheap = forward and not problem.constrained
        if _is_in_doubt(point, cheap) or (cheap and _is_sharp(point)):
            doubted = np.ones(len(x), bool)
    if doubted is not None:
        if problem.box is not None:
            doubted &= ~problem.box.fixed
        if forward:
            point, curvatures = _along_axes(point, doubted)
        else:
            curvatures = _by_gradients(point, doubted)
        _adopt(point, curvatures)
    if known is not None:
        lengths = known if scales.lengths is None else np.where(doubted, scales.lengths, known)
        scales.resize(x, None, lengths)
    return point


def _is_in_doubt(point: Point, cheap: bool) -> bool:
    """Whether the guesses are unlike, or far from what the slopes say.

    Where a measurement is `cheap` beside the run, guesses that differ at all are worth one.
    """
    guess = point.problem.scales.typical
    top, bottom, f = largest(guess), smallest(guess), abs(point.f)
    change = max_norm(point.g * guess)
    cheap &= point.problem.budget.maxfev > _ACCIDENT * len(guess)
    if top > (ALIKE_IF_MEASURED if cheap else ALIKE) * bottom or top > LARGE:
        return True
    return change > ALIKE * f > 0 or (top * LARGE < 1 and 0 < ALIKE * ALIKE * change < f)


def _is_sharp(point: Point) -> bool:
    """Whether the point is a minimum so sharp that forward differences show only their bias."""
    problem, sizes, g = point.problem, point.problem.scales.typical, point.g
    if problem.box is not None:
        g = problem.box.free_gradient(point.x, g)
    slope, differences = max_norm(g * sizes), problem.objective.differences
    # The bias makes f seem to rise along every step.
    if not (
        is_level(point.f, slope) or smallest(g[differences.free] * differences.forward_steps) >= 0
    ):
        return False
    direction = -g * sizes * sizes
    return slope > 0 and curvature_along(point, direction) > LARGE * abs(point.f) * slope * slope


def _along_axes(point: Point, doubted: Mask) -> tuple[Point, Array]:
    """The curvatures, from one more value for each variable beside its forward difference.

    The parabolas through these also give better slopes, which the point that is returned has.
    """
    problem, x, f, g = point.problem, point.x, point.f, point.g.copy()
    differences, guess = problem.objective.differences, problem.scales.typical
    near, curvatures = np.zeros(len(x)), np.full(len(x), np.nan)
    near[differences.free] = differences.forward_steps
    # A large variable may be an offset, and f a table that ends nearby.
    reach = _PROBE * np.minimum(guess, np.maximum(guess / ALIKE, 1.0))
    far = np.fmin(reach, np.maximum(_PROBE * abs(f) / np.abs(g), ALIKE * np.abs(near)))
    pending, rounding = np.flatnonzero(doubted & (near != 0)), EPS * dot(np.abs(g), np.abs(x))

    def probe(lengths: Array, variables: Any) -> tuple[Array, Array]:
        targets = forward_targets(x, np.copysign(lengths, near), problem.domain)
        change = rises(problem.objective.values, x, f, targets, variables.tolist())
        return (targets - x)[variables], change

    for _ in range(_ROUNDS if len(pending) else 0):
        (b, rise_b), a = probe(far, pending), near[pending]
        rise_a = point.g[pending] * a
        # The parabola magnifies the error of the short step by the ratio of the two.
        spoilt = (np.abs(b) < 3 * np.abs(a)) | (rounding * np.abs(b) > _VARYING * np.abs(f * a))
        if np.count_nonzero(spoilt):
            a[spoilt], rise_a[spoilt] = probe(far / 2, pending[spoilt])
        slopes, bends = parabola(a, rise_a, b, rise_b)
        second, size = np.abs(bends) * b * b, np.maximum(np.abs(slopes * b), abs(f) or math.inf)
        good = second <= _PROBE * size
        g[pending[good]], curvatures[pending[good]] = slopes[good], np.abs(bends[good])
        far[pending] *= _PROBE * np.fmin(np.sqrt(size / second), 1.0)
        pending = pending[~good & (far[pending] > ALIKE * EPS * np.abs(x[pending]))]
        if not len(pending):
            break
    return (point if problem.constrained else Point(problem, x, f, g)), curvatures


def _by_gradients(point: Point, doubted: Mask) -> Array:
    """The curvatures, from a gradient or two at points where many variables have moved."""
    guess = point.problem.scales.typical
    top, bottom = largest(guess), smallest(guess)
    if top <= ALIKE * bottom:
        return _perturbed(point, guess, doubted)
    # The large ones would swamp the small, so each group is perturbed alone.
    large = guess > math.sqrt(top * bottom)
    return np.where(
        large, _perturbed(point, guess, doubted & large), _perturbed(point, guess, doubted & ~large)
    )


def _perturbed(point: Point, guess: Array, group: Mask) -> Array:
    """How fast each slope in a group changes when all its variables move a little."""
    problem, x, g, f = point.problem, point.x, point.g, abs(point.f)
    if not group.any():
        return np.full(len(x), np.nan)
    direction = np.where(group, np.copysign(guess * scattered(len(x)), -g), 0.0)
    change = abs(dot(g, direction))
    share = _PROBE * (max(f / change, 1e-7) if change > f > 0 else 1.0)
    for _ in range(3):
        targets = forward_targets(x, share * direction, problem.domain)
        probe = problem.at(targets)
        if abs(probe.f - point.f) <= 10 * _PROBE * max(f, share * change) or not f:
            break
        share /= LARGE
    # If f has hardly done what its slope predicted, that slope was noise.
    if not _PROBE * abs(dot(g, targets - x)) <= abs(probe.f - point.f) < math.inf:
        return np.full(len(x), np.nan)
    return np.abs((probe.g - g) / np.where(targets != x, targets - x, np.nan))


def _adopt(point: Point, curvatures: Array) -> None:
    """Correct the guesses by the lengths over which each variable changes f by its own size."""
    scales, slopes = point.problem.scales, np.abs(point.g)
    guess = scales.typical
    # f may be near zero by accident, and is at least as large as what one variable could gain.
    gains = slopes * np.fmin(slopes / (curvatures + TINY), guess)
    size = abs(point.f)
    if scales.f_range:  # the run has shown how much of f is a constant
        size = min(size, max(ALIKE * scales.f_range, _VARYING * size))
    least = _OF_RANGE * min(scales.f_range, ALIKE)  # a steep start says nothing of f here
    size = max(size, least, max_norm(gains * (curvatures == curvatures)))
    if TINY < size < math.inf:
        lengths = size / (slopes + np.sqrt(size * curvatures))
        guess = np.where(guess > OFFSET * lengths, lengths, guess)
        scales.resize(point.x, _lengthened(guess, lengths), lengths)


def _lengthened(guess: Array, lengths: Array) -> Array:
    """The guesses, raised for the variables that are small by accident."""
    # A variable that hardly acts here may act strongly nearby, so none grows beyond the others.
    ordinary = min(max(largest(guess), float(np.fmin.reduce(lengths))), 1.0)
    return np.fmax(guess, np.minimum(lengths / _ACCIDENT, ordinary))


def is_level(f: float, slope: float) -> bool:
    """Whether a point may be a minimum, by f and its slope over the size of x.

    That slope is then far below f, or f has vanished and the slope with it.
    """
    size = abs(f)
    return LARGE * slope < size or (size <= min(ALL_BUT_ZERO, slope / LARGE) and slope < 1)


def curvature_along(point: Point, direction: Array) -> float:
    """The second derivative of f along a direction, from one short probe; NaN if it shows none.

    The scales take note of how much f varies, which a run that starts near its end never sees.
    """
    problem, x = point.problem, point.x
    scales, precision = problem.scales, problem.precision
    # A second difference is most exact over the fourth root of the precision.
    share = precision.relative**0.25
    t = share / max_norm(direction / scales.x_scale(x))
    probe = problem.at(forward_targets(x, t * direction, problem.domain))
    step = probe.x - x
    if problem.objective.differences is None and math.isfinite(probe.f):
        second = dot(probe.g - point.g, step)
    else:
        second = 2 * (probe.f - point.f - dot(point.g, step))
        # The error of a forward difference grows along the step.
        if not second > 3 * precision.noise(point.f) / share:
            return math.nan
    if not 0 < second < math.inf:
        return math.nan
    scales.note_rise(point.f, min(second / share / share / 2, abs(point.f)))
    return second / t / t
