"""Whether a point meets the bounds and constraints that were passed."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.linalg.vectors import is_finite
from optkit.problem.point import Point

# The most that any success may violate a row by, relative to the row's value or to 1. It is a
# last check for all methods and all tolerances, and so a hundred times the default test's.
TOLERATED = 1e-6


def violation(point: Point) -> float:
    """The most by which the point lies outside any bound or constraint that was passed."""
    problem, worst = point.problem, 0.0
    if problem.bounds is not None and not point.inside:
        worst = float(problem.bounds.violations(point.x).max())
    if problem.constrained:
        violations = problem.constraints.violations(point.c)
        most = violations.max(initial=worst)
        if math.isnan(most):  # inf less a limit of inf is NaN, yet the row holds
            most = violations.max(initial=worst, where=~_rows_that_hold(point))
        worst = float(most)
    return worst


def worst_violation(point: Point, allowed: Array | float = 0.0) -> str | None:
    """Name the bound or constraint that is most violated, unless all hold to tolerance."""
    problem, x = point.problem, point.x
    if problem.bounds is not None and not point.inside:
        violations = problem.bounds.violations(x)
        if (violations > np.maximum(np.min(allowed), 1e-8 * problem.scales.x_scale(x))).any():
            i = int(violations.argmax())
            return f"the bounds of x[{i}] by {violations[i]:.3g}"
    if not problem.constrained:
        return None
    violations = problem.constraints.violations(point.c)
    tolerance = np.maximum(allowed, TOLERATED * np.maximum(np.abs(point.c), 1.0))
    if point.has_jacobian and not (violations <= tolerance).all():
        # A row of large terms cannot be met more finely than they round.
        tolerance = np.maximum(tolerance, 1e3 * EPS * (abs(point.J) @ np.abs(x)))
    if (violations <= tolerance).all() and is_finite(point.c):
        return None
    met = np.where(np.isfinite(point.c), violations <= tolerance, _rows_that_hold(point))
    if met.all():
        return None
    row = int(np.where(met, 0.0, np.nan_to_num(violations / tolerance, nan=np.inf)).argmax())
    return f"{problem.constraints.name(row)} by {violations[row]:.3g}"


def _rows_that_hold(point: Point) -> Mask:
    """The constraint rows that are met exactly, though it be by an infinite value."""
    rows = point.problem.constraints
    return (rows.lower <= point.c) & (point.c <= rows.upper)
