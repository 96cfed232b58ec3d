"""How far a model is trusted: the ratio of true to predicted decrease, and the next radius."""

from __future__ import annotations

import math

from optkit.arrays import TINY
from optkit.linalg.vectors import dot, is_finite
from optkit.problem.point import Point


def reduction_ratio(old: Point, new: Point, predicted: float, noise: float) -> float:
    """The true decrease over a positive predicted one; -inf if the new point is not finite."""
    actual = old.f - new.f
    if not math.isfinite(actual):
        return -math.inf
    if abs(actual) <= noise and predicted <= 10 * noise:
        # The values cannot show so small a change, but the slopes at both ends can.
        s = new.x - old.x
        before, after = dot(old.g, s), dot(new.g, s)
        actual = -(before + after) / 2 if after > 0.99 * before else 0.0
    return actual / predicted if actual <= 0 or is_finite(new.g) else -math.inf


def gain_ratio(actual: float, predicted: float, noise: float) -> float:
    """The same for a merit function, where two decreases below its noise count as equal."""
    if not math.isfinite(actual):
        return -math.inf
    return (actual + noise) / (max(predicted, 0.0) + noise + TINY)


def textbook_radius(radius: float, ratio: float, length: float) -> float:
    """A quarter of the radius after a poor step, and twice it after a good one on the boundary."""
    if ratio < 0.25:
        return radius / 4
    return 2 * radius if ratio > 0.75 and math.isclose(length, radius, rel_tol=1e-6) else radius


def next_radius(radius: float, ratio: float, length: float) -> float:
    """The radius after a step of some length that earned this ratio."""
    if ratio < 0.25:
        # Were the shortfall quadratic along the step, 1/(2 - ratio) of it would be best.
        return length * min(max(1 / (2 - ratio), 0.25), 0.5)
    if ratio > 0.75:
        return max(radius, (4 if abs(ratio - 1) < 0.02 else 2) * length)
    return radius
