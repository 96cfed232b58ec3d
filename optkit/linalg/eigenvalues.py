"""Eigenvalues and eigenvectors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from optkit.arrays import EPS, Array, Matrix, Product
from optkit.linalg.direct import inverse_of
from optkit.linalg.krylov import extend_arnoldi, next_direction, unit_start
from optkit.linalg.operands import (
    need_entries,
    product_with,
    read_count,
    read_matrix,
    read_method,
    read_number,
)
from optkit.linalg.vectors import dot, norm, scattered

_METHODS = ("power", "inverse", "rayleigh", "subspace", "qr", "arnoldi")


class Eigenpairs(NamedTuple):
    """What `eig` returns."""

    values: Any
    vectors: Any
    converged: bool
    nit: int
    residuals: Array
    message: str
    schur: tuple[Array, Array] | None = None


def eig(
    A: Any,
    method: str = "qr",
    *,
    k: int | None = None,
    shift: float | None = None,
    x0: Any = None,
    rtol: float = 1e-10,
    maxiter: int = 10_000,
) -> Eigenpairs:
    """Find eigenvalues of A: those largest in size, or those nearest to a shift.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (n, n)
        An operator serves ``power``, and ``subspace`` and ``arnoldi`` without a shift.
    method : str
        ``qr`` for all eigenvalues of a dense matrix; ``arnoldi`` or ``subspace`` for k of them;
        ``power`` for the largest; ``inverse`` for the one nearest the shift, which is 0 by default;
        ``rayleigh`` for one near the shift or x0, in very few iterations.
    k : int, optional
        How many; by default all for ``qr``, and else 1.
    shift : float, optional
        For ``power``, which then iterates with A - shift·I, the eigenvalue found is the farthest
        from it.
    x0 : array_like, optional
        The first vector.
    rtol : float, optional
        Stop when ‖Av - λv‖ <= rtol·|λ|, or is as small as rounding allows.
    maxiter : int, optional

    Returns
    -------
    pairs
        With ``values`` of shape (k,), unit ``vectors`` of shape (n, k), ``converged``, ``nit``,
        the largest residual of each iteration in ``residuals``, and ``message``. From ``qr`` also
        ``schur``, the pair T, Z with ``A == Z @ T @ Z.T``.

    Examples
    --------
    >>> eig([[2, 1], [1, 2]], "power").values.round(8)
    array([3.])
    """
    name, matrix = read_method(method, _METHODS), read_matrix(A, square=True)
    n = matrix.shape[0]
    most = n if name in ("qr", "subspace", "arnoldi") else 1
    k = (n if name == "qr" else 1) if k is None else read_count(k, f"k, for {name},", most)
    shift = None if shift is None else read_number(shift, "shift")
    rtol = read_number(rtol, "rtol", 0)
    if name == "qr":
        return _by_schur(matrix, k, shift)
    x, limit = unit_start(x0, n, "x0"), read_count(maxiter, "maxiter", math.inf)
    shift = 0.0 if shift is None and name == "inverse" else shift
    product = product_with(matrix)
    size = norm(product(scattered(n))) / math.sqrt(n)
    if name != "power" and (shift is not None or name == "rayleigh"):
        need_entries(matrix, f"{name}, with a shift,")
    if name == "rayleigh":
        steps = _rayleigh(matrix, x, shift, size)
    elif name == "power":
        steps = _subspace(lambda v: product(v) - (shift or 0.0) * v, x, 1)
    else:
        apply = product if shift is None else _near_inverse(matrix, shift, size)
        spare = min(n, k + 2 + k // 2) if name == "subspace" else 1
        steps = _arnoldi(apply, x, k) if name == "arnoldi" else _subspace(apply, x, spare)
    with np.errstate(all="ignore"):
        return _converge(matrix, steps, k, shift, rtol, limit, size)


def _order(values: Any, shift: float | None) -> Any:
    return np.argsort(-np.abs(values) if shift is None else np.abs(values - shift), kind="stable")


def _small_eig(H: Array) -> tuple[Any, Any]:
    symmetric = np.abs(H - H.T).max() <= 1e-12 * np.abs(H).max()
    return np.linalg.eigh(H) if symmetric else np.linalg.eig(H)


def _converge(
    A: Matrix, bases: Iterator[Array], k: int, shift: Any, rtol: float, limit: int, size: float
) -> Eigenpairs:
    """Take the Ritz pairs of A in each orthonormal basis, until their true residuals are small."""
    residuals = []
    for basis in bases:
        images = np.asarray(A @ basis, float)
        if not np.isfinite(images).all():
            raise ValueError("The product with A is not finite.")
        values, small = _small_eig(basis.T @ images)
        wanted = _order(values, shift)[:k]
        values, vectors = values[wanted], basis @ small[:, wanted]
        errors = np.linalg.norm(
            (images @ small[:, wanted] - vectors * values) / (size or 1), axis=0
        )
        residuals.append(errors.max() * size)
        floor = 20 * EPS * math.sqrt(len(basis))
        converged = bool((errors <= np.maximum(rtol * np.abs(values) / (size or 1), floor)).all())
        if converged or len(residuals) >= limit:
            break
    message = f"The largest residual is {residuals[-1]:.2g}."
    if not converged:
        message += " The eigenvalues that compete are too close in size, or a complex pair."
    if not np.any(values.imag):
        values, vectors = values.real, vectors.real
    return Eigenpairs(values, vectors, converged, len(residuals), np.array(residuals), message)


def _near_inverse(A: Matrix, shift: float, size: float) -> Product:
    """(A - shift·I)⁻¹, with the shift moved a hair if it is an eigenvalue."""
    nudge = 1e-13 * (size or 1.0)
    while (inverse := inverse_of(A, shift)) is None:
        shift, nudge = shift + nudge, 4 * nudge
    return inverse


def _subspace(apply: Product, x: Array, width: int) -> Iterator[Array]:
    """Orthogonal iteration, which for one vector is the power method."""
    basis = np.column_stack((x, np.random.default_rng(0).standard_normal((len(x), width - 1))))
    while True:
        images = np.column_stack([apply(np.ascontiguousarray(column)) for column in basis.T])
        if not np.isfinite(images).all():
            raise ValueError("The product with A is not finite.")
        basis = np.linalg.qr(images if images.any() else basis)[0]
        yield basis


def _rayleigh(A: Matrix, x: Array, shift: float | None, size: float) -> Iterator[Array]:
    # The quotient of a start that knows nothing of the shift would throw the shift away.
    first = None if shift is None else _near_inverse(A, shift, size)
    for count in range(100):
        inverse = first if first and count < 3 else _near_inverse(A, dot(x, A @ x), size)
        x = inverse(x * (size or 1.0))
        x /= norm(x)
        yield x[:, None]


def _arnoldi(apply: Product, x: Array, k: int) -> Iterator[Array]:
    """Arnoldi with thick restarts, which keep the span of the best Ritz vectors."""
    n = len(x)
    width, kept = min(n, max(2 * k + 10, 30)), 0
    V, H = np.zeros((width + 1, n)), np.zeros((width + 1, width))
    V[0] = x
    while True:
        while (kept := extend_arnoldi(apply, V, H, kept)) < width:
            V[kept] = next_direction(V[:kept], np.zeros(n))[0]  # the span was invariant
        values, small = _small_eig(H[:width])
        best = small[:, _order(values, None)]
        yield V[:width].T @ _real_span(best[:, :k])
        if width == n or not H[width, width - 1]:
            return
        Y = _real_span(best[:, : (k + width) // 2 - 1])
        kept = Y.shape[1]
        restarted = np.vstack((Y.T @ H[:width] @ Y, H[width] @ Y))
        V[:kept], V[kept] = Y.T @ V[:width], V[width]
        H[:] = 0.0
        H[: kept + 1, :kept] = restarted


def _real_span(vectors: Any) -> Array:
    """An orthonormal real basis of some vectors and their conjugates."""
    if np.isrealobj(vectors):
        return np.linalg.qr(vectors)[0]
    return scipy.linalg.orth(np.hstack((vectors.real, vectors.imag)), 1e-13)


def _by_schur(A: Matrix, k: int, shift: float | None) -> Eigenpairs:
    """LAPACK's QR algorithm: Hessenberg form, double shifts and deflation."""
    need_entries(A, "qr", dense=True)
    T, Z = scipy.linalg.schur(A, check_finite=False)
    diagonal = np.abs(T - np.diag(T.diagonal())).max() <= len(T) * EPS * np.abs(T).max()
    values, small = (T.diagonal(), np.eye(len(T))) if diagonal else np.linalg.eig(T)
    wanted = _order(values, shift)[:k]
    values, vectors = values[wanted], Z @ small[:, wanted]
    residual = np.abs(A @ vectors - vectors * values).max()
    message = f"The largest residual is {residual:.2g}."
    return Eigenpairs(values, vectors, True, 1, np.array([residual]), message, (T, Z))
