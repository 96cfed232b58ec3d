"""Sequential quadratic programming with a line search."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, smallest
from optkit.problem.point import Point
from optkit.solvers.constrained.linearising import LinearisingSolver, Move, Strategy
from optkit.steps.line_search.searches import GROWTH
from optkit.steps.qp.active_set import Solution

# The caps on the multipliers, relative to the slope of f. Few solutions need more than the least,
# and beyond the highest f is lost in the rounding of the penalty.
_LEAST_CAP, _HIGHEST_CAP = 1e3, 1e11
_LEAST_PENALTY = 1e-6  # likewise relative; a row without a multiplier must still count
_SUFFICIENT = 1e-4  # Armijo's constant
_TRIALS = 30
# An evaluation costs 1/n of a differenced gradient. It is spent on a second look along the line if
# a step has missed this many times that share of the decrease there.
_REFINED = 0.5
# A run this long may be going round in a cycle. Caps and penalties that fall no more rule that out.
_LONG_RUN = 200


class MeritSearch(Strategy):
    """An elastic QP, and a backtracking search on f plus the penalised violations.

    Attributes
    ----------
    cap : float
        The limit on the multipliers, in natural units.
    penalties : ndarray
        The weight of each row's violation in the merit function.
    remaining : ndarray or None
        The violations of the linearised rows after the QP's step; None if it meets them all.
    max_step : float
        The longest first trial, in the solver's metric: a few times the longest step so far.
    """

    def __init__(self, at: LinearisingSolver) -> None:
        self.penalties = np.zeros(len(at.v))
        self.max_step = GROWTH if at.options.safeguards else math.inf
        self._set_caps(at, _LEAST_CAP, at.f_slope())

    def _set_caps(self, at: LinearisingSolver, cap: float, slope: float) -> None:
        self.cap, self._slope = cap, slope
        self._row_caps = cap * slope * at.weights
        self._least_penalties = _LEAST_PENALTY * slope * at.weights
        self._caps = at.stack.caps(self._row_caps)

    def plan(self, at: LinearisingSolver) -> Solution | None:
        """Solve the QP, raising the caps until its step makes headway toward feasibility."""
        point, self.remaining = at.point, None
        if len(at.v):
            cap = max(self.cap / 10, _LEAST_CAP) if at.nit < _LONG_RUN else self.cap
            if not 0.3 < (slope := at.f_slope()) / self._slope < 3 or cap < self.cap:
                self._set_caps(at, cap, slope)
        while True:
            self.limits = at.stack.limits(point, caps=self._caps)
            plan = at.solve(self.limits, at.sides)
            if plan is None or not len(at.v):
                return plan
            self._sizes, self.remaining = np.abs(plan.multipliers[len(point.x) :]), None
            if not np.count_nonzero(self._sizes >= self._row_caps):
                return plan
            self.remaining = at.problem.constraints.violations(point.c + self.limits.A.dot(plan.d))
            enough = at.distance(at.violations) / 2 + 1 / _HIGHEST_CAP
            if at.distance(self.remaining) <= enough or self.cap >= _HIGHEST_CAP:
                return plan
            self._set_caps(at, 100 * self.cap, self._slope)

    def _update_penalties(self, at: LinearisingSolver) -> None:
        """Powell's rule, which follows the multipliers up at once and down slowly."""
        sizes, share = self._sizes, 0.5 if at.nit < _LONG_RUN else 1 / at.nit
        self.penalties += share * (sizes - self.penalties)
        np.maximum(self.penalties, 1.05 * sizes + self._least_penalties, out=self.penalties)
        if self.remaining is not None:
            np.minimum(self.penalties, self._row_caps, out=self.penalties)

    def move(self, at: LinearisingSolver, plan: Solution) -> Move | None:
        self._penalty, self._ceiling = 0.0, 1.0
        if len(at.v):
            self._update_penalties(at)
            self._penalty, self._ceiling = (
                dot(self.penalties, at.violations),
                at.violation_ceiling(),
            )
        slope = dot(at.point.g, plan.d) - self._penalty
        if self.remaining is not None:
            slope += dot(self.penalties, self.remaining)
            now = at.distance(at.violations)
            if self.cap >= _HIGHEST_CAP and at.distance(self.remaining) > (1 - 1e-6) * now > 1e-7:
                return None  # the violation is stationary
        length = max_norm(plan.d / at.metric)
        if not (length > EPS / 2 and (slope < 0 or slope < at.merit_noise())):
            return None
        t = min(1.0, self.max_step / length)
        if t < 1:
            at.interventions["step limit"] += 1
        t, move = self._search(at, plan, min(slope, 0.0), t, length)
        self.max_step = max(self.max_step, GROWTH * t * length)
        return move

    def _search(
        self, at: LinearisingSolver, plan: Solution, slope: float, t: float, length: float
    ) -> tuple[float, Move | None]:
        """The multiple of the step that lowers the merit enough, and the move to there."""
        for _ in range(_TRIALS):
            x, violations = self._trial(at, plan, t, slope)
            trial, rise = self._evaluate(at, x, violations)
            lower = rise <= _SUFFICIENT * t * slope
            if not lower:
                # A full step whose whole decrease is below the noise cannot be judged by values.
                noise = at.merit_noise()
                lower = t == 1 and -slope <= 10 * noise and rise <= noise
            excess = rise - t * slope
            best = -t * slope / (2 * excess) if 0 < excess < math.inf else math.inf
            if lower and trial.x.tobytes() != at.point.x.tobytes():
                move = self._refined(at, plan.d * t, best, -t * slope, rise, length * t)
                move = move or Move(trial, violations, t == 1)
                if move.point.has_derivatives():
                    return t, move
            t *= min(max(best, 0.1), 0.6) if best < math.inf else 0.3
            if -t * slope <= at.merit_noise() or t * length < EPS / 2:
                break
        return 0.0, None

    def _trial(
        self, at: LinearisingSolver, plan: Solution, t: float, slope: float
    ) -> tuple[Array, Array]:
        """A point along the step and its violations; a full one that they spoil is corrected."""
        point, rows = at.point, at.problem.constraints
        x = at.stack.moved(point.x, plan.d if t == 1 else t * plan.d)
        if not rows.m:
            return x, at.violations
        violations = rows.violations(c := rows.values(x))
        if t < 1 or rows.all_linear:
            return x, violations
        penalty = dot(self.penalties, violations)
        if not dot(point.g, plan.d) + penalty - self._penalty > 0.3 * slope or not is_finite(c):
            return x, violations
        # The second-order correction: the same QP, with what the linearisation has missed.
        limits = at.stack.limits(point, c - self.limits.A.dot(plan.d), self._caps)
        second = at.solve(limits, plan.sides)
        if second is None or norm((second.d - plan.d) / at.metric) > norm(plan.d / at.metric):
            return x, violations
        corrected = at.stack.moved(point.x, second.d)
        left = rows.violations(rows.values(corrected))
        return (corrected, left) if dot(self.penalties, left) < penalty else (x, violations)

    def _evaluate(self, at: LinearisingSolver, x: Array, violations: Array) -> tuple[Point, float]:
        """The point and the rise of the merit there, which is inf if it is out of the question."""
        if not at.distance(violations) <= self._ceiling:
            return at.point, math.inf
        trial = at.problem.at(x)
        rise = trial.f - at.point.f + (dot(self.penalties, violations) - self._penalty)
        return trial, rise if math.isfinite(rise) else math.inf

    def _refined(
        self, at: LinearisingSolver, s: Array, best: float, fall: float, rise: float, length: float
    ) -> Move | None:
        """A lower point at the `best` multiple of a step, if a gradient costs far more than f."""
        point, problem = at.point, at.problem
        if problem.objective.differences is None or not at.options.safeguards:
            return None
        worthwhile = _REFINED / problem.n
        if (
            not best
            or (1 - 1 / best) ** 2 < worthwhile
            or fall < 1e3 * problem.precision.noise(point.f)
        ):
            return None
        t = min(best, GROWTH, max(self.max_step / length, 1.0))
        if t > 1 and problem.box is not None:
            t = min(t, smallest(problem.box.room(point.x, s)))
        if not t or (1 - 1 / t) ** 2 < worthwhile:
            return None
        x, violations = at.stack.moved(point.x, t * s), at.violations
        if problem.constrained:
            violations = problem.constraints.violations(problem.constraints.values(x))
            if t > 1 and not dot(self.penalties, violations) < (t - 1) * fall / 4:
                return None
        trial, lower = self._evaluate(at, x, violations)
        return Move(trial, violations, False) if lower < rise else None


@register("sqp")
class SQP(LinearisingSolver):
    """Sequential quadratic programming on an ℓ1 merit function, for dense problems.

    The model is damped BFGS, or the exact Hessian made convex. Each row's multiplier is capped,
    which makes the QP elastic where the linearisation is inconsistent. A step that only the
    constraints' curvature spoils gets a second-order correction.
    """

    strategy_class = MeritSearch


@register("SLSQP")
class SLSQP(LinearisingSolver):
    """`sqp` on its BFGS model, with the options and the fields of SciPy's SLSQP."""

    supports = LinearisingSolver.supports - {"hess", "hessp"}
    strategy_class = MeritSearch
