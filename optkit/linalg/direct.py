"""Factorisations of dense and sparse square matrices, as functions that solve with them."""

from __future__ import annotations

from collections.abc import Callable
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


def _eliminate(A: Matrix) -> tuple[Product, Callable[[], float]] | None:
    """LU with partial pivoting, or None if A is exactly singular.

    It gives b -> A⁻¹b, and a function for the determinant, which costs a copy of a sparse U.
    """
    if sp.issparse(A):
        if (F := sparse_lu(A.tocsc())) is None:
            return None
        return F.solve, lambda: _parity(F.perm_r[F.perm_c]) * _product_of(F.U.diagonal())
    factors, pivots, info = lapack.dgetrf(A)
    if info:
        return None
    sign = (-1) ** int(np.count_nonzero(pivots != np.arange(len(A))))
    return (
        lambda b: lapack.dgetrs(factors, pivots, b)[0],
        lambda: sign * _product_of(factors.diagonal()),
    )


def lu_solver(A: Matrix) -> tuple[Product, float]:
    """b -> A⁻¹b and the determinant, for any A that is not singular."""
    if (found := _eliminate(A)) is None:
        raise np.linalg.LinAlgError("A is singular; for a least-norm answer use lstsq.")
    return found[0], found[1]()


def inverse_of(A: Matrix, shift: float = 0.0) -> Product | None:
    """b -> (A - shift·I)⁻¹b, or None if that is exactly singular."""
    identity = sp.eye_array if sp.issparse(A) else np.eye
    found = _eliminate(A - shift * identity(A.shape[0]))
    return None if found is None else found[0]


def cholesky_solver(A: Matrix) -> tuple[Product, float]:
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
    pivoted = factors is None or (factors.perm_r != factors.perm_c).any()
    if pivoted or (pivots := factors.U.diagonal()).min() <= 0:
        raise indefinite
    return factors.solve, _product_of(pivots)


def refined(
    x: Array, correct: Callable[[Array], tuple[Array, float]], enough: float
) -> tuple[Array, float]:
    """x and its error, after corrections for as long as the error that comes with them falls."""
    step, error = correct(x)
    while error > enough and (after := correct(x + step))[1] < 0.9 * error:
        x, (step, error) = x + step, after
    return x, error
