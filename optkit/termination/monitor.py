"""What is remembered of a run's course, and the one stall counter."""

from __future__ import annotations

import math
from collections import deque

from optkit.arrays import Array
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.point import Point
from optkit.steps.bundle import Bundle

# Points are kept while their gradients cost more than their memory does.
_MOST_VARIABLES = 100
# A few more than n gradients span all that a model has been told; beyond this many, the directions
# that are left are too numerous to tell much.
_MOST_POINTS = 30
# The patience for a first-order method, which gains little in a move and may make f ripple.
LONG_PATIENCE = 200
_RECOVERY = 3  # moves: one to the lower point, one with no model, and one with a model of that step


class Monitor:
    """The course of one run.

    Attributes
    ----------
    recent : deque of Point
        The last iterates, oldest first; only the present one if they are large.
    last_decrease : float
        The change of the objective in the last move.
    moves, roughness_tests : int
        How often the iterate has changed, and f has been sampled for roughness.
    first_scales : ndarray or float
        The scales of x at the first move.
    stalled : bool
        Whether the last `patience` moves brought no progress.
    restarted : bool
        Whether the method's model has failed before, and been dropped.
    pending : Point or None
        A lower point that the certificate has found, which the next step moves to.
    refuted : ndarray or None
        The first x at which the method would have ended, had a lower point not been found.
    refuted_after : float
        The count of moves at the last such point.
    newton_at : ndarray or None
        The last x at which the true curvature was asked for.
    ceiling : float
        What f must fall to before a success, after the method was not allowed such a move.
    lowest : (float, Point, float) or None
        The lowest value and point that a step has gone uphill from, with the size of f there.
    reset_at : float
        The objective at the last reset.
    calls : int
        The count of evaluations when the present series of remedies began.
    bundle : Bundle or None
        The cuts round a kink that is being followed; `bundles` counts those that were begun.
    """

    def __init__(self, start: Point, value: float, patience: int) -> None:
        problem = start.problem
        cheap = problem.n <= _MOST_VARIABLES or problem.objective.differences is not None
        self.recent = deque([start], min(problem.n + 3, _MOST_POINTS) if cheap else 1)
        self.last_decrease, self.stalled, self.restarted = 0.0, False, False
        self.pending: Point | None = None
        self.refuted: Array | None = None
        self.newton_at: Array | None = None
        self.ceiling = self.reset_at = math.inf
        self.lowest: tuple[float, Point, float] | None = None
        self.calls = self.bundles = 0
        self.first_scales: Array | float = 0.0
        self.refuted_after, self._refutation, self.roughness_tests = -math.inf, (math.inf, 0), 0
        self.bundle: Bundle | None = None
        self._value, self._patience, self.moves = value, patience, 0
        self._mark = value, math.inf, math.inf

    def record(self, point: Point, value: float) -> bool:
        """Take note of the iterate; True if it is time to `review` the progress."""
        recent = self.recent
        if point.x is recent[-1].x:
            recent[-1] = point
            return False
        if self.moves < 2:
            self._learn_from(recent[-1], point)
        recent.append(point)
        self.last_decrease, self._value = abs(self._value - value), value
        self.moves += 1
        return not self.moves % self._patience

    def _learn_from(self, old: Point, new: Point) -> None:
        """Let the first steps show how f bends, and in what precision it was computed."""
        scales, precision = new.problem.scales, new.problem.precision
        if self.moves:
            if new.problem.objective.differences is None:
                precision.note_values(old.f, new.f)
        elif old.has_gradient and math.isfinite(new.f):
            step, self.first_scales = new.x - old.x, scales.typical
            bend = abs(new.f - old.f - dot(old.g, step))
            length = max_norm(step / scales.typical)
            if length > precision.relative**0.25:
                scales.note_rise(new.f, min(bend / length / length, abs(new.f)))

    def refute(self, value: float, little: float) -> int:
        """Take note of a lower value found by a probe; how many in a row have gained little."""
        last, rounds = self._refutation
        self._refutation = value, rounds + 1 if last - value <= little else 0
        return self._refutation[1]

    def is_recovering(self) -> bool:
        """Whether the method has yet to rebuild its model after a point was refuted."""
        return self.moves <= self.refuted_after + _RECOVERY

    def require_decrease(self, value: float, decrease: float, negligible: float) -> None:
        """Take note of a point that is lower than the iterate, which stays where it is."""
        # That point may be the minimum itself, which the method will only ever come near.
        self.ceiling = value - decrease + min(negligible, decrease / 2)

    def forget_points(self) -> None:
        """Keep only the iterate: a model that has been reset knows nothing of the others."""
        while len(self.recent) > 1:
            self.recent.popleft()

    def review(self, negligible: float, optimality: float, violation: float) -> float:
        """The change of f since last time. The run has stalled unless that or a residual shows."""
        value, least_optimality, least_violation = self._mark
        if (change := abs(value - self._value)) > negligible:
            self._mark = self._value, optimality, violation
        elif optimality < least_optimality / 2 or violation < least_violation / 2:
            residuals = min(optimality, least_optimality), min(violation, least_violation)
            self._mark = self._value, *residuals
        else:
            self.stalled, self._mark = True, (self._value, least_optimality, least_violation)
        return change
