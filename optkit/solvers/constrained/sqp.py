"""Sequential quadratic programming with a line search."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array
from optkit.core.registry import register
from optkit.linalg.vectors import add_scaled, dot, max_norm, norm, smallest
from optkit.problem.point import Point
from optkit.solvers.constrained.linearising import LinearisingSolver, Move, Strategy
from optkit.steps.line_search.searches import GROWTH
from optkit.steps.qp.active_set import Solution
from optkit.termination.criterion import FEASIBLE

# The caps on the multipliers, relative to the slope of f. Few solutions need more than the least,
# and beyond the highest f is lost in the rounding of the penalty.
_LEAST_CAP, _HIGHEST_CAP, _RAISE = 1e2, 1e11, 100.0
_CHANGED = 3.0  # the caps follow that slope only once it has changed by this factor
_STATIONARY = 1e-6  # a violation of which no step can mend this share is at a stationary point
_LEAST_PENALTY = 1e-6  # likewise relative; a row without a multiplier must still count
_MARGIN = 1.05  # of a penalty over its multiplier, so that mending a violation gains something
_SUFFICIENT = 1e-4  # Armijo's constant
_TRIALS = 30
# A full step is corrected this often, while its penalty is more than a slight share of its gain.
_CORRECTIONS, _SLIGHT = 2, 1e-3
# An evaluation costs 1/n of a differenced gradient. It is spent on a second look along the line if
# a step has missed this many times that share of the decrease there. The first is only a guess.
_REFINED, _REFINED_FIRST = 0.5, 0.1
_CLEAR = 1e3  # times the noise: the least decrease from which a parabola can be trusted
# A run this long may be going round in a cycle. Caps and penalties that fall no more rule that out.
_LONG_RUN = 200


class MeritSearch(Strategy):
    """An elastic QP, and a backtracking search on f plus the penalised violations.

    Attributes
    ----------
    cap : float
        The limit on the multipliers, relative to the slope of f over each row's.
    penalties : ndarray
        The weight of each row's violation in the merit function.
    remaining : ndarray or None
        The violations of the linearised rows after the QP's step; None if it meets them all.
    max_step : float
        The longest first trial, in the solver's metric: a few times the longest step so far.
    """

    def __init__(self, at: LinearisingSolver) -> None:
        self.penalties = np.zeros(len(at.v))
        self.remaining: Array | None = None
        self.max_step = GROWTH if at.options.safeguards else math.inf
        self._set_caps(at, _LEAST_CAP, at.f_slope())

    def _set_caps(self, at: LinearisingSolver, cap: float, slope: float) -> None:
        self.cap, self._slope = cap, slope
        self._row_caps = cap * slope * at.weights
        self._least_penalties = _LEAST_PENALTY * slope * at.weights
        self._caps = at.linear.caps(self._row_caps)

    def plan(self, at: LinearisingSolver) -> Solution | None:
        if not len(at.v):
            return at.solve(at.linear.limits(at.point), at.sides)
        cap, slope = _LEAST_CAP if at.nit < _LONG_RUN else self.cap, at.f_slope()
        if cap < self.cap or not 1 / _CHANGED < slope / self._slope < _CHANGED:
            self._set_caps(at, cap, slope)
        plan = self._solve(at)
        return plan if plan is None or self.remaining is None else self._steered(at, plan)

    def _solve(self, at: LinearisingSolver) -> Solution | None:
        self.limits = at.linear.limits(at.point, caps=self._caps)
        plan = at.solve(self.limits, at.sides)
        self.remaining = at.remaining(plan, self.limits) if plan and at.elastic else None
        return plan

    def _steered(self, at: LinearisingSolver, plan: Solution | None) -> Solution | None:
        """Raise the caps until the step mends half of the violation, or of what can be mended."""
        now, before = at.distance(at.violations), 0.0
        while plan is not None and self.remaining is not None:
            mended = now - at.distance(self.remaining)
            if mended >= now / 2:
                break
            if before > max(mended / 2, _STATIONARY * now):
                # The higher caps would only spoil the Hessian and the penalties.
                self._set_caps(at, self.cap / _RAISE, self._slope)
                return self._solve(at)
            if self.cap >= _HIGHEST_CAP:
                return None if mended < _STATIONARY * now and not at.is_nearly_feasible() else plan
            self._set_caps(at, _RAISE * self.cap, self._slope)
            plan, before = self._solve(at), mended
        return plan

    def _update_penalties(self, at: LinearisingSolver, plan: Solution) -> None:
        """Powell's rule, which follows the multipliers up at once and down slowly."""
        v, memory = np.abs(plan.multipliers[len(plan.d) :]), 2 if at.nit < _LONG_RUN else at.nit
        add_scaled(self.penalties, 1 / memory, v - self.penalties)
        np.maximum(self.penalties, _MARGIN * v + self._least_penalties, out=self.penalties)
        if self.remaining is not None:
            np.minimum(self.penalties, self._row_caps, out=self.penalties)

    def move(self, at: LinearisingSolver, plan: Solution) -> Move | None:
        self._penalty, self._ceiling = 0.0, 1.0
        if len(at.v):
            self._update_penalties(at, plan)
            self._penalty = dot(self.penalties, at.violations)
            self._ceiling = at.violation_ceiling()
        slope = dot(at.point.g, plan.d) - self._penalty
        if self.remaining is not None:
            slope += dot(self.penalties, self.remaining)
        length = max_norm(plan.d / at.metric)
        if not (length > EPS / 2 and (slope < 0 or slope < at.merit_noise())):
            return None
        if (t := self._limited(at, plan.d, min(1.0, self.max_step / length))) < 1:
            at.interventions["step limit"] += 1
        return self._search(at, plan, min(slope, 0.0), t, length)

    @staticmethod
    def _limited(at: LinearisingSolver, d: Array, t: float) -> float:
        """A multiple of the step, or less if that would take a positive variable below zero."""
        problem = at.problem
        if problem.box is not None or not (problem.objective.differences and at.options.safeguards):
            return t
        return min(t, problem.scales.room_above_zero(at.point.x, d, t))

    def _search(
        self, at: LinearisingSolver, plan: Solution, slope: float, t: float, length: float
    ) -> Move | None:
        """Backtrack from a multiple of the step until the merit is lower by enough."""
        refines = at.problem.objective.differences is not None and at.options.safeguards
        # Over less than their own step, forward differences point nowhere in particular.
        shortest = max(at.problem.forward_error(at.point.x), EPS / 2)
        for _ in range(_TRIALS):
            x, violations = self._trial(at, plan, t, slope)
            trial, rise = self._evaluate(at, x, violations)
            fall, lower = -t * slope, rise <= _SUFFICIENT * t * slope
            if not lower:
                # A full step whose whole decrease is below the noise cannot be judged by values.
                noise = at.merit_noise()
                lower = t == 1 and fall <= 10 * noise and rise <= noise
            best = fall / (2 * (rise + fall)) if rise + fall > 0 else math.inf  # by a parabola
            if lower and trial.x.tobytes() != at.point.x.tobytes():
                move = Move(trial, violations, t == 1)
                if refines and fall > _CLEAR * at.problem.precision.noise(trial.f):
                    s, factor = t * plan.d, min(best, GROWTH, self.max_step / (t * length))
                    factor = self._limited(at, s, factor) if factor > 1 else factor
                    move = self._refined(at, move, s, factor, rise)
                if move.point.has_derivatives():
                    self.max_step = max(self.max_step, GROWTH * t * length)
                    return move
            t *= min(max(best, 0.1), 0.6) if 0 < best < math.inf else 0.3
            if -t * slope <= at.merit_noise() or t * length < shortest:
                break
        return None

    def _trial(
        self, at: LinearisingSolver, plan: Solution, t: float, slope: float
    ) -> tuple[Array, Array]:
        """A point along the step and its violations; the full step is corrected for them.

        A second-order correction costs no evaluation of f and no derivative, and often saves an
        iteration. Where the step may fail without one, it is the QP's own, solved again with what
        the linearisation has missed.
        """
        point, rows, d = at.point, at.problem.constraints, plan.d
        x = at.linear.moved(point.x, d if t == 1 else t * d)
        if not rows.m:
            return x, at.violations
        violations = rows.violations(c := rows.values(x))
        for _ in range(0 if t < 1 or rows.all_linear else _CORRECTIONS):
            penalty, change = dot(self.penalties, violations), None
            if -slope / 2 < penalty < math.inf:
                limits = at.linear.limits(point, c - self.limits.A.dot(d), self._caps)
                change = second.d - d if (second := at.solve(limits, plan.sides)) else None
            elif -_SLIGHT * slope < penalty and FEASIBLE / 10 < at.distance(violations) < math.inf:
                change = at.linear.back_to_rows(self.limits.A, c, plan.sides)
            if change is None or not norm(change / at.metric) <= norm(plan.d / at.metric):
                break
            corrected = at.linear.moved(point.x, d := d + change)
            left = rows.violations(c := rows.values(corrected))
            if not dot(self.penalties, left) < penalty:
                break
            x, violations = corrected, left
        return x, violations

    def _evaluate(self, at: LinearisingSolver, x: Array, violations: Array) -> tuple[Point, float]:
        """The point and the rise of the merit there, which is inf if it is out of the question."""
        if len(violations) and not at.distance(violations) <= self._ceiling:
            return at.point, math.inf
        trial = at.problem.at(x)
        rise = trial.f - at.point.f
        if len(violations):
            rise += dot(self.penalties, violations) - self._penalty
        return trial, rise if math.isfinite(rise) else math.inf

    def _refined(self, at: LinearisingSolver, move: Move, s: Array, t: float, rise: float) -> Move:
        """The lower of a move by s and the one by t·s, if that is worth an evaluation."""
        point, problem = at.point, at.problem
        worthwhile = (_REFINED if at.nit else _REFINED_FIRST) / at.linear.movable_count
        if t > 1 and problem.box is not None and (1 - 1 / t) ** 2 > worthwhile:
            t = min(t, max(smallest(problem.box.room(point.x, s)), 1.0))
        if (1 - 1 / t) ** 2 <= worthwhile:
            return move
        x, violations = at.linear.moved(point.x, t * s), move.violations
        if problem.constrained:
            violations = problem.constraints.violations(problem.constraints.values(x))
            # Curvature takes a longer step off the rows, but it must not cross a limit.
            allowed = 2 * t * t * at.distance(move.violations) + _STATIONARY * norm(s / at.metric)
            costly = dot(self.penalties, violations) > (1 - t) * rise / 4
            if t > 1 and (costly or at.distance(violations) > allowed):
                return move
        trial, lower = self._evaluate(at, x, violations)
        return Move(trial, violations, False) if lower < rise else move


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
