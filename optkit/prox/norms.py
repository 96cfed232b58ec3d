"""Norms and penalties."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optkit.arrays import Array, as_dense, as_floats, describe
from optkit.linalg.vectors import dot, norm
from optkit.problem.structured import Quadratic
from optkit.prox.base import Operator, common_size, scalar_weight, simplex_threshold, weights
from optkit.steps.qp.convexity import is_convex


class ElasticNet(Operator):
    """l1·‖x‖₁ + l2·‖x‖²/2. Each weight is a number, or one for each entry.

    Examples
    --------
    >>> ElasticNet(1, 1).prox([3, 0.5], 1)
    array([1., 0.])
    """

    separable = True

    def __init__(self, l1: Any = 1.0, l2: Any = 1.0) -> None:
        self._l1, self._l2 = weights(l1, "l1"), weights(l2, "l2")
        self.size = common_size(self._l1, self._l2)

    def _value(self, x: Array) -> float:
        return _weighted_sum(self._l1, np.abs(x)) + dot(self._l2 * x, x) / 2

    def _prox(self, v: Array, t: float) -> Array:
        return _shrunk(v, t * self._l1) / (1 + t * self._l2)


class L1(Operator):
    """weight·‖x‖₁, which makes entries exactly zero. The weight may be one for each entry.

    Examples
    --------
    >>> L1(1.0).prox([3, -0.5, -2], 1)
    array([ 2.,  0., -1.])
    """

    separable = True

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = weights(weight, "weight")
        self.size = common_size(self._weight)

    def _value(self, x: Array) -> float:
        return _weighted_sum(self._weight, np.abs(x))

    def _prox(self, v: Array, t: float) -> Array:
        return _shrunk(v, t * self._weight)


def _weighted_sum(weight: Any, terms: Array) -> float:
    return weight * terms.sum() if isinstance(weight, float) else weight @ terms


def _shrunk(v: Array, threshold: Any) -> Array:
    clipped = np.maximum(v, -threshold)
    np.minimum(clipped, threshold, out=clipped)
    return np.subtract(v, clipped, out=clipped)


class SquaredL2(ElasticNet):
    """weight·‖x‖²/2. The weight may be one for each entry.

    Examples
    --------
    >>> SquaredL2(1.0).prox([2, 4], 1)
    array([1., 2.])
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(0.0, weights(weight, "weight"))


class L2(Operator):
    """weight·‖x‖₂.

    Examples
    --------
    >>> L2(2.5).prox([3, 4], 1)
    array([1.5, 2. ])
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = scalar_weight(weight, "weight")

    def _value(self, x: Array) -> float:
        return self._weight * norm(x)

    def _prox(self, v: Array, t: float) -> Array:
        length, threshold = norm(v), t * self._weight
        return v * (1 - threshold / length) if length > threshold else np.zeros(len(v))


class Max(Operator):
    """weight times the largest entry of x.

    Examples
    --------
    >>> Max().prox([3, 1], 1)
    array([2., 1.])
    """

    def __init__(self, weight: float = 1.0) -> None:
        self._weight = scalar_weight(weight, "weight")

    def _value(self, x: Array) -> float:
        return self._weight * x.max()

    def _prox(self, v: Array, t: float) -> Array:
        return np.minimum(v, simplex_threshold(v, t * self._weight))


class LInf(Max):
    """weight·‖x‖∞.

    Examples
    --------
    >>> LInf().prox([-3, 1], 1)
    array([-2.,  1.])
    """

    def _value(self, x: Array) -> float:
        return super()._value(np.abs(x))

    def _prox(self, v: Array, t: float) -> Array:
        level = max(simplex_threshold(np.abs(v), t * self._weight), 0.0)
        return np.clip(v, -level, level)


class GroupL2(Operator):
    """The weighted sum of the 2-norms of groups of entries, which makes whole groups zero.

    Parameters
    ----------
    groups : 2-D array of int, or sequence of sequences of int
        The entries of each group. No entry may be in two; those in none are free.
    weight : float or array_like
        One for all groups, or one for each.

    Examples
    --------
    >>> GroupL2([[0, 1], [2]], 2.5).prox([3, 4, 1], 1)
    array([1.5, 2. , 0. ])
    """

    def __init__(self, groups: Any, weight: Any = 1.0) -> None:
        if isinstance(groups, np.ndarray) and groups.ndim == 2:
            members, self._sizes = groups.flatten(), np.full(len(groups), groups.shape[1])
        else:
            parts = [np.asarray(group) for group in groups]
            if not parts or any(part.ndim != 1 for part in parts):
                raise ValueError(f"groups must be lists of indices; got {describe(groups)}.")
            members, self._sizes = np.concatenate(parts), np.array([len(part) for part in parts])
        if members.dtype.kind not in "iu" or not self._sizes.all() or members.min() < 0:
            raise ValueError("groups must not be empty, and hold integers that are not negative.")
        self._members = members.astype(np.intp, copy=False)
        counts = np.bincount(self._members)
        if counts.max() > 1:
            raise ValueError(f"groups must not overlap; entry {counts.argmax()} is in several.")
        self._needed, self._starts = len(counts), np.cumsum(self._sizes) - self._sizes
        self._weight = weights(weight, "weight")
        common_size(self._weight, self._sizes)

    def _norms(self, x: Array) -> tuple[Array, Array]:
        if len(x) < self._needed:
            raise ValueError(f"The groups use {self._needed} entries; the vector has {len(x)}.")
        entries = x[self._members]
        norms = np.sqrt(np.add.reduceat(entries * entries, self._starts))
        if not 1e-140 < norms.max() < math.inf:  # the squares have overflowed or vanished
            norms = np.hypot.reduceat(np.abs(entries), self._starts)
        return entries, norms

    def _value(self, x: Array) -> float:
        return _weighted_sum(self._weight, self._norms(x)[1])

    def _prox(self, v: Array, t: float) -> Array:
        entries, norms = self._norms(v)
        kept = np.maximum(norms - t * self._weight, 0.0) / np.where(norms > 0, norms, 1.0)
        u = v.copy()
        u[self._members] = entries * np.repeat(kept, self._sizes)
        return u


class NegLog(Operator):
    """-weight·Σ log(x), the barrier of the positive entries. The weight must be positive.

    Examples
    --------
    >>> NegLog().prox([0.0], 4)
    array([2.])
    """

    separable = True

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = weights(weight, "weight")
        if not np.all(self._weight):
            raise ValueError("weight must be positive; for 0 use NonNegative.")
        self.size = common_size(self._weight)

    def _value(self, x: Array) -> float:
        return -_weighted_sum(self._weight, np.log(x)) if x.min() > 0 else math.inf

    def _prox(self, v: Array, t: float) -> Array:
        # The larger root of u² - vu - t·weight, in the form that does not cancel.
        far = (np.abs(v) + np.hypot(v, 2 * np.sqrt(t * self._weight))) / 2
        return np.where(v >= 0, far, t * self._weight / far)


class ConvexQuadratic(Operator):
    """x'Qx/2 + q'x for a positive semidefinite Q, dense or sparse.

    A dense Q is diagonalised once, which serves every t. A sparse one is factorised anew when t
    changes.

    Examples
    --------
    >>> ConvexQuadratic([[1, 0], [0, 3]], [0, 0]).prox([2, 4], 1)
    array([1., 1.])
    """

    def __init__(self, Q: Any, q: Any = None) -> None:
        self._f = Quadratic(Q, np.zeros(np.shape(Q)[0]) if q is None else as_floats(q, "q"))
        self.size = len(self._f.q)
        matrix = self._f.Q if sp.issparse(self._f.Q) else as_dense(self._f.Q)
        if not is_convex(matrix, np.ones(self.size)):
            raise ValueError("Q must be positive semidefinite.")
        self._eigen = None if sp.issparse(matrix) else np.linalg.eigh(matrix)
        self._factor: tuple[float, Any] = (0.0, None)

    def _value(self, x: Array) -> float:
        return self._f(x)

    def _prox(self, v: Array, t: float) -> Array:
        b = v - t * self._f.q
        if self._eigen is not None:
            values, vectors = self._eigen
            return vectors @ ((b @ vectors) / (1 + t * np.maximum(values, 0.0)))
        known, factor = self._factor
        if known != t:
            factor = splu((sp.eye_array(len(v)) + t * self._f.Q).tocsc())
            self._factor = t, factor
        return factor.solve(b)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factor": (0.0, None)}
