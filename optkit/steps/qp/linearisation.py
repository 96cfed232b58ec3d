"""A constrained problem as its QP models see it: stacked limits, units, and violations."""

from __future__ import annotations

import numpy as np

from optkit.arrays import EPS, Array, as_dense, row_maxima
from optkit.linalg.vectors import dot, max_norm, scattered
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.qp.active_set import Limits

# Where the violation is stationary it may be at a saddle or a maximum, so x is moved this far.
NUDGES = (1e-2, 0.5)


class Linearisation:
    """The bounds and the constraint rows as one list of limits on (x, c).

    Attributes
    ----------
    units : ndarray
        The natural size of each variable.
    weights : ndarray
        For each row, what brings its violation to a distance in those units.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.n
        box, rows = problem.box or Box.everywhere(problem.n), problem.constraints
        self.box = box
        self.lower = np.concatenate((box.lower, rows.lower))
        self.upper = np.concatenate((box.upper, rows.upper))
        self.movable = box.lower != box.upper
        self.hard = np.full(len(self.lower), np.inf)

    def measure(self, point: Point) -> None:
        """Take the units from a point."""
        problem = self.problem
        problem.learn_sizes(point)
        sizes = np.minimum(
            problem.typical, np.where(self.movable, self.box.upper - self.box.lower, 1)
        )
        # Sizes of one order are more likely an accident of the start than a matter of units.
        largest = max_norm(sizes)
        self.units = np.minimum(30 * sizes, largest)
        self.weights = 1 / problem.constraints.units(point.c, row_maxima(point.J, self.units))
        self.set_scales(self.units, 1 / self.weights)

    def set_scales(self, x_scale: Array, row_scale: Array) -> None:
        """Take the sizes of the variables and of the rows, which tell what is only rounding."""
        self.movable_scale, self._vanished = x_scale * self.movable, 1e-14 * x_scale
        self._least_slack = 1e3 * EPS * np.minimum(np.concatenate((x_scale, row_scale)), 1e6)

    def outgrown(self, point: Point) -> bool:
        """Measure again, and keep the new units only if a row's differs greatly; say if so."""
        before = self.units, self.weights, self._least_slack
        self.measure(point)
        if max_norm(np.log10(self.weights / before[1])) > 3:
            return True
        self.units, self.weights, self._least_slack = before
        return False

    def scaled_gradient(self, point: Point) -> float:
        """The most that f changes, to first order, over the unit of one variable."""
        return max_norm(point.g * self.units * self.movable)

    def first_sides(self, point: Point) -> Array:
        """A first working set: the equalities, and the limits that the point is on or past."""
        values = np.concatenate((point.x, point.c))
        return np.where(values <= self.lower, -1.0, np.where(values >= self.upper, 1.0, 0.0))

    def limits(self, point: Point, c: Array | None = None, caps: Array | None = None) -> Limits:
        """The linearised constraints on a step from a point, where the rows are taken to be c."""
        values = np.concatenate((point.x, point.c if c is None else c))
        slack = np.abs(values)
        slack *= 10 * EPS
        slack += self._least_slack
        caps = self.hard if caps is None else caps
        return Limits(as_dense(point.J), self.lower - values, self.upper - values, caps, slack)

    def caps(self, row_caps: Array) -> Array:
        """The caps of all multipliers, given those of the rows; bounds always hold."""
        return np.concatenate((self.hard[: self.n], row_caps))

    def elastic(self, limits: Limits, caps: Array) -> Limits:
        """The same limits with caps on the rows' multipliers."""
        return limits._replace(caps=np.concatenate((self.hard[: self.n], caps)))

    def moved(self, x: Array, d: Array) -> Array:
        """x + d inside the bounds, with zero where all that is left of an entry is rounding."""
        moved = x + d
        moved[np.abs(moved) <= np.minimum(1e-6 * np.abs(x), self._vanished)] = 0.0
        return self.box.project(moved)

    def aside(self, x: Array, share: float) -> Array:
        """x moved by a share of its size, in a direction that no symmetry of the problem keeps."""
        step = share * scattered(self.n) * np.maximum(np.abs(x), self.units)
        return self.box.project(x + np.where(self.box.blocks(x, step), -step, step))

    def normals(self, point: Point, chosen: np.ndarray, scales: Array) -> Array:
        """The gradients of some limits, in the variables x / scales."""
        bounds = np.eye(self.n)[chosen[: self.n]]
        return np.vstack((bounds, as_dense(point.J)[chosen[self.n :]] * scales))

    def distance(self, violations: Array) -> float:
        """The rows' violations as one distance."""
        return dot(violations, self.weights)

    def holds(self, point: Point, violations: Array, tolerance: float) -> bool:
        """Whether the rows hold to rounding, or to a tolerance in both natural and given units."""
        allowed = tolerance * np.minimum(1 / self.weights, 10.0)
        if not np.count_nonzero(violations > allowed):
            return True
        rounding = 10 * EPS * (abs(point.J) @ np.abs(point.x) + np.abs(point.c))
        return not np.count_nonzero(violations > allowed + rounding)
