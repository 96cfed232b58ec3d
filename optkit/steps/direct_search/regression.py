"""A quadratic fitted by least squares to points that a search has already paid for."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgels, dpotrf, dsyevd, dtrtri

from optkit.arrays import Array
from optkit.linalg.vectors import dot, norm
from optkit.problem.point import Point

_SIGNIFICANT = 40.0  # times the misfit: a lesser curvature may be the work of higher terms
_ROUND = 1e-2  # of the greatest curvature: points that suit the fit this ill may miss its minimum
_FARTHEST = 3.0  # the minimum may lie this far off, where the points lie within 1


class QuadraticFit(NamedTuple):
    """The step to the minimum of a convex quadratic, its gain, and axes of curvature 1 as rows."""

    step: Array
    decrease: float
    axes: Array


@lru_cache(maxsize=32)
def pairs(n: int, diagonal: int) -> tuple[Any, Any]:
    """The rows and columns of a lower triangle; making them takes longer than a small fit."""
    return np.tril_indices(n, diagonal)


def fit_quadratic(centre: Point, points: Collection[Point], free: Any) -> QuadraticFit | None:
    """The quadratic in the `free` variables through `centre` that suits the points best.

    It is None unless the points clearly determine a minimum near them.
    """
    steps = (np.array([point.x for point in points]) - centre.x).take(free, 1)
    rises = np.array([point.f - centre.f for point in points])
    # In coordinates in which the points spread alike in all directions, no units matter.
    factor, failed = dpotrf(steps.T.dot(steps))
    if failed or not math.isfinite(dot(rises, rises)):
        return None
    basis = dtrtri(factor)[0]
    z, n = steps.dot(basis), len(free)
    rows, columns = pairs(n, 0)
    terms = np.concatenate([z, z.take(rows, 1) * z.take(columns, 1)], axis=1)
    _, solution, failed = dgels(terms, rises)
    size = terms.shape[1]
    H = np.zeros((n, n))
    H[rows, columns] = solution[n:size]
    curvatures, vectors, _ = dsyevd(H + H.T)
    misfit = norm(solution[size:]) / math.sqrt(len(rises) - size)
    if failed or not curvatures[0] > max(_SIGNIFICANT * misfit, _ROUND * curvatures[-1]):
        return None
    slopes = solution[:n].dot(vectors)
    weights = slopes / curvatures
    if not norm(weights) <= _FARTHEST:
        return None
    axes = np.zeros((n, len(centre.x)))
    axes[:, free] = vectors.T.dot(factor)
    step, decrease = -weights.dot(axes), dot(slopes, weights) / 2
    return QuadraticFit(step, decrease, axes / np.sqrt(curvatures)[:, None])
