"""The outer loop of the penalty, multiplier and barrier methods: one subproblem a step."""

from __future__ import annotations

import math
from abc import abstractmethod
from copy import copy
from typing import Any, ClassVar

import numpy as np

from optkit.core.audit import worst_violation
from optkit.core.build import inner_solver, step_inner
from optkit.core.kkt import kkt_residuals
from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import lookup
from optkit.core.report import violation
from optkit.core.solver import Solver
from optkit.core.stopping import constrained_level
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.constrained.base import NonlinearSolver
from optkit.steps.penalty.merit import Curvature, Merit
from optkit.steps.penalty.polish import bound_multipliers, free_slope, onto_rows, refitted
from optkit.steps.qp.linearisation import NUDGES, Linearisation

HEAVIEST = 1e14  # the largest weight, in natural units


def registered_name(name: str, value: Any) -> str:
    """The check of an option that names a method."""
    return lookup(str(value)).name


class OuterSolver(NonlinearSolver):
    """A method whose step minimises a merit function with another method, from the last point.

    A subclass writes `merit` and `update`. Everything is in natural units, in which the slope of
    f and of each row is about 1, unless the caller sets the `weight` in theirs.

    Attributes
    ----------
    weight : float
        The μ of the method.
    unit : float
        The natural unit of f.
    squares : ndarray
        For each row, what turns its squared violation into units of f.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    first_weight: ClassVar[float] = 10.0

    class Options(NonlinearSolver.Options):
        inner: str | None = option(None, "The method that solves the subproblems.", registered_name)
        weight: float | None = option(
            None, "The first μ, in the problem's own units; by default from its slopes.", positive
        )
        gtol: float | None = option(
            None,
            "Stop when the KKT residuals are this small, in place of the default.",
            nonnegative,
        )

    @abstractmethod
    def merit(self) -> Merit:
        """The function that the next subproblem minimises."""

    @abstractmethod
    def update(self, before: float) -> None:
        """Adjust the weight and the multipliers; the violation was `before` ahead of the step."""

    def default_inner(self) -> str:
        """The method for the subproblems when the caller names none."""
        return "L-BFGS-B"

    def default_maxiter(self) -> float:
        return 200

    def feasibility_tolerance(self) -> float:
        return self.options.gtol or 0.0

    def start(self) -> None:
        super().start()
        point = self.point
        self.stack = Linearisation(self.problem)
        self.stack.measure(point)
        self.span = self.stack.scaled_gradient(point)
        self._take_units()
        self.weight = self.options.weight or self.first_weight
        self.least, self.violations = point, self.problem.constraints.violations(point.c)
        self.accuracy, self.settled, self.steady = 1e-2, False, True
        self.curvature = Curvature(point, self.stack.units, self.unit)
        self._nudges = self._failures = 0

    def _take_units(self) -> None:
        self.unit = max(self.stack.scaled_gradient(self.point), 1e-3 * self.span) or 1.0
        self.squares = self.unit * self.stack.weights**2
        if self.options.weight:
            self.squares = np.ones(len(self.v))

    def distance(self) -> float:
        """The largest violation, in natural units."""
        return max_norm(self.violations * self.stack.weights)

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"weight": self.weight}

    # Stopping

    def converged(self) -> bool:
        gtol = self.options.gtol
        if gtol is not None:
            worst = max(self.residuals()[1:])
            return self.meets("The largest KKT residual", worst, "gtol", gtol)
        return self.nit > 0 and self._near(1.0) and not self.in_a_ripple()

    def _near(self, k: float) -> bool:
        """The default test, with its tolerances multiplied by k."""
        point, stack = self.point, self.stack
        if not stack.holds(point, self.violations, min(1e-8 * k, 1e-7)):
            return False
        if not self.span and self.is_level():
            return True
        residuals = kkt_residuals(point, self.v, self.z)
        sizes = np.maximum(self.gauge.sizes(point.x), 1e-2 * stack.units) * stack.movable
        level = constrained_level(point.f, self.span, max_norm(point.g * sizes))
        dual_infeasibility = max_norm(residuals.lagrangian_grad * sizes)
        gap = max(residuals.complementarity, dot(np.abs(self.v), self.violations))
        # Where f itself goes to zero, only the inner method's own test can say that x has settled.
        floor = 1e-6 * self.span * self.settled * (abs(point.f) <= 1e-5 * self.span)
        rests = (
            self.settled and self.steady and dual_infeasibility <= max(1e-5 * k**0.3 * level, floor)
        )
        if gap > 1e-8 * k * max(level, floor) or not (
            rests or dual_infeasibility <= 1e-7 * k * level
        ):
            return False
        # A distant start inflates both the level and the floor.
        if k == 1 and gap > 1e-6 * max(abs(point.f), min(self.span, 1.0)):
            return False
        self.loop.evidence = (
            f"The constraints hold, and the Lagrangian's slope over the size of x is"
            f" {dual_infeasibility:.2g},"
            f" beside {level:.2g} for the size of f.",
            "",
        )
        return True

    def _lost_in_noise(self) -> bool:
        """Whether what is left of the slope could gain no more than the error of f."""
        point, stack, noise = self.point, self.stack, self.problem.precision.noise(self.point.f)
        residuals = self.residuals()
        dual_infeasibility = max_norm(
            residuals.lagrangian_grad * self.problem.sizes(point.x) * stack.movable
        )
        self.loop.evidence = "The constraints hold, and the rest is lost in the error of f.", ""
        return (
            stack.holds(point, self.violations, 1e-7)
            and residuals.complementarity <= 100 * noise
            and dual_infeasibility * dual_infeasibility
            <= 1e3 * noise * max(stack.scaled_gradient(point), abs(point.f - self.gauge.f0))
        )

    # Stepping

    def step(self) -> None:
        before = self.distance()
        while True:
            merit = self.merit()
            inner = self.solve(merit)
            point = merit.point_at(inner.point.x)
            if self._usable(inner, point):
                break
            self._too_light()
        rested = self.settled
        self.arrive(merit, point, inner)
        if (self._failures or not self._moved) and self.adapt_to_noise():
            return
        if rested and self.settled and self.stack.holds(point, self.violations, 1e-7):
            # Twice at rest and still no solution: the estimate of the curvature may be to blame.
            self.curvature = Curvature(point, self.stack.units, self.unit)
        if self._at_the_limit(before):
            self._end_or_nudge()
            return
        self.update(before)
        self.accuracy = min(self.accuracy / 10, max(self.distance(), 1e-12))

    def subproblem(self, merit: Merit, name: str) -> Problem:
        """The problem that the inner method of this name gets."""
        x0, bounds = merit.start(self.point)
        if "hess" in lookup(name).solver.supports and len(x0) == self.problem.n:
            merit.curvature = self.curvature
        hess = merit.hessian if merit.curvature else None
        return Problem(merit.value, x0, jac=merit.gradient, hess=hess, bounds=bounds)

    def solve(self, merit: Merit) -> Solver:
        """Run the inner method: loosely at first, and to its own default test at the end."""
        name = self.options.inner or self.default_inner()
        problem = self.subproblem(merit, name)
        wanted = {"bounds": problem.box is not None, "constraints": problem.constrained}
        for feature in (feature for feature, present in wanted.items() if present):
            if feature not in lookup(name).solver.supports:
                raise ValueError(f"The option inner must support {feature} here; {name} does not.")
        problem.precision = copy(self.problem.precision)
        self._exact = self.accuracy < 1e-7 or bool(self.options.weight) or not len(self.v)
        slope = max(self.stack.scaled_gradient(self.point), 1e-3 * self.unit) / max_norm(
            self.stack.units
        )
        enough = 0.0 if self._exact else self.accuracy * slope
        self._floor = self.point.f - 1e12 * (self.unit + abs(self.point.f))
        try:
            inner = inner_solver(name, problem, {"maxiter": 1000 + min(problem.n, 2000)})
            if merit.curvature is not None and not merit.curvature.source.exact:
                inner.exact_model = False  # type: ignore[attr-defined]
            while step_inner(inner, self.problem) and inner.point.f > self._floor:
                if enough and "jac" in inner.supports and free_slope(inner.point) <= enough:
                    break
            if merit.interruption is not None:
                raise merit.interruption
        except BaseException:
            if merit.lowest is not None and self._is_near_enough(merit.lowest):
                self.point = merit.lowest  # the work so far is not lost
                self.violations = self.problem.constraints.violations(self.point.c)
            raise
        self.inner_iterations = inner.nit
        return inner

    def _is_near_enough(self, point: Point) -> bool:
        violations = self.problem.constraints.violations(point.c)
        return max_norm(violations * self.stack.weights) <= 100 * max(self.distance(), 1.0)

    def _usable(self, inner: Solver, point: Point) -> bool:
        """False if the subproblem ran away from the constraints because the weight is too small."""
        verdict = inner.loop.verdict
        if not point.is_usable():
            return False
        if inner.point.f <= self._floor or (verdict and verdict.reason == "unbounded"):
            if worst_violation(point) is None and point.f < self.point.f:
                self.point = point
                raise SolverStopped(
                    "unbounded", "f falls without limit where the constraints hold."
                )
            return False
        # A barrier can drive x far out for nothing, to where all slacks are large.
        adrift = max_norm(point.x) > 1e4 * max_norm(self.problem.sizes(self.point.x))
        pointless = adrift and point.f > self.point.f and not self.distance()
        return self._is_near_enough(point) and not pointless

    def _too_light(self) -> None:
        if self.heaviness() >= HEAVIEST and not self.feasible_point_known():
            raise self.infeasible(self.least)
        if self.heaviness() >= HEAVIEST:
            raise SolverStopped(
                "stalled", "The subproblem has no minimum however heavy the weight."
            )
        self.weigh_more(100)

    def weigh_more(self, factor: float) -> None:
        """Count the violation for more."""
        self.weight *= factor

    def heaviness(self) -> float:
        """The weight in natural units, or else against the one that the caller began with."""
        return self.weight / (self.options.weight or 1.0)

    def keep_if_least(self, point: Point) -> None:
        """Remember the least infeasible point."""
        self.least = min(point, self.least, key=violation) if math.isfinite(point.f) else self.least

    def feasible_point_known(self) -> bool:
        """Whether any point so far has met the constraints."""
        violations = self.problem.constraints.violations(self.least.c)
        return worst_violation(self.least) is None and self.stack.holds(
            self.least, violations, 1e-4
        )

    def arrive(self, merit: Merit, point: Point, inner: Solver) -> None:
        """Move to a subproblem's answer, and take the multipliers that it implies."""
        reason = inner.loop.verdict.reason if inner.loop.verdict else None
        self._moved = not np.array_equal(point.x, self.point.x)
        before = self.distance()
        self.point, self.violations = point, self.problem.constraints.violations(point.c)
        self.v = merit.multipliers(inner, point)
        if self._exact and before / 4 < self.distance() < 1e-6:
            point = self._close_the_gap()
        if self._exact and self.stack.holds(point, self.violations, 1e-7):
            self.v = refitted(point, self.v, self.problem.sizes(point.x))
        self.z = bound_multipliers(point, self.v)
        self.settled = self._exact and reason == "converged"
        self._failures = self._failures + 1 if self._exact and not self.settled else 0
        self.span = max(self.span, abs(point.f - self.gauge.f0))
        self.keep_if_least(point)
        if self._exact and self.problem.refine_differences():
            self.point, self.settled = point.redone(), False
        # A start at zero says nothing of the units, but the first answer does.
        if not self.gauge.x0.any() and not self.nit and 0 < max_norm(point.x) < 1e-3:
            self.stack.measure(point)
            self.span = max(self.stack.scaled_gradient(point), abs(point.f - self.gauge.f0))
            self.begin_again()
            self.weight = self.options.weight or self.first_weight
        outgrown = not 1e-3 < self.stack.scaled_gradient(point) / self.unit < 1e3
        if not self.options.weight and (self.stack.outgrown(point) or outgrown):
            self._take_units()

    def _close_the_gap(self) -> Point:
        """Remove a last violation that is too slight for the merit function to show."""
        if not self.stack.holds(self.point, self.violations, 1e-8):
            nearer = self.problem.at(onto_rows(self.point, self.v != 0, self.stack.weights))
            violations = self.problem.constraints.violations(nearer.c)
            if nearer.is_usable() and max_norm(violations * self.stack.weights) < self.distance():
                self.point, self.violations = nearer, violations
        return self.point

    def _at_the_limit(self, before: float) -> bool:
        stuck = self.distance() > 1e-6 and self.distance() > 0.999 * before and self.settled
        heavy = self.heaviness() >= 1e-7 * HEAVIEST
        return (
            self.heaviness() >= HEAVIEST
            or (stuck and heavy)
            or self._failures >= 4 + 4 * (self.distance() > 1e-6)
        )

    def _end_or_nudge(self) -> None:
        problem = self.problem
        if self._near(1e3) or self._lost_in_noise():
            raise SolverStopped("converged", self.loop.evidence[0], "rounding")
        if not (report := check_point(self.point, most=100)).ok:
            raise SolverStopped("bad-derivative", f"No step makes progress. {report}")
        if self.feasible_point_known():
            self.point = self.least if worst_violation(self.point) else self.point
            when, value = problem.objective.last_nonfinite
            if when and not self._moved:
                raise SolverStopped(
                    "nonfinite", f"f is {value} just beyond this point; add bounds."
                )
            raise SolverStopped("stalled", "The subproblems no longer make progress; try sqp.")
        if self._nudges == len(NUDGES) or problem.constraints.all_linear:
            raise self.infeasible(self.least)
        trial = problem.at(self.stack.aside(self.point.x, NUDGES[self._nudges]))
        self._nudges += 1
        if trial.is_usable():
            self.point, self.violations = trial, problem.constraints.violations(trial.c)
            self.stack.measure(trial)
            self.begin_again()

    def begin_again(self) -> None:
        """Start afresh at the current point, with a heavier weight than the first."""
        self._take_units()
        self.curvature = Curvature(self.point, self.stack.units, self.unit)
        self.weight = 1e3 * (self.options.weight or self.first_weight)
        self.v, self.accuracy, self.settled, self._failures = 0 * self.v, 1e-3, False, 0
