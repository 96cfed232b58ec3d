"""One method in the place of another, which the calling code must not notice."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.api import make_solver, minimize
from optkit.compat.adapters.trust_constr import TrustConstrAdapter
from optkit.compat.pipelines.methods import describe_method, entry_of, with_usable_derivatives
from optkit.core.adapter import Adapter, SciPyAdapter, adapter_for
from optkit.core.call import Call, default_method
from optkit.core.registry import key
from optkit.core.report import Verdict
from optkit.problem.bounds import read_bounds

_SIGNATURE = inspect.signature(minimize)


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
    solver = make_solver(**_usable(method, arguments))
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


def _usable(method: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments without what the method would only warn of."""
    info, given = describe_method(method), arguments.get("options") or {}
    options = {"maxfev": given["maxfun"]} if "maxfun" in given else {}
    known = info.options.keys() - {"return_all", "maxfun"}
    kept = arguments | {"options": options | {name: given[name] for name in given if name in known}}
    # Many clients pass (None, None) for each variable.
    bounds = None if "bounds" in info.supports else kept.get("bounds")
    if bounds is not None and not read_bounds(bounds, np.size(arguments["x0"])).restricts():
        del kept["bounds"]
    return with_usable_derivatives(method, kept)
