"""Finding the way down along a kink, by sampling the gradient on its sides.

At a kink the direction of steepest descent is minus the shortest vector in the convex hull of the
gradients round it, and the point is stationary if that vector is zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, is_finite, norm, scattered
from optkit.steps.direct_search.incumbent import Incumbent

_NEAR = 10.0  # the radius of the samples, in probes
_WIDER = 100.0  # a look this much wider also allows for the kinks that lie just ahead
_DIFFERENCE = 1e-5  # of the radius: short enough to straddle no kink, unless noise forbids
_ABOVE_NOISE = 100.0  # the least change over a difference, which leaves two digits of a slope
_ASIDE = 100.0  # differences: how far a sample keeps from the kink, where they would mislead
_ARMIJO = 0.7  # of the predicted decrease: a step that gains less soon crosses the kink
_SHORT = 1e-4  # of a gradient: a vector in the hull that is this short counts as zero


def leave_kink(incumbent: Incumbent, steps: Array, change: float) -> bool:
    """Whether the kink at the best point is shown to be a minimum; if not, try to move along it.

    No row of `steps` changes f by much more than `change`.
    """
    centre, box, lengths = incumbent.best.x, incumbent.box, np.abs(steps).max(axis=0)
    level = incumbent.lowest
    slopes = np.divide(change, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    noise = incumbent.noise + EPS * dot(slopes, np.abs(centre))
    radius = max(_NEAR, _ABOVE_NOISE * noise / change * _ASIDE * _NEAR)

    def value(x: Array) -> float:
        # With a penalty for leaving the box, a bound is just one more kink.
        return incumbent.value(x) + (0.0 if box is None else 10 * dot(slopes, box.violations(x)))

    def way_down(radius: float) -> Array | bool:
        difference = max(_DIFFERENCE, _ABOVE_NOISE * noise / (radius * change))
        return _way_down(value, centre, level - 10 * noise, radius * steps, difference)

    if (near := way_down(radius)) is True:
        return True
    for found in (way_down(_WIDER * radius), near):
        if not isinstance(found, bool):
            incumbent.search(found, 1.0, _DIFFERENCE**2)
            break
    return False


def _way_down(
    value: Callable[[Array], float], centre: Array, goal: float, axes: Array, difference: float
) -> Array | bool:
    """A step that takes f below `goal`, or else whether the gradients show that there is none.

    It tries the direction that the gradients so far suggest; if that fails, it adds the one there.
    """
    size = len(axes)
    gradients, shortest = np.empty((0, size)), scattered(size)
    heights = {}  # of each tangent plane at the centre, above the goal
    for attempt in range(4 * size + 10):  # a hull round zero takes size + 1 of them
        direction = -(shortest / norm(shortest)).dot(axes)
        if attempt and value(centre + direction) < goal - _ARMIJO * norm(shortest) / difference:
            return direction
        place = _ASIDE * difference * scattered(size + attempt)[attempt:] - shortest / norm(
            shortest
        )
        x = centre + place.dot(axes)
        f = value(x)
        g = np.array([value(y) - f for y in x + difference * axes])
        if not is_finite(g):
            break
        heights[g.tobytes()] = (f - goal) * difference - dot(g, place)
        gradients, shortest = shortest_in_hull(np.concatenate([gradients, g[None]]))
        if norm(shortest) <= _SHORT * norm(g):
            # Where the planes meet is the minimum itself, if f is piecewise linear.
            levels = np.array([heights[row.tobytes()] for row in gradients])
            step = np.linalg.lstsq(gradients - gradients[0], levels[0] - levels, _SHORT)[0]
            value(centre + step.dot(axes) / max(norm(step), 1.0))
            return True
    return False


def shortest_in_hull(vectors: Array) -> tuple[Array, Array]:
    """The rows that the shortest vector in the hull of all rows is made of, and that vector.

    This is Wolfe's method: take the shortest vector in the affine hull of a working set, step
    toward it while all weights stay positive, and add the row that points most against the result.
    """
    unit = vectors / (np.abs(vectors).max() or 1.0)
    weights = np.zeros(len(unit))
    weights[-1] = 1.0
    for _ in range(3 * len(unit)):
        v = weights @ unit
        entering = int((unit @ v).argmin())
        if unit[entering] @ v >= (1 - 1e-9) * (v @ v) or weights[entering] > 0:
            break
        weights[entering] = 1e-12
        weights = _toward_affine_minimum(unit, weights)
    return vectors[weights > 0], weights @ vectors


def _toward_affine_minimum(vectors: Array, weights: Array) -> Array:
    while True:
        used = np.flatnonzero(weights > 0)
        base, others = vectors[used[0]], vectors[used[1:]]
        rest = np.linalg.lstsq((others - base).T, -base)[0]
        target = np.zeros(len(weights))
        target[used] = np.append(1 - rest.sum(), rest)
        blocking = np.flatnonzero(target < 0)
        if not len(blocking):
            return target
        shares = weights[blocking] / (weights - target)[blocking]
        weights = weights + shares.min() * (target - weights)
        weights[blocking[shares.argmin()]] = 0.0
