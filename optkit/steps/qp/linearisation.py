"""A constrained problem as its QP models see it."""

from __future__ import annotations

import numpy as np

from optkit.arrays import EPS, Array, as_dense
from optkit.linalg.cholesky import backward, cholesky, forward
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.qp.active_set import Limits

_ROUNDING = 10 * EPS  # of a value: a violation this small is not worth a step
_QP_ERROR = 1e3 * EPS  # of a scale: what the solves of a QP may leave
_LARGEST_SCALE = 1e6  # beyond it that would exceed what callers take for feasible
_CANCELLED = 1e-10  # no step is known to more digits


class Linearisation:
    """The bounds and the constraint rows as one list of limits on (x, c).

    Attributes
    ----------
    movable : ndarray of bool
        The variables that equal bounds do not pin.
    movable_scale : ndarray
        Their scales, and zero for the others.
    """

    def __init__(self, problem: Problem) -> None:
        self.n = problem.n
        box, rows = problem.box or Box.everywhere(problem.n), problem.constraints
        self.box, self._bounded = box, problem.box is not None
        self.lower = np.concatenate((box.lower, rows.lower))
        self.upper = np.concatenate((box.upper, rows.upper))
        self.movable = box.lower != box.upper
        self.movable_count = np.count_nonzero(self.movable)
        self.hard = np.full(len(self.lower), np.inf)

    def set_scales(self, x_scale: Array, row_scale: Array) -> None:
        """Take the sizes of the variables and of the rows, which tell what is only rounding."""
        self.movable_scale = x_scale * self.movable
        self._squares = self.movable_scale**2
        self._least_slack = _QP_ERROR * np.minimum(
            np.concatenate((x_scale, row_scale)), _LARGEST_SCALE
        )

    def first_sides(self, point: Point) -> Array:
        """A first working set: the equalities, and the limits that the point is on or past."""
        values = np.concatenate((point.x, point.c))
        return np.where(values <= self.lower, -1.0, np.where(values >= self.upper, 1.0, 0.0))

    def limits(self, point: Point, c: Array | None = None, caps: Array | None = None) -> Limits:
        """The linearised constraints on a step from a point, where the rows are taken to be c."""
        values = np.concatenate((point.x, point.c if c is None else c))
        slack = np.abs(values)
        slack *= _ROUNDING
        slack += self._least_slack
        caps = self.hard if caps is None else caps
        return Limits(as_dense(point.J), self.lower - values, self.upper - values, caps, slack)

    def caps(self, row_caps: Array) -> Array:
        """The caps of all multipliers, given those of the rows; bounds always hold."""
        return np.concatenate((self.hard[: self.n], row_caps))

    def moved(self, x: Array, d: Array) -> Array:
        """x + d inside the bounds, with zero where all that is left of an entry is error."""
        moved = x + d
        moved[np.abs(moved / d) < _CANCELLED] = 0.0
        return self.box.project(moved) if self._bounded else moved

    def back_to_rows(self, J: Array, c: Array, sides: Array) -> Array | None:
        """The least change of the free variables that takes c to the rows of a working set."""
        rows = sides[self.n :].nonzero()[0]
        normals = J.take(rows, 0)
        scaled = normals * (self._squares * (sides[: self.n] == 0))
        if not len(rows) or (R := cholesky(scaled.dot(normals.T))) is None:
            return None
        gaps = np.where(sides > 0, self.upper, self.lower)[self.n :] - c
        return backward(R, forward(R, gaps[rows])).dot(scaled)

    def normals(self, point: Point, chosen: np.ndarray, x_scale: Array) -> Array:
        """The gradients of some limits, in the variables x / x_scale."""
        bounds = np.eye(self.n)[chosen[: self.n]]
        return np.vstack((bounds, as_dense(point.J)[chosen[self.n :]] * x_scale))
