"""How long the first steps of a method without derivatives are.

They are 1, as in SciPy, unless f says otherwise. A variable of 0.01 may be a rate or an angle that
happens to be small, and one of 550 an amplitude or the place of a narrow line. So the shorter of 1
and |x| is tried first, and is lengthened as far as f stays straight.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.linalg.vectors import is_finite, max_norm, smallest
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point
from optkit.steps.scaling import ACCIDENTAL

_ORDINARY = 10.0  # variables within this factor of 1 need no trial
_GROWTH = 3.0  # of the trials; a guess is seldom further from the minimum than this times itself
# One change over a tiny step stands for the noise, and 1 in 20 is this much below a second one.
_ABOVE_NOISE = 20.0


def first_steps(start: Point, evaluate: Callable[[Array], Point]) -> Array:
    """A length for each variable. The small and the large ones take about three calls each."""
    x, box = start.x, start.problem.box
    sizes, steps = np.abs(x), np.ones(len(x))
    moving: Mask = sizes > 0 if box is None else (sizes > 0) & ~box.fixed
    if np.count_nonzero(small := moving & (sizes < 1 / _ORDINARY)):
        size = max_norm(sizes[small])
        length = size * _straight_for(start, evaluate, x * small, sizes / size / ACCIDENTAL)
        if length == size:
            steps[small] = sizes[small]
        elif length < 1 / ACCIDENTAL:
            steps[small] = length
    if np.count_nonzero(large := moving & (sizes > _ORDINARY)):
        first = np.maximum(EPS**0.75 * sizes, 1.0) * large  # a quarter of the digits of x change
        length = _straight_for(start, evaluate, np.copysign(first, x), sizes / 2)
        steps[large] = np.minimum(length * first, sizes / 2)[large]
    return steps


def _straight_for(
    start: Point, evaluate: Callable[[Array], Point], step: Array, longest: Array
) -> float:
    """The multiple of a step over which f and the violations keep their slopes; at least 1.

    After the first, no trial is longer than `longest`.
    """
    problem, x, box = start.problem, start.x, start.problem.box

    def values(point: Point) -> Array:
        rows = problem.constraints.violations(point.c) if problem.constrained else ()
        return np.array((point.f, *rows))

    def changes(t: float) -> Array:
        target = x + (t * step if t <= 1 else np.clip(t * step, -longest, longest))
        return values(evaluate(target if box is None else box.project(target))) - first

    first, t = values(start), 1.0
    step = forward_targets(x, step, box) - x
    noise = np.abs(changes(EPS**0.5)) + problem.precision.relative * np.abs(first)
    near = changes(1 / _GROWTH)
    while True:
        far = changes(t)
        bends = (far - _GROWTH * near) * 2 / (1 - 1 / _GROWTH)  # the second derivatives
        bent = np.abs(far - _GROWTH * near) > _GROWTH * _ABOVE_NOISE * noise
        # How far off the nearest vertex of the parabolas is, in units of this trial.
        reach = smallest(np.where(bent, np.abs(far / bends - 0.5), math.inf))
        if not (reach > _GROWTH and is_finite(far)):
            return t if reach > 1 and is_finite(far) else max(t / _GROWTH, 1.0)
        t, near = t * _GROWTH, far
        if not (t * np.abs(step) < longest)[step != 0].any():
            return t
