"""What all methods for constrained problems share: multipliers, and how they are reported."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.audit import worst_violation
from optkit.core.kkt import Residuals, kkt_residuals
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.problem.point import Point


class ConstrainedSolver(Solver):
    """A method that keeps multipliers for the constraints and the bounds.

    Attributes
    ----------
    v, z : ndarray
        The multipliers of the constraint rows and of the bounds at `point`, in the caller's
        units, with g + J'v + z = 0 at a solution.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds", "constraints"})

    def start(self) -> None:
        self.v: Array = np.zeros(self.problem.constraints.m)
        self.z: Array = np.zeros(self.problem.n)

    def residuals(self) -> Residuals:
        """The KKT residuals at the current point."""
        return kkt_residuals(self.point, self.v, self.z)

    def optimality(self) -> float:
        return self.residuals().optimality

    def fields(self) -> dict[str, Any]:
        v = self.problem.constraints.split(self.v)
        return {"v": v if self.problem.bounds is None else [*v, self.z.copy()]}

    def infeasible(self, least: Point) -> SolverStopped:
        """Move to the least infeasible point found, and return the stop that names its fault."""
        self.point = least
        return SolverStopped(
            "infeasible",
            "No feasible point was found; the least infeasible one violates"
            f" {worst_violation(least) or 'a constraint'}. Check them, or start elsewhere.",
        )
