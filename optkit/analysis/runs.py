"""Many runs, here or on an executor, each measured by the same rule."""

from __future__ import annotations

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from optkit.api import minimize
from optkit.arrays import Array
from optkit.compat.bridge import PREFIX
from optkit.core.registry import Entry, adopt, entries, key
from optkit.core.report import violation
from optkit.errors import import_extra
from optkit.pipelines.methods import describe_method, with_usable_derivatives
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.structured import Quadratic, Structured
from optkit.problem.workers import Bound, Outcomes, ship
from optkit.termination.feasibility import worst_violation

Summary = TypeVar("Summary")
Runner: TypeAlias = Callable[[Sequence[Any]], Outcomes]

_DENSE = ("scipy:dogleg", "scipy:trust-exact")  # they take no products


def failure(reason: str, message: str) -> OptimizeResult:
    """The record of a run that gave no point."""
    measures = dict.fromkeys(("fun", "optimality", "constr_violation", "time"), math.nan)
    return OptimizeResult(
        x=None, success=False, feasible=False, reason=reason, message=message, **measures
    )


def raised(error: BaseException) -> OptimizeResult:
    """The record of a run that ended with an exception."""
    return failure("error", f"{type(error).__name__}: {error}")


def rank(result: OptimizeResult) -> tuple[bool, float, float]:
    """Lower is better: feasible results by f, then the others by their violation."""
    excess = 0.0 if result.feasible else result.constr_violation
    numbers = np.nan_to_num([excess, result.fun], nan=np.inf, posinf=np.inf)
    return not result.feasible, numbers[0], numbers[1]


def runner(task: Bound, executor: Any, calls: Iterable[Mapping[str, Any]]) -> Runner:
    """What runs the task on a sequence of items, here or on the executor.

    `calls` hold the methods and options that it will use; an option may name an inner method.
    """
    if executor is None:
        return partial(_here, task)
    words = [w for call in calls for w in (call.get("method"), *_options(call).values())]
    names = {key(word) for word in words if isinstance(word, str)}
    named = [entry for entry in entries() if key(entry.name) in names]
    return ship(executor, _WithMethods(task, named)).outcomes


def _options(call: Mapping[str, Any]) -> dict[str, Any]:
    return dict(call.get("options") or {})


class _WithMethods(Bound):
    """A task whose copies register some methods first: a new process knows only optkit's own."""

    def __init__(self, task: Bound, named: list[Entry]) -> None:
        super().__init__(task, ())
        self.packed: list[bytes] = []
        self.registered = True
        # Dask brings cloudpickle, which also knows the classes of a script or a notebook.
        dumps = sys.modules.get("cloudpickle", pickle).dumps
        for entry in named:
            with suppress(Exception):  # a forked worker has even a class that does not pickle
                self.packed.append(dumps(entry))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"registered": False}

    def __call__(self, item: Any) -> Any:
        for packed in [] if self.registered else self.packed:
            with suppress(Exception):  # only that method's runs fail, with "Unknown solver"
                adopt(pickle.loads(packed))
        self.registered = True
        return self.function(item)


def run_all(
    run: Runner,
    items: Sequence[Any],
    summarise: Callable[[list[OptimizeResult]], Summary],
    progress: bool,
) -> Summary:
    """Summarise the result for each item. Ctrl-C carries the summary of those finished."""
    results = [failure("unfinished", "The run was interrupted.") for _ in items]
    bar = import_extra("tqdm.auto", "progress").tqdm(total=len(items)) if progress else None
    outcomes = run(items)
    try:
        for index, result, error in outcomes:
            results[index] = result if error is None else raised(error)
            if bar is not None:
                last = results[index]
                bar.set_postfix_str(f"f={last.fun:.8g}, optimality={last.optimality:.2g}", False)
                bar.update()
    except KeyboardInterrupt as interruption:
        interruption.optkit_result = summarise(results)  # type: ignore[attr-defined]
        raise
    finally:
        outcomes.close()
        if bar is not None:
            bar.close()
    return summarise(results)


def _here(task: Bound, items: Sequence[Any]) -> Outcomes:
    for index, item in enumerate(items):
        try:
            value = task(item)
        except Exception as error:
            yield index, None, error
        else:
            yield index, value, None


def obstacle(method: str, arguments: Mapping[str, Any]) -> str | None:
    """Why a method cannot take a problem, if it cannot."""
    supports = describe_method(method).supports
    for feature in ("bounds", "constraints", "prox"):
        given = arguments.get(feature)
        absent = given is None or (isinstance(given, (tuple, list, dict)) and not given)
        if not absent and feature not in supports:
            return f"{method} cannot handle {feature}."
    return None


def run_method(choice: Mapping[str, Any], arguments: Mapping[str, Any]) -> OptimizeResult:
    """Run one method on a problem, with a history, and measure its answer."""
    method = choice["method"]
    options = {"history": True} | _options(arguments) | _options(choice)
    if (why := obstacle(method, arguments)) is not None:
        return failure("unsuitable", why)
    call = with_usable_derivatives(method, {**arguments, **choice, "options": options})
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
    fun, jac, args = arguments["fun"], arguments.get("jac"), arguments.get("args", ())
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
