"""SciPy's older functions of one variable."""

from __future__ import annotations

from typing import Any

from scipy.optimize import OptimizeResult

from optkit.compat.legacy.spelling import Function, Minimizer, spelling_of, unpacked
from optkit.scalar import minimize_scalar


@spelling_of(minimize_scalar)
def fminbound(
    run: Minimizer, func: Function, x1: Any, x2: Any, args: Any = (), xtol: float | None = None,
    maxfun: int | None = None, full_output: int = 0, disp: int = 1,
) -> Any:  # fmt: skip
    """Run ``bounded`` with the arguments of `scipy.optimize.fminbound`.

    Returns x, or with `full_output` ``(x, f, status, nfev)``.

    Examples
    --------
    >>> print(fminbound(lambda x: (x - 2) ** 2, 0, 5).round(3))
    2.0
    """
    options = {"xatol": xtol, "maxiter": maxfun, "disp": int(disp)}
    result = run(func, None, (x1, x2), unpacked(args), "bounded", options=options)
    return (result.x, result.fun, result.status, result.nfev) if full_output else result.x


@spelling_of(minimize_scalar)
def brent(
    run: Minimizer, func: Function, args: Any = (), brack: Any = None, tol: float | None = None,
    full_output: int = 0, maxiter: int | None = None,
) -> Any:  # fmt: skip
    """Run ``brent`` with the arguments of `scipy.optimize.brent`.

    Returns x, or with `full_output` ``(x, f, nit, nfev)``. Raises RuntimeError if no minimum can
    be bracketed.

    Examples
    --------
    >>> print(brent(lambda x: (x - 2) ** 2).round(3))
    2.0
    """
    result = _bracketed(run(func, brack, None, unpacked(args), "brent", tol, {"maxiter": maxiter}))
    return (result.x, result.fun, result.nit, result.nfev) if full_output else result.x


@spelling_of(minimize_scalar)
def golden(
    run: Minimizer, func: Function, args: Any = (), brack: Any = None, tol: float | None = None,
    full_output: int = 0, maxiter: int | None = None,
) -> Any:  # fmt: skip
    """Run ``golden`` with the arguments of `scipy.optimize.golden`.

    Returns x, or with `full_output` ``(x, f, nfev)``. Raises as `brent` does.

    Examples
    --------
    >>> print(golden(lambda x: (x - 2) ** 2).round(3))
    2.0
    """
    result = _bracketed(run(func, brack, None, unpacked(args), "golden", tol, {"maxiter": maxiter}))
    return (result.x, result.fun, result.nfev) if full_output else result.x


def _bracketed(result: OptimizeResult) -> OptimizeResult:
    """Raise if the run failed before its first iteration: these functions return no status."""
    if result.nit == 0 and result.reason not in ("converged", "maxiter"):
        raise RuntimeError(result.message)
    return result
