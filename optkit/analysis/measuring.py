"""One method on one problem, with its answer measured by the same rule as every other's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from optkit.analysis.runs import failure, options_of
from optkit.api import minimize
from optkit.arrays import Array
from optkit.compat.pipelines.methods import describe_method, with_usable_derivatives
from optkit.core.call import PREFIX, Call, with_automatic_derivatives
from optkit.core.registry import key
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.structured import Quadratic, Structured
from optkit.termination.feasibility import violation, worst_violation

_DENSE = ("scipy:dogleg", "scipy:trust-exact")  # they take no products


def why_unsuitable(method: str, arguments: Mapping[str, Any]) -> str | None:
    """Why a method cannot take a problem, if it cannot."""
    supports = describe_method(method).supports
    for feature in ("bounds", "constraints", "prox"):
        given = arguments.get(feature)
        absent = given is None or (isinstance(given, (tuple, list, dict)) and not given)
        if not absent and feature not in supports:
            return f"{method} cannot handle {feature}."
    return None


def with_derivative_functions(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments with functions in place of the words "jax" and "autograd".

    Those also compute f in float64, which a method that takes no derivatives must not lose.
    """
    call = with_automatic_derivatives(Call.of(arguments))
    return {**arguments, "fun": call.fun, "jac": call.jac, "hess": call.hess, "hessp": call.hessp}


def run_method(choice: Mapping[str, Any], arguments: Mapping[str, Any]) -> OptimizeResult:
    """Run one method on a problem, with a history, and measure its answer."""
    method = choice["method"]
    options = {"history": True} | options_of(arguments) | options_of(choice)
    if (why := why_unsuitable(method, arguments)) is not None:
        return failure("unsuitable", why)
    call = with_derivative_functions({**arguments, **choice, "options": options})
    call = with_usable_derivatives(method, call)
    started = perf_counter()
    result = _minimize_for_scipy(call) if _lacks_derivatives(call) else minimize(**call)
    result["time"] = perf_counter() - started
    result.update(measure(arguments, np.asarray(result.x, float)))
    return result


def _lacks_derivatives(call: Mapping[str, Any]) -> bool:
    """Whether a method of SciPy's would miss what optkit's get from a structured objective."""
    fun, method = call["fun"], call["method"]
    if not (method.lower().startswith(PREFIX) and isinstance(fun, Structured)):
        return False
    no_gradient = call.get("jac") is None and "jac" not in fun.derivatives()
    return (no_gradient and "jac" in describe_method(method).supports) or _lacks_hessian(call)


def _lacks_hessian(call: Mapping[str, Any]) -> bool:
    sources = call, call["fun"].derivatives()
    given = any(source.get(name) is not None for source in sources for name in ("hess", "hessp"))
    # Newton-CG needs only jac, but would difference it with a step that suits an exact one.
    return not (given or describe_method(call["method"]).needs.isdisjoint(("jac", "hess")))


def _minimize_for_scipy(call: dict[str, Any]) -> OptimizeResult:
    """Run SciPy's method on derivatives differenced through the structure, at their true cost."""
    call["fun"].check_size(np.size(call["x0"]))
    problem = problem_from(call, call["x0"], "2-point")

    def at(x: Array) -> Point:
        return problem.at(np.array(x, float))

    functions: dict[str, Any] = {"fun": lambda x, *_: at(x).f, "jac": lambda x, *_: at(x).g.copy()}
    if _lacks_hessian(call) and key(call["method"]) not in _DENSE:
        functions["hessp"] = lambda x, p, *_: problem.hessian.product(at(x))(p)
    elif _lacks_hessian(call):
        functions["hess"] = lambda x, *_: problem.hessian.dense(at(x))
    result = minimize(**call | functions)
    result.update(nfev=problem.budget.nfev, njev=problem.budget.njev)
    return result


def problem_from(arguments: Mapping[str, Any], x: Any, scheme: str = "3-point") -> Problem:
    """The problem as no method has seen it, started at x; `scheme` stands in for a gradient."""
    arguments = with_derivative_functions(arguments)
    fun, jac, args = arguments["fun"], arguments["jac"], arguments.get("args", ())
    if jac is None and isinstance(fun, Structured):
        jac = fun.derivatives().get("jac")
    return Problem(
        *(fun, x, args if isinstance(args, tuple) else (args,)),
        jac=jac if callable(jac) or jac is True else scheme,
        bounds=arguments.get("bounds"),
        constraints=arguments.get("constraints"),
    )


@np.errstate(all="ignore")
def measure(arguments: Mapping[str, Any], x: Array) -> dict[str, Any]:
    """The optimality and the violation at x, from the problem alone."""
    if not np.isfinite(x).all():
        return {"optimality": math.nan, "constr_violation": math.nan, "feasible": False}
    problem = problem_from(arguments, x)
    point = problem.at(problem.x0)  # moved inside the bounds, where the functions are defined
    given = Point(problem, x, point.f)
    return {
        "optimality": _optimality(point, arguments.get("prox")),
        "constr_violation": violation(given),
        "feasible": math.isfinite(point.f) and worst_violation(given) is None,
    }


def _optimality(point: Point, prox: Any) -> float:
    """The max norm of the step -g, projected onto the bounds and the linearised constraints."""
    problem, x = point.problem, point.x
    if not (math.isfinite(point.f) and np.isfinite(point.g).all()):
        return math.nan
    if not problem.constrained:
        if prox is None and problem.box is None:
            return float(np.abs(point.g).max())
        moved = x - point.g if prox is None else np.asarray(prox.prox(x - point.g, 1.0))
        moved = moved if problem.box is None else problem.box.project(moved)
        return float(np.abs(x - moved).max())
    rows, box = problem.constraints, problem.box
    if not (np.isfinite(point.c).all() and np.isfinite(abs(point.J).sum())):
        return math.nan
    reached = np.clip(point.c, rows.lower, rows.upper)  # the violation is measured apart
    step = minimize(
        Quadratic(sp.eye_array(len(x)), point.g),
        np.zeros(len(x)),
        method="qp-active-set" if len(x) <= 300 else "qp-interior-point",
        bounds=None if box is None else Bounds(box.lower - x, box.upper - x),
        constraints=LinearConstraint(point.J, rows.lower - reached, rows.upper - reached),
    )
    return float(np.abs(step.x).max())
