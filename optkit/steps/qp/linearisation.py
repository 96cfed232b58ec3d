"""The bounds and the constraint rows of a problem as the limits of a QP."""

from __future__ import annotations

import numpy as np

from optkit.arrays import EPS, Array, as_dense
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.qp.active_set import Limits

_QP_ERROR = 1e3 * EPS  # of a scale: what the solves of a QP may leave
_LARGEST_SCALE = 1e6  # beyond it that would exceed what callers take for feasible


class Linearisation:
    """One list of limits on (x, c).

    Attributes
    ----------
    movable : ndarray of bool
        The variables that equal bounds do not pin.
    hard : ndarray
        The caps on the multipliers under which every limit must hold.
    """

    def __init__(self, problem: Problem) -> None:
        self.n = problem.n
        box, rows = problem.box or Box.everywhere(problem.n), problem.constraints
        self.box, self.bounded = box, problem.box is not None
        self.lower = np.concatenate((box.lower, rows.lower))
        self.upper = np.concatenate((box.upper, rows.upper))
        self.movable = ~box.fixed
        self.widened = False
        self.hard = np.full(len(self.lower), np.inf)

    def widen(self, room: Array) -> None:
        """Move both limits of each row outward."""
        self.lower[self.n :] -= room
        self.upper[self.n :] += room
        self.widened = True

    def slack(self, sizes: Array, scales: Array) -> Array:
        """The violations that are not worth a step, for values of these sizes and scales."""
        return 10 * EPS * sizes + _QP_ERROR * np.minimum(scales, _LARGEST_SCALE)

    def first_sides(self, point: Point, guess: Array | None = None) -> Array:
        """A first working set: what there is of a guess, or the limits that x is on or past."""
        if guess is not None and len(guess) == len(self.lower):
            return guess * np.isfinite(np.where(guess > 0, self.upper, self.lower))
        values = np.concatenate((point.x, point.c))
        return np.where(values <= self.lower, -1.0, values >= self.upper)

    def limits(self, point: Point, scales: Array, caps: Array) -> Limits:
        """The linearised constraints on a step from a point, in the caller's units."""
        values = np.concatenate((point.x, point.c))
        slack = self.slack(np.abs(values), scales)
        return Limits(as_dense(point.J), self.lower - values, self.upper - values, caps, slack)

    def caps(self, row_caps: Array | float) -> Array:
        """The caps of all multipliers, given those of the rows; bounds always hold."""
        caps = self.hard.copy()
        caps[self.n :] = row_caps
        return caps
