"""The exact ℓ1 penalty, minimised by elastic QPs in a trust region (Fletcher's Sℓ1QP)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint

from optkit.arrays import Array
from optkit.core.build import inner_solver
from optkit.core.options import option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.bounds import Box
from optkit.problem.problem import Problem
from optkit.problem.structured import Quadratic
from optkit.solvers.constrained.linearising import LinearisingSolver
from optkit.solvers.constrained.outer import registered_name
from optkit.steps.qp.active_set import Limits, Solution
from optkit.steps.qp.working_set import solve_qp
from optkit.steps.trust_region.radius import next_radius

_HEAVIEST = 1e11


@register("l1-penalty")
class L1Penalty(LinearisingSolver):
    """f + μ times the summed violations, which is exact once μ exceeds every multiplier.

    μ is steered (Byrd, Nocedal and Waltz, 2008): it grows until the step wins a fair share of the
    feasibility that the trust region allows, and so ends above the multipliers.

    Attributes
    ----------
    weight : float
        μ, in natural units unless the caller set it.
    radius : float
        The half-width of the trust region, relative to the sizes of the variables.
    """

    class Options(LinearisingSolver.Options):
        inner: str | None = option(
            None, "The method that solves the QPs; by default the active-set one.", registered_name
        )
        weight: float | None = option(
            None, "The first μ, in the problem's own units; by default from its slopes.", positive
        )

    def reset(self) -> None:
        super().reset()
        stack = self.stack
        self.radius, self.weight, self.may_widen = 1.0, self.options.weight or 10.0, True
        unit = max(stack.scaled_gradient(self.point), 1e-4 * self.span) or 1.0
        self.prices = np.ones(len(self.v)) if self.options.weight else unit * stack.weights

    def _sizes(self) -> Array:
        return np.maximum(np.abs(self.point.x), self.stack.units)

    def _limits(self, c: Array | None = None) -> Limits:
        limits, n = self.stack.limits(self.point, c), self.problem.n
        reach = self.radius * self._sizes()
        limits.lower[:n] = np.maximum(limits.lower[:n], -reach)
        limits.upper[:n] = np.minimum(limits.upper[:n], reach)
        return limits

    def _solve(self, limits: Limits, weight: float) -> Solution | None:
        limits = self.stack.elastic(limits, weight * self.prices)
        if self.options.inner:
            return _by_method(self.options.inner, self.B, self.point.g, limits)
        plan = solve_qp(self.B, self.point.g, limits, self.sides, self.problem.budget.check)
        return plan if plan is not None and plan.feasible and is_finite(plan.d) else None

    def _left(self, plan: Solution) -> float:
        """The priced violation of the linearised constraints after a step."""
        linearised = self.point.c + self.point.J @ plan.d
        return dot(self.prices, self.problem.constraints.violations(linearised))

    def solve_model(self, B: Array) -> Solution | None:
        limits, now = self._limits(), dot(self.prices, self.violations)
        negligible = 1e-11 * dot(self.prices, 1 / self.stack.weights)
        plan, heaviest = self._solve(limits, self.weight), _HEAVIEST * (self.options.weight or 1.0)
        self.hopeless = False  # whether no step in the region can lower the violation
        if plan is not None and self._left(plan) > negligible:
            best = self._solve(limits, min(1e4 * self.weight, heaviest))
            least = now if best is None else self._left(best)
            self.hopeless = least > (1 - 1e-5) * now > 1e4 * negligible
            if self.hopeless and self.may_widen and least < (1 - 1e-12) * now:
                # It may be only the size of x that keeps the constraints out of reach.
                self.radius, self.may_widen = self.radius * now / (now - least), False
                return self.solve_model(B)
            wanted = negligible if least <= negligible else now - 0.3 * (now - least) + negligible
            while plan is not None and self._left(plan) > wanted and self.weight < heaviest:
                self.weight *= 10
                plan = self._solve(limits, self.weight)
        if plan is None:
            return None
        # The sides of the trust region are no bounds of the problem.
        n, x, box = self.problem.n, self.point.x, self.stack.box
        room = np.where(plan.sides[:n] > 0, box.upper - x, x - box.lower)
        own = room <= self.radius * self._sizes()
        self.confined = bool(np.count_nonzero(plan.sides[:n][~own]))
        plan.multipliers[:n] *= own
        return plan._replace(sides=np.concatenate((plan.sides[:n] * own, plan.sides[n:])))

    def predicted_decrease(self, plan: Solution | None) -> float:
        # A step that the trust region confines says only that more is to be had.
        return super().predicted_decrease(plan) / (
            min(self.radius, 1.0) if plan and self.confined else 1.0
        )

    def advance(self, plan: Solution) -> bool:
        point, d, now = self.point, plan.d, dot(self.prices, self.violations)
        feasibility = self.weight * (now - self._left(plan))
        predicted = feasibility - dot(d, point.g + self.B @ d / 2)
        rounding = 1e-2 * dot(np.abs(self.v), self.stack.limits(point).slack[len(d) :])
        noise = self.problem.precision.noise(point.f) + rounding
        length = max_norm(d / self._sizes())
        if self.hopeless or not (predicted > -noise and length > 1e-15):
            return False
        if predicted < 0.1 * feasibility and self.weight < _HEAVIEST and feasibility > 100 * noise:
            self.weight *= 2  # the step trades nearly all its gain in feasibility for f
        ratio, trial, violations = self._try(d, predicted, noise)
        if ratio < 0.75 and not self.problem.constraints.all_linear and is_finite(trial.c):
            second = self._solve(self._limits(trial.c - point.J @ d), self.weight)
            if second is not None:
                corrected = self._try(second.d, predicted, noise)
                ratio, trial, violations = (
                    corrected if corrected[0] > ratio else (ratio, trial, violations)
                )
        if ratio > 0.01 and trial.has_derivatives():
            self.move_to(trial, violations, full=not self.confined)
        elif predicted <= 10 * noise or self.radius < 1e-14:
            return False
        else:
            ratio = min(ratio, 0.0)
        self.radius = next_radius(self.radius, ratio, length)
        self.replan()
        return True

    def _try(self, d: Array, predicted: float, noise: float) -> tuple[float, Any, Array]:
        """The ratio of true to predicted decrease at a step, with the point and its violations."""
        trial = self.problem.at(self.stack.moved(self.point.x, d))
        violations = self.problem.constraints.violations(trial.c)
        gain = self.point.f - trial.f + self.weight * dot(self.prices, self.violations - violations)
        far = self.stack.distance(violations) > max(10 * self.stack.distance(self.violations), 1.0)
        if far or not math.isfinite(gain):
            return -math.inf, trial, violations
        return (gain + noise) / (max(predicted, 0.0) + noise + 1e-300), trial, violations

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"weight": self.weight}


def _by_method(name: str, B: Array, g: Array, limits: Limits) -> Solution | None:
    """The elastic QP by a registered method, with each row's two violations as variables."""
    n, m = len(g), len(limits.A)
    costs = np.concatenate((g, limits.caps[n:], limits.caps[n:]))
    objective = Quadratic(block_diag(B, np.zeros((2 * m, 2 * m))), costs)
    lower = np.concatenate((limits.lower[:n], np.zeros(2 * m)))
    box = Box(lower, np.concatenate((limits.upper[:n], np.full(2 * m, np.inf))))
    A = np.hstack((limits.A, np.eye(m), -np.eye(m)))
    rows = LinearConstraint(A, limits.lower[n:], limits.upper[n:]) if m else None
    problem = Problem(objective, 0 * costs, (), objective.jac, objective.hess, None, box, rows)
    inner = inner_solver(name, problem)
    if "constraints" not in inner.supports:
        raise ValueError(f"The option inner must support constraints here; {name} does not.")
    result = inner.run()
    if not (result.success and "v" in result):
        return None
    multipliers = np.concatenate((result.v[-1][:n], *result.v[:-1]))
    clear = np.abs(multipliers) > 1e-7 * max_norm(multipliers)
    return Solution(result.x[:n], multipliers, np.sign(multipliers) * clear)
