"""Eigenvalues and eigenvectors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from optkit.arrays import EPS, Array, Matrix, Product
from optkit.linalg.direct import inverse_of
from optkit.linalg.krylov import unit_start
from optkit.linalg.krylov_schur import Goal, locked_arnoldi
from optkit.linalg.operands import (
    finite_product,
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
    default = n if name == "qr" else 1
    k = default if k is None else read_count(k, f"k, for {name},", most)
    shift = None if shift is None else read_number(shift, "shift")
    rtol = read_number(rtol, "rtol", 0)
    if name == "qr":
        return _by_schur(matrix, k, shift)
    x, limit = unit_start(x0, n, "x0"), read_count(maxiter, "maxiter", math.inf)
    shift = 0.0 if shift is None and name == "inverse" else shift
    if name != "power" and (shift is not None or name == "rayleigh"):
        need_entries(matrix, f"{name}, with a shift,")
    with np.errstate(all="ignore"):
        size = norm(product_with(matrix)(scattered(n))) / math.sqrt(n)
        goal = Goal(matrix, k, shift, rtol, size)
        return _converge(goal, _bases(goal, name, x), limit)


def _bases(goal: Goal, name: str, x: Array) -> Iterator[tuple[Array, bool]]:
    """A method's orthonormal bases, each with whether the method would stop at it if accurate."""
    A, k, shift, _, size = goal
    product = product_with(A)
    if name == "rayleigh":
        bases = _rayleigh(A, x, shift, size)
    elif name == "power":
        bases = _subspace(lambda v: product(v) - (shift or 0.0) * v, x, 1)
    else:
        apply = product if shift is None else _near_inverse(A, shift, size)
        if name == "arnoldi":
            return locked_arnoldi(goal, apply, x)
        bases = _subspace(apply, x, min(len(x), k + 2 + k // 2) if name == "subspace" else 1)
    return ((basis, True) for basis in bases)


def _order(values: Any, shift: float | None) -> Any:
    return np.argsort(-np.abs(values) if shift is None else np.abs(values - shift), kind="stable")


def _unbalanced_eig(H: Array) -> tuple[Any, Any]:
    """LAPACK's eigenpairs, with a heavy diagonal that leaves its balancing nothing to do.

    Balancing would magnify a row or column that is only rounding, as that of a zero eigenvalue is
    in a Schur basis, and the vectors would lose half their digits.
    """
    offset = 2 * np.abs(H).max()
    values, vectors = np.linalg.eig(H + offset * np.eye(len(H)))
    return values - offset, vectors


def _ritz_pairs(goal: Goal, basis: Array) -> tuple[Any, Any, Array]:
    """The wanted Ritz values and vectors of A in an orthonormal basis, and their true residuals."""
    images = finite_product(np.asarray(goal.A @ basis, float))
    H = basis.T @ images
    symmetric = np.abs(H - H.T).max() <= max(1e-12 * np.abs(H).max(), 10 * EPS * goal.size)
    values, small = np.linalg.eigh(H) if symmetric else _unbalanced_eig(H)
    wanted = _order(values, goal.shift)[: goal.k]
    values, small = values[wanted], small[:, wanted]
    vectors, unit = basis @ small, goal.size or 1.0  # in this unit the squares do not overflow
    errors = unit * np.linalg.norm((images @ small - vectors * values) / unit, axis=0)
    return values, vectors, errors


def _converge(goal: Goal, bases: Iterator[tuple[Array, bool]], limit: int) -> Eigenpairs:
    """Take the Ritz pairs in each basis, until their true residuals are small."""
    residuals = []
    for basis, complete in islice(bases, limit):
        values, vectors, errors = _ritz_pairs(goal, basis)
        residuals.append(errors.max())
        accurate = bool((errors <= goal.tolerance(values)).all())
        if converged := accurate and complete:
            break
    message = f"The largest residual is {residuals[-1]:.2g}."
    if not accurate:
        message += " The eigenvalues that compete are too close in size, or a complex pair."
    elif not converged:
        message += " maxiter was reached before a fresh start showed that no value was missed."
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
        basis = np.linalg.qr(images if finite_product(images).any() else basis)[0]
        yield basis


def _rayleigh(A: Matrix, x: Array, shift: float | None, size: float) -> Iterator[Array]:
    # The quotient of a start that knows nothing of the shift would throw the shift away.
    first = None if shift is None else _near_inverse(A, shift, size)
    for count in range(100):
        inverse = first if first and count < 3 else _near_inverse(A, dot(x, A @ x), size)
        x = inverse(x * (size or 1.0))
        x /= norm(x)
        yield x[:, None]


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
