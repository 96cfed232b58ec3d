"""Orthonormal bases of Krylov spaces."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from optkit.arrays import EPS, Array, Product
from optkit.linalg.cg import ConjugateGradients
from optkit.linalg.operands import (
    finite_product,
    need_transpose,
    product_with,
    read_count,
    read_matrix,
    read_vector,
)
from optkit.linalg.vectors import norm, scattered


def orthogonalise(basis: Array, w: Array, enough: float = 0.7) -> tuple[Array, float]:
    """Take the orthonormal rows of `basis` out of w, in place; returns their weights and ‖w‖.

    Classical Gram-Schmidt, repeated unless the share `enough` of w is left: below 0.7 the errors
    in a basis can grow from row to row. A w in the span gets the length 0.
    """
    before = norm(w)
    weights = basis @ w
    w -= weights @ basis
    length = norm(w)
    if length < enough * before:
        again = basis @ w
        w -= again @ basis
        weights, length = weights + again, norm(w)
    return weights, 0.0 if length <= 10 * EPS * before < math.inf else length


def extend_arnoldi(product: Product, V: Array, H: Array, start: int) -> int:
    """Fill the rows of V after `start`, and H, so that AV' = V'H; returns the columns of H done."""
    for k in range(start, H.shape[1]):
        w = product(V[k])
        H[: k + 1, k], H[k + 1, k] = orthogonalise(V[: k + 1], w)
        finite_product(H[k + 1, k])
        V[k + 1] = w / H[k + 1, k] if H[k + 1, k] else 0.0
        if not H[k + 1, k]:
            return k + 1
    return H.shape[1]


def unit_start(v: Any, n: int, name: str) -> Array:
    """The caller's start, or a fixed one without structure, scaled to length 1."""
    vector = scattered(n) if v is None else read_vector(v, n, name)
    if not vector.any():
        raise ValueError(f"{name} must not be zero.")
    return vector / norm(vector)


def arnoldi(A: Any, b: Any, k: int) -> tuple[Array, Array]:
    """Take k steps of the Arnoldi process from b.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (n, n)
    b : array_like, shape (n,)
    k : int

    Returns
    -------
    Q : ndarray, shape (n, k + 1)
        An orthonormal basis of the span of b, Ab, ..., with ``A @ Q[:, :k] == Q @ H``.
    H : ndarray, shape (k + 1, k)
        Upper Hessenberg. If the span stops growing at dimension j, Q has j columns and H is j by j.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.diag([1.0, 2, 3])
    >>> Q, H = arnoldi(A, [1, 1, 1], 2)
    >>> np.allclose(A @ Q[:, :2], Q @ H)
    True
    """
    matrix = read_matrix(A, square=True)
    n = matrix.shape[0]
    k = read_count(k, "k", n)
    V, H = np.zeros((k + 1, n)), np.zeros((k + 1, k))
    V[0] = unit_start(b, n, "b")
    done = extend_arnoldi(product_with(matrix), V, H, 0)
    rows = done + 1 if H[done, done - 1] and done < n else done
    return V[:rows].T, H[:rows, :done]


def bidiagonalize(A: Any, b: Any = None, k: int | None = None) -> tuple[Array, Array, Array]:
    """Take k steps of Golub-Kahan bidiagonalisation, with reorthogonalisation.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (m, n)
    b : array_like, shape (m,), optional
        The direction of the first column of U; by default a fixed one in the range of A.
    k : int, optional
        By default min(m, n), for which ``A == U @ B @ V.T``.

    Returns
    -------
    U, B, V : ndarray
        ``A @ V == U @ B``, with orthonormal columns in U and V, and B lower bidiagonal of shape
        (k + 1, k), or (k, k) where U has no room for another column.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.array([[1.0, 2], [3, 4], [5, 7]])
    >>> U, B, V = bidiagonalize(A)
    >>> np.allclose(U @ B @ V.T, A)
    True
    """
    matrix = read_matrix(A)
    m, n = matrix.shape
    k = min(m, n) if k is None else read_count(k, "k", min(m, n))
    need_transpose(matrix, "bidiagonalize")
    forward, backward = product_with(matrix), product_with(matrix.T, "A'")
    U, V, B = np.zeros((min(k + 1, m), m)), np.zeros((k, n)), np.zeros((min(k + 1, m), k))
    if b is None and (image := forward(scattered(n))).any():
        b = image
    U[0] = unit_start(b, m, "b")
    for j in range(k):
        V[j], B[j, j] = next_direction(V[:j], backward(U[j]))
        if j + 1 < len(U):
            U[j + 1], B[j + 1, j] = next_direction(U[: j + 1], forward(V[j]))
    return U.T, B, V.T


def next_direction(basis: Array, w: Array) -> tuple[Array, float]:
    """The new part of w and its length; if it has none, any direction that is new."""
    length = finite_product(orthogonalise(basis, w)[1])
    if not length:
        w = np.eye(1, len(w), int(np.square(basis).sum(axis=0).argmin()))[0]
    orthogonalise(basis, w)
    return w / norm(w), length


def spectrum_ends(product: Product, n: int, precondition: Product | None) -> tuple[float, float]:
    """The least and the greatest eigenvalue of a positive definite MA, estimated from inside.

    The coefficients of conjugate gradients are those of the Lanczos process. The least is not
    positive if the matrix is not positive definite.
    """
    cg = ConjugateGradients(product, scattered(n), precondition)
    diagonal: list[float] = []
    beside: list[float] = []
    carry, target, ends = 0.0, 1e-24 * cg.rho, (np.inf, 0.0)
    for k in range(1, min(n, 5000) + 1):
        curvature = cg.curvature()
        if not (curvature > 0 and cg.rho > 0):
            return 0.0, ends[1]
        length = cg.rho / curvature
        cg.advance(length)
        diagonal.append(1 / length + carry)
        last = k == min(n, 5000) or not cg.rho > target
        if last or k % 20 == 0:
            values = eigvalsh_tridiagonal(diagonal, beside) if beside else diagonal
            settled, ends = values[0] > 0.995 * ends[0], (values[0], values[-1])
            if last or settled:
                break
        beside.append(cg.beta**0.5 / length)
        carry = cg.beta / length
    return float(ends[0]), float(ends[1])
