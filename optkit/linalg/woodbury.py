"""Systems whose matrix is a low-rank update of one that is easy to solve with."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import EPS, Array, Matrix, Product, as_floats
from optkit.linalg.direct import inverse_of, refined
from optkit.linalg.operands import need_entries, product_with, read_matrix, read_vector
from optkit.linalg.vectors import norm

_UNSOLVED = "A + UV' is singular, or A is too ill conditioned for the formula; use solve."


@np.errstate(all="ignore")
def woodbury_solve(A: Any, U: Any, V: Any, b: Any) -> Array:
    """Solve (A + UV')x = b with solves by A alone (Sherman, Morrison and Woodbury).

    Parameters
    ----------
    A : array_like, sparse matrix or callable
        An n-by-n matrix, the vector of its diagonal, or a function that returns A⁻¹r.
    U, V : array_like, shape (n, k) or (n,)
    b : array_like, shape (n,)

    Raises
    ------
    numpy.linalg.LinAlgError
        If A or the updated matrix is singular, or A is so ill conditioned that refinement cannot
        make the answer accurate.

    Examples
    --------
    >>> woodbury_solve([1, 1], [1, 0], [1, 0], [4, 3])
    array([2., 3.])
    """
    rhs = read_vector(b, np.size(b), "b")
    left, right = _read_update(U, V, len(rhs))
    if callable(A) and not isinstance(A, LinearOperator):
        return _with_solver(product_with(A, "the inverse of A"), left, right, rhs)
    return _with_matrix(_read_base(A, len(rhs)), left, right, rhs)


def _read_update(U: Any, V: Any, n: int) -> tuple[Array, Array]:
    """U and V as matrices, with each pair of columns balanced so that their units cancel."""
    U, V = as_floats(U, "U"), as_floats(V, "V")
    if U.shape != V.shape or U.ndim not in (1, 2) or len(U) != n:
        raise ValueError(f"U and V must have one shape, ({n}, k); got {U.shape}, {V.shape}.")
    U, V = read_matrix(U.reshape(n, -1), "U"), read_matrix(V.reshape(n, -1), "V")
    imbalance = np.frexp(np.abs(U).max(axis=0))[1] - np.frexp(np.abs(V).max(axis=0))[1]
    return np.ldexp(U, -(imbalance // 2)), np.ldexp(V, imbalance // 2)


def _read_base(A: Any, n: int) -> Matrix:
    if not isinstance(A, LinearOperator) and np.ndim(A) == 1:
        A = sp.diags_array(as_floats(A, "A"))
    matrix = read_matrix(A, square=True)
    need_entries(matrix, "woodbury_solve")
    if matrix.shape[0] != n:
        raise ValueError(f"A must have shape ({n}, {n}); got shape {matrix.shape}.")
    return matrix


def _formula(inverse: Product, U: Array, V: Array) -> Product:
    """The map from A⁻¹r to (A + UV')⁻¹r."""
    solved = np.column_stack([inverse(column) for column in U.T])
    inner = V.T @ solved
    if not np.isfinite(inner).all():
        raise np.linalg.LinAlgError("A is singular to working precision.")
    capacitance = np.eye(len(inner)) + inner
    if np.linalg.svd(capacitance, compute_uv=False)[-1] <= 4 * EPS * (1 + np.abs(inner).max()):
        raise np.linalg.LinAlgError(_UNSOLVED)
    return lambda y: y - solved @ np.linalg.solve(capacitance, y @ V)


def _with_matrix(A: Matrix, U: Array, V: Array, b: Array) -> Array:
    """Refine until the residual is rounding in the terms that make it."""
    if (inverse := inverse_of(A)) is None:
        raise np.linalg.LinAlgError("A is singular, and the formula needs its inverse.")
    update, size_A, size_U, size_V = _formula(inverse, U, V), abs(A), abs(U), abs(V)

    def correct(x: Array) -> tuple[Array, float]:
        r = b - A @ x - U @ (x @ V)
        terms = abs(b) + size_A @ abs(x) + size_U @ (abs(x) @ size_V)
        return update(inverse(r)), norm(r) / (norm(terms) or 1.0)

    return _refined(update(inverse(b)), correct, 100 * EPS * math.sqrt(len(b)))


def _with_solver(inverse: Product, U: Array, V: Array, b: Array) -> Array:
    """Without A the residual r is unknown, but A⁻¹r = A⁻¹(b - UV'x) - x is not."""
    update = _formula(inverse, U, V)

    def correct(x: Array) -> tuple[Array, float]:
        step = update(inverse(b - U @ (x @ V)) - x)
        return step, norm(step) / (norm(x) or 1.0)

    # The caller's solver may be inexact, and its errors stay in every correction.
    return _refined(update(inverse(b)), correct, 1e-6)


def _refined(x: Array, correct: Callable[[Array], tuple[Array, float]], tolerance: float) -> Array:
    x, error = refined(x, correct, EPS)
    if not error <= tolerance:
        raise np.linalg.LinAlgError(_UNSOLVED)
    return x
