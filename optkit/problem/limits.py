"""What the bounds and the constraint rows tell of the scale of each variable, beside f."""

from __future__ import annotations

import numpy as np

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import largest, smallest
from optkit.problem.calibration import learn_scales
from optkit.problem.point import Point

# A variable is taken for an offset if its limits give it a length this many times below its size.
# The mistake is a cheap one, as its scale then grows with the distance that it moves.
_OFFSET = 1e3


def learn_constrained_scales(point: Point) -> Point:
    """Set the problem's scales of x; returns the point, with a Jacobian that suits them."""
    problem, scales = point.problem, point.problem.scales
    learn_scales(point)
    if problem.box is not None:
        widths = np.where(problem.box.fixed, np.inf, problem.box.upper - problem.box.lower)
        _shorten(point, widths)
        scales.typical = np.minimum(scales.typical, widths)
    if not problem.constrained:
        return point
    for _ in range(4):
        if not (_lengthen_by_rows(point) or _shorten_by_rows(point)):
            break
        if any(getattr(block, "differences", None) for block in problem.constraints.blocks):
            point = Point(problem, point.x, point.f, point.g)
    return point


def _shorten(point: Point, lengths: Array) -> bool:
    """Take for offsets the variables that are far larger than some lengths; True if any is."""
    scales = point.problem.scales
    offset = np.minimum(scales.magnitudes(point.x), scales.typical) > _OFFSET * lengths
    if not np.count_nonzero(offset):
        return False
    scales.origin = np.where(offset, point.x, 0.0 if scales.origin is None else scales.origin)
    scales.typical = np.where(offset, lengths, scales.typical)
    return True


def _shorten_by_rows(point: Point) -> bool:
    """Find offsets among the large variables, whose terms dwarf all else in their rows."""
    typical = point.problem.scales.typical
    if largest(typical) <= _OFFSET:
        return False
    slopes, large = abs(point.J), typical > _OFFSET
    rest = slopes @ (typical * ~large) + point.problem.constraints.distances(point.c)
    weights = np.divide(1, rest, out=np.zeros(len(rest)), where=rest > TINY)
    rates = slopes.T @ weights
    size = np.abs(point.g) @ (typical * ~large)
    if size > TINY:
        rates += np.abs(point.g) / size
    return _shorten(point, np.where(large, np.maximum(1 / rates, 1.0), np.inf))


def _lengthen_by_rows(point: Point) -> bool:
    """Enlarge small variables if a violated row lies far beyond their scale; True if so."""
    scales = point.problem.scales
    if (size := largest(scales.typical)) >= 0.1:
        return False
    violations = point.problem.constraints.violations(point.c)
    reachable = smallest((abs(point.J) @ scales.typical + TINY) / violations)
    if not reachable < 1e-2:
        return False
    scales.typical = scales.typical / max(reachable, size, 1e-9)
    return True
