"""The checks that hold whatever the method: of the start, and of a claimed success."""

from __future__ import annotations

import math

import numpy as np

from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import is_finite
from optkit.termination.divergence import Divergence
from optkit.termination.feasibility import worst_violation


def audit_start(solver: Solver) -> Verdict | None:
    """Why no iteration can begin, if so. A constraint that is not finite there is an error."""
    point, problem = solver.point, solver.problem
    if "jac" not in solver.supports:
        return None  # a method that only compares values may well find its way out
    if "constraints" in solver.supports and problem.constrained and not is_finite(point.c):
        row = int(np.isfinite(point.c).argmin())
        raise ValueError(
            f"{problem.constraints.name(row)} must be finite at x0; it is {point.c[row]}."
        )
    if not math.isfinite(point.f):
        return Verdict("nonfinite", f"f is {point.f} at x0; start where it is finite.")
    if not is_finite(point.g):
        i = int(np.isfinite(point.g).argmin())
        return Verdict("nonfinite", f"Entry {i} of the gradient is {point.g[i]} at x0.")
    return None


def audit_success(solver: Solver, claim: Verdict, divergence: Divergence) -> Verdict:
    """The claim if the point bears it out, or else the verdict that it deserves."""
    point = solver.point
    try:
        divergence.check(point, "constraints" in solver.supports)
        if not (math.isfinite(solver.fun) and is_finite(point.x)):
            return Verdict("nonfinite", f"The run ended where f is {solver.fun}.")
        if broken := worst_violation(point, solver.feasibility_tolerance()):
            return Verdict("infeasible", f"The run ended at a point that violates {broken}.")
        if not solver.scalar:  # a bracket tells a pole from a sharp peak, to the last digit of x
            divergence.check_success(point, solver.optimality)
    except SolverStopped as stop:
        return Verdict(stop.reason, stop.message, stop.test)
    return claim
