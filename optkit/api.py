"""The entry points: normalise the arguments, look the method up, run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

import optkit.compat.adapters
import optkit.solvers  # noqa: F401 - importing the methods registers them
from optkit.arrays import describe
from optkit.compat.passthrough.vector import passthrough_solver
from optkit.core.adapter import adapter_for
from optkit.core.call import PREFIX, Call, default_method, run_custom, with_automatic_derivatives
from optkit.core.registry import Entry, MethodInfo, entries, lookup, register
from optkit.core.solver import Solver
from optkit.problem.structured import Structured

# `register` is offered from here, so that the names of optkit's own methods are taken first.
__all__ = ["make_solver", "methods", "minimize", "register"]


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    prox: Any = None,
) -> OptimizeResult:
    """Minimise a function of one or more variables, with the signature of SciPy's `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number. A `Quadratic`, `SumOfSquares` or `PartiallySeparable`
        brings its own derivatives.
    x0 : array_like, shape (n,)
        Where to start. Its entries are also the first guess at each variable's scale.
    args : tuple, optional
        Extra arguments for `fun`, `jac`, `hess` and `hessp`.
    method : str or callable, optional
        A name from `methods`, in any letter case; ``"scipy:NAME"`` for SciPy's own method; or a
        function, called as SciPy calls a custom method. The default is ``"fista"`` with `prox`,
        ``"SLSQP"`` with constraints, ``"L-BFGS-B"`` with bounds, and otherwise ``"BFGS"``.
    jac : callable, True or {"2-point", "3-point", "cs", "jax", "autograd"}, optional
        The gradient ``jac(x, *args)``; True if `fun` returns ``(value, gradient)``; a difference
        scheme; or the library that `fun` is written in, for automatic differentiation. The
        default is differences that adapt to the problem.
    hess : callable, HessianUpdateStrategy or one of the words for `jac`, optional
        The Hessian ``hess(x, *args)``: dense, sparse or a LinearOperator.
    hessp : callable or {"jax", "autograd"}, optional
        The product ``hessp(x, p, *args)`` of the Hessian with a vector.
    bounds : Bounds or sequence of (low, high), optional
        None or an infinity stands for no bound.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        In a dict, ``"ineq"`` means ``fun(x) >= 0``: return a margin, not True or False. A
        constraint's ``jac`` and ``hess`` may also be ``"jax"`` or ``"autograd"``.
    tol : float, optional
        Sets the method's tolerances, which then mean what they do in SciPy. Without it the
        stopping test does not depend on the units of f or x.
    callback : callable, optional
        Called after each iteration as ``callback(x)``, or with a result if its only parameter is
        named ``intermediate_result``. Raising StopIteration ends the run.
    options : dict, optional
        Every method has ``maxiter``, ``maxfev``, ``maxtime``, ``disp``, ``history``,
        ``progress``, ``workers``, ``check_derivatives`` and those below; `methods` lists the rest.

        rtol : float
            The decrease that the default stopping test may leave, relative to f's own scale.
        safeguards : bool
            False runs the textbook's iteration, with no rescaling, restart or rescue.
        domain_errors : exception class or tuple of them
            Raised by the objective, a constraint or a first derivative at any point but `x0`,
            these count as NaN and shorten the step.
        vectorized : bool
            `fun` also takes k points as the columns of an (n, k) array and returns k values.
            Differences, polls and first simplices then take one call.
        warm_start : OptimizeResult or None
            An earlier result with as many variables. The run still starts at `x0`, but with the
            curvature, scales and multipliers that the earlier one had learnt.
    prox : object, optional
        A nonsmooth term h to add to `fun`, with ``h(x)`` and ``h.prox(v, t)``; see `optkit.prox`.

    Returns
    -------
    OptimizeResult
        SciPy's fields for the method, and also ``solver`` (the name that ran), ``reason`` (why
        it ended, in the same words for every method), ``optimality``, ``constr_violation``,
        ``interventions`` (how often each safeguard acted) and, on request, ``history``.

    Notes
    -----
    An exception from one of the functions, or Ctrl-C, propagates with the best result so far as
    its attribute ``optkit_result``.

    Examples
    --------
    >>> from optkit import minimize
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2, [-1, 2])
    >>> result.x.round(4), result.success, result.reason
    (array([1., 1.]), True, 'converged')
    """
    call = read_call(
        fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, options, prox
    )
    if callable(method) and not is_solver_class(method):
        return run_custom(method, call)
    return _solver(method, call).run()


def make_solver(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    prox: Any = None,
) -> Solver:
    """Set a minimisation up and evaluate its start, but leave the iterating to the caller.

    The parameters are those of `minimize`, which is ``make_solver(...).run()``.

    Returns
    -------
    Solver

    Examples
    --------
    >>> from optkit import make_solver
    >>> solver = make_solver(lambda x: x @ x, [3.0, 4.0], jac=lambda x: 2 * x)
    >>> solver.step()
    >>> solver.nit, solver.fun < 25
    (1, True)
    >>> solver.run().success
    True
    """
    call = read_call(
        fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback, options, prox
    )
    return _solver(method, call)


def methods(*, scalar: bool = False) -> dict[str, MethodInfo]:
    """Describe every registered method.

    Parameters
    ----------
    scalar : bool, optional
        List the methods of `minimize_scalar` instead of those of `minimize`.

    Returns
    -------
    dict
        For each name a record with a one-line ``summary``; ``needs``, what it cannot run without;
        ``supports``, the arguments that it uses; and ``options``, their names and defaults.

    Examples
    --------
    >>> from optkit import methods
    >>> sorted(methods()["BFGS"].supports)
    ['jac']
    >>> methods()["BFGS"].options["line_search"]
    'strong-wolfe'
    """
    ordered = sorted(entries(scalar), key=lambda entry: entry.name.lower())
    return {entry.name: adapter_for(entry).describe() for entry in ordered}


def read_call(fun: Any, x0: Any, args: Any, *rest: Any) -> Call:
    """Gather the arguments of `minimize`, given in its order but for the method."""
    *middle, options, prox = rest
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict; got {describe(options)}.")
    args = args if isinstance(args, tuple) else (args,)
    call = Call._make((fun, x0, args, *middle, dict(options or {}), prox))
    if isinstance(fun, Structured) or str in (type(call.jac), type(call.hess), type(call.hessp)):
        return with_automatic_derivatives(call)
    return call


def is_solver_class(method: Any) -> bool:
    """Whether a callable method is a class of solver rather than a function."""
    return isinstance(method, type) and issubclass(method, Solver)


def _solver(method: Any, call: Call) -> Solver:
    if isinstance(method, str) and method.lower().startswith(PREFIX):
        return passthrough_solver(method[len(PREFIX) :], call)
    if method is None or isinstance(method, str):
        entry = lookup(default_method(call) if method is None else method)
    elif is_solver_class(method):
        entry = Entry(method.__name__, method)
    else:
        raise TypeError(f"method must be a name or a Solver subclass; got {describe(method)}.")
    adapter = adapter_for(entry)
    if isinstance(method, str):
        adapter.spelling = method
    return adapter.solver(call)
