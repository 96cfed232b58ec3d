"""The KKT matrix of a problem with no rows, where its sparse Hessian can be made a band."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from optkit.arrays import Array, Matrix
from optkit.linalg.kkt.ldl import major_indices
from optkit.linalg.kkt.ordering import band_ranks
from optkit.linalg.vectors import is_finite


class BandedHessian:
    """H + diag(d) for LAPACK's band Cholesky, which tells only whether it is positive definite.

    That is all that a Newton step asks, and it takes a fraction of SuperLU's time.

    Attributes
    ----------
    definite : bool
        Whether the last factorisation succeeded.
    """

    def __init__(self) -> None:
        self._pattern: list[Any] = []
        self._too_wide = False

    def takes(self, H: Matrix) -> bool:
        """Order the pattern of a CSR matrix unless that is done; False if its band is too wide."""
        pattern = [H.indptr, H.indices]
        if self._too_wide or (self._pattern and all(map(np.array_equal, pattern, self._pattern))):
            return not self._too_wide
        self._pattern, self._places = pattern, band_ranks(H)
        self._too_wide = self._places is None
        if self._too_wide:
            return False
        self._order = np.argsort(self._places)
        rows = major_indices(H)
        depths = self._places[rows] - self._places[H.indices]
        self._lower = np.flatnonzero(depths >= 0)
        self._rows, self._columns = rows[self._lower], H.indices[self._lower].astype(np.intp)
        self._shape = H.shape[0], int(depths.max()) + 1
        self._in_band = self._places[self._columns] * self._shape[1] + depths[self._lower]
        return True

    def load(self, H: Matrix, J: Matrix, scales: Array) -> None:
        """Take a matrix that `takes` has seen."""
        self.H, self.scales = H, scales
        self._entries = H.data[self._lower] * scales[self._rows] * scales[self._columns]

    def factor(self, diagonal: Array) -> None:
        """Factorise the scaled matrix with this added to its diagonal."""
        size, width = self._shape
        band: Any = np.bincount(self._in_band, self._entries, size * width).reshape(size, width)
        band[:, 0] += diagonal[self._order]
        self._root, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)
        self.diagonal, self.definite = diagonal, not failed and is_finite(self._root[0])

    def negatives(self) -> int | None:
        """Zero, or None for a matrix that is not positive definite."""
        return 0 if self.definite else None

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        return dpbtrs(self._root, b[self._order], lower=True, overwrite_b=True)[0][self._places]

    def times(self, x: Array) -> Array:
        """The product with the matrix as factorised."""
        return self.scales * (self.H @ (self.scales * x)) + self.diagonal * x
