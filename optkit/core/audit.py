"""The checks that hold whatever the method: at the start, on the way, and of a claimed success."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from optkit.arrays import Array
from optkit.core.report import Verdict
from optkit.errors import SolverStopped
from optkit.linalg.vectors import is_finite, max_norm
from optkit.problem.point import Point
from optkit.termination.feasibility import TOLERATED, worst_violation

if TYPE_CHECKING:
    from optkit.core.solver import Solver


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


def audit_success(solver: Solver, claim: Verdict) -> Verdict:
    """The claim if the point bears it out, or else the verdict that it deserves."""
    point = solver.point
    if not (math.isfinite(solver.fun) and is_finite(point.x)):
        return Verdict("nonfinite", f"The run ended where f is {solver.fun}.")
    broken = worst_violation(point, solver.feasibility_tolerance())
    if broken is not None:
        return Verdict("infeasible", f"The run ended at a point that violates {broken}.")
    if solver.loop.horizon.has_run_off(solver):
        return _run_off(point)
    return claim


def _run_off(point: Point) -> Verdict:
    return Verdict(
        "unbounded",
        f"f has fallen to {point.f:.2g} at |x| = {max_norm(point.x):.2g}, and no end is in"
        " sight; add bounds or a penalty.",
        "run-off",
    )


class Horizon:
    """How far x and f can go before the run counts as having left for infinity."""

    def __init__(self, x0: Array, f0: float, boxed: bool = False) -> None:
        self.size, self.f0 = max(1.0, max_norm(x0)), f0
        self.farthest = 1e20 * self.size
        self.lowest = -1e60 * max(1.0, abs(f0)) if math.isfinite(f0) and not boxed else -1e300

    def passed(self, point: Point) -> bool:
        """Whether a point lies beyond the horizon."""
        return point.f < self.lowest or max_norm(point.x) > self.farthest

    def has_run_off(self, solver: Solver) -> bool:
        """Whether a point short of the horizon passes for a minimum though f has none."""
        point, problem = solver.point, solver.problem
        size, plunged = max_norm(point.x), point.f < -1e9 * max(abs(self.f0), 1.0)
        if plunged and solver.optimality() * size > abs(point.f) / 2:
            return True  # far out, x has no digits left to follow the slope
        faded = size > 10 * self.size and 0 < solver.fun < 1e-15 * self.f0
        if problem.constrained or problem.prox is not None or not (plunged or faded):
            return False
        # It may be a pole, or the tail of an exponential.
        probes = (factor * point.x for factor in (0.9, 1.1))
        inside = (x for x in probes if problem.bounds is None or problem.bounds.contains(x))
        return any(problem.at(x).f < point.f - 0.05 * abs(point.f) for x in inside)

    def check(self, solver: Solver) -> None:
        """Raise `SolverStopped` if the solver's point is past the horizon."""
        point = solver.point
        if not self.passed(point):
            return
        where = f"f = {point.f:.3g} with |x| = {max_norm(point.x):.3g}"
        if "constraints" in solver.supports and solver.problem.constrained:
            # So far out, a row holds if it is right to the digits that its terms leave.
            terms = abs(point.J) @ np.abs(point.x) if point.has_jacobian else 0.0
            if broken := worst_violation(point, TOLERATED * terms):
                message = f"The iterates diverged to {where}, violating {broken}."
                raise SolverStopped("stalled", message)
        raise SolverStopped(
            "unbounded", f"The objective fell without limit, to {where}; add bounds or check signs."
        )
