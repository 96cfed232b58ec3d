"""What the two methods for convex quadratic programmes share."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, as_dense, refuse_if_too_large
from optkit.core.options import CommonOptions
from optkit.errors import SolverStopped, warn
from optkit.linalg.vectors import dot
from optkit.problem.blocks import LinearBlock
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.structured import Quadratic
from optkit.solvers.constrained.base import ConstrainedSolver, no_feasible_point
from optkit.steps.qp.convexity import with_least_shift
from optkit.termination.criterion import LOOSE, Comparison, within
from optkit.termination.feasibility import worst_violation

ACCEPTABLE = LOOSE * CommonOptions.rtol  # the error at which a stalled run is still a success


class QPSolver(ConstrainedSolver):
    """A method for a convex `Quadratic` with linear constraints.

    Attributes
    ----------
    Q, q
        The objective's, with `shift` added to the diagonal of Q.
    shift : float
        What it takes to make a Q convex that is indefinite by rounding.
    """

    needs: ClassVar[frozenset[str]] = frozenset({"Quadratic"})
    tolerances: ClassVar[tuple[str, ...]] = ("rtol",)
    movable: ClassVar[bool] = False
    general_method: ClassVar[str]  # the one to advise for a problem that is no convex QP

    def start(self) -> None:
        super().start()
        problem, instead = self.problem, self.general_method
        assert isinstance(problem.fun, Quadratic)
        for block in problem.constraints.blocks:
            if not isinstance(block, LinearBlock):
                raise ValueError(
                    f"A QP method takes only LinearConstraint, and {block.name} is not one; for"
                    f" other constraints use {instead}."
                )
        Q, self.q, self.box = problem.fun.Q, problem.fun.q, problem.box or Box.everywhere(problem.n)
        if isinstance(Q, LinearOperator):
            refuse_if_too_large("qp-interior-point, with an operator Q,", problem.n, instead)
            Q = as_dense(Q)
        if (convex := with_least_shift(Q, np.where(self.box.fixed, 0.0, 1.0))) is None:
            raise ValueError(
                "A QP method needs a convex objective, but Q is not positive semidefinite;"
                f" {instead} finds a local minimum of such a problem."
            )
        self.Q, self.shift = convex
        if self.shift:
            warn(
                "Q is indefinite, but by no more than rounding explains; it is solved with"
                f" {self.shift:.1g} added to its diagonal.",
                OptimizeWarning,
            )

    def converged(self) -> bool:
        return self.evidence is not None

    def accepts(self, error: float, stalled: bool = False) -> bool:
        """Accept the iterate if its relative KKT error is within rtol, or near it in a stall."""
        what = "The relative KKT error"
        evidence = within(what, error, "rtol", self.options.rtol)
        if evidence is None and stalled and error <= ACCEPTABLE:
            evidence = Comparison(what, error, "what rounding allows", ACCEPTABLE, "rounding")
        if evidence is not None and worst_violation(self.point) is None:
            self._check_shift()
            self.evidence = evidence
        return self.converged()

    def infeasible(self, least: Point) -> SolverStopped:
        """Move to the least infeasible point found, and return the stop that names its fault."""
        self.point, self.v, self.z = least, np.zeros(len(self.v)), np.zeros(len(self.z))
        return no_feasible_point(least)

    def along_a_ray(self, d: Array) -> SolverStopped:
        """The stop for a direction in which f has no lower bound."""
        return SolverStopped(
            "unbounded",
            f"f falls without limit along a ray, on which x[{np.abs(d).argmax()}] moves most.",
        )

    def _check_shift(self) -> None:
        """Raise `SolverStopped` if only the shift keeps the solution from running off."""
        x = self.point.x
        unbounded = x * np.isinf(np.where(x > 0, self.box.upper, self.box.lower))
        # Where nothing else opposes q, the minimum of δx²/2 + qx has δx² = -qx.
        resistance, gain = self.shift * dot(unbounded, unbounded), -dot(self.q, x)
        if gain / 10 < resistance < 10 * gain:
            raise self.along_a_ray(unbounded)
