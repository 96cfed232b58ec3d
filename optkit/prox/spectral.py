"""Functions of a matrix's singular values or eigenvalues. The matrix is x, row by row."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import Array, describe
from optkit.prox.base import SLACK, Operator, operator, scalar_weight
from optkit.prox.norms import L1, LInf
from optkit.prox.sets import NonNegative
from optkit.steps.proximal import value_of


class _Spectral(Operator):
    def __init__(self, h: Any, shape: Any) -> None:
        self._h, sides = operator(h), np.asarray(shape)
        if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
            raise ValueError(f"shape must be two positive integers; got {describe(shape)}.")
        self._shape = sides.tolist()
        self.size = math.prod(self._shape)


class OfSingularValues(_Spectral):
    """h applied to the singular values; h must not care for the order or the signs of its entries.

    Examples
    --------
    >>> from optkit.prox import L1
    >>> OfSingularValues(L1(), (2, 2))([3, 0, 0, -4])
    7.0
    """

    def _value(self, x: Array) -> float:
        return value_of(self._h, np.linalg.svd(x.reshape(self._shape), compute_uv=False))

    def _prox(self, v: Array, t: float) -> Array:
        U, s, Vt = np.linalg.svd(v.reshape(self._shape), full_matrices=False)
        s = self._h.prox(s, t)
        return ((U * s)[:, s != 0] @ Vt[s != 0]).ravel()


class NuclearNorm(OfSingularValues):
    """weight times the sum of the singular values, which lowers the rank.

    Examples
    --------
    >>> NuclearNorm((2, 2), 1.0).prox([3, 0, 0, 0.5], 1)
    array([2., 0., 0., 0.])
    """

    def __init__(self, shape: Any, weight: float = 1.0) -> None:
        super().__init__(L1(scalar_weight(weight, "weight")), shape)


class SpectralNorm(OfSingularValues):
    """weight times the largest singular value.

    Examples
    --------
    >>> SpectralNorm((2, 2), 2.0)([3, 0, 0, 1])
    6.0
    """

    def __init__(self, shape: Any, weight: float = 1.0) -> None:
        super().__init__(LInf(weight), shape)


class OfEigenvalues(_Spectral):
    """h applied to the eigenvalues of a symmetric n-by-n matrix; inf for any other matrix.

    h must not care for the order of its entries.

    Examples
    --------
    >>> from optkit.prox import Max
    >>> OfEigenvalues(Max(), 2)([0, 1, 1, 0])
    1.0
    """

    def __init__(self, h: Any, n: int) -> None:
        super().__init__(h, (n, n))

    def _value(self, x: Array) -> float:
        X = x.reshape(self._shape)
        if np.abs(X - X.T).max() > SLACK * np.abs(X).max():
            return math.inf
        return value_of(self._h, np.linalg.eigvalsh(X))

    def _prox(self, v: Array, t: float) -> Array:
        V = v.reshape(self._shape)
        values, vectors = np.linalg.eigh((V + V.T) / 2)
        U = (vectors * self._h.prox(values, t)) @ vectors.T
        return ((U + U.T) / 2).ravel()


class PSDCone(OfEigenvalues):
    """The set of symmetric positive semidefinite n-by-n matrices.

    Examples
    --------
    >>> PSDCone(2).prox([1, 0, 0, -1])
    array([1., 0., 0., 0.])
    """

    def __init__(self, n: int) -> None:
        super().__init__(NonNegative(), n)
