"""Linear least squares."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack

from optkit.arrays import EPS, Array, Matrix, Product, as_dense
from optkit.linalg.cg import ConjugateGradients
from optkit.linalg.direct import cholesky_solver, inverse_of
from optkit.linalg.operands import (
    finite_product,
    need_entries,
    need_transpose,
    read_count,
    read_matrix,
    read_method,
    read_number,
    read_vector,
)
from optkit.linalg.vectors import norm, scattered

_METHODS = ("normal", "qr", "svd", "truncated-svd", "tikhonov", "sketch", "blendenpik")
_NONZEROS = 4  # in each column of the sketching matrix
_CACHED = 2**16  # entries of A that stay in cache from one product to the next

_Correction = Callable[[Array, Array], Sequence[Array]]


class Fit(NamedTuple):
    """What `lstsq` returns."""

    x: Array
    residual_norm: float
    rank: int
    converged: bool = True
    nit: int = 0
    condition_A: float | None = None
    condition_b: float | None = None


def lstsq(
    A: Any,
    b: Any,
    method: str = "svd",
    *,
    rank: int | None = None,
    damp: float | None = None,
    sketch_size: int | None = None,
    rng: Any = None,
    condition: bool = False,
) -> Fit:
    """Minimise ‖Ax - b‖.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (m, n)
        Sparse for ``normal``, ``tikhonov``, ``sketch`` and ``blendenpik``; the last two also take
        a LinearOperator.
    b : array_like, shape (m,)
    method : str
        ``normal`` (fast, but squares the condition number) or ``qr``, for full column rank;
        ``svd``, the answer of least norm for any A; ``truncated-svd`` and ``tikhonov``, which
        regularise; ``sketch``, a rough answer from a few random combinations of the rows; or
        ``blendenpik``, which iterates from there to full accuracy, for very tall A.
    rank : int
        The singular values that ``truncated-svd`` keeps.
    damp : float
        ``tikhonov`` adds damp²·‖x‖² to the squared residual.
    sketch_size : int, optional
        The rows of the sketch; by default 16n.
    rng : int or numpy.random.Generator, optional
    condition : bool, optional
        Also compute the relative condition numbers of x.

    Returns
    -------
    fit
        With ``x``, ``residual_norm``, the ``rank`` used, ``converged`` and ``nit``; and on request
        ``condition_A`` and ``condition_b``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If ``normal`` or ``qr`` finds the columns dependent.

    Examples
    --------
    >>> lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5], "qr").x.round(8)
    array([1., 2.])
    """
    name, matrix = read_method(method, _METHODS), read_matrix(A)
    rhs, n = read_vector(b, matrix.shape[0], "b"), matrix.shape[1]
    for keyword, value, owner in (("rank", rank, "truncated-svd"), ("damp", damp, "tikhonov")):
        if (value is None) == (name == owner):
            raise ValueError(f"{keyword} must be given to method {owner}, and to no other.")
    damp = 0.0 if damp is None else read_number(damp, "damp", 0)
    if rank is not None:
        rank = read_count(rank, "rank", min(matrix.shape))
    if name in ("sketch", "blendenpik"):
        wanted = 16 * n if sketch_size is None else sketch_size
        rows = read_count(wanted, "sketch_size", math.inf, n)
        fit, R = _sketched(matrix, rhs, rows, np.random.default_rng(rng), name == "blendenpik")
    else:
        fit, R = _factorised(matrix, rhs, name, rank, damp), None
    return _with_conditions(fit, matrix, rhs, R) if condition else fit


def _factorised(A: Matrix, b: Array, name: str, rank: int | None, damp: float) -> Fit:
    need_entries(A, name, dense=name not in ("normal", "tikhonov"))
    if sp.issparse(A) and damp:
        return _sparse_tikhonov(A, b, damp)
    used = A.shape[1]
    if name == "normal" or sp.issparse(A):
        x = _normal(A, b, name)
    elif name == "qr":
        x = _by_qr(A, b)
    elif rank is not None:
        x, used = _by_truncated_svd(A, b, rank)
    else:
        x, used = _by_svd(A, b, damp)
    return Fit(x, norm(A @ x - b), used)


def _dependent(A: Matrix, name: str) -> np.linalg.LinAlgError:
    remedy = "blendenpik, or tikhonov with a larger damp" if sp.issparse(A) else "svd"
    return np.linalg.LinAlgError(
        f"The columns of A are dependent, as far as method {name} can tell; use {remedy}."
    )


def _gram_inverse(A: Matrix, damp: float) -> Product | None:
    """The solve with A'A + damp²·I, or None if that is singular to working precision."""
    n = A.shape[1]
    gram = A.T @ A + damp**2 * (sp.eye_array(n) if sp.issparse(A) else np.eye(n))
    try:
        inverse = cholesky_solver(gram)[0]
    except np.linalg.LinAlgError:
        return None
    # Cholesky may survive on a pivot that is only rounding, which then magnifies any vector.
    lengths = np.sqrt(gram.diagonal())
    return inverse if norm(lengths * inverse(lengths * scattered(n))) <= 1e-3 / EPS else None


@np.errstate(all="ignore")
def _normal(A: Matrix, b: Array, name: str) -> Array:
    if (inverse := _gram_inverse(A, 0.0)) is None:
        raise _dependent(A, name)
    return inverse(b @ A)


@np.errstate(all="ignore")
def _sparse_tikhonov(A: Matrix, b: Array, damp: float) -> Fit:
    """Refinement on the equations damp·y + Ax = b and A'y = damp·x."""
    correct = _by_elimination(A, damp) or _by_augmented_system(A, damp)
    y, x = np.zeros(A.shape[0]), np.zeros(A.shape[1])
    change = math.inf
    for _ in range(10):
        dy, dx = correct(b - damp * y - A @ x, damp * x - y @ A)
        if not norm(dx) < change / 2:
            break
        y, x, change = y + dy, x + dx, norm(dx)
        if change <= 10 * EPS * norm(x):
            break
    return Fit(x, norm(A @ x - b), len(x), converged=norm(dx) <= 1e-6 * norm(x))


def _by_elimination(A: Matrix, damp: float) -> _Correction | None:
    """Solves damp·y + Ax = f and A'y - damp·x = g by the smaller Gram matrix, if that is fit to."""
    tall = A.shape[0] >= A.shape[1]
    inverse = _gram_inverse(A if tall else A.T, damp)
    if inverse is None:
        return None

    def correct(f: Array, g: Array) -> tuple[Array, Array]:
        if tall:
            x = inverse(f @ A - damp * g)
            return (f - A @ x) / damp, x
        y = inverse(damp * f + A @ g)
        return y, (y @ A - g) / damp

    return correct


def _by_augmented_system(A: Matrix, damp: float) -> _Correction:
    """Solves the same equations as they stand, which does not square their condition number."""
    m, n = A.shape
    K = sp.block_array([[damp * sp.eye_array(m), A], [A.T, -damp * sp.eye_array(n)]])
    if (inverse := inverse_of(K)) is None:
        raise _dependent(A, "tikhonov")
    return lambda f, g: np.split(inverse(np.concatenate((f, g))), [m])


def _by_qr(A: Array, b: Array) -> Array:
    m, n = A.shape
    if m < n:
        raise _dependent(A, "qr")
    rotated, R = scipy.linalg.qr_multiply(A, b, mode="right")
    lengths = np.abs(R).max(axis=0)
    if not (lengths.all() and lapack.dtrcon(R / lengths)[0] > n * EPS):
        raise _dependent(A, "qr")
    return lapack.dtrtrs(R, rotated)[0]


class _Reduced(NamedTuple):
    """A = U·diag(s)·Vt·diag(scales), without the singular values that are only rounding.

    The scales make the columns alike in size, so that the rank does not depend on their units.
    """

    U: Array
    s: Array
    Vt: Array
    scales: Array

    def solve(self, C: Array, damp: float = 0.0) -> Array:
        """For each column c, the x of least norm that minimises ‖Ax - Uc‖² + damp²·‖x‖²."""
        rank, n = self.Vt.shape
        if not rank:
            return np.zeros((n, C.shape[1]))
        if rank == n and not damp:
            return (self.Vt.T / self.s) @ C / self.scales[:, None]
        # x lies in the row space, so x = Qy for diag(scales)·V = QR, and then Ax = U·diag(s)·R'y.
        # With the rows sorted and the columns pivoted, QR keeps the small rows accurate too.
        order = np.argsort(-self.scales)
        rows = (self.Vt * self.scales).T[order]
        Q, R, pivots = scipy.linalg.qr(rows, mode="economic", pivoting=True)
        s, C = self.s[pivots, None], C[pivots]
        if damp:
            left, right = np.linalg.qr(np.vstack((s * R.T, damp * np.eye(rank))))
            Y = scipy.linalg.solve_triangular(right, left[:rank].T @ C)
        else:
            Y = scipy.linalg.solve_triangular(R, C / s, trans="T")
        return (Q @ Y)[np.argsort(order)]


def _reduce(A: Array, cutoff: float) -> _Reduced:
    scales = np.abs(A).max(axis=0)
    U, s, Vt = scipy.linalg.svd(A / np.where(scales, scales, 1.0), full_matrices=False)
    rank = np.count_nonzero(s > cutoff * s[0])
    return _Reduced(U[:, :rank], s[:rank], Vt[:rank], scales)


def _rounding(A: Array) -> float:
    """The share of the largest singular value that the SVD's own errors can reach."""
    return 4 * math.sqrt(max(A.shape)) * EPS


def _by_svd(A: Array, b: Array, damp: float) -> tuple[Array, int]:
    reduced = _reduce(A, _rounding(A))
    return reduced.solve((b @ reduced.U)[:, None], damp)[:, 0], len(reduced.s)


def _by_truncated_svd(A: Array, b: Array, rank: int) -> tuple[Array, int]:
    U, s, Vt = scipy.linalg.svd(A, full_matrices=False, check_finite=False)
    kept = min(int(np.count_nonzero(s > _rounding(A) * s[0])), rank)
    return ((b @ U[:, :kept]) / s[:kept]) @ Vt[:kept], kept


def _sketch(rows: int, m: int, rng: np.random.Generator) -> Matrix:
    """A sparse sign matrix: each column has one ±1/√k in each of k bands of rows."""
    if rows >= m:
        return sp.eye_array(m, format="csc")
    k = min(_NONZEROS, rows)
    edges = np.linspace(0, rows, k + 1).astype(int)
    places = rng.integers(edges[:-1], edges[1:], (m, k))
    signs = rng.choice([-(k**-0.5), k**-0.5], m * k)
    return sp.csc_array((signs, places.ravel(), np.arange(0, m * k + 1, k)), (rows, m))


def _sketched(
    A: Matrix, b: Array, rows: int, rng: np.random.Generator, iterate: bool
) -> tuple[Fit, Array]:
    """The sketched problem's answer, refined if `iterate`, and the R of the sketch's QR."""
    S, n = _sketch(rows, len(b), rng), A.shape[1]
    if isinstance(A, np.ndarray) or sp.issparse(A):
        small = as_dense(S @ A)
    else:
        small = finite_product(np.column_stack([S @ (A @ column) for column in np.eye(n)]))
    R: Any = np.linalg.qr(np.column_stack((small, S @ b)), mode="r")
    reduced = _reduce(R[:n, :n], 10 * n * EPS)
    rank = len(reduced.s)
    P = reduced.solve(np.eye(rank))  # AP has nearly orthonormal columns
    x, nit, converged = P @ (R[:n, n] @ reduced.U), 0, True
    if iterate and rank:
        x, nit, converged = _refine_sketch(A, b, x, P, reduced)
    return Fit(x, norm(b - A @ x), rank, converged, nit), R[:n, :n]


def _refine_sketch(
    A: Matrix, b: Array, x: Array, P: Array, sketch: _Reduced
) -> tuple[Array, int, bool]:
    """CG on the normal equations of AP; returns x, the iterations and whether it converged."""
    need_transpose(A, "Method blendenpik")
    s, nit = sketch.s, 0
    # A second round from the true residual makes the answer as accurate as QR's.
    for tolerance in (1e-6, 0.0):
        r = b - A @ x
        size = norm(r) or 1.0
        slope = finite_product((r / size) @ A, "A'")
        cg = ConjugateGradients(lambda p: _gram_product(A, P @ p) @ P, slope @ P)
        floor = EPS * (s[0] * norm(sketch.scales * x) / size + 0.01 * s[0] / s[-1])
        target = max(tolerance**2 * cg.rho, floor**2)
        while cg.rho > target and nit < 500 + 2 * len(x):
            cg.advance(cg.rho / cg.curvature())
            nit += 1
        x = x + size * (P @ cg.x)
    return x, nit, bool(cg.rho <= target)


def _gram_product(A: Matrix, v: Array) -> Array:
    """A'Av; a dense A is taken in blocks of rows, and so read from memory only once."""
    if not (isinstance(A, np.ndarray) and A.flags.c_contiguous):
        return (A @ v) @ A
    total, rows = np.zeros(len(v)), max(_CACHED // len(v), 16)
    for start in range(0, len(A), rows):
        block = A[start : start + rows]
        total += block.dot(v).dot(block)
    return total


def _with_conditions(fit: Fit, A: Matrix, b: Array, sketched: Array | None) -> Fit:
    """κ + κ²·tan θ/η and κ/(η·cos θ), as in Trefethen and Bau, lecture 18."""
    dense = A if isinstance(A, np.ndarray) else sketched
    if dense is None:
        dense = _sketched(A, b, 100 * A.shape[1], np.random.default_rng(0), False)[1]
    s, size = scipy.linalg.svdvals(dense)[: fit.rank], norm(fit.x)
    if not (len(s) and s[-1] and size):
        return fit._replace(condition_A=math.inf, condition_b=math.inf)
    kappa = float(s[0] / s[-1])
    to_A = kappa + kappa * kappa * fit.residual_norm / (s[0] * size)
    return fit._replace(condition_A=float(to_A), condition_b=float(norm(b) / (s[-1] * size)))
