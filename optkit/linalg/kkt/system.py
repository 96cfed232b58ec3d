"""Solves with the KKT matrix of a Newton step, dense or sparse.

    K = [ H + diag(d)      Jᵀ    ]    n rows
        [      J       -diag(e)  ]    m rows, e >= 0

The step minimises its model exactly when K has n positive and m negative eigenvalues.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix, as_dense
from optkit.linalg.kkt.band import BandedHessian
from optkit.linalg.kkt.ldl import (
    LARGEST_FULL,
    BandedLDL,
    DenseLDL,
    SparseLDL,
    csc_layout,
    major_indices,
)
from optkit.linalg.kkt.ordering import elimination_order
from optkit.linalg.superlu import sparse_lu
from optkit.linalg.vectors import add_scaled, dot, norm

_ALWAYS_DENSE = 150  # up to this order LAPACK is the faster whatever the pattern
_REFINEMENTS = 8
_STATIC = 1e-9  # added to the scaled diagonal, for pivots in any order and for dependent rows
_LARGEST_SHIFT = 1e40  # a Hessian that needs more is not finite, or as good as that


class LowRank(NamedTuple):
    """The term V·diag(signs)·Vᵀ of a Hessian, for a V of few columns and signs of ±1."""

    V: Array
    signs: Array

    def times(self, x: Array) -> Array:
        """The product with a vector."""
        return self.V @ (self.signs * (x @ self.V))


class KKTSystem:
    """Factorises K and solves with it: `load`, then `factor` or `factor_convex`, then `solve`.

    Keep one object for a whole run, since it remembers the sparse ordering and the last shift.

    Attributes
    ----------
    shift : float
        What `factor_convex` added to the diagonal of the scaled H.
    dependent : bool
        Whether it found dependent rows in J, and so gave e a floor.
    error : float
        The relative residual of the last solve.
    """

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m = n, m
        self.shift = self._last_shift = self.error = 0.0
        self.dependent = False
        self._dense, self._sparse, self._band = _Dense(n, m), _Sparse(n, m), BandedHessian()
        self._signs = np.ones(n + m)
        self._signs[n:] = -1.0

    def load(
        self, H: Matrix, J: Matrix, scales: Array | None = None, low_rank: LowRank | None = None
    ) -> None:
        """Take the symmetric H, or None for zero, and J; each is dense or CSR.

        `scales` has n + m entries that bring diag(scales)·K·diag(scales) to a size near 1. An
        unknown whose scale is 0 is left out, and comes back as 0.
        """
        n, m = self.n, self.m
        stored = (0 if H is None else H.size) + 2 * J.size
        dense = n + m <= _ALWAYS_DENSE or stored > 0.2 * n * (n + 2 * m)
        self.scales = np.ones(n + m) if scales is None else scales
        self._signed_squares = self._signs * self.scales * self.scales
        self._left_out = self._signs * (self.scales == 0)
        self._matrix: _Dense | _Sparse | BandedHessian = self._dense if dense else self._sparse
        if not (dense or m or low_rank) and sp.issparse(H) and self._band.takes(H):
            self._matrix = self._band
        self._matrix.load(H, J, self.scales)
        self._low_rank = None
        if low_rank is not None and len(low_rank.signs):
            V = np.zeros((n + m, len(low_rank.signs)), order="F")
            V[:n] = self.scales[:n, None] * low_rank.V
            self._low_rank = LowRank(V, low_rank.signs)

    def factor(
        self, d: Array | float, e: Array | float, shift: float = 0.0, floor: float = 0.0
    ) -> None:
        """Factorise K, with `shift` added to the scaled d and `floor` to the scaled e."""
        self._factor(d, e, shift, floor)
        if self._matrix is self._band and not self._band.definite:
            self._matrix = self._sparse
            self._sparse.load(self._band.H, np.zeros((0, self.n)), self.scales)
            self._factor(d, e, shift, floor)

    def _factor(self, d: Array | float, e: Array | float, shift: float, floor: float) -> None:
        n, diagonal = self.n, np.empty(self.n + self.m)
        diagonal[:n], diagonal[n:] = d, e
        diagonal *= self._signed_squares
        diagonal += self._left_out
        diagonal[:n] += shift
        diagonal[n:] -= floor
        self._matrix.factor(diagonal)
        # A large diagonal entry would let its row drown the others in the residual.
        self._weights = 1 / np.sqrt(np.maximum(np.abs(diagonal), 1.0))
        if self._low_rank is not None:
            V, signs = self._low_rank
            self._solved_V = self._matrix.solve(V)
            self._capacitance = DenseLDL(np.diag(signs) + V.T @ self._solved_V)

    def negatives(self) -> int | None:
        """The number of negative eigenvalues of K as factorised, or None if it is singular."""
        count = self._matrix.negatives()
        if count is None or self._low_rank is None:
            return count
        # Haynsworth's formula, for both Schur complements of [K₀ V; Vᵀ -diag(signs)].
        inner = self._capacitance.negatives()
        return None if inner is None else count + int((self._low_rank.signs < 0).sum()) - inner

    def factor_convex(
        self,
        d: Array | float,
        e: Array | float,
        floor: float = _STATIC,
        least_shift: float = 0.0,
        dependent: bool = False,
    ) -> bool:
        """Factorise K, shifting H until the inertia is right; False if no shift makes it so.

        This is algorithm IC of Wächter and Biegler (2006). `floor` is used only if the rows of
        J are found, or declared, to be `dependent`.
        """
        shift, last = least_shift, self._last_shift
        self.dependent = dependent
        while shift < _LARGEST_SHIFT:
            self._factor(d, e, shift, floor * self.dependent)
            negatives = self.negatives()
            if negatives == self.m:
                self.shift, self._last_shift = shift, shift or last
                return True
            if self.m and not self.dependent and (negatives is None or negatives < self.m):
                self.dependent = True
            elif shift:
                shift *= 8 if last else 100
            else:
                shift = max(last / 3, 1 / _LARGEST_SHIFT) if last else 1e-4
        return False

    def solve(self, top: Array, bottom: Array, tolerance: float = 1e-10) -> tuple[Array, Array]:
        """Both parts of K⁻¹(top, bottom), refined to a relative residual of `tolerance`."""
        b = np.concatenate((top, bottom))
        b *= self.scales
        x = self._refined(b, tolerance) if tolerance < math.inf else self._inverse(b)
        x *= self.scales
        return x[: self.n], x[self.n :]

    def pivot_for_size(self) -> bool:
        """Make later solves with this K slower but stabler; False if they are at their best."""
        return self._matrix is self._sparse and self._sparse.pivot_for_size()

    def _inverse(self, b: Array) -> Array:
        x = self._matrix.solve(b)
        if self._low_rank is not None:
            x -= self._solved_V @ self._capacitance.solve(x @ self._low_rank.V)
        return x

    def _times(self, x: Array) -> Array:
        product = self._matrix.times(x)
        if self._low_rank is not None:
            product += self._low_rank.times(x)
        return product

    def _refined(self, b: Array, tolerance: float) -> Array:
        """Refine by conjugate residuals, which converge even where plain refinement crawls."""
        weights, x = self._weights, self._inverse(b)
        residual = weights * (b - self._times(x))
        size, error = norm(weights * b), norm(residual)
        earlier: list[tuple[Array, Array, float]] = []
        while error > tolerance * size and len(earlier) < _REFINEMENTS:
            p = self._inverse(residual / weights)
            q = weights * self._times(p)
            for old_p, old_q, square in earlier:
                overlap = dot(q, old_q) / square
                add_scaled(p, -overlap, old_p)
                add_scaled(q, -overlap, old_q)
            square, along = dot(q, q), dot(q, residual)
            if not along * along > 0.3 * square * error * error > 0:
                break  # what is left is rounding, or lies outside the range of K
            add_scaled(x, along / square, p)
            add_scaled(residual, -along / square, q)
            earlier.append((p, q, square))
            error = norm(residual)
        self.error = error / size if size else 0.0
        if max(tolerance, 1e-6) < self.error < 1:
            top_fails = norm(residual[: self.n]) > norm(residual[self.n :])
            self._sparse.rebalance = 10.0 if top_fails else 0.1
        return x


class _Dense:
    """K for LAPACK. Where J has many rows, those with a large e are eliminated beforehand."""

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m = n, m
        self._tall = m > max(n // 2, 60)

    def load(self, H: Matrix, J: Matrix, scales: Array) -> None:
        n = self.n
        self.H = np.zeros((n, n)) if H is None else scales[:n, None] * as_dense(H) * scales[:n]
        self.J = scales[n:, None] * as_dense(J) * scales[:n]
        if self._tall:
            self._row_squares = np.einsum("ij,ij->i", self.J, self.J)

    def factor(self, diagonal: Array) -> None:
        n, H, J = self.n, self.H, self.J
        self.diagonal = diagonal
        if self._tall:
            loose = -1e4 * diagonal[n:] > self._row_squares
            self._loose = n + np.flatnonzero(loose)
            self._kept = np.concatenate((np.arange(n), n + np.flatnonzero(~loose)))
            self._roots = np.sqrt(-diagonal[self._loose])
            self._rows = rows = J[loose] / self._roots[:, None]
            H, J, diagonal = H + rows.T @ rows, J[~loose], diagonal[self._kept]
        size = len(diagonal)
        K = np.zeros((size, size))
        K[:n, :n], K[:n, n:] = H, J.T
        K.ravel()[:: size + 1] += diagonal
        self._ldl = DenseLDL(K)

    def negatives(self) -> int | None:
        count = self._ldl.negatives()
        return count + len(self._loose) if self._tall and count is not None else count

    def solve(self, b: Array) -> Array:
        if not self._tall:
            return self._ldl.solve(b)
        roots = self._roots if b.ndim == 1 else self._roots[:, None]
        reduced, loose, x = b[self._kept], b[self._loose] / roots, np.empty(b.shape)
        reduced[: self.n] += self._rows.T @ loose
        x[self._kept] = self._ldl.solve(reduced)
        x[self._loose] = (self._rows @ x[: self.n] - loose) / roots
        return x

    def times(self, x: Array) -> Array:
        n, product = self.n, self.diagonal * x
        product[:n] += self.H.dot(x[:n]) + x[n:].dot(self.J)
        product[n:] += self.J.dot(x[:n])
        return product


class _Sparse:
    """K for SuperLU, kept in a fill-reducing order for as long as its pattern does not grow.

    A little is added to both diagonal blocks so that any order of pivots will do, and refinement
    takes it out again. A pivot δ in one block leaves an error of ε/δ in the other, so both cannot
    be tiny: their product is fixed, and the block where refinement fails gets the smaller share.

    Attributes
    ----------
    rebalance : float
        What the next factorisation divides the first block's δ by, and multiplies the second's by.
    """

    def __init__(self, n: int, m: int) -> None:
        self.n, self.size = n, n + m
        self._given: list[Any] = []  # the index arrays of the last H and J
        self._keys: Any = None  # column·size + row for each entry of K, in order
        self._pivoted: Any = None
        self.rebalance = self._balance = 1.0
        self._may_band = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pivoted": None}

    @cached_property
    def _no_rows(self) -> Matrix:
        return sp.csr_array((0, self.n))

    def load(self, H: Matrix, J: Matrix, scales: Array) -> None:
        H = H if sp.issparse(H) else sp.csr_array((self.n, self.n) if H is None else H)
        J = J if sp.issparse(J) else sp.csr_array(J) if len(J) else self._no_rows
        self._loaded = H, J, scales
        given = [H.indptr, H.indices, J.indptr, J.indices]
        if not (self._given and all(map(np.array_equal, given, self._given))):
            self._locate(H, J)
            self._given = given
        values = np.concatenate((H.data, J.data, J.data))
        data = np.bincount(self._positions, values, len(self._keys)).astype(float, copy=False)
        ordered = scales[self._order]
        self.K.data = data * ordered[self.K.indices] * ordered[self._columns]
        self._own_diagonal = self.K.data[self._diagonal_at]

    def _locate(self, H: Matrix, J: Matrix) -> None:
        """Find where in K each entry belongs."""
        size, J_rows = self.size, self.n + major_indices(J)
        rows = np.concatenate((major_indices(H), J_rows, J.indices))
        columns = np.concatenate((H.indices, J.indices, J_rows))
        if self._keys is not None:
            keys = self._places[columns] * size + self._places[rows]
            self._positions = np.searchsorted(self._keys, keys)
            if np.array_equal(self._keys[self._positions], keys):
                return
            # Entries that have vanished for now keep their places.
            old_rows, old_columns = self._order[self.K.indices], self._order[self._columns]
        else:
            old_rows = old_columns = np.arange(size)
        where = self._arrange(np.append(rows, old_rows), np.append(columns, old_columns))
        self._positions = where[: len(rows)]

    def _arrange(self, rows: Any, columns: Any) -> Any:
        """Order a pattern and lay K out for it; return the position of each entry."""
        size = self.size
        self._places, leaves, banded = elimination_order(rows, columns, self.n, self._may_band)
        self._order = np.argsort(self._places)
        self.K, where = csc_layout(self._places[rows], self._places[columns], size)
        self._columns = major_indices(self.K)
        self._keys = self._columns * size + self.K.indices
        self._diagonal_at = np.flatnonzero(self.K.indices == self._columns)
        self._ldl = (BandedLDL if banded else SparseLDL)(self.K, leaves)
        return where

    def factor(self, diagonal: Array) -> None:
        self._balance = balance = min(max(self._balance * self.rebalance, 1e-5), 1e4)
        self._static = np.where(self._order < self.n, _STATIC / balance, -_STATIC * balance)
        self.rebalance = 1.0
        true = self._own_diagonal + diagonal[self._order]
        self.K.data[self._diagonal_at] = true + self._static
        self._ldl.factor(self.K.data)
        self.K.data[self._diagonal_at] = true
        self._pivoted = None
        if isinstance(self._ldl, BandedLDL) and self._ldl.unsuited:
            self._may_band, self._given, self._keys = False, [], None
            self.load(*self._loaded)
            self.factor(diagonal)

    def pivot_for_size(self) -> bool:
        if self._pivoted is not None:
            return False
        K = self.K.copy()
        K.data[self._diagonal_at] += 1e-4 * self._static
        if self._ldl.full and self.size <= LARGEST_FULL:
            dense = DenseLDL(K.T.toarray(order="C"), overwrite=True)
            self._pivoted = None if dense.negatives() is None else dense
            return self._pivoted is not None
        self._pivoted = sparse_lu(K, diag_pivot_thresh=0.1)
        return self._pivoted is not None

    def negatives(self) -> int | None:
        return self._ldl.negatives()

    def solve(self, b: Array) -> Array:
        return (self._pivoted or self._ldl).solve(b[self._order])[self._places]

    def times(self, x: Array) -> Array:
        return (self.K @ x[self._order])[self._places]
