"""The first interpolation set: a point or two on each axis through a centre."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, scattered
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point

_HUGE = 1e120  # the square of a curvature from such a value would overflow
_RETREATS = 6  # tenfold, from values that are not finite; beyond that x has few digits to move by
_NEAR, _FAR = 1e-12, 1e-8  # relative to x: just above its rounding, and a difference step
_HARMLESS = 1e-8  # relative noise at which central differences still give five digits


def values_at(point: Point, beside: Point | None = None) -> Array:
    """f and the constraint rows, with inf for a value that is too large to be modelled.

    A row that holds by being that large gets a value that holds, unless it is ordinary at a point
    `beside` this one: then it has failed.
    """
    problem, f = point.problem, point.f if point.f < _HUGE else math.inf
    if not problem.constrained:
        return np.array((f,))
    values = np.concatenate(((f,), point.c))
    if not dot(values, values) < _HUGE:
        rows, c = problem.constraints, values[1:]
        c[np.abs(c) > _HUGE] *= math.inf
        holds = np.isinf(c) & (rows.lower <= c) & (c <= rows.upper)
        holds &= np.abs((beside or point).c) > _HUGE
        c[holds] = (np.clip(0.0, rows.lower, rows.upper) + np.sign(c))[holds]
    return values


def is_usable(point: Point, beside: Point | None = None) -> bool:
    """Whether a point's values can be interpolated."""
    return math.isfinite(point.f) and is_finite(values_at(point, beside))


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
    points : list of Point
        Once none is missing: the centre, then `per_axis` rounds of the axes.
    values : ndarray
        f and the rows at those points.
    """

    def __init__(self, centre: Point, free: np.ndarray, steps: Array, per_axis: int) -> None:
        self.centre, self.free, self.per_axis = centre, free, per_axis
        box, x = centre.problem.box, centre.x
        room = np.full((2, len(x)), np.inf) if box is None else (box.upper - x, x - box.lower)
        self._room = np.asarray(room)[:, free]
        self._open = self._room.copy()  # and none on a side that has given NaN
        self._found: dict[bytes, Point] = {}
        self._retreats = 0
        self.lay_out(steps)

    def lay_out(self, steps: Array) -> None:
        """Place the points: on both sides if there is room, and otherwise on one."""
        x, box, n = self.centre.x, self.centre.problem.box, len(steps)
        self.steps, (up, down) = steps, self._open
        steps = np.maximum(steps, 100 * EPS * np.abs(x[self.free]))
        forward = up >= np.minimum(steps, down)
        ahead, behind = np.where(forward, self._open, (down, up))
        first = np.minimum(steps, ahead)
        second = np.where(ahead >= 2 * first, 2 * first, first / 2)
        second = np.where(behind >= first / 2, -np.minimum(first, behind), second)
        self._offsets = np.where(forward, 1.0, -1.0) * (first, second)[: self.per_axis]
        places = np.zeros((self.per_axis, n, len(x)))
        places[:, np.arange(n), self.free] = self._offsets
        places = places.reshape(-1, len(x)) + x
        self._places = list(places if box is None else box.project(places))

    def add(self, point: Point) -> None:
        """Take note of a point that `missing` asked for."""
        self._found[point.x.tobytes()] = point

    def missing(self) -> list[Array]:
        """The points that are still to be evaluated."""
        while not (missing := [x.copy() for x in self._places if x.tobytes() not in self._found]):
            self.points = [self.centre, *(self._found[x.tobytes()] for x in self._places)]
            self.values = np.array([values_at(point, self.centre) for point in self.points])
            if is_finite(self.changes().ravel()):
                break
            self._avoid(~np.isfinite(self.changes()).all(axis=2))
        return missing

    def _avoid(self, bad: Any) -> None:
        """Close the sides on which values were not finite, and retreat where none is left."""
        self._open[np.array([(bad & (way * self._offsets > 0)).any(axis=0) for way in (1, -1)])] = 0
        shut = ~self._open.any(axis=0)
        self._retreats += bool(shut.any())
        if self._retreats > _RETREATS:
            i = self.free[shut.argmax()]
            message = f"f or a constraint is not finite however little x[{i}] changes."
            raise SolverStopped("nonfinite", message)
        self._open[:, shut] = self._room[:, shut]
        self.lay_out(np.where(shut, self.steps / 10, self.steps))

    def changes(self) -> Array:
        """The values less those at the centre, in the shape (per_axis, n, functions)."""
        return (self.values[1:] - self.values[0]).reshape(self.per_axis, len(self.free), -1)

    def derivatives(self) -> tuple[Array, Array]:
        """Each function's slopes and curvatures along the axes, from two points on each."""
        a, b = offsets = self._offsets[:, :, None]
        first, second = self.changes() / offsets
        curvatures = 2 * (first - second) / (a - b)
        return (first - curvatures * a / 2).T, curvatures.T
