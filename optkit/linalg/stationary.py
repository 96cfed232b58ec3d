"""The splittings A = M - N of the Jacobi, Gauss-Seidel and SOR iterations."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from optkit.arrays import Array, Matrix, Product
from optkit.linalg.krylov import spectrum_ends
from optkit.linalg.operands import is_nearly_symmetric, need_entries, read_number


def splitting(A: Matrix, name: str, omega: float | None) -> tuple[Product, float]:
    """The solve with the named method's M, and the ω in it."""
    need_entries(A, name)
    diagonal = A.diagonal()
    if not diagonal.all():
        row = int(np.argmin(diagonal != 0))
        raise ValueError(f"Method {name} needs a diagonal with no zero; A[{row}, {row}] is 0.")
    if omega is None:
        omega = _best_omega(A, diagonal) if name == "sor" else 1.0
    if not 0 < read_number(omega, "omega") < 2:
        raise ValueError(f"omega must lie between 0 and 2; got {omega}.")
    if name == "jacobi":
        return partial(np.multiply, omega / diagonal), omega
    return _lower_sweep(A, omega), omega


def _best_omega(A: Matrix, diagonal: Array) -> float:
    """Young's formula, which is exact for a consistently ordered symmetric matrix; else 1."""
    if not (is_nearly_symmetric(A) and (diagonal * diagonal[0] > 0).all()):
        return 1.0
    sign = math.copysign(1.0, diagonal[0])
    low, _ = spectrum_ends(lambda v: sign * (A @ v), len(diagonal), lambda r: sign * r / diagonal)
    return 2 / (1 + math.sqrt(low * (2 - low))) if 0 < low < 1 else 1.0


def _lower_sweep(A: Matrix, omega: float) -> Product:
    """The solve with D/ω + L, for the diagonal D and the strictly lower triangle L of A."""
    diagonal = A.diagonal() / omega
    if not sp.issparse(A):
        lower = np.tril(A, -1) + np.diag(diagonal)
        return partial(solve_triangular, lower, lower=True, check_finite=False)
    # Unpermuted, a triangle is its own LU factorisation, and SuperLU sweeps it in compiled code.
    lower = sp.csr_array(sp.tril(A, -1) + sp.diags_array(diagonal))
    factor = splu(lower.T, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
    return partial(factor.solve, trans="T")
