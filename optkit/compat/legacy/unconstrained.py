"""SciPy's older functions for problems without bounds or constraints."""

from __future__ import annotations

from typing import Any

from scipy.optimize import OptimizeResult

from optkit.api import minimize
from optkit.compat.legacy.spelling import Function, Minimizer, flag, solve, spelling_of


@spelling_of(minimize)
def fmin(
    run: Minimizer, func: Function, x0: Any, args: Any = (), xtol: float | None = None,
    ftol: float | None = None, maxiter: int | None = None, maxfun: int | None = None,
    full_output: int = 0, disp: int = 1, retall: int = 0, callback: Function | None = None,
    initial_simplex: Any = None,
) -> Any:  # fmt: skip
    """Run ``Nelder-Mead`` with the arguments of `scipy.optimize.fmin`.

    Returns x, or with `full_output` ``(x, f, nit, nfev, status)``. `retall` adds the iterates.

    Examples
    --------
    >>> fmin(lambda x: (x[0] - 2) ** 2, [0], disp=False).round(3)
    array([2.])
    """
    options = {"xatol": xtol, "fatol": ftol, "maxiter": maxiter, "maxfev": maxfun}
    options |= {"initial_simplex": initial_simplex, "disp": disp, "return_all": retall}
    result = solve(run, "Nelder-Mead", func, x0, args, options, callback=callback)
    return _returned(result, ("nit", "nfev"), full_output, retall)


@spelling_of(minimize)
def fmin_powell(
    run: Minimizer, func: Function, x0: Any, args: Any = (), xtol: float | None = None,
    ftol: float | None = None, maxiter: int | None = None, maxfun: int | None = None,
    full_output: int = 0, disp: int = 1, retall: int = 0, callback: Function | None = None,
    direc: Any = None,
) -> Any:  # fmt: skip
    """Run ``Powell`` with the arguments of `scipy.optimize.fmin_powell`.

    Returns x, or with `full_output` ``(x, f, direc, nit, nfev, status)``. `retall` adds the
    iterates.

    Examples
    --------
    >>> fmin_powell(lambda x: (x[0] - 2) ** 2, [0], disp=False).round(3)
    array([2.])
    """
    options = {"xtol": xtol, "ftol": ftol, "maxiter": maxiter, "maxfev": maxfun}
    options |= {"direc": direc, "disp": disp, "return_all": retall}
    result = solve(run, "Powell", func, x0, args, options, callback=callback)
    return _returned(result, ("direc", "nit", "nfev"), full_output, retall)


@spelling_of(minimize)
def fmin_cg(
    run: Minimizer, f: Function, x0: Any, fprime: Function | None = None, args: Any = (),
    gtol: float | None = None, norm: float | None = None, epsilon: Any = None,
    maxiter: int | None = None, full_output: int = 0, disp: int = 1, retall: int = 0,
    callback: Function | None = None, c1: float | None = None, c2: float | None = None,
) -> Any:  # fmt: skip
    """Run ``CG`` with the arguments of `scipy.optimize.fmin_cg`.

    Returns x, or with `full_output` ``(x, f, nfev, njev, status)``. `retall` adds the iterates.

    Examples
    --------
    >>> fmin_cg(lambda x: (x[0] - 2) ** 2, [0], disp=False).round(3)
    array([2.])
    """
    options = {"gtol": gtol, "norm": norm, "eps": None if fprime else epsilon, "c1": c1, "c2": c2}
    options |= {"maxiter": maxiter, "disp": disp, "return_all": retall}
    result = solve(run, "CG", f, x0, args, options, jac=fprime, callback=callback)
    return _returned(result, ("nfev", "njev"), full_output, retall)


@spelling_of(minimize)
def fmin_bfgs(
    run: Minimizer, f: Function, x0: Any, fprime: Function | None = None, args: Any = (),
    gtol: float | None = None, norm: float | None = None, epsilon: Any = None,
    maxiter: int | None = None, full_output: int = 0, disp: int = 1, retall: int = 0,
    callback: Function | None = None, xrtol: float | None = None, c1: float | None = None,
    c2: float | None = None, hess_inv0: Any = None,
) -> Any:  # fmt: skip
    """Run ``BFGS`` with the arguments of `scipy.optimize.fmin_bfgs`.

    Returns x, or with `full_output` ``(x, f, jac, hess_inv, nfev, njev, status)``. `retall` adds
    the iterates.

    Examples
    --------
    >>> fmin_bfgs(lambda x: (x[0] - 2) ** 2, [0], disp=False).round(3)
    array([2.])
    """
    options = {"gtol": gtol, "norm": norm, "eps": None if fprime else epsilon, "c1": c1, "c2": c2}
    options |= {"xrtol": xrtol, "hess_inv0": hess_inv0}
    options |= {"maxiter": maxiter, "disp": disp, "return_all": retall}
    result = solve(run, "BFGS", f, x0, args, options, jac=fprime, callback=callback)
    return _returned(result, ("jac", "hess_inv", "nfev", "njev"), full_output, retall)


@spelling_of(minimize)
def fmin_ncg(
    run: Minimizer, f: Function, x0: Any, fprime: Function, fhess_p: Function | None = None,
    fhess: Function | None = None, args: Any = (), avextol: float | None = None,
    epsilon: Any = None, maxiter: int | None = None, full_output: int = 0, disp: int = 1,
    retall: int = 0, callback: Function | None = None, c1: float | None = None,
    c2: float | None = None,
) -> Any:  # fmt: skip
    """Run ``Newton-CG`` with the arguments of `scipy.optimize.fmin_ncg`.

    Returns x, or with `full_output` ``(x, f, nfev, njev, nhev, status)``. `retall` adds the
    iterates.

    Examples
    --------
    >>> fmin_ncg(lambda x: (x[0] - 2) ** 2, [0], lambda x: 2 * (x - 2), disp=False).round(3)
    array([2.])
    """
    options = {"xtol": avextol, "eps": None if fhess or fhess_p else epsilon, "c1": c1, "c2": c2}
    options |= {"maxiter": maxiter, "disp": disp, "return_all": retall}
    functions = {"jac": fprime, "hess": fhess, "hessp": fhess_p, "callback": callback}
    result = solve(run, "Newton-CG", f, x0, args, options, **functions)
    return _returned(result, ("nfev", "njev", "nhev"), full_output, retall, stopped=5)


def _returned(
    result: OptimizeResult, fields: tuple[str, ...], full: int, retall: int, stopped: int = 0
) -> Any:
    """x, alone or at the head of a tuple. A field that a forced method lacks is None."""
    result["status"] = flag(result, stopped)
    names = ("x", "fun", *fields, "status") if full else ("x",)
    values = tuple(map(result.get, (*names, "allvecs") if retall else names))
    return values if full or retall else result.x
