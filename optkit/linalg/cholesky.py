"""Cholesky's factor and the solves with it, cheap to call and without waking SciPy's threads.

SciPy's BLAS has a thread pool of its own, which would fight the one that the caller's function
uses. So its kernels, which cost a fifth of NumPy's to call, get only what they do on one thread.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from optkit.arrays import Array

# OpenBLAS may start threads for a factor of this order, and for this many entries to solve for.
THREADED_ORDER, _THREADED_ENTRIES = 64, 1024


def cholesky(H: Array) -> Array | None:
    """The upper triangular R with R'R = H, in Fortran order; None unless H is positive definite."""
    if len(H) < THREADED_ORDER:
        R, info = dpotrf(H.T)
        return None if info else R
    try:
        return np.asfortranarray(np.linalg.cholesky(H).T, float)
    except np.linalg.LinAlgError:
        return None


def forward(R: Array, B: Array) -> Array:
    """The solution of R'X = B, for a vector or a matrix B."""
    if B.ndim == 1:
        return dtrsv(R, B, 1, 0, 0, 1)
    if B.size < _THREADED_ENTRIES:
        return dtrsm(1.0, R, B, 0, 0, 1)
    if B.shape[1] < len(R) // 8:  # NumPy has no triangular solve, and would factorise R again
        return np.array([forward(R, column) for column in B.T]).T
    return np.asarray(np.linalg.solve(R.T, B), float)


def backward(R: Array, b: Array) -> Array:
    """The solution of Rx = b."""
    return dtrsv(R, b)
