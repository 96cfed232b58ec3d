"""The first interpolation set: a point or two on each axis through a centre."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import scattered
from optkit.problem.bounds import Box
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point

_RETREATS = 6  # tenfold, from values that are not finite; beyond that x has few digits to move by
_NEAR, _FAR = 1e-12, 1e-8  # relative to x: just above its rounding, and a difference step
_HARMLESS = 1e-8  # relative noise at which central differences still give five digits


def values_at(point: Point) -> Array:
    """f and the constraint rows. A row that holds by being infinite gets a value that holds."""
    problem = point.problem
    if not problem.constrained:
        return np.array((point.f,))
    values = np.concatenate(((point.f,), point.c))
    if not math.isfinite(values.sum()):
        rows, c = problem.constraints, values[1:]
        holds = np.isinf(c) & (rows.lower <= c) & (c <= rows.upper)
        c[holds] = (np.clip(0.0, rows.lower, rows.upper) + np.sign(c))[holds]
    return values


def is_usable(point: Point) -> bool:
    """Whether a point's values can be interpolated."""
    return math.isfinite(point.f) and math.isfinite(values_at(point).sum())


def is_noisy(point: Point) -> bool:
    """Whether values change nearly as much over a tiny step as over a longer one; two calls.

    One call is enough if they hardly change at all.
    """
    problem, x, values = point.problem, point.x, values_at(point)

    def changes(length: float) -> Array:
        step = length * scattered(len(x)) * problem.scales.x_scale(x)
        return np.abs(values_at(problem.at(forward_targets(x, step, problem.box))) - values)

    near, sizes = changes(_NEAR), np.abs(values)
    sizes[0] = problem.scales.largest_f_scale(point.f)
    if not (suspect := near > _HARMLESS * sizes).any():
        return False
    return bool((suspect & (near > math.sqrt(_NEAR / _FAR) * changes(_FAR))).any())


class Stencil:
    """Collects the points, and moves those that cannot be used. It may be left and taken up.

    Attributes
    ----------
    steps : ndarray
        The distance along each free variable, where the bounds leave room for it.
    """

    def __init__(self, centre: Point, free: Array, steps: Array, per_axis: int) -> None:
        self.centre, self.free, self.steps, self.per_axis = centre, free, steps, per_axis
        box = centre.problem.box or Box.everywhere(len(centre.x))
        self._x, self._box = centre.x[free], box
        self._room = np.array((box.upper[free] - self._x, self._x - box.lower[free]))
        self._open = np.ones(self._room.shape, bool)  # the sides that have given no NaN
        self._found: dict[bytes, Point] = {}
        self._retreats = 0

    def offsets(self) -> Array:
        """Where the points lie on the axes, as `per_axis` rows."""
        steps = np.maximum(self.steps, 100 * EPS * np.abs(self._x))
        up, down = np.where(self._open, self._room, 0.0)
        forward = (up >= steps) | (up >= down)
        ahead, behind = np.where(forward, up, down), np.where(forward, down, up)
        first = np.minimum(steps, ahead)
        second = np.where(ahead >= 2 * first, 2 * first, first / 2)
        second = np.where(behind >= first / 2, -np.minimum(first, behind), second)
        return np.where(forward, 1.0, -1.0) * np.array((first, second)[: self.per_axis])

    def _places(self) -> Array:
        n = len(self.free)
        places = np.tile(self.centre.x, (self.per_axis * n, 1))
        places[np.arange(len(places)), np.tile(self.free, self.per_axis)] += self.offsets().ravel()
        return self._box.project(places)

    def add(self, point: Point) -> None:
        """Take note of a point that `missing` asked for."""
        self._found[point.x.tobytes()] = point

    def points(self) -> list[Point]:
        """The points, in the order of `offsets`, once none is missing."""
        return [self._found[x.tobytes()] for x in self._places()]

    def missing(self) -> list[Array]:
        """The points that are still to be evaluated."""
        while not (missing := [x.copy() for x in self._places() if x.tobytes() not in self._found]):
            bad = np.reshape([not is_usable(point) for point in self.points()], (self.per_axis, -1))
            if not bad.any():
                break
            self._avoid(bad)
        return missing

    def _avoid(self, bad: Array) -> None:
        """Close the sides on which values were not finite, and retreat where none is left."""
        offsets = self.offsets()
        self._open &= ~np.array([(bad & (way * offsets > 0)).any(axis=0) for way in (1, -1)])
        shut = ~((self._room > 0) & self._open).any(axis=0)
        self._retreats += shut.any()
        if self._retreats > _RETREATS:
            i = self.free[shut.argmax()]
            message = f"f or a constraint is not finite however little x[{i}] changes."
            raise SolverStopped("nonfinite", message)
        self.steps = np.where(shut, self.steps / 10, self.steps)
        self._open[:, shut] = True

    def changes(self) -> Array:
        """The values less those at the centre, in the shape (per_axis, n, functions)."""
        values = np.array([values_at(point) for point in self.points()]) - values_at(self.centre)
        return values.reshape(self.per_axis, len(self.free), -1)

    def derivatives(self) -> tuple[Array, Array]:
        """Each function's slopes and curvatures along the axes, from two points on each."""
        a, b = offsets = self.offsets()[:, :, None]
        first, second = self.changes() / offsets
        curvatures = 2 * (first - second) / (a - b)
        return (first - curvatures * a / 2).T, curvatures.T
