"""The Hessian of the Lagrangian: what the caller gave, and a quasi-Newton estimate of the rest."""

from __future__ import annotations

import math
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, Matrix, as_dense
from optkit.linalg.kkt.system import LowRank
from optkit.linalg.vectors import dot, is_finite, norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem

_LARGEST_DENSE_ESTIMATE = 300
_LARGEST_FROM_PRODUCTS = 1000
# A product with a constraint's Hessian costs a Jacobian; beyond this an estimate is cheaper.
_LARGEST_FROM_ROW_PRODUCTS = 30
_PAIRS = 10
_SHRINK = 0.5


class LagrangianHessian:
    """∇²f + Σ v·∇²c at any point.

    With no second derivatives at all the estimate is damped BFGS. Beside given ones it stands
    for terms of any sign, and is SR1 from zero. For many variables it is limited-memory BFGS,
    unless `dense` is set.

    Attributes
    ----------
    exact : bool
        Whether nothing is estimated.
    definite : bool
        Whether all is estimated, and so positive definite.
    """

    def __init__(self, problem: Problem, dense: bool = False) -> None:
        self.problem = problem
        self._dense = dense
        source, rows = problem.hessian, problem.constraints
        self._of_objective = source.given and (
            source.has_matrix or dense or problem.n <= _LARGEST_FROM_PRODUCTS
        )
        # Beside an estimated ∇²f, one estimate of the whole Lagrangian does better than two parts.
        self._of_rows = self._of_objective
        self._estimated_rows = ~rows.linear
        for block, span in zip(rows.blocks, rows.slices, strict=True):
            self._estimated_rows[span] &= not (block.has_hessian and self._of_rows)
        self.exact = self._of_objective and source.exact and not self._estimated_rows.any()
        self.definite = not self._of_objective
        self._estimate: _Dense | _Limited | None = None

    def restart(self, sizes: Array, curvature: float) -> None:
        """Begin the estimate again, from a guess of the curvature in the variables x / sizes."""
        self._sizes, self._guess = sizes, curvature
        if not self.exact:
            start = 0.0 if self._of_objective else curvature
            large = self.problem.n > _LARGEST_DENSE_ESTIMATE and not self._dense
            kind = _Limited if large else _SR1 if self._of_objective else _BFGS
            self._estimate = kind(sizes, start)

    def at(self, point: Point, v: Array) -> tuple[Matrix, LowRank | None]:
        """The Hessian as a dense or CSR matrix, and a term of low rank to go with it."""
        terms = [self._objective_part(point)] if self._of_objective else []
        if self._of_rows:
            terms += self._row_parts(point, v)
        large = self.problem.n > _LARGEST_FROM_PRODUCTS and not self._dense
        if large and any(isinstance(term, LinearOperator) for term in terms):
            terms, self._estimated_rows = [], ~self.problem.constraints.linear
            self.exact = self._of_objective = self._of_rows = False
            self.restart(self._sizes, self._guess)
        if self._estimate is None:
            return total(terms), None
        matrix, low_rank = self._estimate.parts()
        return total([*terms, matrix]), low_rank

    def _row_parts(self, point: Point, v: Array) -> list[Matrix]:
        """The constraints' Hessians; none once large operators have left them to the estimate."""
        terms = self.problem.constraints.hessians(point.x, v)
        large = self.problem.n > _LARGEST_FROM_ROW_PRODUCTS
        if not (large and any(isinstance(term, LinearOperator) for term in terms)):
            return terms
        self._estimated_rows = ~self.problem.constraints.linear
        self.exact = self._of_rows = False
        self.restart(self._sizes, self._guess)
        return []

    def _objective_part(self, point: Point) -> Matrix:
        source = self.problem.hessian
        return point.hessian if source.has_matrix else source.dense(point)

    def update(self, old: Point, new: Point, v: Array) -> None:
        """Update the estimate with a step, and the multipliers after it."""
        if self._estimate is None:
            return
        s = new.x - old.x
        if not self._of_objective:
            y = new.g - old.g
        elif self.problem.hessian.exact:
            y = np.zeros(len(s))
        else:  # what the caller's own update missed
            y = new.g - old.g - new.hessian @ s
        if self._estimated_rows.any():
            weights = v * self._estimated_rows
            y += weights @ new.J - weights @ old.J
        if self.problem.box is not None:
            y[self.problem.box.fixed] = 0.0
        if is_finite(y) and norm(s / self._sizes) > 1e-14:
            self._estimate.update(s / self._sizes, y * self._sizes)


def total(terms: list[Matrix]) -> Matrix:
    """The sum of some matrices: CSR if all are, else dense, and None if there are none."""
    if not all(map(sp.issparse, terms)):
        terms = [as_dense(term) for term in terms]
    return reduce(add, terms) if terms else None


def _damped(s: Array, y: Array, Bs: Array) -> Array:
    """Powell's blend of y with Bs, whose curvature along s is at least a fifth of B's."""
    sy, sBs = dot(s, y), dot(s, Bs)
    if sy >= 0.2 * sBs:
        return y
    share = 0.8 * sBs / (sBs - sy)
    return share * y + (1 - share) * Bs


class _Dense:
    """An estimate B in the variables x / sizes."""

    def __init__(self, sizes: Array, curvature: float) -> None:
        self.sizes = sizes
        self.B = curvature * np.eye(len(sizes))
        self.fresh = True

    def parts(self) -> tuple[Matrix, LowRank | None]:
        return self.B / self.sizes / self.sizes[:, None], None

    def update(self, s: Array, y: Array) -> None:
        raise NotImplementedError


class _BFGS(_Dense):
    def update(self, s: Array, y: Array) -> None:
        if self.fresh and dot(s, y) > 0:
            self.B = dot(s, y) / dot(s, s) * np.eye(len(s))
        self.fresh = False
        Bs = self.B @ s
        if (sBs := dot(s, Bs)) > 0:
            if 0 < dot(s, y) < sBs:  # BFGS is slow to unlearn a curvature that is too high
                shrink = max(dot(s, y) / sBs, _SHRINK)
                self.B, Bs, sBs = shrink * self.B, shrink * Bs, shrink * sBs
            y = _damped(s, y, Bs)
            self.B += y[:, None] * (y / dot(s, y)) - Bs[:, None] * (Bs / sBs)


class _SR1(_Dense):
    def update(self, s: Array, y: Array) -> None:
        miss = y - self.B @ s
        if abs(along := dot(miss, s)) > 1e-6 * norm(miss) * norm(s):
            self.B += miss[:, None] * (miss / along)


class _Limited:
    """Damped BFGS updates of σI by the last few pairs, each written as two columns of V."""

    def __init__(self, sizes: Array, curvature: float) -> None:
        self.sizes, self.sigma = sizes, curvature
        self.pairs: list[tuple[Array, Array]] = []
        self.V, self.signs = np.zeros((len(sizes), 0)), np.zeros(0)

    def parts(self) -> tuple[Matrix, LowRank | None]:
        diagonal = sp.diags_array(self.sigma / self.sizes**2, format="csr")
        return diagonal, LowRank(self.V / self.sizes[:, None], self.signs)

    def _times(self, s: Array, columns: int) -> Array:
        V = self.V[:, :columns]
        return self.sigma * s + V @ (self.signs[:columns] * (s @ V))

    def update(self, s: Array, y: Array) -> None:
        y = _damped(s, y, self._times(s, len(self.signs)))
        if not dot(s, y) > 1e-8 * norm(s) * norm(y):
            return
        self.pairs = [*self.pairs[1 - _PAIRS :], (s, y)]
        self.sigma = norm(y) / norm(s)
        self.V = np.zeros((len(s), 2 * len(self.pairs)), order="F")
        self.signs = np.resize([1.0, -1.0], 2 * len(self.pairs))
        for k, (s, y) in enumerate(self.pairs):
            Bs = self._times(s, 2 * k)
            if (sBs := dot(s, Bs)) > 0:
                self.V[:, 2 * k] = y / math.sqrt(dot(s, y))
                self.V[:, 2 * k + 1] = Bs / math.sqrt(sBs)
