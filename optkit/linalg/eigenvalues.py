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
from optkit.linalg.factorisations import qr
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

_METHODS = ("power", "inverse", "rayleigh", "subspace", "qr", "qr-iteration", "arnoldi")
_TOO_CLOSE = " The eigenvalues that compete are too close in size, or a complex pair."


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
        ``qr`` for all eigenvalues of a dense matrix, by LAPACK, or ``qr-iteration`` for the plain
        iteration A <- RQ that underlies it; ``arnoldi`` or ``subspace`` for k of them;
        ``power`` for the largest; ``inverse`` for the one nearest the shift, which is 0 by default;
        ``rayleigh`` for one near the shift or x0, in very few iterations.
    k : int, optional
        How many; by default all for ``qr`` and ``qr-iteration``, and else 1.
    shift : float, optional
        ``power`` and ``qr-iteration`` then iterate with A - shift·I, so that ``power`` finds the
        eigenvalue that is farthest from it.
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
        ``schur``, the pair T, Z with ``A == Z @ T @ Z.T``. From ``qr-iteration`` T is the last
        iterate, and a residual is the norm of what is left below its diagonal blocks.

    Examples
    --------
    >>> eig([[2, 1], [1, 2]], "power").values.round(8)
    array([3.])
    """
    name, matrix = read_method(method, _METHODS), read_matrix(A, square=True)
    n = matrix.shape[0]
    default = n if name in ("qr", "qr-iteration") else 1
    most = n if name in ("subspace", "arnoldi") else default
    k = default if k is None else read_count(k, f"k, for {name},", most)
    shift = None if shift is None else read_number(shift, "shift")
    rtol = read_number(rtol, "rtol", 0)
    if name in ("qr", "qr-iteration"):
        need_entries(matrix, name, dense=True)
    if name == "qr":  # LAPACK's: Hessenberg form, double shifts and deflation
        T, Z = scipy.linalg.schur(matrix, check_finite=False)
        return _from_schur(matrix, T, Z, k, shift)
    x, limit = unit_start(x0, n, "x0"), read_count(maxiter, "maxiter", math.inf)
    shift = 0.0 if shift is None and name == "inverse" else shift
    if name != "power" and (shift is not None or name == "rayleigh"):
        need_entries(matrix, f"{name}, with a shift,")
    with np.errstate(all="ignore"):
        size = norm(product_with(matrix)(scattered(n))) / math.sqrt(n)
        goal = Goal(matrix, k, shift, rtol, size)
        if name == "qr-iteration":
            return _qr_iteration(goal, limit)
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
        message += _TOO_CLOSE
    elif not converged:
        message += " maxiter was reached before a fresh start showed that no value was missed."
    if not np.any(values.imag):
        values, vectors = values.real, vectors.real
    return Eigenpairs(values, vectors, converged, len(residuals), np.array(residuals), message)


def _near_inverse(A: Matrix, shift: float, size: float) -> Product:
    """(A - shift·I)⁻¹, with the shift moved a hair if it is an eigenvalue."""
    increment = 1e-13 * (size or 1.0)
    while (inverse := inverse_of(A, shift)) is None:
        shift, increment = shift + increment, 4 * increment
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


def _qr_iteration(goal: Goal, limit: int) -> Eigenpairs:
    """Factorise T - shift·I = QR and set T = RQ + shift·I, until T is block triangular."""
    T, Z, residuals = goal.A, np.eye(len(goal.A)), []
    offset = (goal.shift or 0.0) * Z
    for _ in range(limit):
        Q, R = qr(T - offset)
        T, Z = R @ Q + offset, Z @ Q
        # A complex pair never splits in real arithmetic, so its 2-by-2 block may stay.
        S = T / (goal.size or 1.0)  # whose squares do not overflow
        pairs = np.diff(S.diagonal()) ** 2 + 4 * S.diagonal(1) * S.diagonal(-1) < 0
        pairs[1:] &= ~pairs[:-1]
        blocks = np.triu(T) + np.diag(T.diagonal(-1) * pairs, -1)
        residuals.append(norm((T - blocks).ravel()))
        if converged := bool(residuals[-1] <= goal.tolerance(T.diagonal()).min()):
            break
    found = _from_schur(goal.A, blocks, Z, goal.k, goal.shift)
    message = found.message + ("" if converged else _TOO_CLOSE)
    return Eigenpairs(*found[:2], converged, len(residuals), np.array(residuals), message, (T, Z))


def _from_schur(A: Array, T: Array, Z: Array, k: int, shift: float | None) -> Eigenpairs:
    """The wanted eigenpairs of A = ZTZ', for a block triangular T."""
    # For a symmetric A, whatever lies off the diagonal of T is error.
    skew = np.abs(A - A.T).max() > len(A) * EPS * np.abs(A).max()
    values, small = np.linalg.eig(T) if skew else (T.diagonal(), np.eye(len(T)))
    wanted = _order(values, shift)[:k]
    values, vectors = values[wanted], Z @ small[:, wanted]
    residual = np.abs(A @ vectors - vectors * values).max()
    message = f"The largest residual is {residual:.2g}."
    return Eigenpairs(values, vectors, True, 1, np.array([residual]), message, (T, Z))
