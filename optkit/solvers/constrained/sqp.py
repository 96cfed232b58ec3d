"""Sequential quadratic programming with a line search."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import Array
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.constrained.linearising import LinearisingSolver
from optkit.steps.qp.active_set import Limits, Solution
from optkit.steps.qp.working_set import solve_qp

_LEAST_PRICE, _HIGHEST_PRICE = 1e3, 1e11  # of a violation, against the slope of f
_LONGEST = 3.0  # a first trial may move a variable by this many times its size
_SUFFICIENT = 1e-4
# A run this long may be going round in a cycle. Prices and weights that fall no more rule that out.
_LONG_RUN = 200


@register("sqp")
class SQP(LinearisingSolver):
    """Sequential quadratic programming on an ℓ1 merit function, for dense problems.

    The model is damped BFGS, or the exact Hessian made convex. Each row's multiplier is capped,
    which makes the QP elastic where the linearisation is inconsistent. A step that only the
    constraints' curvature spoils gets a second-order correction.

    Attributes
    ----------
    price : float
        The cap on the multipliers, in natural units.
    penalties : ndarray
        The weight of each row's violation in the merit function.
    """

    def reset(self) -> None:
        super().reset()
        self.price = _LEAST_PRICE
        self.penalties = np.zeros(self.problem.constraints.m)
        self.longest = _LONGEST

    def solve_model(self, B: Array) -> Solution | None:
        """Solve the QP, raising the price until its step makes headway toward feasibility."""
        point, stack = self.point, self.stack
        limits, rows = stack.limits(point), self.problem.constraints
        self.unit = max(stack.scaled_gradient(point), 1e-4 * self.span) or 1.0
        price = max(self.price / 10, _LEAST_PRICE) if self.nit < _LONG_RUN else self.price
        while True:
            self.limits = stack.elastic(limits, price * self.unit * stack.weights)
            plan = self._solve(self.limits, self.sides)
            if plan is None:
                return None
            self.left = rows.violations(point.c + limits.A.dot(plan.d))
            left = stack.distance(self.left)
            if left <= 0.5 * stack.distance(self.violations) + 1e-11 or price >= _HIGHEST_PRICE:
                break
            price *= 100
        self.price = price
        return plan

    def _solve(self, limits: Limits, sides: Array) -> Solution | None:
        plan = solve_qp(self.B, self.point.g, limits, sides, self.problem.budget.check)
        return plan if plan is not None and plan.feasible and is_finite(plan.d) else None

    def advance(self, plan: Solution) -> bool:
        point, stack = self.point, self.stack
        sizes = np.abs(self.v)
        # Powell's weights, which follow the multipliers up at once and down slowly.
        share = 0.5 if self.nit < _LONG_RUN else 1 / self.nit
        self.penalties = np.maximum(1.05 * sizes, self.penalties + share * (sizes - self.penalties))
        self.penalties += 1e-6 * self.unit * stack.weights
        np.minimum(self.penalties, self.limits.caps[stack.n :], out=self.penalties)
        slope = dot(point.g, plan.d) + dot(self.penalties, self.left - self.violations)
        reach = max_norm(plan.d / np.maximum(np.abs(point.x), stack.units))
        stuck = self.price >= _HIGHEST_PRICE
        if (
            stuck
            and stack.distance(self.left) > (1 - 1e-6) * stack.distance(self.violations) > 1e-7
        ):
            return False
        if not (slope < self._noise() and reach > 1e-16):
            return False
        return self._search(plan, min(slope, 0.0), min(1.0, self.longest / reach), reach)

    def _noise(self) -> float:
        """The error in a value of the merit function."""
        rounding = 1e-2 * dot(np.abs(self.v), self.limits.slack[self.stack.n :])
        return self.problem.precision.noise(self.point.f) + rounding

    def _search(self, plan: Solution, slope: float, t: float, reach: float) -> bool:
        point, problem, stack = self.point, self.problem, self.stack
        rows, noise, first = problem.constraints, self._noise(), t
        toll = dot(self.penalties, self.violations)
        ceiling = max(10 * stack.distance(self.violations), 1.0)
        for _ in range(30):
            x = stack.moved(point.x, t * plan.d)
            violations = rows.violations(c := rows.values(x))
            extra = dot(self.penalties, violations) - toll
            if t == 1 and not rows.all_linear and dot(point.g, plan.d) + extra > 0.3 * slope:
                x, violations = self._corrected(plan, x, c, violations)
                extra = dot(self.penalties, violations) - toll
            rise = math.inf
            if stack.distance(violations) <= ceiling:
                trial = problem.at(x)
                rise = trial.f - point.f + extra if math.isfinite(trial.f) else math.inf
                # A full step whose whole promise is below the noise cannot be judged by values.
                allowance = noise if t == 1 and -slope <= 10 * noise else 0.0
                if rise <= _SUFFICIENT * t * slope + allowance and self._accepts(trial):
                    self.longest = 3 * self.longest if t == first < 1 else _LONGEST
                    self.move_to(trial, violations, full=t == 1)
                    return True
            best = -t * slope / (2 * (rise - t * slope)) if 0 < rise - t * slope < math.inf else 0.3
            t *= min(max(best, 0.1), 0.6)
            if -t * slope <= noise or t * reach < 1e-16:
                break
        return False

    def _accepts(self, trial: Point) -> bool:
        return trial.has_derivatives() and not np.array_equal(trial.x, self.point.x)

    def _corrected(
        self, plan: Solution, x: Array, c: Array, violations: Array
    ) -> tuple[Array, Array]:
        """The full step bent back toward the constraints, if that is a small and useful change."""
        point, stack, rows = self.point, self.stack, self.problem.constraints
        if not is_finite(c):
            return x, violations
        bent = stack.limits(point, c - self.limits.A.dot(plan.d))._replace(caps=self.limits.caps)
        second = self._solve(bent, plan.sides)
        if second is None or norm((second.d - plan.d) / stack.units) > norm(plan.d / stack.units):
            return x, violations
        other = stack.moved(point.x, second.d)
        other_violations = rows.violations(rows.values(other))
        better = dot(self.penalties, other_violations) < dot(self.penalties, violations)
        return (other, other_violations) if better else (x, violations)


@register("SLSQP")
class SLSQP(SQP):
    """`sqp` on its BFGS model, with the options and the fields of SciPy's SLSQP."""

    supports = SQP.supports - {"hess", "hessp"}
