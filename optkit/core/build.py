"""Checking that a method suits a problem, and setting it up on that problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from optkit.arrays import refuse_if_too_large
from optkit.core.loop import Loop
from optkit.core.options import CommonOptions
from optkit.core.registry import Entry, lookup, names_that_support
from optkit.core.report import Reporter
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.problem.problem import Problem
from optkit.problem.separable import PartiallySeparable
from optkit.problem.squares import SumOfSquares
from optkit.problem.structured import Quadratic

# A word in a method's `needs` -> the class of objective, and how to pass one.
STRUCTURES = {
    "Quadratic": (Quadratic, "Q, q"),
    "SumOfSquares": (SumOfSquares, "residuals"),
    "PartiallySeparable": (PartiallySeparable, "..."),
}


def build(
    entry: Entry, problem: Problem, options: CommonOptions, reporter: Reporter | None = None
) -> Solver:
    """The method's solver at the start of the problem, or a ValueError that says what is amiss."""
    name, solver = entry
    if problem.prox is not None and "prox" not in solver.supports:
        able = ", ".join(names_that_support("prox"))
        raise ValueError(f"Method {name} is for smooth problems; with prox use one of: {able}.")
    if solver.large_scale_method is not None:
        refuse_if_too_large(name, problem.n, solver.large_scale_method)
    for need in sorted(solver.needs):
        _check_need(name, need, problem, options)
    return solver(problem, options, Loop(reporter or Reporter(name)))


def inner_solver(name: str, problem: Problem, options: Mapping[str, Any] | None = None) -> Solver:
    """A registered method on a subproblem; options that it does not have are left out."""
    entry = lookup(name)
    declared = entry.solver.Options.declared
    known = {option: value for option, value in (options or {}).items() if option in declared}
    return build(entry, problem, entry.solver.Options(known))


def step_inner(inner: Solver, outer: Problem) -> bool:
    """Let an inner solver iterate once, within the outer limits; False if it has ended."""
    if inner.converged() or inner.loop.verdict is not None:
        return False
    outer.budget.check()
    try:
        inner.step()
    except SolverStopped:
        if inner.loop.verdict is None:
            raise  # it comes from a solver inside the caller's function
    return True


def _check_need(name: str, need: str, problem: Problem, options: CommonOptions) -> None:
    if need in STRUCTURES:
        kind, arguments = STRUCTURES[need]
        if not isinstance(problem.fun, kind):
            how = f"fun=optkit.{need}({arguments})"
            raise ValueError(f"Method {name} needs a {need} objective: pass {how}.")
    elif need == "bounds":
        if problem.bounds is None:
            raise ValueError(f"Method {name} needs bounds: pass bounds=[(low, high), ...].")
    elif need in options.declared and need not in options.given:
        doc = options.declared[need].doc
        raise ValueError(f"Method {name} needs the option {need!r}. {doc}")
