"""The one way to measure how far a point and its multipliers are from the KKT conditions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optkit.arrays import EPS, Array
from optkit.problem.point import Point
from optkit.termination.feasibility import violation


class Residuals(NamedTuple):
    """The KKT residuals, in the caller's units.

    Attributes
    ----------
    lagrangian_grad : ndarray
        g + J'v + z.
    optimality : float
        Its max norm.
    violation : float
        The most by which a bound or a constraint is broken.
    complementarity : float
        The largest product of a multiplier with the slack of the limit that its sign points to.
    """

    lagrangian_grad: Array
    optimality: float
    violation: float
    complementarity: float


def kkt_residuals(point: Point, v: Array, z: Array) -> Residuals:
    """Measure a point with multipliers v for the constraint rows and z for the bounds.

    Both are signed as in trust-constr: at most 0 at a lower limit, at least 0 at an upper one.
    """
    problem = point.problem
    gradient, gap = lagrangian_gradient(point, v, z), 0.0
    if problem.constrained:
        rows = problem.constraints
        gap = _largest_product(np.where(rows.equality, 0.0, v), point.c, rows.lower, rows.upper)
    if problem.box is not None:
        gap = max(gap, _largest_product(z, point.x, problem.box.lower, problem.box.upper))
    return Residuals(gradient, float(np.abs(gradient).max()), violation(point), gap)


def lagrangian_gradient(point: Point, v: Array, z: Array) -> Array:
    """g + J'v + z."""
    return point.g + z + v @ point.J if len(v) else point.g + z


def row_rounding(point: Point) -> Array:
    """The error that the rounding of a row's terms may leave in its value."""
    return 10 * EPS * (abs(point.J) @ np.abs(point.x) + np.abs(point.c))


def _largest_product(multipliers: Array, values: Array, lower: Array, upper: Array) -> float:
    slack = np.where(multipliers > 0, upper - values, values - lower)
    return float((np.abs(multipliers) * slack).max(initial=0.0, where=multipliers != 0))
