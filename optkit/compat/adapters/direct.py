"""SciPy's spellings for Nelder-Mead and Powell."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit.arrays import Array
from optkit.core.adapter import MAXFEV, MAXITER, NAN, SUCCESS, SciPyAdapter, adapts
from optkit.core.call import Call
from optkit.core.options import CommonOptions
from optkit.core.solver import Solver
from optkit.errors import warn
from optkit.problem.problem import Problem
from optkit.problem.structured import Structured


@adapts("Powell")
class DirectAdapter(SciPyAdapter):
    has_return_all = True
    failure_warning = RuntimeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxfev": (1, MAXFEV),
        "maxiter": (2, MAXITER),
        "nonfinite": (3, NAN),
        "stalled": (4, "No minimum was found."),
    }

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        problem = super().read_problem(call, options)
        if problem.started_outside:
            warn("Initial guess is not within the specified bounds", OptimizeWarning)
        return problem


@adapts("Nelder-Mead")
class NelderMeadAdapter(DirectAdapter):
    single_precision = False

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        # SciPy keeps a float32 start in float32. Rounding x could take it across a bound.
        plain = call.bounds is None and callable(call.fun) and not isinstance(call.fun, Structured)
        if plain and getattr(call.x0, "dtype", None) == np.float32:
            self.single_precision = True
            call = call._replace(fun=partial(_in_single_precision, call.fun))
        problem = super().read_problem(call, options)
        if self.single_precision:
            problem.precision.relative = float(np.finfo(np.float32).eps)
        return problem

    def notify(self, solver: Solver) -> bool:
        # The first simplex counts as an iteration, but not as one that a callback hears of.
        return solver.nit > 1 and super().notify(solver)

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        if self.single_precision:
            result["x"] = result.x.astype(np.float32)


def _in_single_precision(fun: Callable[..., Any], x: Array, *args: Any) -> Any:
    with np.errstate(over="ignore"):
        rounded = x.astype(np.float32)
    return fun(rounded, *args)
