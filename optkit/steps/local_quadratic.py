"""A quadratic model of f near a point, from values: at sums of steps, or at any points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgels, dpotrf, dsyevd, dtrtri

from optkit.arrays import Array
from optkit.linalg.vectors import dot, norm, smallest

_SIGNIFICANT = 20.0  # times the misfit: a lesser curvature may be the work of higher terms
_BLOCK = 1_000_000  # the most entries of x that are laid out at once


class LocalQuadratic(NamedTuple):
    """f(x + t·axes) - f(x) is about slopes·t + curvatures·t²/2, for conjugate axes as rows."""

    axes: Array
    slopes: Array
    curvatures: Array

    def newton(self, softest: float) -> tuple[Array, float]:
        """Newton's step and its gain, with curvatures made positive and at least `softest`."""
        lengths = self.slopes / np.maximum(np.abs(self.curvatures), softest)
        return -lengths.dot(self.axes), dot(self.slopes, lengths) / 2

    def unit_axes(self, softest: float) -> Array:
        """The axes at the lengths at which those curvatures are 1."""
        return self.axes / np.sqrt(np.maximum(np.abs(self.curvatures), softest))[:, None]


def _diagonalised(steps: Array, slopes: Array, H: Array) -> LocalQuadratic:
    """Only the upper triangle of H is read."""
    curvatures, vectors, _ = dsyevd(H)
    return LocalQuadratic(vectors.T.dot(steps), slopes.dot(vectors), curvatures)


@lru_cache(maxsize=32)
def _pairs(n: int, diagonal: int) -> tuple[Any, Any]:
    """The rows and columns of an upper triangle; making them takes longer than a small fit."""
    return np.triu_indices(n, diagonal)


def couple(
    along: LocalQuadratic, rises: Callable[[Array], Sequence[float]], units: Array
) -> LocalQuadratic:
    """The whole model from parabolas `along` any steps, and the `rises` of f at the sums of two.

    The result's axes are orthonormal combinations of the steps times their `units`. A rise that is
    not finite couples nothing.
    """
    steps, slopes, curvatures = along
    rows, columns = _pairs(len(steps), 1)
    block = max(_BLOCK // steps.shape[1], 1)
    both: list[float] = []
    for k in range(0, len(rows), block):
        both += rises(steps.take(rows[k : k + block], 0) + steps.take(columns[k : k + block], 0))
    H, single = np.zeros((len(steps),) * 2), (slopes + curvatures / 2).tolist()
    H.ravel()[:: len(H) + 1] = curvatures
    for i, j, rise in zip(rows.tolist(), columns.tolist(), both, strict=True):
        H[i, j] = rise - single[i] - single[j] if rise < math.inf else 0.0
    column = units[:, None]
    return _diagonalised(steps * column, slopes * units, H * units * column)


def fit_quadratic(steps: Array, rises: Array) -> LocalQuadratic | None:
    """The least-squares model from the rises of f over any steps, which lie within 1 on its axes.

    It is None unless f clearly curves upward along every variable.
    """
    # In coordinates in which the steps spread alike in all directions, no units matter.
    factor, failed = dpotrf(steps.T.dot(steps))
    if failed or not math.isfinite(dot(rises, rises)):
        return None
    basis = dtrtri(factor)[0]
    z, n = steps.dot(basis), len(basis)
    rows, columns = _pairs(n, 0)
    terms = np.concatenate([z, z.take(rows, 1) * z.take(columns, 1)], axis=1)
    _, solution, failed = dgels(terms, rises)
    size, H = terms.shape[1], np.zeros((n, n))
    H[rows, columns] = solution[n:size]
    H += H.T
    misfit = norm(solution[size:]) / math.sqrt(len(rises) - size)
    # A row of the basis is the step along one variable.
    curvatures = basis.dot(H).dot(basis.T).diagonal() / basis.dot(basis.T).diagonal()
    if failed or not smallest(curvatures) > _SIGNIFICANT * misfit:
        return None
    return _diagonalised(factor, solution[:n], H)
