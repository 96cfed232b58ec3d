"""LDLᵀ factorisations of symmetric indefinite matrices, which also give the inertia."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dpbtrs, dsytrf, dsytrs

from optkit.arrays import Array, Matrix
from optkit.linalg.superlu import sparse_lu
from optkit.linalg.vectors import is_finite

# With these settings SuperLU pivots on the diagonal, in the order given, so that U = DLᵀ.
ON_DIAGONAL: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "panel_size": 1,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
_NARROW = 12
_SMALL = 60  # LAPACK factorises a matrix of this order in less time than SuperLU takes to start
_ONE_THREAD = 2**18  # OpenBLAS starts threads for a matrix product of more multiplications
_MARGIN = 2e-15
LARGEST_FULL = 15_000  # a dense factor of this order takes 1.8 GB


class DenseLDL:
    """LAPACK's Bunch-Kaufman factorisation, from the upper triangle of a C-ordered matrix."""

    def __init__(self, matrix: Array, overwrite: bool = False) -> None:
        # The updates are products of size·block² multiplications. Where blocks that keep them on
        # one thread are efficient, SciPy's threads stay asleep and do not fight those of NumPy.
        size = len(matrix)
        block = math.isqrt(_ONE_THREAD // size)
        self.factors, self.pivots, self._zero_pivot = dsytrf(
            matrix.T,
            lower=True,
            lwork=size * (block if 16 <= block < 64 else 64),
            overwrite_a=overwrite,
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

    Attributes
    ----------
    full : bool
        Whether the complement's factor is so nearly full that it goes to LAPACK instead.
    """

    def __init__(self, pattern: Matrix, leaves: int) -> None:
        self.leaves, rest = leaves, pattern.shape[0] - leaves
        starts, rows = pattern.indptr, pattern.indices.astype(np.int64) - leaves
        columns = major_indices(pattern) - leaves
        self._in_D = starts[:leaves].astype(np.intp)
        self._in_B = np.flatnonzero((columns < 0) & (rows >= 0))
        self._in_C = np.flatnonzero((columns >= 0) & (rows >= columns))
        B_rows, self._owner = rows[self._in_B], columns[self._in_B] + leaves
        B_starts = starts[: leaves + 1] - np.arange(leaves + 1)
        structure = B_rows.astype(np.intc), B_starts.astype(np.intc)
        self.L = sp.csc_array((np.zeros(len(B_rows)), *structure), (rest, leaves))
        self.LT = self.L.T
        # An entry of B, with itself or one below it, adds to the complement's lower triangle.
        entries = np.arange(len(B_rows))
        counts = B_starts[self._owner + 1] - entries
        self._left = np.repeat(entries, counts)
        self._right = np.arange(len(self._left)) + (entries + counts - counts.cumsum())[self._left]
        self.lower, self._targets = csc_layout(
            np.concatenate((rows[self._in_C], B_rows[self._right])),
            np.concatenate((columns[self._in_C], B_rows[self._left])),
            rest,
        )
        self._columns = major_indices(self.lower)
        self.full = self._fills_in()
        self._whole: Matrix = None
        self._solver: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def _fills_in(self) -> bool:
        size = self.lower.shape[0]
        # Counting the fill costs about a factorisation, so thin patterns are spared it.
        if not 400 <= size <= LARGEST_FULL or self.lower.nnz < size * max(6, size / 2000):
            return False
        # LAPACK takes size³/3 operations, at well over ten times SuperLU's rate.
        return _operations(self.lower) > size**3 / 30

    def factor(self, entries: Array) -> None:
        """Factorise the matrix with these stored entries."""
        self.D, B = entries[self._in_D], entries[self._in_B]
        self.L.data = self.LT.data = L = B / self.D[self._owner]
        terms = np.concatenate((entries[self._in_C], (-L)[self._left] * B[self._right]))
        self.lower.data = np.bincount(self._targets, terms).astype(float, copy=False)
        # The pivot of a dependent row is what is left when large terms cancel; keep its sign.
        self.lower.data[self.lower.indptr[:-1]] *= 1 + _MARGIN
        self._solver = None

    def _factors(self) -> Any:
        """What solves with the complement, or False if it is singular."""
        if self._solver is None:
            self._solver = is_finite(self.lower.data) and self._factor_complement()
        return self._solver

    def _factor_complement(self) -> Any:
        if self.full or self.lower.shape[0] <= _SMALL:
            upper = np.zeros(self.lower.shape)
            upper[self._columns, self.lower.indices] = self.lower.data
            dense = DenseLDL(upper, overwrite=True)
            return dense.negatives() is not None and dense
        if self._whole is None:
            numbered = self.lower.copy()
            numbered.data = np.arange(1.0, numbered.nnz + 1)
            self._whole = numbered.maximum(numbered.T).tocsc()
            self._mirror = self._whole.data.astype(np.intp) - 1
        self._whole.data = self.lower.data[self._mirror]
        return sparse_lu(self._whole, "NATURAL", **ON_DIAGONAL) or False

    def negatives(self) -> int | None:
        """The number of negative eigenvalues; None if a pivot was zero or not finite."""
        lu, pivots = self._factors(), self.D
        if isinstance(lu, DenseLDL):
            rest = lu.negatives() or 0  # `_factor_complement` has found it regular
        elif lu and not np.count_nonzero(lu.perm_r != lu.perm_c):
            rest, pivots = 0, np.concatenate((pivots, lu.U.diagonal()))
        else:
            return None
        regular = is_finite(pivots) and pivots.all()
        return rest + int(np.count_nonzero(pivots < 0)) if regular else None

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix; NaN if there is none."""
        if not (factors := self._factors()):
            return np.full(b.shape, np.nan)
        first = b[: self.leaves]
        rest = factors.solve(b[self.leaves :] - self.L @ first)
        return np.concatenate(((first.T / self.D).T - self.LT @ rest, rest))


class BandedLDL(SparseLDL):
    """For a complement with a narrow band that is negative definite, as normal equations are.

    LAPACK's band Cholesky does more arithmetic than SuperLU in a fraction of the time.

    Attributes
    ----------
    unsuited : bool
        Whether the complement was not definite, and is too wide to leave to SuperLU in this order.
    """

    def __init__(self, pattern: Matrix, leaves: int) -> None:
        super().__init__(pattern, leaves)
        size, columns = self.lower.shape[0], self._columns
        depths = self.lower.indices - columns
        self._shape = size, int(depths.max()) + 1
        self._in_band = columns * self._shape[1] + depths
        self.unsuited = False

    def _fills_in(self) -> bool:
        return False

    def factor(self, entries: Array) -> None:
        super().factor(entries)
        self._factors()

    def _factor_complement(self) -> Any:
        band = np.zeros(self._shape)
        band.ravel()[self._in_band] = -self.lower.data
        root, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)
        if not failed:
            return _NegatedCholesky(root)
        self.unsuited = self._shape[1] > _NARROW
        return not self.unsuited and super()._factor_complement()

    def negatives(self) -> int | None:
        if isinstance(self._factors(), _NegatedCholesky):
            return int(np.count_nonzero(self.D < 0)) + self._shape[0]
        return super().negatives()


class _NegatedCholesky(NamedTuple):
    root: Array

    def solve(self, b: Array) -> Array:
        return dpbtrs(self.root, -b, lower=True, overwrite_b=True)[0]


def _operations(lower: Matrix) -> int:
    """The sum of the squared column lengths in the Cholesky factor of a CSC lower triangle.

    Eliminating a column adds its rows to the column of the first of them. Each set of rows is
    the bits of an integer, with the diagonal as bit 0.
    """
    size, columns = lower.shape[0], major_indices(lower)
    depths = lower.indices - columns
    packed = np.zeros((size, size // 8 + 1), np.uint8)
    np.bitwise_or.at(packed, (columns, depths // 8), (1 << depths % 8).astype(np.uint8))
    inherited, total = [0] * size, 0
    for j, own in enumerate(packed):
        if below := (inherited[j] | int.from_bytes(own.tobytes(), "little")) >> 1:
            total += below.bit_count() ** 2
            gap = (below & -below).bit_length()
            inherited[j + gap] |= below >> (gap - 1)
    return total


def major_indices(matrix: Matrix) -> Any:
    """For each stored entry, its row in a CSR matrix or its column in a CSC one."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def csc_layout(rows: Any, columns: Any, size: int) -> tuple[Matrix, Any]:
    """A square CSC matrix of zeros with room for some entries, and where it stores each."""
    keys, where = np.unique(columns * size + rows, return_inverse=True)
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    structure = (keys % size).astype(np.intc), starts.astype(np.intc)
    return sp.csc_array((np.zeros(len(keys)), *structure), (size, size)), where
