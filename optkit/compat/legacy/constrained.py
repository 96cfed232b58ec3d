"""SciPy's older functions for problems with bounds or constraints."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from optkit.api import minimize
from optkit.arrays import EPS, describe
from optkit.compat.legacy.spelling import Function, Minimizer, flag, solve, spelling_of, unpacked
from optkit.problem.bounds import read_bounds


@spelling_of(minimize)
def fmin_l_bfgs_b(
    run: Minimizer, func: Function, x0: Any, fprime: Function | None = None, args: Any = (),
    approx_grad: int = 0, bounds: Any = None, m: int | None = None, factr: float | None = None,
    pgtol: float | None = None, epsilon: Any = None, iprint: int | None = None,
    maxfun: int | None = None, maxiter: int | None = None, disp: int | None = None,
    callback: Function | None = None, maxls: int | None = None,
) -> Any:  # fmt: skip
    """Run ``L-BFGS-B`` with the arguments of `scipy.optimize.fmin_l_bfgs_b`.

    Returns ``(x, f, info)``, with the keys grad, task, funcalls, nit and warnflag in the dict.
    As in SciPy, `iprint` and `disp` have no effect, and are gone from SciPy 1.18 on.

    Examples
    --------
    >>> fmin_l_bfgs_b(lambda x: (x @ x, 2 * x), [3], bounds=[(1, 5)])[0]
    array([1.])
    """
    options = {"maxcor": m, "ftol": factr and factr * EPS, "gtol": pgtol, "maxls": maxls}
    options |= {"eps": epsilon if approx_grad else None, "maxfun": maxfun, "maxiter": maxiter}
    rest = {"jac": _jac(fprime, approx_grad), "bounds": bounds, "callback": callback}
    _check_bounds(bounds, x0, "LBFGSB - one of the lower bounds is greater than an upper bound.")
    result = solve(run, "L-BFGS-B", func, x0, args, options, **rest)
    task = "STOP: CALLBACK REQUESTED HALT" if result.reason == "callback" else result.message
    info = {"grad": result.jac, "task": task, "funcalls": result.nfev}
    return result.x, result.fun, info | {"nit": result.nit, "warnflag": flag(result, stopped=2)}


@spelling_of(minimize)
def fmin_tnc(
    run: Minimizer, func: Function, x0: Any, fprime: Function | None = None, args: Any = (),
    approx_grad: int = 0, bounds: Any = None, epsilon: Any = None, scale: Any = None,
    offset: Any = None, messages: int = 15, maxCGit: int | None = None, maxfun: int | None = None,
    eta: float | None = None, stepmx: float | None = None, accuracy: float = 0, fmin: float = 0,
    ftol: float | None = None, xtol: float | None = None, pgtol: float | None = None,
    rescale: float = -1, disp: int | None = None, callback: Function | None = None,
) -> Any:  # fmt: skip
    """Run ``TNC`` with the arguments of `scipy.optimize.fmin_tnc`.

    Returns ``(x, nfev, status)``, and says on stderr how the run ended unless `disp`, or else
    `messages`, is 0. `offset`, `accuracy`, `fmin` and `rescale` have no effect.

    Examples
    --------
    >>> fmin_tnc(lambda x: (x @ x, 2 * x), [3], bounds=[(1, 5)], disp=0)[0]
    array([1.])
    """
    if approx_grad and maxfun:  # SciPy counts a value and its differenced gradient as one
        maxfun *= np.size(x0) + 1
    options = {"scale": scale, "maxCGit": maxCGit, "maxfun": maxfun, "eta": eta, "stepmx": stepmx}
    options |= {"ftol": ftol, "xtol": xtol, "gtol": pgtol, "eps": epsilon if approx_grad else None}
    rest = {"jac": _jac(fprime, approx_grad), "bounds": bounds, "callback": callback}
    _check_bounds(bounds, x0)
    result = solve(run, "TNC", func, x0, args, options, **rest)
    if messages if disp is None else disp:
        print(f"tnc: {result.message}", file=sys.stderr)
    return result.x, result.nfev, flag(result, stopped=7)


def _check_bounds(bounds: Any, x0: Any, crossed: str = "") -> None:
    """Complain in the words of the older functions, which are not those of `minimize`."""
    if bounds is None:
        return
    try:
        read_bounds(bounds, np.size(x0))
    except ValueError as error:
        words = {"The number": "length of x0 != length of bounds.", "An upper": crossed}
        opening = next((new for old, new in words.items() if str(error).startswith(old)), "")
        raise ValueError(f"{opening} {error}".lstrip()) from None


def _jac(fprime: Function | None, approx_grad: int) -> Any:
    """With neither of the two, the objective returns its gradient too."""
    return None if approx_grad else True if fprime is None else fprime


@spelling_of(minimize)
def fmin_cobyla(
    run: Minimizer, func: Function, x0: Any, cons: Any, args: Any = (), consargs: Any = None,
    rhobeg: float | None = None, rhoend: float | None = None, maxfun: int | None = None,
    disp: int | None = None, catol: float | None = None, *, callback: Function | None = None,
) -> Any:  # fmt: skip
    """Run ``COBYLA`` with the arguments of `scipy.optimize.fmin_cobyla`, and return x.

    Examples
    --------
    >>> fmin_cobyla(lambda x: x @ x, [3], [lambda x: x[0] - 1]).round(3)
    array([1.])
    """
    functions = list(cons) if hasattr(cons, "__len__") else [cons]
    if not all(map(callable, functions)):
        raise TypeError(
            "cons must be a sequence of callable functions or a single callable function."
            f" Got {describe(cons)}."
        )
    extra = unpacked(args if consargs is None else consargs)
    rows = [{"type": "ineq", "fun": function, "args": extra} for function in functions]
    options = {"rhobeg": rhobeg, "tol": rhoend, "maxiter": maxfun, "disp": disp, "catol": catol}
    result = solve(run, "COBYLA", func, x0, args, options, constraints=rows, callback=callback)
    if disp and not result.success:
        print(f"COBYLA failed to find a solution: {result.message}")
    return result.x


@spelling_of(minimize)
def fmin_slsqp(
    run: Minimizer, func: Function, x0: Any, eqcons: Any = (), f_eqcons: Function | None = None,
    ieqcons: Any = (), f_ieqcons: Function | None = None, bounds: Any = (),
    fprime: Function | None = None, fprime_eqcons: Function | None = None,
    fprime_ieqcons: Function | None = None, args: Any = (), iter: int | None = None,
    acc: float | None = None, iprint: int = 1, disp: int | None = None, full_output: int = 0,
    epsilon: Any = None, callback: Function | None = None,
) -> Any:  # fmt: skip
    """Run ``SLSQP`` with the arguments of `scipy.optimize.fmin_slsqp`.

    Returns x, or with `full_output` ``(x, f, nit, status, message)``.

    Examples
    --------
    >>> fmin_slsqp(lambda x: x @ x, [3, 0], [lambda x: x.sum() - 2], iprint=0).round(3)
    array([1., 1.])
    """
    given = [("eq", fun, None) for fun in eqcons] + [("ineq", fun, None) for fun in ieqcons]
    vectors = ("eq", f_eqcons, fprime_eqcons), ("ineq", f_ieqcons, fprime_ieqcons)
    rows = [
        {"type": kind, "fun": fun, "jac": jac or None, "args": unpacked(args)}
        for kind, fun, jac in (*given, *vectors)
        if fun
    ]
    iprint = iprint if disp is None else disp
    options = {"maxiter": iter, "ftol": acc, "eps": epsilon, "iprint": iprint, "disp": iprint > 0}
    bounds = None if bounds is None or not len(bounds) else bounds
    _check_bounds(bounds, x0, "SLSQP Error: lb > ub in bounds.")
    rest = {"jac": fprime or None, "bounds": bounds, "constraints": rows, "callback": callback}
    result = solve(run, "SLSQP", func, x0, args, options, **rest)
    full = result.x, result.fun, result.nit, result.status, result.message
    return full if full_output else result.x
