"""Factorisations of dense and sparse square matrices, as functions that solve with them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from optkit.arrays import Array, Matrix, Product
from optkit.linalg.operands import is_nearly_symmetric
from optkit.linalg.superlu import sparse_lu


def _product_of(pivots: Array) -> float:
    return float(np.prod(np.sign(pivots)) * np.exp(np.log(np.abs(pivots)).sum()))


def _parity(permutation: Any) -> int:
    n = len(permutation)
    cycles = connected_components(sp.csr_array((np.ones(n), permutation, np.arange(n + 1))))[0]
    return (-1) ** (n - cycles)


def lu(A: Matrix) -> tuple[Product, float]:
    """b -> A⁻¹b and the determinant, by elimination with partial pivoting."""
    singular = np.linalg.LinAlgError("A is singular; for a least-norm answer use lstsq.")
    if sp.issparse(A):
        if (factors := sparse_lu(A.tocsc())) is None:
            raise singular
        sign = _parity(factors.perm_r) * _parity(factors.perm_c)
        return factors.solve, sign * _product_of(factors.U.diagonal())
    factors, pivots, info = lapack.dgetrf(A)
    if info:
        raise singular
    sign = (-1) ** int(np.count_nonzero(pivots != np.arange(len(A))))
    return lambda b: lapack.dgetrs(factors, pivots, b)[0], sign * _product_of(factors.diagonal())


def cholesky(A: Matrix) -> tuple[Product, float]:
    """b -> S⁻¹b and the determinant, for the symmetric part S of a positive definite A."""
    indefinite = np.linalg.LinAlgError("A is not positive definite; use lu.")
    if not (A.diagonal() > 0).all():
        raise indefinite
    if (A != A.T).sum():
        if not is_nearly_symmetric(A):
            raise np.linalg.LinAlgError("A is not symmetric; use lu.")
        A = A / 2 + A.T / 2
    if not sp.issparse(A):
        factor, info = lapack.dpotrf(A)
        if info:
            raise indefinite
        return lambda b: lapack.dpotrs(factor, b)[0], _product_of(factor.diagonal() ** 2)
    # Without pivoting, SuperLU's factors are the LDL' form of Cholesky's.
    factors = sparse_lu(A.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    if factors is None:
        raise indefinite
    if (factors.perm_r != factors.perm_c).any() or (factors.U.diagonal() <= 0).any():
        raise indefinite
    return factors.solve, _product_of(factors.U.diagonal())


def inverse_of(A: Matrix, shift: float = 0.0) -> Product | None:
    """b -> (A - shift·I)⁻¹b from one LU factorisation, or None if that is exactly singular."""
    n = A.shape[0]
    if sp.issparse(A):
        factors = sparse_lu((A - shift * sp.eye_array(n)).tocsc())
        return None if factors is None else factors.solve
    factors, pivots, info = lapack.dgetrf(A - shift * np.eye(n))
    return None if info else lambda b: lapack.dgetrs(factors, pivots, b)[0]
