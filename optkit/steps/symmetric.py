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
    """SuperLU's factorisation of a CSC matrix that is already in a good order.

    No pivot is chosen for its size, which is safe for a quasi-definite matrix.
    """

    def __init__(self, matrix: Matrix) -> None:
        try:
            self._lu = splu(matrix, "NATURAL", **_ON_DIAGONAL)
        except RuntimeError:  # exactly singular
            self._lu = None

    def negatives(self) -> int | None:
        """The number of negative eigenvalues; None if a pivot was zero or not finite."""
        lu = self._lu
        if lu is None or np.count_nonzero(lu.perm_r != lu.perm_c):
            return None
        pivots = lu.U.diagonal()
        return int(np.count_nonzero(pivots < 0)) if is_finite(pivots) else None

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix; NaN if there is none."""
        return np.full(b.shape, np.nan) if self._lu is None else self._lu.solve(b)


def fill_reducing_places(rows: Any, columns: Any, size: int) -> Any:
    """For each index of a symmetric pattern with a full diagonal, its place in a good order."""
    # Minimum degree takes quadratic time over a nearly full row, which belongs last anyway.
    crowded = np.bincount(rows, minlength=size) > max(10 * math.sqrt(size), 50)
    diagonal = rows == columns
    kept = diagonal | ((rows > columns) & ~(crowded[rows] | crowded[columns]))
    entries = np.where(diagonal[kept], 1.0, 1e-20)
    pattern = sp.csc_array((entries, (rows[kept], columns[kept])), (size, size))
    pattern.indices, pattern.indptr = (
        pattern.indices.astype(np.intc),
        pattern.indptr.astype(np.intc),
    )
    # SciPy gives out an ordering only with a factorisation; one that drops everything is cheap.
    places = spilu(pattern, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL).perm_c
    if np.count_nonzero(crowded):
        places = np.argsort(np.argsort(places + size * crowded))
    return places.astype(np.int64)
