"""The entry point for functions of one variable."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.api import is_solver_class, read_call
from optkit.arrays import describe
from optkit.compat.adapters.scalar import ScalarAdapter, as_numbers
from optkit.compat.passthrough.scalar import passthrough_solver
from optkit.core.adapter import adapter_for
from optkit.core.call import PREFIX, Call
from optkit.core.registry import Entry, lookup


def minimize_scalar(
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    jac: Any = None,
    hess: Any = None,
) -> OptimizeResult:
    """Minimise a function of one variable, with the signature of SciPy's `minimize_scalar`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` takes a number and returns one.
    bracket : sequence, optional
        Two points from which to walk downhill, or three with the middle one lowest. The default
        is 0 and 1. The methods that need bounds do not use it.
    bounds : (low, high), optional
        ``"brent"`` and ``"golden"`` take none. ``"bounded"`` and the global methods need finite
        ones. For the rest, None or an infinity stands for no bound.
    args : tuple, optional
        Extra arguments for `fun`, `jac` and `hess`.
    method : str or callable, optional
        A name from ``methods(scalar=True)``; ``"scipy:NAME"`` for SciPy's own method; or a
        function, called as SciPy calls a custom method. The default is ``"bounded"`` with bounds
        and ``"brent"`` without.
    tol : float, optional
        Sets the method's tolerance: ``xtol``, ``xatol`` or ``gap``.
    options : dict, optional
        Those that every method of `minimize` has, and the method's own.
    jac, hess : callable, optional
        The first and second derivative, for the methods that use them. The default is
        differences; ``jac=True`` says that `fun` returns ``(value, derivative)``.

    Returns
    -------
    OptimizeResult
        As from `minimize`, with `x` a number. A global method adds ``gap``, the most by which
        ``fun`` can exceed the least value between the bounds.

    Examples
    --------
    >>> from math import sin
    >>> from optkit import minimize_scalar
    >>> print(minimize_scalar(lambda x: (x - 2) ** 2 + 1).x.round(6))
    2.0
    >>> result = minimize_scalar(
    ...     lambda x: sin(3 * x) + x / 5,
    ...     bounds=(-4, 4),
    ...     method="branch-and-bound",
    ...     options={"curvature": 9},
    ... )
    >>> print(result.x.round(4), result.gap < 1e-9)
    -2.6402 True
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable; got {describe(fun)}.")
    call = read_call(fun, bracket, args, jac, hess, None, bounds, (), tol, None, options, None)
    if method is None:
        method = "brent" if bounds is None else "bounded"
    if is_solver_class(method):
        entry = Entry(method.__name__, method)
    elif callable(method):
        return _run_custom(method, call)
    elif not isinstance(method, str):
        raise TypeError(f"method must be a name or a callable; got {describe(method)}.")
    elif method.lower().startswith(PREFIX):
        return passthrough_solver(method[len(PREFIX) :], call).run()
    else:
        entry = lookup(method, scalar=True)
    adapter: Any = adapter_for(entry, ScalarAdapter)
    if isinstance(method, str):
        adapter.spelling = method
    return adapter.run(call)


def _run_custom(method: Callable[..., Any], call: Call) -> Any:
    passed = {"tol": call.tol, "jac": call.jac, "hess": call.hess}
    options = {name: value for name, value in passed.items() if value is not None} | call.options
    if isinstance(options.get("disp"), bool):
        options["disp"] = 2 * options["disp"]  # SciPy's level for "tell me how it ended"
    result = method(call.fun, args=call.args, bracket=call.x0, bounds=call.bounds, **options)
    return as_numbers(result, np.shape(result.fun))
