"""What the bounds and the constraint rows tell of the scale of each variable, beside f."""

from __future__ import annotations

from typing import Any

import numpy as np

from optkit.arrays import Array, Mask, row_maxima
from optkit.linalg.vectors import largest, max_norm, smallest
from optkit.problem.calibration import learn_scales
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE

# A variable is taken for an offset if its limits give it a length this many times below its size.
# The mistake is a cheap one, as its scale then grows with the distance that it moves.
_OFFSET = 1e3
# A term this far below its row is no evidence: it may be the error of a difference at a flat point.
_FLAT = 1e-6
_MET = 1e-10  # of its terms: a row this near its limit is met, and shows no offset
_WRONG = 30.0  # a variable near zero keeps its guess unless the slopes put that out by this much
_SWEEPS = 30
_PASSES = 4  # each brings to light what steps of the wrong length had hidden


def is_ordinary(sizes: Array) -> bool:
    """Whether the sizes of a start give no hint of offsets or of unusual units."""
    top = largest(sizes)
    return 1 / ALIKE < top < _OFFSET and top <= ALIKE * smallest(sizes)


def learn_constrained_scales(point: Point, probe: bool = True, earlier: Any = None) -> Point:
    """Set the problem's scales of x; returns the point, with a Jacobian that suits them."""
    scales = point.problem.scales
    if point.problem.constrained and largest(scales.typical) > _OFFSET:
        # Limits show offsets at no cost in evaluations of f.
        learn_scales(point, probe=False)
        point = _learn_from_limits(point)
        if largest(scales.typical) <= _OFFSET:
            return point
    return _learn_from_limits(learn_scales(point, probe, earlier))


def _learn_from_limits(point: Point) -> Point:
    problem = point.problem
    for _ in range(_PASSES if problem.constrained else 0):
        if not _equilibrate(point):
            break
        if problem.constraints.differenced:
            point = Point(problem, point.x, point.f, point.g)
    return point


def _equilibrate(point: Point) -> bool:
    """Scale by their slopes the variables whose size says little; True if that changes any."""
    scales, x = point.problem.scales, point.x
    # The guess for such a variable is only the size of the others.
    guessed = scales.typical > _WRONG * np.abs(x)
    large = (scales.typical > _OFFSET) & ~guessed
    if not np.count_nonzero(free := guessed | large):
        return False
    factors = _balancing_factors(*_terms(point), free)
    lengths = scales.typical * factors
    wrong = guessed & ((factors < 1 / _WRONG) | ((factors > _WRONG) & (x == 0)))
    sizes = np.where(wrong, np.maximum(lengths, np.abs(x)), np.nan)
    lengths = np.maximum(np.maximum(lengths, 1.0), np.abs(x - scales.x0))
    offset = large & (np.minimum(scales.magnitudes(x), scales.typical) > _OFFSET * lengths)
    return scales.resize(x, np.where(offset, lengths, sizes))


def _terms(point: Point) -> tuple[Any, Any, Array]:
    """The row, column and size of each term that a row, or f as the last, has at these scales.

    An extra column holds what is known of each row without them: its distance from a limit.
    """
    rows, typical, J = point.problem.constraints, point.problem.scales.typical, point.J
    i, j = J.nonzero()
    n, m, sizes = len(typical), rows.m, np.abs(J[i, j]) * typical[j] if len(i) else np.empty(0)
    slopes = np.append(row_maxima(J, typical), max_norm(point.g * typical))
    distances = np.append(rows.distances(point.c), abs(point.f))
    # A limit may be idle and f may be mostly a constant, so these cannot show that x is too small.
    known = np.where(np.append(rows.violations(point.c), 0), distances, np.fmin(distances, slopes))
    i = np.concatenate((i, np.full(n, m), np.arange(m + 1)))
    j = np.concatenate((j, np.arange(n), np.full(m + 1, n)))
    sizes = np.concatenate((sizes, np.abs(point.g) * typical, known))
    floors = _FLAT * np.maximum(slopes, np.minimum(distances, 1.0))
    kept = sizes > np.where(j < n, floors[i], _FLAT + _MET * slopes[i])
    return i[kept], j[kept], sizes[kept]


def _balancing_factors(i: Any, j: Any, sizes: Array, free: Mask) -> Array:
    """Factors on some columns that make each row's terms alike (Curtis and Reid, 1972)."""
    logs, shifts = np.log(sizes), np.zeros(len(free) + 1)
    per_row = 1 / np.maximum(np.bincount(i), 1)
    per_column = np.append(free, 0) / np.maximum(np.bincount(j, minlength=len(shifts)), 1)
    for _ in range(_SWEEPS):
        means = np.bincount(i, logs + shifts[j]) * per_row
        before, shifts = shifts, np.bincount(j, means[i] - logs, len(shifts)) * per_column
        if max_norm(shifts - before) < 0.1:
            break
    return np.exp(shifts[:-1])
