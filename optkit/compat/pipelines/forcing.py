"""One method in the place of another, which the calling code must not notice."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.api import make_solver, minimize
from optkit.compat.adapters.trust_constr import TrustConstrAdapter
from optkit.compat.pipelines.methods import describe_method, entry_of, with_usable_derivatives
from optkit.core.adapter import Adapter, SciPyAdapter, adapter_for
from optkit.core.call import Call, default_method
from optkit.core.options import CommonOptions, number
from optkit.core.registry import key
from optkit.core.report import Verdict
from optkit.problem.bounds import read_bounds

_SIGNATURE = inspect.signature(minimize)
_ITERATIONS = CommonOptions.declared["maxiter"].doc


def run_forced(method: str, /, *args: Any, **keywords: Any) -> OptimizeResult:
    """Answer a call of `minimize` with this method, whichever the call names.

    The callback keeps the form, and the status the meaning, that the named method gives them.
    """
    arguments = _SIGNATURE.bind(*args, **keywords).arguments
    named = _named_adapter(arguments)
    named.read_callback(arguments.get("callback"))
    keep_all = (arguments.get("options") or {}).get("return_all")

    def relay(x: Any, *_: Any) -> None:
        if keep_all:
            iterates.append(np.array(x))
        if named.callback is not None and _call_back(named, x, solver.result):
            raise StopIteration

    arguments["callback"] = relay if keep_all or named.callback else None
    options = _options_for(method, named, arguments.get("options") or {})
    # COBYLA has no option for the iterations, and its `maxiter` counts calls.
    iterations = options.pop("iterations", None)
    solver = make_solver(**_usable(method, arguments | {"options": options}))
    if iterations is not None:
        solver.loop.maxiter = number("maxiter", iterations)
    iterates = [solver.x]
    result = solver.run()
    if isinstance(named, SciPyAdapter) and key(named.name) != key(entry_of(method).name):
        result["status"] = named.outcome(Verdict(result.reason, result.message))[0]
    if "jac" in named.entry.solver.supports:
        result.setdefault("jac", np.full(len(result.x), np.nan))
        result.setdefault("njev", 0)
    if keep_all:
        result["allvecs"] = iterates
    return result


def _named_adapter(arguments: dict[str, Any]) -> Adapter:
    """The conventions that the caller expects; a method of its own counts as the default."""
    name = arguments.get("method")
    if not isinstance(name, str):
        name = default_method(Call.of(arguments))
    return adapter_for(entry_of(name))


def _call_back(named: Adapter, x: Any, state: Any) -> bool:
    """Call the callback as the named method would; True if what it returned ends the run."""
    assert named.callback is not None
    trust_constr = isinstance(named, TrustConstrAdapter)
    if named.wants_result:
        returned = named.callback(intermediate_result=state())
    else:
        returned = named.callback(x, state()) if trust_constr else named.callback(x)
    return trust_constr and bool(returned)


def _options_for(method: str, named: Adapter, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that mean to the forced method what they do to the named one.

    Two methods agree on an option if they describe it in the same words.
    """
    forced = entry_of(method)
    given = {name: value for name, value in given.items() if name != "return_all"}
    if key(forced.name) == key(named.name):
        return {name: given[name] for name in given if name in describe_method(method).options}
    ours, theirs = forced.solver.Options.declared, named.entry.solver.Options.declared
    given = {name: value for name, value in named.translate(given).items() if value is not None}
    iterations, calls = given.pop("maxiter", None), [given.pop("maxfun", None)]
    if theirs["maxiter"].doc != _ITERATIONS:
        iterations, calls = None, [*calls, iterations]
    options = {
        name: value
        for name, value in given.items()
        if name in ours
        and (name in CommonOptions.declared or theirs.get(name, ours[name]).doc == ours[name].doc)
    }
    if limits := [limit for limit in (*calls, given.get("maxfev")) if limit is not None]:
        options["maxfev"] = min(limits)
    if iterations is not None:
        options["maxiter" if ours["maxiter"].doc == _ITERATIONS else "iterations"] = iterations
    return options


def _usable(method: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments without what the method would only warn of."""
    info, kept = describe_method(method), dict(arguments)
    # Many clients pass (None, None) for each variable.
    bounds = None if "bounds" in info.supports else kept.get("bounds")
    if bounds is not None and not read_bounds(bounds, np.size(arguments["x0"])).restricts():
        del kept["bounds"]
    return with_usable_derivatives(method, kept)
