"""Sequential quadratic programming with a line search."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, Array
from optkit.core.registry import register
from optkit.linalg.vectors import add_scaled, dot, max_norm, norm
from optkit.solvers.constrained.linearising import (
    HEAVIEST,
    LinearisingSolver,
    Move,
    Strategy,
)
from optkit.steps.line_search.searches import GROWTH
from optkit.steps.qp.active_set import Solution
from optkit.steps.qp.iterate import Iterate
from optkit.steps.qp.working_set import on_working_set
from optkit.termination.criterion import FEASIBLE, LOOSE
from optkit.termination.recovery import SHORT_STEP

# The cap on the multipliers, relative to the slope of f, begins at this and grows by this factor.
# Few solutions need more than the first.
_CAP = 100.0
# Of a violation, a share that is as good as none; and of the slope of f, the least penalty, since
# a row without a multiplier must still count.
_LITTLE = 1e-6
_MARGIN = 1.05  # of a penalty over its multiplier, so that mending a violation gains something
_SUFFICIENT = 1e-4  # Armijo's constant
# A full step is corrected if its penalty is half its gain, or this share where gradients are dear.
_SLIGHT = 1e-3
# An evaluation costs 1/n of a differenced gradient. It is spent on a second look along the line if
# a step has missed this many times that share of the decrease there. The first is only a guess.
_REFINED, _REFINED_FIRST = 0.5, 0.1
# After a short step the parabola's minimum should succeed. So many failures of it blame the slope.
_MISSES = 3
# A run this long may be going round in a cycle. Caps and penalties that fall no more rule that out.
_LONG_RUN = 200


class MeritSearch(Strategy):
    """An elastic QP, and a backtracking search on f plus the penalised violations.

    Attributes
    ----------
    cap : float
        The limit on the multipliers of the rows, relative to the slope of f.
    penalties : ndarray
        The weight of each violation in the merit function.
    max_step : float
        The longest first trial: a few times the longest step so far.
    """

    def __init__(self, at: LinearisingSolver) -> None:
        self.cap, self.penalties = _CAP, np.zeros(len(at.sides))
        self.max_step = GROWTH if at.options.safeguards else math.inf

    def plan(self, at: LinearisingSolver) -> Solution | None:
        """Raise the cap until the step mends half of the violation, or of what can be mended."""
        if at.nit < _LONG_RUN:
            self.cap = _CAP
        plan, now, before = self._solve(at), at.now.distance, 0.0
        while plan is not None and self._remaining is not None:
            mended = now - self._remaining.sum()
            if mended >= now / 2:
                break
            if before > max(mended / 2, _LITTLE * now):
                self.cap /= _CAP  # the higher one would only spoil the Hessian and the penalties
                return self._solve(at)
            if self.cap >= HEAVIEST:
                return None if mended < _LITTLE * now and not at.is_nearly_feasible() else plan
            self.cap *= _CAP
            plan, before = self._solve(at), mended
        return plan

    def _solve(self, at: LinearisingSolver) -> Solution | None:
        cap, constrained = self.cap * at.slope, at.problem.constrained
        limits = at.now.limits(at.linear.caps(cap) if constrained else at.linear.hard)
        plan = at.solve(limits)
        elastic = plan and constrained and max_norm(plan.multipliers[len(plan.d) :]) >= cap
        self._remaining = limits.violations(plan.d) if plan and elastic else None
        return plan

    def move(self, at: LinearisingSolver, plan: Solution) -> Move | None:
        now, slope = at.now, dot(at.now.g, plan.d)
        if at.problem.constrained:
            self._update_penalties(at, plan)
        self._penalty = dot(self.penalties, now.violations)
        slope -= self._penalty
        if self._remaining is not None:
            slope += dot(self.penalties, self._remaining)
        length = max_norm(plan.d)
        if not (length > EPS / 2 and (slope < 0 or slope < at.merit_noise())):
            return None
        if at.warm and at.fresh and at.options.safeguards:  # the estimate may be far too soft
            self.max_step = GROWTH * at.first_step
        if at.hessian.flat and np.count_nonzero(plan.sides) >= len(plan.d):
            self.max_step = max(self.max_step, length)  # a linear programme's step to a vertex
        if (t := self._limited(at, plan.d, min(1.0, self.max_step / length))) < 1:
            at.interventions["step limit"] += 1
        return self._search(at, plan, min(slope, 0.0), t, length)

    def _update_penalties(self, at: LinearisingSolver, plan: Solution) -> None:
        """Powell's rule, which follows the multipliers up at once and down slowly."""
        v, share = np.abs(plan.multipliers), 1 / (2 if at.nit < _LONG_RUN else at.nit)
        add_scaled(self.penalties, share, v - self.penalties)
        self.penalties = np.maximum(self.penalties, _MARGIN * v + _LITTLE * at.slope)
        if self._remaining is not None:
            self.penalties = np.minimum(self.penalties, self.cap * at.slope)

    @staticmethod
    def _limited(at: LinearisingSolver, d: Array, t: float) -> float:
        """A multiple of the step, or less if that would take a positive variable below zero."""
        problem = at.problem
        if problem.box is not None or not (problem.objective.differences and at.options.safeguards):
            return t
        return min(t, problem.scales.room_above_zero(at.point.x, d * at.units.x, t))

    def _search(
        self, at: LinearisingSolver, plan: Solution, slope: float, t: float, length: float
    ) -> Move | None:
        """Backtrack from a multiple of the step until the merit is lower by enough."""
        misses = 0
        while misses < _MISSES:
            step, fall = plan.d if t == 1 else t * plan.d, -t * slope
            trial, rise = self._try(at, step)
            if t == 1 and trial.distance and not at.problem.constraints.all_linear:
                trial, rise = self._corrected(at, plan, fall, trial, rise)
            best = fall / (2 * (rise + fall)) if rise + fall > 0 else math.inf  # by a parabola
            if self._is_lower(at, trial, rise, fall, t == 1):
                move = self._refined(at, step, best, trial, rise) or Move(trial, t == 1)
                if at.differentiate(move.to):
                    self.max_step = max(self.max_step, GROWTH * t * length)
                    return move
            misses += t * length < SHORT_STEP and best > 0.1
            t *= min(max(best, 0.1), 0.6) if 0 < best < math.inf else 0.3
            # Over less than their own step, forward differences point nowhere in particular.
            shortest = max(at.problem.forward_error(at.point.x), EPS / 2)
            if not (-t * slope > at.merit_noise() and t * length >= shortest):
                break
        return None

    def _try(self, at: LinearisingSolver, step: Array) -> tuple[Iterate, float]:
        """The point a step away, and the rise of the merit there; inf if it is refused."""
        if (trial := at.trial(step)) is None:
            return at.now, math.inf
        rise = trial.point.f - at.point.f
        return trial, rise + dot(self.penalties, trial.violations) - self._penalty

    @staticmethod
    def _is_lower(
        at: LinearisingSolver, trial: Iterate, rise: float, fall: float, full: bool
    ) -> bool:
        if rise > -_SUFFICIENT * fall:
            # A full step whose whole decrease is below the noise cannot be judged by values.
            noise = at.merit_noise()
            if not (full and fall <= 10 * noise and rise <= noise):
                return False
        return trial.point.x.tobytes() != at.point.x.tobytes()

    def _corrected(
        self, at: LinearisingSolver, plan: Solution, fall: float, trial: Iterate, rise: float
    ) -> tuple[Iterate, float]:
        """The full step, taken back to the limits of the working set if its penalty matters.

        Such a second-order correction costs no derivative, and often saves an iteration.
        """
        penalty = dot(self.penalties, trial.violations)
        share = _SLIGHT if at.problem.objective.differences else 0.5
        if not (share * fall < penalty and trial.distance > FEASIBLE and rise < math.inf):
            return trial, rise
        gaps, normals = np.where(plan.sides > 0, trial.upper, trial.lower), at.now.normals
        found = on_working_set(normals[: len(plan.d)], 0 * plan.d, normals, gaps, plan.sides)
        if found is None or not norm(found[0]) <= norm(plan.d):
            return trial, rise
        corrected, other = self._try(at, plan.d + found[0])
        mends = other < math.inf and dot(self.penalties, corrected.violations) < penalty
        return (corrected, other) if mends else (trial, rise)

    def _refined(
        self, at: LinearisingSolver, step: Array, t: float, trial: Iterate, rise: float
    ) -> Move | None:
        """The move by t times an accepted step, if that is worth an evaluation and proves lower."""
        problem = at.problem
        worthwhile = math.sqrt((_REFINED if at.nit else _REFINED_FIRST) / at.freedom)
        if problem.objective.differences is None or not t or abs(1 - 1 / t) <= worthwhile:
            return None
        if not (at.options.safeguards and -rise > LOOSE * problem.precision.noise(at.point.f)):
            return None
        if t > 1:
            # Curvature takes a longer step off the rows, by the square of its length.
            t = min(t, GROWTH, self.max_step / max_norm(step))
            if dot(self.penalties, trial.violations) * t * t > (1 - t) * rise / 4:
                return None
            t = self._limited(at, step, min(t, max(at.now.room(step), 1.0)))
            if abs(1 - 1 / t) <= worthwhile:
                return None
        other, lower = self._try(at, t * step)
        return Move(other, False) if lower < rise else None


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
