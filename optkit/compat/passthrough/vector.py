"""SciPy's own methods of `minimize`."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable, Mapping
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy.optimize import OptimizeResult, nnls

from optkit.arrays import Array, as_dense
from optkit.compat.originals import scipy_minimize
from optkit.compat.passthrough.base import Passthrough
from optkit.core.call import PREFIX, Call
from optkit.core.registry import key
from optkit.errors import Reason, suggestion
from optkit.problem.blocks import listed
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.structured import Structured
from optkit.termination.feasibility import TOLERATED

_DESCENT: Mapping[int, Reason] = {1: "maxiter", 3: "nonfinite"}
_DIRECT: Mapping[int, Reason] = {1: "maxfev", 2: "maxiter", 3: "nonfinite", 4: "infeasible"}
_COBYLA: Mapping[int, Reason] = {3: "maxiter", 20: "maxiter", 30: "callback"}
if scipy.__version__.startswith("1.15."):  # the Fortran code, with other numbers
    _COBYLA = {2: "maxiter"}
# Each of SciPy's methods, with what its statuses mean. Any other failure counts as a stall.
STATUSES: Mapping[str, Mapping[int, Reason]] = {
    "Nelder-Mead": _DIRECT,
    "Powell": _DIRECT,
    "CG": _DESCENT,
    "BFGS": _DESCENT,
    "Newton-CG": {1: "maxiter"},
    "L-BFGS-B": {1: "maxiter"},
    "TNC": {3: "maxfev"},
    "COBYLA": _COBYLA,
    "COBYQA": {3: "callback", 5: "maxfev", 6: "maxiter"},
    "SLSQP": {9: "maxiter"},
    "trust-constr": {0: "maxiter", 3: "callback"},
    "dogleg": {1: "maxiter"},
    "trust-ncg": {1: "maxiter"},
    "trust-exact": {1: "maxiter"},
    "trust-krylov": {1: "maxiter"},
}
_NO_GRADIENT = ("Nelder-Mead", "Powell", "COBYLA", "COBYQA")
_DENSE_HESSIAN = ("dogleg", "trust-exact")
_HESSIAN_PRODUCTS = ("trust-ncg", "trust-krylov")
_ANY_HESSIAN = ("Newton-CG", "trust-constr")
_NO_BOUNDS = ("CG", "BFGS", "Newton-CG", *_DENSE_HESSIAN, *_HESSIAN_PRODUCTS)
# The option that sets how much violation a method accepts.
_FEASIBILITY = {
    "COBYLA": "catol",
    "COBYQA": "feasibility_tol",
    "SLSQP": "ftol",
    "trust-constr": "gtol",
}

_thread = threading.local()  # whether this thread is inside SciPy's COBYQA


def passthrough_solver(name: str, call: Call) -> Passthrough:
    """The solver that runs SciPy's method of this name."""
    method = next((known for known in STATUSES if key(known) == key(name)), None)
    if method is None:
        hint = suggestion(name, STATUSES)
        raise ValueError(f"Unknown solver {PREFIX}{name}.{hint} SciPy has {', '.join(STATUSES)}.")
    if call.prox is not None:
        raise ValueError(f"Method {PREFIX}{method} is for smooth problems; it cannot take prox.")
    call = call._replace(constraints=listed(call.constraints))
    if isinstance(call.fun, Structured):
        call.fun.check_size(np.size(call.x0))
        call = _with_own_derivatives(method, call)
    problem = Problem(
        call.fun,
        call.x0,
        bounds=call.bounds,
        constraints=call.constraints,
        use_bounds=method not in _NO_BOUNDS,
        has_state=False,  # SciPy decides the order of calls
    )
    return VectorPassthrough(method, STATUSES[method], call, problem)


def _with_own_derivatives(method: str, call: Call) -> Call:
    """Add a structured objective's derivatives, in the forms that SciPy's method takes."""
    own = call.fun.derivatives()
    if call.jac is None and method not in _NO_GRADIENT:
        call = call._replace(jac=own.get("jac"))
    hess, hessp = own.get("hess"), own.get("hessp")
    if call.hess is not None or call.hessp is not None:
        return call
    if method in _ANY_HESSIAN:
        return call._replace(hess=hess, hessp=None if hess else hessp)
    if method in _DENSE_HESSIAN and hess:
        return call._replace(hess=partial(_dense_hessian, hess))
    if method in _HESSIAN_PRODUCTS:
        return call._replace(hessp=hessp or (hess and partial(_hessian_product, hess)))
    return call


def _dense_hessian(hess: Callable[..., Any], x: Array, *args: Any) -> Array:
    return as_dense(hess(x, *args))


def _hessian_product(hess: Callable[..., Any], x: Array, p: Array, *args: Any) -> Array:
    return hess(x, *args) @ p


class VectorPassthrough(Passthrough):
    """SciPy's method, with nothing between it and the caller's functions but a tally."""

    _gradient: tuple[Array, Array] | None = None  # the last one seen, after its x

    def ask_scipy(self) -> OptimizeResult:
        call = self.call
        hess, hessp = (
            partial(self._second_derivative, given) if callable(given) else given
            for given in (call.hess, call.hessp)
        )
        # SciPy runs under the caller's floating-point settings, as it would if called directly.
        answer = self.problem.budget.call(copy_context).run(
            self._call_scipy,
            self._fun,
            self.x if self.begun else call.x0,
            args=call.args,
            jac=self._jac if callable(call.jac) else call.jac,
            hess=hess,
            hessp=hessp,
            bounds=copy.copy(call.bounds),  # SciPy writes to a Bounds
            constraints=call.constraints,
            tol=call.tol,
            callback=self._callback(),
            options=call.options,
        )
        # Newton-CG reports the gradient from before its last step.
        if self.method != "Newton-CG" and (g := answer.get("grad", answer.get("jac"))) is not None:
            self._gradient = answer.x, g
        return answer

    def _call_scipy(self, *arguments: Any, **keywords: Any) -> OptimizeResult:
        """SciPy's `minimize` with this method."""
        if self.method != "COBYQA":
            return scipy_minimize(*arguments, method=self.method, **keywords)
        if getattr(_thread, "busy", False):
            raise RuntimeError(
                "COBYQA cannot run inside the objective of another COBYQA: SciPy's lock would"
                " make it wait for ever. Use another method for one of the two."
            )
        _thread.busy = True
        try:
            return scipy_minimize(*arguments, method=self.method, **keywords)
        finally:
            _thread.busy = False

    def _fun(self, x: Array, *args: Any) -> Any:
        budget = self.problem.budget
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        if x.dtype.kind == "c":
            return self.call.fun(x, *args)
        kept = x.astype(float)
        returned = f = self.call.fun(x, *args)
        if self.call.jac is True:
            f = returned[0]
            self._note_gradient(kept, returned[1])
        if isinstance(f, float) or np.size(f) == 1:
            self.note(kept, float(f if isinstance(f, float) else np.asarray(f).item().real))
        return returned

    def _jac(self, x: Array, *args: Any) -> Any:
        kept = x.copy()
        g = self.call.jac(x, *args)
        self._note_gradient(kept, g)
        return g

    def _note_gradient(self, x: Array, g: Any) -> None:
        self.problem.budget.njev += 1
        if self.follows_iterates or self.method == "Newton-CG":
            self._gradient = x, np.array(g)

    def _second_derivative(self, function: Callable[..., Any], *args: Any) -> Any:
        self.problem.budget.nhev += 1
        return function(*args)

    def _callback(self) -> Callable[..., Any] | None:
        """A callback of the same form as the caller's, which also follows the iterates."""
        callback, wants_result = self.adapter.callback, self.adapter.wants_result
        if not self.follows_iterates:
            return callback

        def plain(x: Array, *state: Any) -> Any:
            self.iterated(x)
            return callback and callback(x, *state)

        def with_result(intermediate_result: Any) -> Any:
            state = intermediate_result  # some methods pass only x
            self.iterated(getattr(state, "x", state), getattr(state, "fun", math.nan))
            if wants_result and callback:
                return callback(intermediate_result=state)
            return callback and callback(np.array(getattr(state, "x", state)))

        return with_result if wants_result or self.method.startswith("COBY") else plain

    def feasibility_tolerance(self) -> float:
        tol = self.call.tol if self.method in ("SLSQP", "trust-constr") else None
        return self.call.options.get(_FEASIBILITY.get(self.method, ""), tol) or 0.0

    def optimality(self) -> float:
        point, problem = self.point, self.problem
        if self._gradient is None or not np.array_equal(self._gradient[0], point.x):
            return math.nan
        g = np.array(self._gradient[1], float).reshape(-1)
        if problem.box is not None:
            g[problem.box.fixed] = 0.0  # SciPy leaves NaN there
        if problem.constrained:
            # trust-constr has a measure of its own, and a problem too large for a dense fit.
            return _unexplained(point, g) if self.method == "SLSQP" else math.nan
        g = g if problem.box is None else problem.box.projected_gradient(point.x, g)
        return float(np.abs(g).max())


def _unexplained(point: Point, g: Array) -> float:
    """The max norm of what the best multipliers of the active limits leave of the gradient."""
    problem, rows = point.problem, point.problem.constraints
    sides = [(point.c, rows.lower, rows.upper, as_dense(point.J))]
    if problem.box is not None:
        sides.append((point.x, problem.box.lower, problem.box.upper, np.eye(problem.n)))
    normals = []
    for values, lower, upper, jacobian in sides:
        near = TOLERATED * np.maximum(np.abs(values), 1.0)
        normals += [jacobian[values - lower <= near], -jacobian[upper - values <= near]]
    A = np.concatenate(normals).T
    if not (np.isfinite(A).all() and np.isfinite(g).all()):
        return math.nan
    if A.size:
        g = g - A @ nnls(A, g, maxiter=100 * A.shape[1])[0]
    return float(np.abs(g).max())
