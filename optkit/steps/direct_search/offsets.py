"""Telling, from values alone, a variable that is large from one that only lies far from zero."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import Array
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE

_DECADES = 11  # below the first step: x has no more digits than that
_REGULAR = 5.0  # over a tenth of a step, a slope changes f by a tenth and a parabola by a hundredth


def learn_offsets(start: Point, steps: Array) -> bool:
    """Give an origin and a scale to each large variable whose step leaps over what f does.

    A twentieth of a Julian date lands on the level far side of a peak, which may well be lower
    than a poor start. That shows as a change of f that does not shrink with the step.
    """
    x, scales = start.x, start.problem.scales
    for i in np.flatnonzero((np.abs(x) > ALIKE) & (steps != 0)).tolist():
        if (length := _regular_length(start, i, steps.item(i))) < abs(steps[i]):
            if scales.origin is None:
                scales.origin = np.zeros(len(x))
            scales.origin[i], scales.typical[i] = x[i], length
    return scales.origin is not None


def _regular_length(start: Point, i: int, step: float) -> float:
    """The longest step, by decades, below which the change of f shrinks in proportion."""
    problem, changes = start.problem, []
    for decade in range(_DECADES):
        x = start.x.copy()
        x[i] += step / 10**decade
        f = problem.at(x).f if problem.box is None or problem.box.contains(x) else math.inf
        changes.append(abs(f - start.f) if abs(f) < math.inf else math.inf)
        # Noise may shrink once by chance, and a step that crosses a valley may fail to once.
        if decade == 1 and changes[1] <= changes[0] / _REGULAR < math.inf:
            break
        if (
            decade > 1
            and 0 < changes[-1] * _REGULAR**2 <= changes[-2] * _REGULAR <= changes[-3] < math.inf
        ):
            return abs(step) / 10 ** (decade - 2) if decade > 3 else math.inf
    return math.inf
