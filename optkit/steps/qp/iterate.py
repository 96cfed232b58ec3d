"""A point as SQP sees it: x and the rows in one vector, and their slopes in one matrix.

Everything here is in natural units, in which each variable and each row is divided by its scale.
A vector of length n + m holds the variables first and then the rows.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dasum

from optkit.arrays import Array, Matrix, as_dense
from optkit.linalg.vectors import max_norm, smallest
from optkit.problem.derivatives.linearity import SLOPE_ERROR
from optkit.problem.point import Point
from optkit.steps.qp.active_set import Limits
from optkit.steps.qp.linearisation import Linearisation
from optkit.steps.qp.working_set import with_bounds

_CANCELLED = 1e-10  # no step is known to more digits


class Units:
    """The scales of one stretch of a run, and all that follows from them alone.

    Attributes
    ----------
    sizes : ndarray
        The unit of each variable and row: a power of two, so that a step to a bound ends on it.
    x, rows : ndarray
        The two parts of that.
    inverse : ndarray
        Its reciprocal.
    slack : ndarray
        The violation of each limit that is only rounding.
    """

    def __init__(self, linear: Linearisation, x_scale: Array, row_scale: Array) -> None:
        n, self.linear = linear.n, linear
        scales = np.concatenate((x_scale, row_scale))
        self.sizes = sizes = np.ldexp(1.0, np.frexp(scales * math.sqrt(0.5))[1])
        self.x, self.rows, self.inverse = sizes[:n], sizes[n:], 1 / sizes
        self.of_hessian = self.x[:, None] * self.x
        nearer = np.minimum(np.abs(linear.lower), np.abs(linear.upper))
        nearer[:n], nearer[nearer == np.inf] = 0.0, 0.0  # only a row's value is rounded
        self.slack = linear.slack(nearer, sizes) * self.inverse
        self._of_rows, self._J = self.inverse[n:, None] * self.x, None

    def normals(self, J: Matrix) -> Array:
        """The gradients of the bounds and of the rows; constant ones are scaled only once."""
        if J is not self._J:
            self._J, self._normals = J, with_bounds(as_dense(J) * self._of_rows)
        return self._normals

    def moved(self, x: Array, d: Array) -> Array:
        """x after a step, inside the bounds, with zero where all that is left of it is error."""
        step = d * self.x
        moved = x + step
        moved[np.abs(moved / step) < _CANCELLED] = 0.0
        return self.linear.box.project(moved) if self.linear.bounded else moved


class Iterate:
    """What every stage of an iteration needs to know of a point, computed once.

    Attributes
    ----------
    lower, upper : ndarray
        How far each variable and row may move.
    violations : ndarray
        How far each lies outside its limits; `distance` is their sum.
    normals, g : ndarray
        After `linearise`, the gradients of them all as the rows of one matrix, and that of f.
    """

    __slots__ = ("distance", "g", "lower", "normals", "point", "units", "upper", "violations")

    def __init__(self, point: Point, units: Units) -> None:
        self.point, self.units, linear = point, units, units.linear
        constrained = point.problem.constrained
        values = np.concatenate((point.x, point.c)) if constrained else point.x
        self.lower = lower = (linear.lower - values) * units.inverse
        self.upper = upper = (linear.upper - values) * units.inverse
        if constrained:
            self.violations = np.maximum(np.maximum(lower, -upper), 0.0)
            self.distance: float = dasum(self.violations)
        else:
            self.violations, self.distance = np.zeros(len(values)), 0.0

    def linearise(self) -> Iterate:
        """Evaluate the slopes, which a trial that is refused never needs."""
        self.g, self.normals = self.point.g * self.units.x, self.units.normals(self.point.J)
        return self

    def limits(self, caps: Array) -> Limits:
        """The linearised constraints on a step."""
        return Limits(self.normals[len(self.g) :], self.lower, self.upper, caps, self.units.slack)

    def room(self, d: Array) -> float:
        """The multiple of a step at which it first reaches a linearised limit."""
        moves = self.normals.dot(d)
        multiples = np.where(moves > 0, self.upper, self.lower) / moves
        # Along an active row, the error of its slope is no move.
        multiples[np.abs(moves) <= SLOPE_ERROR * max_norm(d)] = np.inf
        return smallest(multiples)
