"""SciPy's own methods of `minimize_scalar`."""

from __future__ import annotations

from contextvars import copy_context
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.arrays import as_floats
from optkit.compat.adapters.scalar import read_interval, unwrapped
from optkit.compat.originals import scipy_minimize_scalar
from optkit.compat.passthrough.base import Passthrough, PassthroughAdapter
from optkit.core.call import PREFIX, Call
from optkit.core.registry import key
from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.errors import suggestion
from optkit.problem.problem import Problem
from optkit.problem.scalar import OfNumber

_METHODS = ("brent", "bounded", "golden")


def passthrough_solver(name: str, call: Call) -> Passthrough:
    """The solver that runs SciPy's method of this name; `x0` holds the bracket."""
    if (method := key(name)) not in _METHODS:
        raise ValueError(f"Unknown solver {PREFIX}{name}.{suggestion(name, _METHODS)}")
    for word in ("jac", "hess"):
        if getattr(call, word) is not None:
            raise ValueError(f"Method {PREFIX}{method} takes no derivatives; leave out {word}.")
    bounds = None if call.bounds is None else [read_interval(call.bounds, finite=True)]
    problem = Problem(OfNumber(call.fun), 0.0, bounds=bounds)
    return ScalarPassthrough(method, {1: "maxiter", 2: "nonfinite"}, call, problem)


class ScalarPassthroughAdapter(PassthroughAdapter):
    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        return unwrapped(super().result(solver, verdict), solver)


class ScalarPassthrough(Passthrough):
    """SciPy's method of one variable. It has no callback, so each evaluation is recorded."""

    scalar = True
    adapter_class = ScalarPassthroughAdapter

    def ask_scipy(self) -> OptimizeResult:
        call = self.call
        rest: Any = call.x0, call.bounds, call.args, self.method, call.tol, call.options
        answer = self.problem.budget.call(copy_context).run(scipy_minimize_scalar, self._fun, *rest)
        answer.setdefault("status", 0 if answer.success else 1 if "Max" in answer.message else 3)
        return answer

    def _fun(self, x: Any, *args: Any) -> Any:
        budget, begun, point = self.problem.budget, self.begun, np.array(x, float).reshape(1)
        budget.check(1)
        budget.nfev += 1
        f = self.problem.fun(point, *args)
        self.note(point, as_floats(f, "fun(x)").item())
        if begun:
            self.iterated(self.point.x, self.point.f)
        return f
