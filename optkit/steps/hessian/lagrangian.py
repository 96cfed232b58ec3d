"""The Hessian of the Lagrangian: what the caller gave, and a quasi-Newton estimate of the rest."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import TINY, Array, Matrix, as_dense
from optkit.linalg.cholesky import cholesky, forward
from optkit.linalg.kkt.system import LowRank
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.derivatives.linearity import SLOPE_ERROR
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.hessian.sr1 import sr1_update

_LARGEST_DENSE_ESTIMATE = 300
_LARGEST_FROM_PRODUCTS = 1000
# A product with a constraint's Hessian costs a Jacobian; beyond this an estimate is cheaper.
_LARGEST_FROM_ROW_PRODUCTS = 30
_PAIRS = 10
_DENSE_PAIRS = 30  # by then σ has little say, and rebuilding would cost more than the QP
_BELOW = np.tri(_DENSE_PAIRS, k=-1)
# A pair is damped if it lowers the curvature along its step to less than this share. The first one
# replaces a mere guess, and may lower it much more.
_DAMPED, _DAMPED_FIRST = 1e-2, 1e-8
_KEPT = 0.2  # Powell's share of the curvature that a damped pair keeps
# Pairs fit one quadratic if the squared asymmetry of S'Y is below this share of what the last one
# adds, and that must be this share of the whole pair to show above its error.
_QUADRATIC, _NEW = 1e-2, 1e-3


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
    flat : bool
        Whether steps have been taken, and none has shown any curvature.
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
            if self._of_rows and block.has_hessian:
                self._estimated_rows[span] = False
        self.exact = self._of_objective and source.exact and not self._estimated_rows.any()
        self.definite = not self._of_objective
        box = problem.box
        self._fixed = box.fixed if box is not None and np.count_nonzero(box.fixed) else None
        self._estimate: _BFGS | _SR1 | _Limited | None = None

    def restart(self, x_scale: Array, curvature: float) -> None:
        """Begin the estimate again, from a guess of the curvature in the variables x / x_scale."""
        self._x_scale, self._guess = x_scale, curvature
        self.flat = False
        if not self.exact:
            start = 0.0 if self._of_objective else curvature
            large = self.problem.n > _LARGEST_DENSE_ESTIMATE and not self._dense
            kind = _Limited if large else _SR1 if self._of_objective else _BFGS
            self._estimate = kind(x_scale, start)
            if isinstance(self._estimate, _BFGS):
                self._estimate.may_stiffen = not self._dense

    def learnt(self) -> dict[str, Any]:
        """The estimate, for a warm start, if it is a dense one of the whole Hessian."""
        estimate = self._estimate
        return {"hess": estimate.B} if isinstance(estimate, _BFGS) and not estimate.fresh else {}

    def resume(self, earlier: Mapping[str, Any], stiffest: float = math.inf) -> bool:
        """After `restart`, put an earlier run's estimate in place of the guess; True if it can."""
        if not isinstance(self._estimate, _BFGS):
            return False
        B = earlier.get("hess", earlier.get("hess_inv"))
        if B is None or not is_finite(B.ravel()) or (R := cholesky(B)) is None:
            return False
        if "hess" not in earlier:
            root = forward(R, np.eye(len(R)))
            B = root.T.dot(root)
        if (excess := max_norm(B.diagonal() * self._x_scale**2) / stiffest) > 1:
            B = B / excess
        self._estimate.B = self._estimate.B0 = B
        self._estimate.fresh = False
        return True

    def at(self, point: Point, v: Array) -> tuple[Matrix, LowRank | None]:
        """The Hessian as a dense or CSR matrix, and a term of low rank to go with it."""
        if self.definite:
            return self._estimate.parts()  # type: ignore[union-attr]
        terms = [self._objective_part(point)] if self._of_objective else []
        if self._of_rows:
            terms += self._row_parts(point, v)
        large = self.problem.n > _LARGEST_FROM_PRODUCTS and not self._dense
        if large and any(isinstance(term, LinearOperator) for term in terms):
            terms, self._estimated_rows = [], ~self.problem.constraints.linear
            self.exact = self._of_objective = self._of_rows = False
            self.restart(self._x_scale, self._guess)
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
        self.restart(self._x_scale, self._guess)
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
        if new.J is not old.J and np.count_nonzero(v := v * self._estimated_rows):
            y += v @ (new.J - old.J)
        if self._fixed is not None:
            y[self._fixed] = 0.0
        if self._is_flat(y, new.g):
            self.restart(self._x_scale, math.sqrt(SLOPE_ERROR) * max_norm(new.g * self._x_scale))
            self.flat = True
        elif is_finite(y) and max_norm(s / self._x_scale) > 1e-14:
            self._estimate.update(s, y)
            self.flat = False

    def _is_flat(self, y: Array, g: Array) -> bool:
        """Whether a first step has met no curvature, so that the guess would only hold back."""
        if not (self._dense and isinstance(self._estimate, _BFGS) and self._estimate.fresh):
            return False
        return max_norm(y * self._x_scale) < SLOPE_ERROR * max_norm(g * self._x_scale)


def total(terms: list[Matrix]) -> Matrix:
    """The sum of some matrices: CSR if all are, else dense, and None if there are none."""
    if not all(map(sp.issparse, terms)):
        terms = [as_dense(term) for term in terms]
    return reduce(add, terms) if terms else None


def _damped(s: Array, y: Array, Bs: Array) -> Array:
    """Powell's blend of y with Bs, whose curvature along s is at least a fifth of B's."""
    sy, sBs = dot(s, y), dot(s, Bs)
    if sy >= _KEPT * sBs:
        return y
    share = (1 - _KEPT) * sBs / (sBs - sy)
    return share * y + (1 - share) * Bs


class _BFGS:
    """Damped BFGS updates of σ·B₀, with σ the curvature that the last step has met.

    A σ that the first step had fixed would have to be unlearnt in one direction after another. So
    the pairs are kept, scaled to s'y = 1, and for a new σ the estimate is rebuilt in the compact
    form of Byrd, Nocedal and Schnabel (1994). With the pairs as the rows of S and Y, and L the part
    of SY' below its diagonal,

        B = σB₀ + Y'Y - U'T⁻¹U,    U = σSB₀ + LY,    T = σSB₀S' + LL'.

    When there is no room for another pair, the estimate becomes B₀.

    Attributes
    ----------
    may_stiffen : bool
        Whether σ also rises. SQP's search mends a step that is too long, and so does without.
    """

    may_stiffen = True

    def __init__(self, x_scale: Array, curvature: float) -> None:
        self.B = self.B0 = np.zeros((len(x_scale), len(x_scale)))
        self.B.ravel()[:: len(x_scale) + 1] = curvature / (x_scale * x_scale)
        self.S, self.Y = np.empty((2, _DENSE_PAIRS, len(x_scale)))
        self.count = self._conjugate_from = 0
        self.fresh, self.sigma = True, 1.0

    def parts(self) -> tuple[Matrix, LowRank | None]:
        return self.B, None

    def update(self, s: Array, y: Array) -> None:
        Bs, least = self.B.dot(s), 0.0
        if not (sy := dot(s, y)) > (_DAMPED_FIRST if self.fresh else _DAMPED) * dot(s, Bs):
            # Such a pair says little of σ, which must not collapse over a few of them.
            sy, least = dot(s, y := _damped(s, y, Bs)), _KEPT
        if not TINY < sy < math.inf:
            return
        if self.count == _DENSE_PAIRS:
            self.B0, self.count, self._conjugate_from, self.sigma = self.B, 0, 0, 1.0
        s, y, sy = self._conjugated(s, y, sy)
        self.S[self.count] = s = s / math.sqrt(sy)
        self.Y[self.count] = y = y / math.sqrt(sy)
        self.count, self.fresh = self.count + 1, False
        sigma = max(1 / (dot(s, self.B0.dot(s)) + TINY), least * self.sigma)
        if self.count == 1:
            self.B, self.sigma = _updated(sigma * self.B0, s, y), sigma
        elif not ((sigma < self.sigma or self.may_stiffen) and self._rebuild(sigma)):
            self.B = _updated(self.B, s, y)

    def _conjugated(self, s: Array, y: Array, sy: float) -> tuple[Array, Array, float]:
        """The pair less its parts along the last ones, if one quadratic fits them all.

        An update by conjugate steps keeps the earlier secant equations, so that a quadratic is
        learnt in n steps without exact line searches.
        """
        if (k := self.count) > self._conjugate_from:
            S, Y = self.S[self._conjugate_from : k], self.Y[self._conjugate_from : k]
            a, b = Y.dot(s), S.dot(y)
            left, asymmetry = sy - dot(a, b), a - b
            if left > _NEW * sy and dot(asymmetry, asymmetry) < _QUADRATIC * left:
                return s - a.dot(S), y - b.dot(Y), left
            self._conjugate_from = k
        return s, y, sy

    def _rebuild(self, sigma: float) -> bool:
        """Apply all pairs to another σ, unless rounding would spoil the estimate."""
        k, B = self.count, sigma * self.B0
        S, Y = self.S[:k], self.Y[:k]
        L, U = S.dot(Y.T) * _BELOW[:k, :k], S.dot(B)
        if (R := cholesky(U.dot(S.T) + L.dot(L.T))) is None:
            return False
        V = forward(R, U + L.dot(Y))
        self.B, self.sigma = B + Y.T.dot(Y) - V.T.dot(V), sigma
        return True


def _updated(B: Array, s: Array, y: Array) -> Array:
    """The BFGS update of B by a pair with s'y = 1."""
    if not (sBs := dot(s, Bs := B.dot(s))) > 0:
        return B
    return B + np.array((y, Bs)).T.dot(np.array((y, Bs / -sBs)))


class _SR1:
    """Symmetric rank-one updates, in the variables x / x_scale."""

    def __init__(self, x_scale: Array, curvature: float) -> None:
        self.x_scale, self.B = x_scale, curvature * np.eye(len(x_scale))

    def parts(self) -> tuple[Matrix, LowRank | None]:
        return self.B / self.x_scale / self.x_scale[:, None], None

    def update(self, s: Array, y: Array) -> None:
        sr1_update(self.B, s / self.x_scale, y * self.x_scale, least_cosine=1e-6)


class _Limited:
    """Damped BFGS updates of σI by the last few pairs, each written as two columns of V."""

    def __init__(self, x_scale: Array, curvature: float) -> None:
        self.x_scale, self.sigma = x_scale, curvature
        self.pairs: list[tuple[Array, Array]] = []
        self.V, self.signs = np.zeros((len(x_scale), 0)), np.zeros(0)

    def parts(self) -> tuple[Matrix, LowRank | None]:
        diagonal = sp.diags_array(self.sigma / self.x_scale**2, format="csr")
        return diagonal, LowRank(self.V / self.x_scale[:, None], self.signs)

    def _times(self, s: Array, columns: int) -> Array:
        V = self.V[:, :columns]
        return self.sigma * s + V @ (self.signs[:columns] * (s @ V))

    def update(self, s: Array, y: Array) -> None:
        s, y = s / self.x_scale, y * self.x_scale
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
