"""Square linear systems: choosing the method, running it and judging its answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import EPS, Array, Product, as_floats
from optkit.linalg import direct, iterations
from optkit.linalg.iterations import Breakdown, System
from optkit.linalg.krylov import spectrum_ends
from optkit.linalg.operands import (
    need_entries,
    product_with,
    read_count,
    read_matrix,
    read_method,
    read_number,
    read_vector,
)
from optkit.linalg.stationary import splitting
from optkit.linalg.vectors import norm

# Each method, with the keywords that only some methods take.
_METHODS = {
    "lu": (),
    "cholesky": (),
    "cg": ("M",),
    "conjugate-directions": ("directions",),
    "steepest-descent": ("M",),
    "chebyshev": ("M", "spectrum"),
    "gmres": ("M", "restart"),
    "jacobi": ("omega",),
    "gauss-seidel": (),
    "sor": ("omega",),
}
_DIVERGES = "The iteration diverges: this method does not suit A."

_Iteration = Callable[[System], Iterator[float]]


class Solution(NamedTuple):
    """What `solve` returns."""

    x: Array
    converged: bool
    nit: int
    residuals: Array
    message: str
    determinant: float | None = None
    omega: float | None = None


def solve(
    A: Any,
    b: Any,
    method: str = "lu",
    *,
    x0: Any = None,
    rtol: float = 1e-8,
    maxiter: int | None = None,
    M: Any = None,
    omega: float | None = None,
    restart: int | None = None,
    spectrum: tuple[float, float] | None = None,
    directions: Any = None,
) -> Solution:
    """Solve Ax = b.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (n, n)
    b : array_like, shape (n,)
    method : str
        ``lu`` or ``gmres`` for any A; ``cholesky``, ``cg``, ``conjugate-directions``,
        ``steepest-descent`` or ``chebyshev`` for a symmetric positive definite one; or the
        stationary ``jacobi``, ``gauss-seidel`` and ``sor``.
    x0 : array_like, optional
        The first iterate; zero by default.
    rtol : float, optional
        Stop when ‖b - Ax‖ <= rtol·‖b‖.
    maxiter : int, optional
        Most iterations; by default 10n, and at least 10,000.
    M : matrix, LinearOperator or callable, optional
        A preconditioner: an approximate inverse of A.
    omega : float, optional
        The relaxation of ``sor``, estimated by default, or the damping of ``jacobi``.
    restart : int, optional
        The length of a cycle of ``gmres``; by default 30, or n up to 100.
    spectrum : (float, float), optional
        Bounds on the eigenvalues of MA for ``chebyshev``; estimated by default.
    directions : array_like, shape (n, k), optional
        The columns that ``conjugate-directions`` follows; by default the unit vectors.

    Returns
    -------
    solution
        With ``x``; ``converged``, which is judged by the true residual; ``message``; ``nit``;
        ``residuals``, the norms at the start and after each iteration; the ``determinant`` from
        ``lu`` and ``cholesky``; and the ``omega`` of ``sor``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If ``lu`` meets a singular matrix, or ``cholesky`` one that is not positive definite.

    Examples
    --------
    >>> solve([[4, 1], [1, 3]], [5, 4], "cg").x.round(8)
    array([1., 1.])
    """
    name, matrix = read_method(method, _METHODS), read_matrix(A, square=True)
    n = matrix.shape[0]
    _check_keywords(
        name, M=M, omega=omega, restart=restart, spectrum=spectrum, directions=directions
    )
    rhs = read_vector(b, n, "b")
    x = np.zeros(n) if x0 is None else read_vector(x0, n, "x0")
    limit = max(10 * n, 10_000) if maxiter is None else read_count(maxiter, "maxiter", math.inf, 0)
    with np.errstate(all="ignore"):
        target = read_number(rtol, "rtol", 0) * norm(rhs)
        system = System(product_with(matrix), _preconditioner(M, n), rhs, x, rhs, target)
        if name in ("lu", "cholesky"):
            need_entries(matrix, name)
            factorise = direct.lu_solver if name == "lu" else direct.cholesky_solver
            return _directly(system, *factorise(matrix))
        if name in ("jacobi", "gauss-seidel", "sor"):
            inverse, omega = splitting(matrix, name, omega)
            sweeps = partial(iterations.stationary, inverse=inverse)
            return _iterate(system, sweeps, limit)._replace(omega=omega)
        return _iterate(system, _krylov(system, name, restart, spectrum, directions), limit)


def _check_keywords(name: str, **given: Any) -> None:
    for keyword, value in given.items():
        if value is not None and keyword not in _METHODS[name]:
            raise ValueError(f"Method {name} does not take {keyword}.")


def _preconditioner(M: Any, n: int) -> Product | None:
    if M is None:
        return None
    if isinstance(M, LinearOperator) or not callable(M):
        M = read_matrix(M, "M", square=True)
        if M.shape != (n, n):
            raise ValueError(f"M must have shape {(n, n)}; got shape {M.shape}.")
    return product_with(M, "M")


def _krylov(system: System, name: str, restart: Any, spectrum: Any, directions: Any) -> _Iteration:
    n = len(system.b)
    if name == "gmres":
        default = n if n <= 100 else 30
        cycle = default if restart is None else read_count(restart, "restart", math.inf)
        return partial(iterations.gmres, restart=min(cycle, n))
    if name == "chebyshev":
        low, high = _interval(system, spectrum)
        return partial(iterations.chebyshev, low=low, high=high)
    if name == "conjugate-directions":
        return _along(directions, n)
    return iterations.conjugate_gradients if name == "cg" else iterations.steepest_descent


def _interval(system: System, spectrum: Any) -> tuple[float, float]:
    """The caller's bounds on the eigenvalues, or estimates."""
    if spectrum is None:
        low, high = spectrum_ends(system.product, len(system.b), system.precondition)
        return 0.95 * low, 1.03 * high  # they are estimated from inside
    low, high = read_vector(spectrum, 2, "spectrum").tolist()
    if not 0 < low <= high:
        raise ValueError(f"spectrum must be (low, high) with 0 < low <= high; got {spectrum}.")
    return low, high


def _along(directions: Any, n: int) -> _Iteration:
    """Conjugate directions from the caller's columns, or from the unit vectors."""
    if directions is None:
        return iterations.conjugate_directions
    columns = as_floats(read_matrix(directions, "directions"), "directions")
    if len(columns) != n:
        raise ValueError(f"directions must have {n} rows; got shape {columns.shape}.")
    return partial(iterations.conjugate_directions, directions=columns.T)


def _iterate(system: System, method: _Iteration, limit: int) -> Solution:
    """Run an iteration, and start it again until the true residual agrees with its own."""
    x, cause = system.x, ""
    if not system.b.any():
        x[:] = 0.0
    r = system.b - system.product(x) if x.any() else system.b.copy()
    norms = [norm(r)]
    while norms[-1] > system.target and len(norms) <= limit and not cause:
        start, before = x.copy(), norms[-1]
        cause = _run(system._replace(r=r), method, norms, limit)
        r = system.b - system.product(x)
        norms[-1] = norm(r)
        if not norms[-1] <= 1e6 * before:
            # Another run from the same start would end the same way, so this one is the last.
            x[:], norms[-1] = start, before
            cause = cause or _DIVERGES
        elif not norms[-1] < before and len(norms) <= limit:
            cause = cause or "The residual no longer falls: A is singular or ill conditioned."
    return _verdict(system, x, norms, cause or f"The limit of {limit} iterations was reached.")


def _run(system: System, method: _Iteration, norms: list[float], limit: int) -> str:
    """Iterate while the method's own residuals, added to `norms`, can be trusted.

    Returns the cause of a breakdown, if there was one.
    """
    target = max(system.target, EPS * norms[-1] / 10)
    try:
        with closing(method(system)) as steps:  # type: ignore[type-var]
            for size in steps:
                norms.append(size)
                if not size <= 1e15 * norms[0]:
                    return _DIVERGES
                if size <= target or len(norms) > limit:
                    break
    except Breakdown as breakdown:
        return str(breakdown)
    return ""


def _verdict(system: System, x: Array, norms: list[float], cause: str) -> Solution:
    """The solution, with `cause` in its message if the last residual misses the target."""
    converged = bool(norms[-1] <= system.target)
    measured = f"The residual is {norms[-1]:.2g}, against a target of {system.target:.2g}."
    message = measured if converged else f"{cause} {measured}"
    return Solution(x, converged, len(norms) - 1, np.array(norms), message)


def _directly(system: System, inverse: Product, determinant: float) -> Solution:
    b = system.b
    x = inverse(b)
    if not np.isfinite(x).all():
        raise np.linalg.LinAlgError("A is singular to working precision.")

    def correct(x: Array) -> tuple[Array, float]:
        r = b - system.product(x)
        return (inverse(r) if norm(r) > system.target else r), norm(r)

    # Refinement undoes growth in the factors, and asymmetry that they ignore.
    x, residual = direct.refined(x, correct, system.target)
    solution = _verdict(system, x, [norm(b), residual], "A is too ill conditioned for this rtol.")
    return solution._replace(determinant=determinant)
