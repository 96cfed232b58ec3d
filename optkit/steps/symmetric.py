"""LDLᵀ factorisations of symmetric indefinite matrices, which also give the inertia."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dsytrf, dsytrs
from scipy.sparse.linalg import spilu, splu

from optkit.arrays import Array, Matrix
from optkit.linalg.vectors import is_finite

# With these settings SuperLU pivots on the diagonal, in the order given, so that U = DLᵀ.
_ON_DIAGONAL: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "panel_size": 1,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
_LEAF_DEGREE = 12
_MARGIN = 2e-15


class DenseLDL:
    """LAPACK's Bunch-Kaufman factorisation, from the upper triangle of a C-ordered matrix."""

    def __init__(self, matrix: Array) -> None:
        self.factors, self.pivots, self._zero_pivot = dsytrf(
            matrix.T, lower=True, lwork=64 * len(matrix)
        )

    def negatives(self) -> int | None:
        """The number of negative eigenvalues; None if the matrix is singular or not finite."""
        diagonal, single = self.factors.diagonal(), self.pivots > 0
        if self._zero_pivot or not is_finite(diagonal):
            return None
        # Each two-by-two pivot has one eigenvalue of either sign.
        pairs = (len(single) - np.count_nonzero(single)) // 2
        return int(np.count_nonzero(diagonal[single] < 0) + pairs)

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        return dsytrs(self.factors, self.pivots, b, lower=True)[0]


class SparseLDL:
    """Factorises CSC matrices that share one pattern, which is already in a good order.

    No pivot is chosen for its size, which is safe for a quasi-definite matrix. SuperLU's time goes
    mostly by the column, so the first `leaves` unknowns, of which no two may be coupled, are
    eliminated all at once: of [D Bᵀ; B C] it sees only the Schur complement C - BD⁻¹Bᵀ.
    """

    def __init__(self, pattern: Matrix, leaves: int) -> None:
        self.leaves, rest = leaves, pattern.shape[0] - leaves
        starts, rows = pattern.indptr, pattern.indices.astype(np.int64) - leaves
        columns = np.repeat(np.arange(-leaves, rest), np.diff(starts))
        self._in_D = starts[:leaves]
        self._in_B = np.flatnonzero((columns < 0) & (rows >= 0))
        self._in_C = np.flatnonzero((columns >= 0) & (rows >= 0))
        B_rows, self._owner = rows[self._in_B], columns[self._in_B] + leaves
        B_starts = starts[: leaves + 1] - np.arange(leaves + 1)
        self.L = sp.csc_array((np.zeros(len(B_rows)), B_rows, B_starts), (rest, leaves))
        self.LT = self.L.T
        # Every pair of entries in one column of B adds to one entry of the complement.
        counts = np.diff(B_starts)[self._owner]
        self._left = np.repeat(np.arange(len(B_rows)), counts)
        offsets = B_starts[self._owner] - (np.cumsum(counts) - counts)
        self._right = np.arange(len(self._left)) + offsets[self._left]
        self.complement, self._targets = csc_layout(
            np.concatenate((rows[self._in_C], B_rows[self._right])),
            np.concatenate((columns[self._in_C], B_rows[self._left])),
            rest,
        )
        self._on_diagonal = self._targets[: len(self._in_C)][(rows == columns)[self._in_C]]
        self._lu: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lu": None}

    def factor(self, entries: Array) -> None:
        """Factorise the matrix with these stored entries."""
        self.D, B = entries[self._in_D], entries[self._in_B]
        self.L.data = self.LT.data = L = B / self.D[self._owner]
        terms = np.concatenate((entries[self._in_C], (-L)[self._left] * B[self._right]))
        self.complement.data = np.bincount(self._targets, terms).astype(float, copy=False)
        # The pivot of a dependent row is what is left when large terms cancel; keep its sign.
        self.complement.data[self._on_diagonal] *= 1 + _MARGIN
        self._lu = None

    def _factors(self) -> Any:
        """SuperLU's factors of the complement, or False if it is singular."""
        if self._lu is None:
            try:
                finite = is_finite(self.complement.data)
                self._lu = finite and splu(self.complement, "NATURAL", **_ON_DIAGONAL)
            except RuntimeError:
                self._lu = False
        return self._lu

    def negatives(self) -> int | None:
        """The number of negative eigenvalues; None if a pivot was zero or not finite."""
        lu = self._factors()
        if not lu or np.count_nonzero(lu.perm_r != lu.perm_c):
            return None
        pivots = np.concatenate((self.D, lu.U.diagonal()))
        return int(np.count_nonzero(pivots < 0)) if is_finite(pivots) and pivots.all() else None

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix; NaN if there is none."""
        if not (lu := self._factors()):
            return np.full(b.shape, np.nan)
        first = b[: self.leaves]
        rest = lu.solve(b[self.leaves :] - self.L @ first)
        return np.concatenate(((first.T / self.D).T - self.LT @ rest, rest))


def csc_layout(rows: Any, columns: Any, size: int) -> tuple[Matrix, Any]:
    """A square CSC matrix of zeros with room for some entries, and where it stores each."""
    keys, where = np.unique(columns * size + rows, return_inverse=True)
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    structure = (keys % size).astype(np.intc), starts.astype(np.intc)
    return sp.csc_array((np.zeros(len(keys)), *structure), (size, size)), where


def elimination_order(rows: Any, columns: Any, size: int) -> tuple[Any, int]:
    """An order with little fill for a symmetric pattern that has a full diagonal.

    Returns the place of each index, and the number of `leaves` for `SparseLDL`.
    """
    degrees = np.bincount(rows, minlength=size)
    # Minimum degree takes quadratic time over a nearly full row, which belongs last anyway.
    crowded = degrees > max(10 * math.sqrt(size), 50)
    diagonal = rows == columns
    kept = diagonal | ((rows > columns) & ~(crowded[rows] | crowded[columns]))
    entries = np.where(diagonal[kept], 1.0, 1e-20)
    where = rows[kept].astype(np.intc), columns[kept].astype(np.intc)
    pattern = sp.csc_array((entries, where), (size, size))
    # SciPy gives out an ordering only with a factorisation; one that drops everything is cheap.
    ranks = (
        spilu(pattern, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL).perm_c + size * crowded
    )
    # An index that precedes all its neighbours can go first of all, with the same fill.
    leaf = degrees <= _LEAF_DEGREE
    leaf[rows[ranks[columns] < ranks[rows]]] = False
    leaf[ranks.argmax()] = False
    places = np.empty(size, np.int64)
    places[np.argsort(ranks - 2 * size * leaf)] = np.arange(size)
    return places, int(np.count_nonzero(leaf))
