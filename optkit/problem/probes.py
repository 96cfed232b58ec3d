"""Looking along a slope for how far it holds, where the size of x may be no guide to that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optkit.arrays import EPS, Array, row_maxima
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, scattered
from optkit.problem.point import Point


def straight_run(point: Point, step: Array, longest: float = np.inf) -> Point:
    """The farthest of x + step, x + 100·step, ... up to which f falls as its slope says.

    No variable moves by more than `longest`. A fall too small to see is followed only while the
    move is of ordinary size: f may not be defined far beyond.
    """
    problem, reached = point.problem, point
    noise, ordinary = 2 * problem.precision.noise(point.f), max(max_norm(point.x), 1.0)
    while (length := max_norm(step)) <= min(longest, 1e20 * ordinary):
        x = point.x + step if problem.domain is None else problem.domain.project(point.x + step)
        promised = -dot(point.g, x - point.x)
        unseen = point.f - reached.f <= 10 * noise
        if np.array_equal(x, reached.x) or (unseen and length > ordinary):
            break
        trial = problem.at(x)
        if not abs(point.f - trial.f - promised) <= promised / 2 + noise:
            break
        reached, step = trial, 100 * step
    return reached


class Start:
    """What is kept of the first point: x, f, and roughly the size of each slope."""

    def __init__(self, point: Point) -> None:
        self.x, self.f, self.slopes = point.x, point.f, np.abs(point.g, dtype=np.float32)


def overlooked(point: Point, start: Start, g: Array) -> Point | None:
    """A clearly lower point along the variables whose value and slope the run has not changed.

    Such a variable may be far larger than its start suggests, and so look flat; and the
    origin is often stationary by symmetry alone. `g` is the gradient without the held variables.
    """
    # After a steep start anything is slight beside the way that f has come.
    level = max(abs(point.f), min(start.f - point.f, 10.0))
    ceiling = point.f - max(1e-7 * level, 100 * point.problem.precision.noise(point.f))
    lower = (probe for probe in _probes(point, start, g) if -np.inf < probe.f < ceiling)
    return next((probe for probe in lower if is_finite(probe.g)), None)


def _probes(point: Point, start: Start, g: Array) -> Iterator[Point]:
    problem, moves = point.problem, np.abs(point.x - start.x)
    idle = moves <= 1e-3 * np.maximum(np.abs(start.x), 1.0)
    if not np.count_nonzero(idle):
        return
    steps = 1e-2 * problem.sizes(point.x)
    idle &= np.abs(g) > 0.1 * start.slopes + 10 * EPS * start.slopes.max()
    if np.count_nonzero(idle):
        yield straight_run(point, -np.sign(g) * idle * steps)
    if not (max_norm(moves) or max_norm(point.x)):
        for step in (steps, -steps, steps * scattered(len(steps))):
            yield problem.at(step if problem.domain is None else problem.domain.project(step))


def needed_growth(point: Point, sizes: Array) -> float:
    """The factor by which sizes that are all tiny fall short, if x is near zero only by accident.

    Then the constraints are many such sizes away, or f hardly changes and is straight over many.
    """
    problem, size, growth = point.problem, largest(sizes), 1.0
    if problem.constrained and point.has_jacobian:
        violations, slopes = problem.constraints.violations(point.c), row_maxima(point.J, sizes)
        growth = float(np.max(violations / slopes, initial=1.0, where=slopes > 0))
    if growth < 100 and 0 < max_norm(point.g * sizes) < 1e-4 * abs(point.f):
        far = straight_run(point, -100 * np.sign(point.g) * sizes, 1.0)
        growth = max_norm((far.x - point.x) / sizes)
    return min(growth, 1 / size) if growth >= 100 else 1.0
