"""The quadratic penalty, the augmented Lagrangians and the logarithmic barrier."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from optkit.arrays import Array
from optkit.core.build import inner_solver, step_inner
from optkit.core.options import one_of, option
from optkit.core.registry import register
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.constrained.outer import HEAVIEST, OuterSolver
from optkit.steps.penalty.merit import BarrierMerit, DepartureMerit, Merit, SlackMerit


@register("quadratic-penalty")
class QuadraticPenalty(OuterSolver):
    """f + μ/2 times the squared violations, for a growing μ; the violation falls as 1/μ.

    Its Newton steps solve the augmented system, which stays well conditioned as μ grows.
    """

    supports = OuterSolver.supports | {"hess"}

    def default_inner(self) -> str:
        return "newton"

    def merit(self) -> Merit:
        return Merit(self.point, 0 * self.v, self.weight * self.squares)

    def update(self, before: float) -> None:
        self.weigh_more(100 if self.inner_iterations <= 5 and not self.options.weight else 10)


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

    def start(self) -> None:
        super().start()
        self.estimates, self.target = self.v, math.inf

    def begin_again(self) -> None:
        super().begin_again()
        self.estimates, self.target = self.v, math.inf

    def merit(self) -> Merit:
        weights = self.weight * self.squares
        if self.options.form == "unconstrained":
            return Merit(self.point, self.estimates, weights)
        units = 1 / self.stack.weights / max_norm(self.stack.units)
        return SlackMerit(self.point, self.estimates, weights, units)

    def update(self, before: float) -> None:
        # The change of the multipliers measures violation and complementarity at once.
        error = max_norm(
            (self.v - self.estimates) / (self.weight * self.squares) * self.stack.weights
        )
        if self.options.form == "unconstrained":
            self.estimates = self.v
            if error > max(self.target, 1e-11):
                self.weigh_more(10)
            self.target = error / 4
        elif error <= max(min(self.target, self.weight**-0.1), 1e-11):
            # The schedule of Conn, Gould and Toint (1991): new multipliers, or else a new weight.
            self.estimates = self.v
            self.target = max(min(self.target, self.weight**-0.1) / self.weight**0.9, error / 10)
        else:
            self.weigh_more(10)
            self.target = math.inf


@register("linearly-constrained-lagrangian")
class LinearlyConstrainedLagrangian(OuterSolver):
    """The augmented Lagrangian over the linearised constraints, relaxed if they conflict."""

    first_weight = 1.0
    tolerated = 0.1  # the violation that a step may leave, in natural units

    def default_inner(self) -> str:
        return "sqp" if self.problem.n <= 300 else "interior-point"

    def merit(self) -> Merit:
        self.relaxed_to: Array | None = None
        return DepartureMerit(self.point, self.v, self.weight * self.squares)

    def subproblem(self, merit: Merit, name: str) -> Problem:
        point, rows = self.point, self.problem.constraints
        offset = point.c - point.J @ point.x
        lower, upper = rows.lower - offset, rows.upper - offset
        if self.relaxed_to is not None:
            reached = point.J @ self.relaxed_to
            lower, upper = np.minimum(lower, reached), np.maximum(upper, reached)
        linearised = LinearConstraint(point.J, lower, upper) if rows.m else None
        return Problem(
            merit.value,
            point.x,
            jac=merit.gradient,
            bounds=self.problem.box,
            constraints=linearised,
        )

    def solve(self, merit: Merit) -> Solver:
        self.accuracy = 0.0  # the outer iteration converges fast only on exact subproblems
        inner = super().solve(merit)
        if inner.loop.verdict and inner.loop.verdict.reason == "infeasible":
            # Give way as far as the least infeasible point needs, and no further.
            self.relaxed_to = inner.point.x
            inner = super().solve(merit)
        x = self.point.x
        for _ in range(3):
            if self._is_near_enough(merit.point_at(inner.point.x)):
                break
            # Rows that all but conflict meet far away, whatever the weight: ask less of them.
            self.relaxed_to = x + (inner.point.x - x) / 10
            inner = super().solve(merit)
        return inner

    def arrive(self, merit: Merit, point: Point, inner: Solver) -> None:
        v, previous = self.v, self.point
        super().arrive(merit, point, inner)
        if self.relaxed_to is not None:
            self.v = v
        # The answer rests on the linearisation, which is right only if x has stopped moving.
        if not self.problem.constraints.all_linear:
            self.steady = max_norm((point.x - previous.x) / self.problem.sizes(point.x)) <= 1e-5

    def update(self, before: float) -> None:
        # The weight only keeps steps where the linearisation holds; near the end it is a brake.
        tolerated = self.tolerated if self.relaxed_to is None else 0.0
        if self.distance() > max(0.9 * before, tolerated):
            self.weigh_more(10)
        elif self.distance() < self.tolerated / 10:
            self.weight = max(self.weight / 10, 1e-3 * (self.options.weight or 1.0))
            self.tolerated = max(0.7 * self.tolerated, 1e-8)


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

    def start(self) -> None:
        super().start()
        self.stiffness, self.estimates, self.target = 100.0, self.v, math.inf

    def begin_again(self) -> None:
        super().begin_again()
        self.weight = self.options.weight or self.first_weight
        self.stiffness, self.estimates, self.target = 1e4, self.v, math.inf

    def heaviness(self) -> float:
        return max(self.stiffness, 1e-3 * (self.options.weight or 1.0) / self.weight)

    def weigh_more(self, factor: float) -> None:
        self.stiffness *= factor
        self.weight /= factor**0.5

    def merit(self) -> Merit:
        mu = self.weight * (1.0 if self.options.weight else self.unit)
        weights = self.stiffness * self.unit * self.stack.weights**2
        return BarrierMerit(self.point, self.estimates, weights, mu)

    def step(self) -> None:
        if not self.problem.constraints.has_inside(self.point.x):
            self._find_interior()
        super().step()

    def _find_interior(self) -> None:
        """Phase one: push every inequality inside by a margin, with no regard for f."""
        problem, x, is_inside = self.problem, self.point.x, self.problem.constraints.has_inside
        for margin, nudge in ((0.1, 0), (1e-3, 0), (1e-6, 0), (0.1, 0.01), (1e-3, 0.5), (1e-9, 0)):
            shortfall = _Shortfall(problem, self.stack.weights, margin)
            x = self.stack.aside(x, nudge)
            search = inner_solver("L-BFGS-B", Problem(shortfall, x, jac=True, bounds=problem.box))
            while step_inner(search, problem):
                if search.fun < 1e-2 and is_inside(search.point.x):
                    break
            x = search.point.x
            if is_inside(x):
                problem.confine(is_inside)
                if (point := problem.at(x)).is_usable():
                    self.point, self.violations = point, problem.constraints.violations(point.c)
                    return
        self.keep_if_least(problem.at(x))
        if self.feasible_point_known():
            message = "The inequalities leave no interior, which a barrier needs; try sqp."
            raise SolverStopped("stalled", message)
        raise self.infeasible(self.least)

    def update(self, before: float) -> None:
        self.estimates = self.v * self.problem.constraints.equality
        if self.distance() > max(self.target, 1e-11) and self.stiffness < HEAVIEST:
            self.stiffness *= 10
        self.target = self.distance() / 10
        self.weight /= 10


class _Shortfall:
    """Half the sum of squares by which the inequalities fall short of a margin, in margins."""

    def __init__(self, problem: Problem, weights: Array, margin: float) -> None:
        self.rows = rows = problem.constraints
        self.margins = np.minimum(margin / weights, (rows.upper - rows.lower) / 4)

    def __call__(self, x: Array) -> tuple[float, Any]:
        rows, margins = self.rows, self.margins
        c = rows.values(x)
        inside = np.minimum(np.maximum(c, rows.lower + margins), rows.upper - margins)
        scales = np.where(rows.equality, 0.0, 1 / margins)
        short = scales * (c - inside)
        return dot(short, short) / 2, (scales * short) @ rows.jacobian(x, c)
