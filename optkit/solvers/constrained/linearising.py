"""What the methods that solve a QP at each point share: its Hessian, the tests, the remedies."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from optkit.arrays import Array, as_dense
from optkit.core.audit import worst_violation
from optkit.core.options import nonnegative, option
from optkit.core.stopping import constrained_level
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.point import Point
from optkit.solvers.constrained.base import NonlinearSolver
from optkit.solvers.smooth.recovery import diagnosis
from optkit.steps.hessian.convexify import convexified, downward_along
from optkit.steps.hessian.lagrangian import LagrangianHessian
from optkit.steps.qp.active_set import Solution
from optkit.steps.qp.linearisation import NUDGES, Linearisation

_CUSTOMARY_FTOL = 1e-6  # SciPy's default. Where it is not met, the default test is stricter.
_STRICT, _LOOSE = 1e-3, 1e3  # factors on the default tolerances
_PATIENCE = 10
_RESTARTS = 5


class LinearisingSolver(NonlinearSolver):
    """A method that steps by a QP: a convex model of the Lagrangian, and linearised constraints.

    A subclass writes `solve_model` and `advance`, and moves with `move_to`.

    Attributes
    ----------
    violations : ndarray
        The violation of each row at the point.
    sides : ndarray
        The last working set.
    """

    supports: ClassVar[frozenset[str]] = NonlinearSolver.supports | {"hess", "hessp"}
    tolerances: ClassVar[tuple[str, ...]] = ("ftol",)
    large_scale_method = "interior-point"

    class Options(NonlinearSolver.Options):
        ftol: float | None = option(
            None,
            "Stop when the change in f and the summed violation are this small, in place of the"
            " default.",
            nonnegative,
        )

    @abstractmethod
    def solve_model(self, B: Array) -> Solution | None:
        """The step of the QP with this Hessian, or None if there is none."""

    @abstractmethod
    def advance(self, plan: Solution) -> bool:
        """Try one iteration with the QP's step; False if it leads nowhere."""

    def reset(self) -> None:
        """Drop what the method has learnt, for a fresh start at the current point."""
        unit = (
            max(self.stack.scaled_gradient(self.point), self._nearby_gradient) or self.span or 1.0
        )
        # The first step moves a small x by most of its size, and any other by 1 or a hundredth.
        size = max_norm(self.stack.units)
        self.hessian.restart(self.stack.units, 1.4 * unit * min(max(size, 1.0), 100.0))
        self._plan: Solution | None = None
        self._planned, self._idle, self._lowest = False, 0, math.inf

    def default_maxiter(self) -> float:
        return 3000

    def feasibility_tolerance(self) -> float:
        return self.options.ftol or 0.0

    def start(self) -> None:
        super().start()
        point, problem = self.point, self.problem
        self.stack = Linearisation(problem)
        self.stack.measure(point)
        self.hessian = LagrangianHessian(problem, dense=True)
        self.span, self._nearby_gradient, self.predicted_before = (
            self.stack.scaled_gradient(point),
            0.0,
            0.0,
        )
        self.sides = self.stack.first_sides(point)
        self.violations = problem.constraints.violations(point.c)
        self.least, self._least_violation = point, max_norm(self.violations)
        self._previous = point
        self.change, self._saddle = math.inf, math.inf
        self._restarts, self._restarted_at, self._nudges, self._calls = 0, -2, 0, 0
        self._negative_curvature: tuple[Array, float] | None = None
        self.reset()

    def move_to(self, point: Point, violations: Array, full: bool) -> None:
        """Make a point the iterate and learn from the step; `full` says it was not cut short."""
        old, stack = self.point, self.stack
        self.hessian.update(old, point, self.v)
        change = abs(old.f - point.f)
        quiet = change <= 10 * self.problem.precision.noise(old.f) + 1e-15 * self.span
        if quiet and stack.distance(violations) >= 0.99 * stack.distance(self.violations):
            predicted_decrease = self.predicted_decrease(self.plan())
            self._idle = 0 if predicted_decrease < 0.5 * self._lowest else self._idle + 1
            self._lowest = min(self._lowest, predicted_decrease)
        else:
            self._idle, self._lowest = 0, math.inf
        self._previous, self.change = old, change if full else math.inf
        self.point, self.violations, self._planned = point, violations, False
        self.span = max(self.span, abs(point.f - self.gauge.f0))
        if (worst := max_norm(violations)) <= self._least_violation:
            self.least, self._least_violation = point, worst

    def true_hessian(self) -> Array:
        """The Lagrangian's Hessian, as given or estimated."""
        return as_dense(self.hessian.at(self.point, self.v)[0])

    def model_hessian(self) -> Array:
        """That Hessian, made positive definite."""
        H = self.true_hessian()
        if self.hessian.definite:
            return H
        point, stack = self.point, self.stack
        sizes = np.maximum(np.abs(point.x), stack.units)
        unit = max_norm(point.g * sizes * stack.movable) or self.span or 1.0
        scaled = H * sizes * sizes[:, None]
        if not is_finite(scaled.ravel()) or self.nit == self._restarted_at >= 0:
            return np.diag(unit / sizes**2)
        # The floor vanishes with the promise, so that it does not slow the last steps.
        floor = 1e-4 * min(unit, self.predicted_before or unit)
        normals = stack.normals(point, self.sides != 0, sizes)
        return convexified(scaled, normals, floor) / sizes / sizes[:, None]

    def plan(self) -> Solution | None:
        """The QP's solution at the current point, computed once. It sets the multipliers."""
        if not self._planned:
            self.B = self.model_hessian()
            self._plan, self._planned = self.solve_model(self.B), True
            if self._plan is not None:
                n, multipliers = self.problem.n, self._plan.multipliers
                self.z, self.v, self.sides = multipliers[:n], multipliers[n:], self._plan.sides
                self.predicted_before = self.predicted_decrease(self._plan)
        return self._plan

    def replan(self) -> None:
        """Have the QP solved again before the next step."""
        self._planned = False

    def predicted_decrease(self, plan: Solution | None) -> float:
        """What the model says is left to gain, with the price of the violations."""
        if plan is None:
            return math.inf
        return abs(dot(self.point.g, plan.d)) + dot(np.abs(self.v), self.violations)

    # Stopping

    def converged(self) -> bool:
        if not self.nit and not self.stack.movable.any():
            return worst_violation(self.point) is None
        ftol, plan = self.options.ftol, self.plan()
        if plan is None:
            return False
        if ftol is not None:
            gain = min(self.predicted_decrease(plan), self.change)
            if gain <= ftol and self.nit <= self.problem.n + 2:
                # A young model may be too stiff, where SciPy's still has the curvature 1.
                gain = min(max(gain, self.optimality() ** 2), 1e3 * gain)
            done = gain <= ftol and self.meets(
                "The change in f, or the violation", max(gain, self.violations.sum()), "ftol", ftol
            )
        else:
            done = self._meets_default()
            # Forward differences have a bias that would pass for a solution.
            if done and self._refine_derivatives():
                done = self._meets_default()
            if done and self.in_a_ripple():
                return False
        return done and not self.finds_way_on()

    def _meets_default(self) -> bool:
        predicted_decrease, precision = self.predicted_decrease(self.plan()), self.problem.precision
        if self._near(1.0 if predicted_decrease <= _CUSTOMARY_FTOL else _STRICT):
            return True
        # Where f is noisy, steps that it cannot judge would go on for long.
        return precision.coarseness() > 1e-12 and self._lost_in_noise(predicted_decrease, 1e-4)

    def _lost_in_noise(self, predicted_decrease: float, k: float = 1.0) -> bool:
        """Whether the constraints hold, and the promise and the slope are within the error of f."""
        noise, plan = self.problem.precision.noise(self.point.f), self.plan()
        if plan is None or predicted_decrease > 1e3 * k * noise or not self._feasible(_LOOSE):
            return False
        _, scaled_gradient, dual_infeasibility, curvature = self._outlook(plan)
        self.loop.evidence = "What is left to gain is lost in the error of f.", "rounding"
        return dual_infeasibility * dual_infeasibility <= 1e4 * k * noise * max(
            curvature, scaled_gradient, self.span
        )

    def _outlook(self, plan: Solution) -> tuple[float, float, float, float]:
        """The step against x, and the slopes and the curvature of f over the size of x."""
        point, stack = self.point, self.stack
        sizes = np.maximum(self.gauge.sizes(point.x), 1e-2 * stack.units) * stack.movable
        dual_infeasibility, curvature = max_norm(self.residuals().lagrangian_grad * sizes), 0.0
        if self.nit and (moved := max_norm((point.x - self._previous.x) / stack.units)):
            curvature = max_norm((point.g - self._previous.g) * sizes) / moved
        return (
            max_norm(plan.d / (sizes + ~stack.movable)),
            max_norm(point.g * sizes),
            dual_infeasibility,
            curvature,
        )

    def _near(self, k: float) -> bool:
        """The default test, with its tolerances multiplied by k."""
        plan, f = self.plan(), abs(self.point.f)
        if not self.span and self._feasible(k) and self.is_level():
            return True
        predicted_decrease = self.predicted_decrease(plan)
        if (
            plan is None
            or predicted_decrease > 1e-7 * k * max(self.span, f)
            or not self._feasible(k)
        ):
            return False
        reach, scaled_gradient, dual_infeasibility, curvature = self._outlook(plan)
        level = constrained_level(f, self.span, scaled_gradient)
        # Active constraints pin x more exactly than f alone can; without any the step must.
        xtol = 1e-6 if np.count_nonzero(self.v) else 1e-8
        settled = reach <= (100 * xtol * k**0.5 if xtol > 1e-8 else xtol * k)
        flat = predicted_decrease <= 1e-9 * k * level and (
            settled or dual_infeasibility <= xtol / 10 * k * level
        )
        short = reach <= xtol * k and predicted_decrease <= 1e-10 * k * max(f, self.span)
        # The step is only as good as the model, so the slope must agree, unless the model
        # accounts for all that is left of f.
        agrees = (
            dual_infeasibility <= 3e-6 * max(k, 1.0) ** 0.7 * level or predicted_decrease >= 0.1 * f
        )
        spent = (
            max(0.1 * f, 1e-3 * self.change) <= predicted_decrease <= 1e-15 * k * self.span
            and reach <= 1e-3 * k**0.25
        )
        if not (
            ((flat or short) and agrees)
            or spent
            or (reach <= 1e-11 and dual_infeasibility <= 1e-9 * curvature)
        ):
            return False
        self.cite(predicted_decrease, level, reach)
        return True

    def _feasible(self, k: float = 1.0) -> bool:
        return self.stack.holds(self.point, self.violations, min(1e-8 * k**0.5, 1e-7))

    def on_saddle(self) -> bool:
        """Whether the exact Hessian shows a way down, which `step` then takes."""
        if self._negative_curvature is None and self.hessian.exact and self.point.f < self._saddle:
            stack = self.stack
            H = self.true_hessian() * stack.units * stack.units[:, None]
            if is_finite(H.ravel()):
                self._negative_curvature = downward_along(
                    H, stack.normals(self.point, self.sides != 0, stack.units)
                )
        return self._negative_curvature is not None

    # Stepping, and what to do when the method cannot

    def step(self) -> None:
        if self.nit % 10 == 9 and self.stack.outgrown(self.point):
            self.reset()
        while self.lower is None and self._negative_curvature is None:
            plan = self.plan()
            if plan is not None and self._idle <= _PATIENCE and self.advance(plan):
                return
            if self._recover():
                return
        if self._negative_curvature is not None:
            self._leave_saddle(*self._negative_curvature)
        elif self.lower is not None:
            self.go_on()

    def _leave_saddle(self, direction: Array, curvature: float) -> None:
        point, rows = self.point, self.problem.constraints
        for t in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            trial = self.problem.at(
                self.stack.box.project(point.x + t * self.stack.units * direction)
            )
            fall = point.f - trial.f - dot(self.v, trial.c - point.c)
            least = max(-0.05 * t * t * curvature, 10 * self.problem.precision.noise(point.f))
            violations = rows.violations(trial.c)
            near = self.stack.distance(violations) <= t * t
            if least < fall < math.inf and near and trial.has_derivatives():
                self._saddle, self._negative_curvature = point.f - 1e-3 * fall, None
                self.move_to(trial, violations, full=False)
                return
        # The curvature is negative only within the error of f or of the Hessian.
        raise SolverStopped("converged", *self.loop.evidence)

    def _refine_derivatives(self) -> bool:
        if not self.problem.refine_differences():
            return False
        if (point := self.point.redone()).has_derivatives():
            self.point, self._planned, self._idle, self.change = point, False, 0, math.inf
        return True

    def _recover(self) -> bool:
        """Apply the next remedy, or end the run; True if the remedy was a move."""
        problem = self.problem
        if not self.stack.movable.any():
            raise self.infeasible(self.point)
        if self.adapt_to_noise() or self._refine_derivatives():
            return False
        if self._near(_LOOSE):
            return self.settle(self.loop.evidence[0])
        if self._restarts < _RESTARTS and self.nit > self._restarted_at + 1:
            self._calls = problem.budget.nfev
            self._before_restart = self.predicted_decrease(self.plan())
            self._restarts, self._restarted_at = self._restarts + 1, self.nit
            self._look_ahead()
            self.stack.measure(self.point)
            self.reset()
            return False
        if not self._feasible(_LOOSE) and self._nudge():
            return True
        return self._conclude()

    def _look_ahead(self) -> None:
        """Take the size of f from a little way along the step: here it may be stationary."""
        plan, stack = self.plan(), self.stack
        if plan is not None and (reach := max_norm(plan.d / stack.units)) > 1e-3:
            probe = self.problem.at(stack.box.project(self.point.x + 1e-3 / reach * plan.d))
            if math.isfinite(probe.f) and is_finite(probe.g):
                self._nearby_gradient = stack.scaled_gradient(probe)
                self.span = max(self.span, self._nearby_gradient)

    def _nudge(self) -> bool:
        """Move aside: where the violation is stationary, it may be at a saddle or a maximum."""
        point, problem = self.point, self.problem
        while self._nudges < len(NUDGES) and not problem.constraints.all_linear:
            trial = problem.at(self.stack.aside(point.x, NUDGES[self._nudges]))
            self._nudges += 1
            if trial.is_usable():
                self.move_to(trial, problem.constraints.violations(trial.c), full=False)
                self.stack.measure(trial)
                self.reset()
                self._restarts = min(self._restarts, _RESTARTS - 1)
                return True
        return False

    def _conclude(self) -> bool:
        predicted_decrease = min(self.predicted_decrease(self.plan()), self._before_restart)
        if self._lost_in_noise(predicted_decrease) or (self._feasible(_LOOSE) and self.is_spent()):
            return self.settle(self.loop.evidence[0])
        stop = diagnosis(self.point, self._calls, predicted_decrease)
        least = self.problem.constraints.violations(self.least.c)
        broken = worst_violation(self.least) or not self.stack.holds(self.least, least, 1e-4)
        if stop.reason != "bad-derivative" and broken:
            raise self.infeasible(self.least)
        if worst_violation(self.point) is not None:
            self.point = self.least
        raise stop
