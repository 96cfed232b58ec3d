"""The last digits of a constrained solution, from products with the Jacobian alone."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from optkit.arrays import Array, Mask, Matrix
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point


def _scaled(J: Matrix, rows: Array, columns: Array) -> LinearOperator:
    return LinearOperator(
        J.shape,
        lambda d: rows * (J @ (columns * d)),
        lambda r: columns * ((rows * r) @ J),
        dtype=float,
    )


def _least_squares(A: LinearOperator, b: Array) -> Array:
    return lsmr(A, b, atol=1e-12, btol=1e-12, maxiter=100)[0]


def refitted(point: Point, v: Array, x_scale: Array) -> Array:
    """Multipliers refitted by least squares: a huge weight times a tiny gap has few digits."""
    if not v.any():
        return v
    scales, size = x_scale * (bound_multipliers(point, v) == 0), np.abs(v)
    # In units of each multiplier's own size, so that those of inactive rows stay at zero.
    shares = _least_squares(_scaled(point.J, size, scales).T, -scales * (point.g + v @ point.J))
    return v + size * shares if max_norm(shares) < 0.5 else v


def onto_rows(point: Point, active: Mask, weights: Array) -> Array:
    """x after the shortest step that meets the violated rows and leaves the active ones alone."""
    problem, x = point.problem, point.x
    rows, box, scales = problem.constraints, problem.box, problem.scales.x_scale(x)
    if box is not None:
        scales *= (box.lower < x) & (x < box.upper)
    misses = np.clip(point.c, rows.lower, rows.upper) - point.c
    weights = weights * (active | (misses != 0))
    moved = x + scales * _least_squares(_scaled(point.J, weights, scales), weights * misses)
    return moved if box is None else box.project(moved)


def bound_multipliers(point: Point, v: Array) -> Array:
    """What the bounds that a point is on can take up of the Lagrangian's gradient."""
    box = point.problem.box
    if box is None:
        return np.zeros(len(point.x))
    gradient = point.g + v @ point.J
    return np.where(box.blocks(point.x, -gradient), -gradient, 0.0)


def free_slope(point: Point) -> float:
    """The steepest slope that no bound holds; unlike the projected gradient, it scales with f."""
    box, g = point.problem.box, point.g
    return max_norm(g if box is None else box.free_gradient(point.x, g))
