"""Finding the way down along a kink, by sampling the gradient on its sides.

At a kink the direction of steepest descent is minus the shortest vector in the convex hull of the
gradients round it, and the point is stationary if that vector is zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optkit.arrays import Array
from optkit.linalg.vectors import is_finite, norm, scattered
from optkit.steps.direct_search.incumbent import Incumbent

_RADII = (1e3, 10.0)  # in probe steps: a wide look also allows for the kinks that lie just ahead
_DIFFERENCE = 1e-5  # of the radius


def leave_kink(incumbent: Incumbent, steps: Array, steepest: float) -> None:
    """Move the incumbent along the kink at its best point, if that lowers f.

    No row of `steps` changes f by more than about `steepest`.
    """
    lengths = np.abs(steps).max(axis=0)
    price = np.divide(10 * steepest, lengths, out=np.zeros(len(lengths)), where=lengths > 0)

    def value(x: Array) -> float:
        # With a penalty for leaving the box, a bound is just one more kink.
        return incumbent.value(x) + (
            0.0 if incumbent.box is None else price @ incumbent.box.violations(x)
        )

    for radius in _RADII:
        direction = _way_down(
            value, incumbent.best.x, incumbent.lowest - 10 * incumbent.noise, radius * steps
        )
        if direction is not None:
            incumbent.search(direction, 1.0, 1e-9)
            return


def _way_down(
    value: Callable[[Array], float], centre: Array, goal: float, axes: Array
) -> Array | None:
    """Try the direction that the gradients so far suggest; if it fails, add the gradient there."""
    size = len(axes)
    gradients, shortest = np.empty((0, size)), scattered(size)
    for attempt in range(4 * size + 10):
        direction = -(shortest / norm(shortest)) @ axes
        if value(centre + direction) < goal:
            return direction
        # A nudge keeps the sample off the kink itself, where differences would mislead.
        x = centre + direction + 1e-3 * scattered(size + attempt)[attempt:] @ axes
        f = value(x)
        g = np.array([value(x + _DIFFERENCE * axis) - f for axis in axes])
        if not is_finite(g):
            break
        gradients, shortest = shortest_in_hull(np.vstack([gradients, g]))
        if norm(shortest) <= 1e-4 * norm(g):
            break
    return None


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
