"""Systems whose matrix is a low-rank update of one that is easy to solve with."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import EPS, Array, Product, as_floats
from optkit.linalg.direct import inverse_of
from optkit.linalg.operands import need_entries, product_with, read_matrix, read_vector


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
        If A or the updated matrix is singular.

    Examples
    --------
    >>> woodbury_solve([1, 1], [1, 0], [1, 0], [4, 3])
    array([2., 3.])
    """
    rhs = read_vector(b, np.size(b), "b")
    n = len(rhs)
    left, right = (as_floats(part, "U and V") for part in (U, V))
    if left.shape != right.shape or left.ndim not in (1, 2) or len(left) != n:
        raise ValueError(f"U and V must have one shape, ({n}, k); got {left.shape}, {right.shape}.")
    left, right = read_matrix(left.reshape(n, -1), "U"), read_matrix(right.reshape(n, -1), "V")
    inverse: Product | None = product_with(A)
    if isinstance(A, LinearOperator) or not callable(A):
        diagonal = not hasattr(A, "matvec") and np.ndim(A) == 1
        matrix = read_matrix(sp.diags_array(as_floats(A, "A")) if diagonal else A, square=True)
        need_entries(matrix, "woodbury_solve")
        if matrix.shape[0] != n:
            raise ValueError(f"A must have shape ({n}, {n}); got shape {matrix.shape}.")
        inverse = inverse_of(matrix)
    if inverse is None:
        raise np.linalg.LinAlgError("A is singular, and the formula needs its inverse.")
    solved, x = np.column_stack([inverse(column) for column in left.T]), inverse(rhs)
    inner = right.T @ solved
    capacitance = np.eye(len(inner)) + inner
    if not np.isfinite(x).all() or not np.isfinite(inner).all():
        raise np.linalg.LinAlgError("A is singular to working precision.")
    if np.linalg.svd(capacitance, compute_uv=False)[-1] <= 4 * EPS * (1 + np.abs(inner).max()):
        raise np.linalg.LinAlgError("A + UV' is singular.")
    return x - solved @ np.linalg.solve(capacitance, x @ right)
