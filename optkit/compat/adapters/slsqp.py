"""SciPy's spellings for SLSQP."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import (
    BFGS,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from optkit.arrays import Array
from optkit.compat.adapters.fixed import report_fixed
from optkit.core.adapter import SciPyAdapter, adapts
from optkit.core.call import Call
from optkit.core.options import CommonOptions, number
from optkit.core.registry import MethodInfo
from optkit.core.solver import Solver
from optkit.errors import warn
from optkit.problem.blocks import Block, is_kept
from optkit.problem.constraints import Constraints
from optkit.problem.problem import Problem

# Warnings begin with SciPy's words, which callers' filters match.
_IGNORED = "{} ignored by this method."
_OPTIONS = "`finite_diff_jac_sparsity`, `finite_diff_rel_step`, `keep_feasible`, and `hess`"
_UNLIMITED = "At least one constraint is unbounded above and below. Such constraints are ignored."
_MIXED = (
    "Equality and inequality constraints are specified in the same element of the constraint list."
)


@adapts("SLSQP")
class SLSQPAdapter(SciPyAdapter):
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, "Optimization terminated successfully"),
        "infeasible": (4, "Inequality constraints incompatible."),
        "stalled": (8, "Positive directional derivative for linesearch."),
        "maxiter": (9, "Iteration limit reached"),
    }
    verbosity = 0.0

    def describe(self) -> MethodInfo:
        info = super().describe()
        return info._replace(options=info.options | {"iprint": 1})

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        iprint = options.pop("iprint", None)
        if options.get("disp"):
            self.verbosity = 1.0 if iprint is None else number("iprint", iprint)
            self.listening = self.verbosity >= 2
        return options | {"disp": self.verbosity >= 1}

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        plain = [_plain(f"constraints[{k}]", given) for k, given in enumerate(call.constraints)]
        problem = super().read_problem(call._replace(constraints=plain), options)
        for given, block in zip(plain, problem.constraints.blocks, strict=True):
            if not isinstance(given, dict):
                _warn_of_limits(block)
        return problem

    def notify(self, solver: Solver) -> bool:
        if self.verbosity >= 2:
            if solver.nit == 1:
                print(f"{'NIT':>5}{'FC':>6}{'OBJFUN':>17}{'GNORM':>17}")
            nfev, slope = solver.problem.budget.nfev, np.linalg.norm(solver.jac)
            print(f"{solver.nit:5d}{nfev:6d}{solver.fun:17.6E}{slope:17.6E}")
        return super().notify(solver)

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        problem = solver.problem
        rows = problem.constraints
        result["multipliers"] = _multipliers(rows, getattr(solver, "v", np.zeros(rows.m)))
        differenced = (
            getattr(part, "differences", None) for part in (problem.objective, *rows.blocks)
        )
        report_fixed(result, solver, dropped=any(differenced))


def _plain(name: str, given: Any) -> Any:
    """The constraint without what SciPy's SLSQP ignores, after the same warning."""
    if not isinstance(given, (LinearConstraint, NonlinearConstraint)):
        return given
    hess = getattr(given, "hess", None)
    steps = [getattr(given, f"finite_diff_{what}", None) for what in ("rel_step", "jac_sparsity")]
    ordinary = (hess is None or isinstance(hess, BFGS)) and all(step is None for step in steps)
    if ordinary and not is_kept(given):
        return given
    hint = f"That concerns {name}; trust-constr honours it."
    if isinstance(given, LinearConstraint):
        warn(f"Constraint option `keep_feasible` {_IGNORED.format('is')} {hint}", OptimizeWarning)
        return LinearConstraint(given.A, given.lb, given.ub)
    warn(f"Constraint options {_OPTIONS}{_IGNORED.format('are')} {hint}", OptimizeWarning)
    return NonlinearConstraint(given.fun, given.lb, given.ub, given.jac)


def _warn_of_limits(block: Block) -> None:
    if np.count_nonzero(np.isinf(block.lower) & np.isinf(block.upper)):
        warn(f"{_UNLIMITED} {block.name} has such a row.", OptimizeWarning)
    if 0 < np.count_nonzero(block.lower == block.upper) < block.size:
        warn(
            f"{_MIXED} SLSQP takes {block.name}, but lists its multipliers apart.", OptimizeWarning
        )


def _multipliers(rows: Constraints, v: Array) -> Array:
    """SciPy's layout: the equalities, then each constraint's lower and its upper limits.

    The inequalities of a constraint that also has equalities come after all others.
    """
    values, lower, upper = v.tolist(), rows.lower.tolist(), rows.upper.tolist()
    laid_out = [
        -value for value, low, high in zip(values, lower, upper, strict=True) if low == high
    ]
    spans = [range(span.start, span.stop) for span in rows.slices]
    for span in sorted(spans, key=lambda span: any(lower[i] == upper[i] for i in span)):
        laid_out += [max(-values[i], 0.0) for i in span if -math.inf < lower[i] < upper[i]]
        laid_out += [max(values[i], 0.0) for i in span if lower[i] < upper[i] < math.inf]
    return np.array(laid_out)
