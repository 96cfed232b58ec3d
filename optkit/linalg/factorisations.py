"""LU and QR factorisations, and low-rank approximations."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from optkit.arrays import EPS, Array, Matrix
from optkit.linalg.krylov import next_direction, orthogonalise
from optkit.linalg.operands import (
    finite_product,
    need_entries,
    need_transpose,
    read_count,
    read_matrix,
    read_method,
)
from optkit.linalg.vectors import norm


def lu(A: Any) -> tuple[Any, Array, Array]:
    """Factorise ``A[p] == L @ U`` by elimination with partial pivoting.

    Parameters
    ----------
    A : array_like, shape (m, n)

    Returns
    -------
    p : ndarray of int, shape (m,)
        The rows of A in the order in which they were pivots.
    L : ndarray, shape (m, k)
        Unit lower triangular with no entry above 1 in size, for k = min(m, n).
    U : ndarray, shape (k, n)
        Upper triangular. A singular A leaves a zero, or rounding, on its diagonal.

    Examples
    --------
    >>> p, L, U = lu([[1, 3], [2, 4]])
    >>> p.tolist(), L.tolist(), U.tolist()
    ([1, 0], [[1.0, 0.0], [0.5, 1.0]], [[2.0, 4.0], [0.0, 1.0]])
    """
    need_entries(matrix := read_matrix(A), "lu", dense=True)
    places, L, U = scipy.linalg.lu(matrix, p_indices=True, check_finite=False)
    return np.argsort(places), L, U


def qr(A: Any, method: str = "householder") -> tuple[Array, Array]:
    """Factorise A = QR.

    Parameters
    ----------
    A : array_like, shape (m, n)
    method : str
        ``householder``; ``givens``, which skips entries that are already zero; or ``mgs``
        (modified Gram-Schmidt), whose Q loses orthogonality in proportion to the condition number
        unless A is wide.

    Returns
    -------
    Q : ndarray, shape (m, k)
        With orthonormal columns, for k = min(m, n).
    R : ndarray, shape (k, n)
        Upper triangular with no negative diagonal entry, so that the methods agree.

    Examples
    --------
    >>> Q, R = qr([[3, 1], [4, 3]], "givens")
    >>> R.round(8)
    array([[5., 3.],
           [0., 1.]])
    """
    householder = partial(scipy.linalg.qr, mode="economic", check_finite=False)
    methods: dict[str, Any] = {"householder": householder, "mgs": _gram_schmidt, "givens": _givens}
    name, matrix = read_method(method, methods), read_matrix(A)
    need_entries(matrix, name, dense=True)
    Q, R = methods[name](matrix)
    signs = np.where(R.diagonal() < 0, -1.0, 1.0)
    return Q * signs, np.triu(R * signs[:, None])


def _gram_schmidt(A: Array) -> tuple[Array, Array]:
    k, columns = min(A.shape), A.T.copy()
    R = np.zeros((k, A.shape[1]))
    for j in range(k):
        if k < len(columns):
            # The columns after the k-th get no direction of their own to hold what an inexact Q
            # leaves of them, so a second pass keeps Q orthogonal.
            R[:j, j] += orthogonalise(columns[:j], columns[j])[0]
        length = norm(columns[j])
        if length > 4 * EPS * norm(A[:, j].copy()):
            columns[j], R[j, j] = columns[j] / length, length
        else:  # a dependent column leaves only rounding, which is no direction
            columns[j] = next_direction(columns[:j], 0 * columns[j])[0]
        R[j, j + 1 :] = columns[j + 1 :] @ columns[j]
        columns[j + 1 :] -= np.outer(R[j, j + 1 :], columns[j])
    return columns[:k].T, R


def _givens(A: Array) -> tuple[Array, Array]:
    """Rotations of disjoint pairs of rows commute, so each round halves a column's nonzeros."""
    k, R, rounds = min(A.shape), A.copy(), []
    for j in range(k):
        rows = np.concatenate(([j], j + 1 + np.flatnonzero(R[j + 1 :, j])))
        while len(rows) > 1:
            upper, lower = rows[0:-1:2], rows[1::2]
            length = np.hypot(R[upper, j], R[lower, j])
            c, s = (R[upper, j] / length)[:, None], (R[lower, j] / length)[:, None]
            _rotate(R[:, j:], upper, lower, c, s)
            rounds.append((upper, lower, c, -s))
            rows = rows[::2]
    Q = np.eye(len(A), k)
    for rotation in reversed(rounds):
        _rotate(Q, *rotation)
    return Q, R[:k]


def _rotate(X: Array, upper: Any, lower: Any, c: Array, s: Array) -> None:
    top, bottom = X[upper], X[lower]
    X[upper], X[lower] = c * top + s * bottom, c * bottom - s * top


def low_rank(
    A: Any,
    k: int,
    method: str = "svd",
    *,
    oversampling: int = 10,
    power_steps: int = 4,
    rng: Any = None,
) -> tuple[Array, Array, Array]:
    """Approximate A by ``(U * s) @ Vt`` of rank k.

    Parameters
    ----------
    A : array_like, shape (m, n)
        For ``randomized`` also a sparse matrix or a LinearOperator.
    k : int
    method : str
        ``svd``, the best approximation (Eckart and Young); or ``randomized`` (Halko, Martinsson
        and Tropp), which needs only a few products with A.
    oversampling : int, optional
        The random directions beyond k.
    power_steps : int, optional
        More of them help where the singular values fall slowly.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    U, s, Vt : ndarray
        Of shapes (m, k), (k,) and (k, n), with s falling.

    Examples
    --------
    >>> low_rank([[3, 0], [0, 1]], 1, "randomized", rng=0)[1].round(8)
    array([3.])
    """
    name, matrix = read_method(method, ("svd", "randomized")), read_matrix(A)
    k = read_count(k, "k", min(matrix.shape))
    if name == "svd":
        need_entries(matrix, name, dense=True)
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
        return U[:, :k].copy(), s[:k], Vt[:k].copy()
    need_transpose(matrix, "Method randomized")
    width = min(k + read_count(oversampling, "oversampling", math.inf, 0), *matrix.shape)
    steps = read_count(power_steps, "power_steps", math.inf, 0)
    Q = _sampled_range(matrix, width, steps, np.random.default_rng(rng))
    V, s, Ut = np.linalg.svd(_transposed_product(matrix, Q), full_matrices=False)
    return Q @ Ut[:k].T, s[:k], V[:, :k].T


def _sampled_range(A: Matrix, width: int, power_steps: int, rng: np.random.Generator) -> Array:
    """Orthonormal columns that nearly span the leading left singular vectors."""
    sample = finite_product(A @ rng.standard_normal((A.shape[1], width)))
    for _ in range(power_steps):
        back = _transposed_product(A, _well_conditioned(sample))
        sample = finite_product(A @ _well_conditioned(back))
    return np.linalg.qr(sample)[0]


def _transposed_product(A: Matrix, X: Array) -> Array:
    return (X.T @ A).T if isinstance(A, np.ndarray) else finite_product(A.T @ X, "A'")


def _well_conditioned(X: Array) -> Array:
    """A basis of the same span; LU keeps the columns apart for half the work of QR."""
    return scipy.linalg.lu(X, permute_l=True, check_finite=False)[0]
