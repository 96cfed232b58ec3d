"""The quadratic penalty, the augmented Lagrangians and the logarithmic barrier."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.optimize import LinearConstraint

from optkit.arrays import Array
from optkit.core.build import inner_solver, step_inner
from optkit.core.options import one_of, option
from optkit.core.registry import register
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.constraints import Constraints
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.constrained.outer import LARGEST_WEIGHT, OuterSolver
from optkit.steps.multipliers import Multipliers
from optkit.steps.penalty.merit import BarrierMerit, DepartureMerit, Merit, SlackMerit
from optkit.steps.scaling import FAR
from optkit.termination.criterion import FEASIBLE
from optkit.termination.feasibility import TOLERATED

_MET = 1e-11  # in natural units: a violation this small is rounding, and calls for no more weight


@register("quadratic-penalty")
class QuadraticPenalty(OuterSolver):
    """f + μ/2 times the squared violations, for a growing μ; the violation falls as 1/μ.

    Its Newton steps solve the augmented system, which stays well conditioned as μ grows.
    """

    supports = OuterSolver.supports | {"hess"}

    def default_inner(self) -> str:
        return "newton"

    def resume(self, earlier: Multipliers) -> None:
        """Begin with a light weight all the same: under a heavy one, steps zigzag at the limits."""

    def merit(self) -> Merit:
        return Merit(self.point, 0 * self.v, self.weight * self.squares)

    def update(self, before: float) -> None:
        self.raise_weight(100 if self.inner_iterations <= 5 and self.natural else 10)


@register("augmented-lagrangian")
class AugmentedLagrangian(OuterSolver):
    """The method of multipliers; it needs no Hessian and no factorisation, so it suits large n."""

    class Options(OuterSolver.Options):
        form: str = option(
            "unconstrained",
            "Inequalities through a smooth function (`unconstrained`), or as equalities with"
            " bounded slacks (`bound-constrained`).",
            one_of("unconstrained", "bound-constrained"),
        )

    def merit(self) -> Merit:
        weights = self.weight * self.squares
        if self.options.form == "unconstrained":
            return Merit(self.point, self.estimates, weights)
        slack_scales = self.row_scale / max_norm(self.metric)
        return SlackMerit(self.point, self.estimates, weights, slack_scales)

    def update(self, before: float) -> None:
        # The change of the multipliers measures violation and complementarity at once.
        error = max_norm((self.v - self.estimates) / (self.weight * self.squares) / self.row_scale)
        if self.options.form == "unconstrained":
            self.estimates = self.v
            if error > max(self.target, _MET):
                self.raise_weight(10)
            self.target = error / 4
        elif error <= max(min(self.target, self.weight**-0.1), _MET):
            # The schedule of Conn, Gould and Toint (1991): new multipliers, or else a new weight.
            self.estimates = self.v
            self.target = max(min(self.target, self.weight**-0.1) / self.weight**0.9, error / 10)
        else:
            self.raise_weight(10)
            self.target = math.inf


@register("linearly-constrained-lagrangian")
class LinearlyConstrainedLagrangian(OuterSolver):
    """The augmented Lagrangian over the linearised constraints, relaxed if they conflict."""

    first_weight = 1.0
    tolerated = 0.1  # the violation that a step may leave, in natural units

    def default_inner(self) -> str:
        return "sqp" if self.problem.n <= 300 else "interior-point"

    def is_exact(self) -> bool:
        return True  # the outer iteration converges fast only on exact subproblems

    def predicted_decrease(self) -> float:
        # The inner method's answer rests on the linearisation, which is right only if x is at rest.
        return super().predicted_decrease() + abs(dot(self.dual_residual(), self.last_step)) / 2

    def merit(self) -> Merit:
        self.relaxed_to: Array | None = None
        return DepartureMerit(self.point, self.estimates, self.weight * self.squares)

    def subproblem(self, merit: Merit, name: str) -> Problem:
        point, rows = self.point, self.problem.constraints
        offset = point.c - point.J @ point.x
        lower, upper = rows.lower - offset, rows.upper - offset
        if self.relaxed_to is not None:
            reached = point.J @ self.relaxed_to
            lower, upper = np.minimum(lower, reached), np.maximum(upper, reached)
        linearised = LinearConstraint(point.J, lower, upper) if rows.m else None
        box = self.problem.box
        return Problem(merit.value, point.x, jac=merit.gradient, bounds=box, constraints=linearised)

    def solve(self, merit: Merit) -> Solver:
        inner = super().solve(merit)
        if inner.result().reason == "infeasible":
            # Give way as far as the least infeasible point needs, and no further.
            self.relaxed_to = inner.point.x
            inner = super().solve(merit)
        x = self.point.x
        for _ in range(3):
            if self.is_near_enough(merit.point_at(inner.point.x)):
                break
            # Rows that all but conflict meet far away, whatever the weight: ask less of them.
            self.relaxed_to = x + (inner.point.x - x) / 10
            inner = super().solve(merit)
        return inner

    def arrive(self, merit: Merit, point: Point, inner: Solver) -> None:
        v = self.v
        super().arrive(merit, point, inner)
        if self.relaxed_to is None:
            self.estimates = self.v
        else:
            self.v = v

    def update(self, before: float) -> None:
        if self.relaxed_to is not None and not self.last_step.any():
            return  # the linearised rows conflict, which no weight mends
        # The weight only keeps steps where the linearisation holds; near the end it is a brake.
        tolerated = self.tolerated if self.relaxed_to is None else 0.0
        if self.distance() > max(0.9 * before, tolerated):
            self.raise_weight(10)
        elif self.distance() < self.tolerated / 10:
            self.weight = max(self.weight / 10, (self.options.weight or 1.0) / FAR)
            self.tolerated = max(0.7 * self.tolerated, FEASIBLE)


@register("log-barrier")
class LogBarrier(OuterSolver):
    """The primal logarithmic barrier, for a falling μ; it finds a strictly feasible start itself.

    Equalities enter through an augmented Lagrangian, and bounds are left to the inner method.
    """

    supports = OuterSolver.supports | {"hess"}
    first_weight = 0.1

    def default_inner(self) -> str:
        return "newton"

    def first_point(self) -> Point:
        problem = self.problem
        if problem.constrained and problem.constraints.has_inside(problem.x0):
            problem.confine(problem.constraints.has_inside)
        return super().first_point()

    def begin(self, heavier: float) -> None:
        super().begin(1.0)
        self.stiffness = 100.0 * heavier  # the weight of the equalities

    def relative_weight(self) -> float:
        return max(self.stiffness, (self.options.weight or 1.0) / self.weight / FAR)

    def raise_weight(self, factor: float) -> None:
        self.stiffness *= factor
        self.weight /= factor**0.5

    def merit(self) -> Merit:
        mu = self.weight * (self.slope if self.natural else 1.0)
        weights = self.stiffness * self.squares
        return BarrierMerit(self.point, self.estimates, weights, mu)

    def advance(self) -> bool:
        inside = self.problem.constraints.has_inside(self.point.x) or self._find_interior()
        return inside and super().advance()

    def _find_interior(self) -> bool:
        """Phase one: push every inequality inside by a margin, with no regard for f."""
        problem, x, is_inside = self.problem, self.point.x, self.problem.constraints.has_inside
        problem.confine(is_inside)
        for margin in (0.1, 1 / FAR, TOLERATED, FEASIBLE / 10):
            shortfall = partial(_shortfall, problem.constraints, margin * self.row_scale)
            search = inner_solver("L-BFGS-B", Problem(shortfall, x, jac=True, bounds=problem.box))
            while step_inner(search, problem):
                if search.fun < 1e-2 and is_inside(search.point.x):
                    break
            if inside := is_inside(x := search.point.x):
                break
        problem.confine(is_inside if inside else None)
        if not (point := problem.at(x)).is_usable():
            return False
        self.adopt(point)
        unmet = (self.violations / self.row_scale)[~problem.constraints.equality]
        if not inside and max_norm(unmet) <= TOLERATED:
            raise SolverStopped(
                "stalled",
                "The inequalities leave no interior, which a barrier needs; try interior-point.",
            )
        return inside

    def update(self, before: float) -> None:
        self.estimates = self.v * self.problem.constraints.equality
        if self.distance() > max(self.target, _MET) and self.stiffness < LARGEST_WEIGHT:
            self.stiffness *= 10
        self.target = self.distance() / 10
        self.weight /= 10


def _shortfall(rows: Constraints, margins: Array, x: Array) -> tuple[float, Array]:
    """Half the sum of squares by which the inequalities fall short of a margin, in margins."""
    margins = np.minimum(margins, (rows.upper - rows.lower) / 4)
    c = rows.values(x)
    inside = np.minimum(np.maximum(c, rows.lower + margins), rows.upper - margins)
    scales = np.where(rows.equality, 0.0, 1 / margins)
    short = scales * (c - inside)
    return dot(short, short) / 2, (scales * short) @ rows.jacobian(x, c)
