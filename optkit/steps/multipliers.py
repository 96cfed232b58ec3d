"""The multipliers of an earlier run, where they suit the present problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import is_finite, max_norm
from optkit.problem.point import Point


class Multipliers(NamedTuple):
    """v and z, and the share of the slope of f that they leave unbalanced at a point."""

    v: Array
    z: Array
    misfit: float


def earlier_multipliers(earlier: Mapping[str, Any], point: Point) -> Multipliers | None:
    """None unless there is one for each row, and they do about as well here as none would."""
    problem, v, z = point.problem, earlier.get("v"), earlier.get("z")
    if v is None or z is None or len(v) != problem.constraints.m:
        return None
    z = z if problem.box is not None else np.zeros(problem.n)
    x_scale = problem.scales.x_scale(point.x)
    left = (point.g + v @ point.J + z) * x_scale
    misfit = max_norm(left) / (max_norm(point.g * x_scale) + TINY)
    return Multipliers(v, z, misfit) if is_finite(left) and misfit < 2 else None
