"""The exact ℓ1 penalty, minimised by elastic QPs in a trust region (Fletcher's Sℓ1QP)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint

from optkit.arrays import EPS, Array
from optkit.core.build import inner_solver
from optkit.core.options import option
from optkit.core.registry import register
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.bounds import Box
from optkit.problem.problem import Problem
from optkit.problem.structured import Quadratic
from optkit.solvers.constrained.base import WEIGHT
from optkit.solvers.constrained.linearising import HEAVIEST, LinearisingSolver, Move, Strategy
from optkit.solvers.constrained.outer import registered_name
from optkit.steps.qp.active_set import Limits, Solution
from optkit.steps.qp.iterate import Iterate
from optkit.steps.trust_region.radius import gain_ratio, next_radius

_FIRST_WEIGHT = 10.0  # relative to the slope of f, and above most multipliers
_EXCESSIVE = 100.0  # times the largest multiplier: such a weight falls again
_ACCEPTED = 0.01  # the least ratio of true to predicted decrease


class SteeredTrustRegion(Strategy):
    """An elastic QP in a box, with a weight that grows until the step gains enough feasibility.

    Attributes
    ----------
    weight : float
        μ, relative to the slope of f unless the caller set it.
    penalties : ndarray
        What μ multiplies each violation by; 0 for the bounds, which always hold.
    radius : float
        The half-width of the trust region, relative to the scales of the variables.
    confined : bool
        Whether the step ends on a side of the region.
    irreducible : bool
        Whether no step in the region can lower the violation.
    """

    def __init__(self, at: LinearisingSolver) -> None:
        given = at.options.weight
        self.radius, self.weight, self.may_widen = 1.0, given or _FIRST_WEIGHT, True
        self.penalties = np.zeros(len(at.sides))
        self.penalties[at.problem.n :] = at.units.rows if given else at.slope
        self.confined = self.irreducible = False

    def _solve(
        self, at: LinearisingSolver, weight: float, missed: Array | float = 0.0
    ) -> Solution | None:
        """The QP in the region, with the rows higher by what their linearisation has `missed`."""
        n, now, reach = at.problem.n, at.now, self.radius * self._stretch
        lower, upper = now.lower - missed, now.upper - missed
        lower[:n], upper[:n] = np.maximum(now.lower[:n], -reach), np.minimum(now.upper[:n], reach)
        caps = at.linear.caps(weight * self.penalties[n:])
        self._limits = limits = now.limits(caps)._replace(lower=lower, upper=upper)
        if at.options.inner:
            return _by_method(at.options.inner, at.H, now.g, limits)
        return at.solve(limits)

    def _remaining(self, plan: Solution) -> float:
        """The penalised violation of the linearised constraints after a step."""
        return dot(self.penalties, self._limits.violations(plan.d))

    def plan(self, at: LinearisingSolver) -> Solution | None:
        n, magnitudes = at.problem.n, at.problem.scales.magnitudes(at.point.x)
        self._stretch = np.maximum(magnitudes, at.metric) / at.units.x
        if (plan := self._steered(at)) is None:
            return None
        # The sides of the trust region are no bounds of the problem.
        room = np.where(plan.sides > 0, at.now.upper, -at.now.lower)[:n]
        own = room <= self.radius * self._stretch
        self.confined = bool(np.count_nonzero(plan.sides[:n][~own]))
        plan.multipliers[:n] *= own
        return plan._replace(sides=np.concatenate((plan.sides[:n] * own, plan.sides[n:])))

    def _steered(self, at: LinearisingSolver) -> Solution | None:
        now = dot(self.penalties, at.now.violations)
        negligible = self.penalties.sum() / HEAVIEST
        plan, heaviest = self._solve(at, self.weight), HEAVIEST * (at.options.weight or 1.0)
        self.irreducible = False
        if plan is None or self._remaining(plan) <= negligible:
            return plan
        best = self._solve(at, min(1e4 * self.weight, heaviest))
        least = now if best is None else self._remaining(best)
        self.irreducible = least > (1 - 1e-5) * now > 1e4 * negligible
        if self.irreducible and self.may_widen and least < (1 - 1e-12) * now:
            # It may be only the size of x that keeps the constraints out of the region.
            self.radius, self.may_widen = self.radius * now / (now - least), False
            return self._steered(at)
        wanted = negligible if least <= negligible else now - 0.3 * (now - least) + negligible
        while plan is not None and self._remaining(plan) > wanted and self.weight < heaviest:
            self.weight *= 10
            plan = self._solve(at, self.weight)
        return plan

    def move(self, at: LinearisingSolver, plan: Solution | None) -> Move | None:
        now, noise = at.now, at.merit_noise()
        while plan is not None and not self.irreducible:
            d, length = plan.d, max_norm(plan.d / self._stretch)
            mended = self.weight * (dot(self.penalties, at.now.violations) - self._remaining(plan))
            predicted = mended - dot(d, now.g + at.H @ d / 2)
            if not (predicted > -noise and min(length, self.radius) > 4 * EPS):
                break
            if predicted < 0.1 * mended and self.weight < HEAVIEST and mended > 100 * noise:
                self.weight *= 2  # the step trades nearly all its gain in feasibility for f
            ratio, trial = self._try(at, d, predicted, noise)
            if ratio < 0.75 and trial and not at.problem.constraints.all_linear:
                change = np.append(d, (trial.point.c - at.point.c) / at.units.rows)
                second = self._solve(at, self.weight, change - now.normals @ d)
                if second and (corrected := self._try(at, second.d, predicted, noise))[0] > ratio:
                    ratio, trial = corrected
            if ratio > _ACCEPTED and trial and at.differentiate(trial):
                self.radius = next_radius(self.radius, ratio, length)
                # A weight far above the multipliers keeps the steps along curved rows short.
                needed = max_norm(at.v * at.units.rows / self.penalties[len(d) :])
                if not at.options.weight and self.weight > _EXCESSIVE * needed > 0:
                    self.weight /= 2
                return Move(trial, not self.confined)
            if predicted <= 10 * noise:
                break
            self.radius = next_radius(self.radius, min(ratio, 0.0), min(length, self.radius))
            at.replan()
            plan = at.plan()
        return None

    def _try(
        self, at: LinearisingSolver, d: Array, predicted: float, noise: float
    ) -> tuple[float, Iterate | None]:
        """The ratio of true to predicted decrease at a step, and the point there."""
        if (trial := at.trial(d)) is None:
            return -math.inf, None
        mended = self.weight * dot(self.penalties, at.now.violations - trial.violations)
        return gain_ratio(at.point.f - trial.point.f + mended, predicted, noise), trial


@register("l1-penalty")
class L1Penalty(LinearisingSolver):
    """f + μ times the summed violations, which is exact once μ exceeds every multiplier.

    μ is steered (Byrd, Nocedal and Waltz, 2008): it grows until the step wins a fair share of the
    feasibility that the trust region allows, and so ends above the multipliers.
    """

    strategy_class = SteeredTrustRegion
    strategy: SteeredTrustRegion

    class Options(LinearisingSolver.Options):
        inner: str | None = option(
            None, "The method that solves the QPs; by default the active-set one.", registered_name
        )
        weight: float | None = WEIGHT

    def predicted_decrease(self) -> float:
        # A step that the trust region confines says only that more is to be had.
        predicted, region = super().predicted_decrease(), self.strategy
        return predicted / min(region.radius, 1.0) if region.confined else predicted

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"weight": self.strategy.weight}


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
