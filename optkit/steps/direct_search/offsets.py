"""Finding, from values alone, the variables that are large only because they have an offset."""

from __future__ import annotations

import math

import numpy as np

from optkit.problem.point import Point
from optkit.problem.scales import ALIKE, OFFSET

_DECADES = 11  # below the first step: x has no more digits than that
_REGULAR = 5.0  # over a tenth of a step, a slope changes f by a tenth and a parabola by a hundredth
_MISFIT = 0.03  # of the curvature: a quarter of what it adds to f over half a step


def learn_offsets(start: Point, share: float, near_first: bool = False) -> bool:
    """Give an origin and a scale to each large variable of which this share is too long a step.

    A twentieth of a Julian date lands on the flat far side of a peak, which may well be lower
    than a poor start. That shows as a change of f that does not shrink with the step. With
    `near_first`, no such step is taken from beside a minimum, as f may be a table that ends nearby.
    """
    x, scales = start.x, start.problem.scales
    for i in (np.abs(x) > ALIKE).nonzero()[0].tolist() if start.f < math.inf else ():
        length = _length_to_minimum(start, i) if near_first else 0.0
        if length := length or _regular_length(start, i, share * abs(x.item(i))):
            scales.resize(x, np.where(np.arange(len(x)) == i, length, np.nan))
    return scales.origin is not None


def _length_to_minimum(start: Point, i: int) -> float:
    """The way to a minimum that steps of 1 show to be near, and at least 1; 0 if they show none."""
    problem, axis = start.problem, np.arange(len(start.x)) == i
    points = [start.x + step * axis for step in (1.0, -1.0, 0.5)]
    if problem.box is not None and not all(map(problem.box.contains, points)):
        return 0.0
    ahead, behind, halfway = (problem.at(x).f - start.f for x in points)
    slope, curvature = (ahead - behind) / 2, ahead + behind
    # Noise, or a peak that is narrower than the steps, does not lie on the parabola.
    fits = abs(slope / 2 + curvature / 8 - halfway) < _MISFIT * curvature
    near = fits and OFFSET * abs(slope) < abs(start.x[i]) * curvature
    return max(abs(slope) / curvature, 1.0) if near else 0.0


def _regular_length(start: Point, i: int, step: float) -> float:
    """The longest step, by decades, below which f changes in proportion; 0 if this one will do."""
    problem, box, changes = start.problem, start.problem.box, []
    if box is not None:
        ahead, back = box.upper[i] - start.x[i], start.x[i] - box.lower[i]
        step = min(step, ahead) if ahead >= back else -min(step, back)
    for decade in range(_DECADES if step else 0):
        x = start.x.copy()
        x[i] += step / 10**decade
        change = abs(problem.at(x if box is None else box.project(x)).f - start.f)
        changes.append(change * _REGULAR**decade if change < math.inf else math.inf)
        if decade == 1 and changes[1] <= changes[0] < math.inf:
            break
        # Noise may shrink once by chance, and a step that crosses a valley may fail to once.
        if decade > 1 and 0 < changes[-1] <= changes[-2] <= changes[-3] < math.inf:
            return abs(step) / 10 ** (decade - 2) if decade > 3 else 0.0
    return 0.0
