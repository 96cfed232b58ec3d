"""The one solver that steps by a QP: a model says which way to go, and a strategy how far."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from optkit.arrays import EPS, Array, as_dense
from optkit.core.kkt import row_rounding
from optkit.core.options import nonnegative, option
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, norm, scattered, smallest
from optkit.problem.calibration import LARGE, curvature_along, is_level
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.derivatives.linearity import SLOPE_ERROR, misfit
from optkit.problem.point import Point
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.solvers.constrained.base import ConstrainedFamily, ConstrainedSolver
from optkit.steps.hessian.convexify import convexified, negative_curvature_along
from optkit.steps.hessian.lagrangian import LagrangianHessian
from optkit.steps.qp.active_set import Limits, Solution
from optkit.steps.qp.iterate import Iterate, Units
from optkit.steps.qp.linearisation import Linearisation
from optkit.steps.qp.working_set import CANCELLING, solve_qp
from optkit.steps.scaling import ACCIDENTAL, FAR, is_outgrown
from optkit.termination.certificate import Check
from optkit.termination.criterion import RESOLVED, Comparison, Measures, within
from optkit.termination.curvature import Probe
from optkit.termination.feasibility import TOLERATED
from optkit.termination.run import Action, Outcome, Remedy

# A first step moves the most influential variable by this share of its scale, which keeps its sign.
_FIRST_STEP = 0.7
# Over its own size a large variable may cross many valleys of f, so its first step has about this
# length. Beyond LARGE it has been measured and is no offset, and moves by this share of its size.
_FIRST_LENGTH, _LEAST_SHARE = 2.0, 0.05
# Where f is nearly stationary, its slope counts as this share of its size; and an exact Hessian's
# curvature as this share of that slope.
_LEAST = 1e-4
_NEAR = 30.0  # difference steps: over these a slope keeps six digits
_FADING = 0.8  # a slope that a very short step leaves less of than this is about to vanish
# Before ftol ends a young run it must hold for this curvature too. SciPy's model begins with 1, and
# its callers count on answers that are no coarser.
_SOFTEST = 0.5
_INTERVAL = 6  # iterations between looks at whether the scales still fit
HEAVIEST = 1e11  # times the slope of f: under a heavier penalty f is lost in rounding


def check_reduced_hessian(run: LinearisingSolver, measures: Measures | None) -> Outcome:
    """Leave a saddle that the exact Hessian shows along the active limits."""
    if not run.hessian.exact or run.multipliers() is None:
        return None
    H, stretch = run.exact_hessian()
    if not is_finite(H.ravel()):
        return None
    direction = negative_curvature_along(H, run.now.normals[run.sides != 0] * stretch)
    if direction is None:
        return None
    probe = Probe(run, measures)
    return probe.follow([direction * stretch * run.units.x / probe.x_scale])


def check_linearity(run: LinearisingSolver, measures: Measures | None) -> Outcome:
    """Take differences again if f or a row has only looked linear along the steps."""
    point, problem, x = run.point, run.problem, run.point.x
    holds = problem.constraints.confirm_linear_rows(x, point.c, run.v)
    if holds and point.g is run.assumed_gradient:
        steps = problem.scales.difference_steps(x, math.sqrt(EPS)) * scattered(len(x))
        probe = forward_targets(x, steps, problem.domain)
        f = problem.objective.values([probe.copy()], 1).item()
        problem.objective.differenced_at(x)
        holds = misfit(point.g, x, point.f, probe, f, 0.0) <= 0
    if holds:
        return None
    run.adopt(point.redone())
    return Action.RETRY


def drop_singular_model(run: LinearisingSolver) -> Outcome:
    """Begin the model again if its QP has no solution; the derivatives are not to blame."""
    if run.fresh or not run.options.safeguards or run.plan() is not None:
        return None
    run.reset()
    run.interventions["restart"] += 1
    return Action.RETRY


class Move(NamedTuple):
    """A step that was accepted; `full` says that it is the model's own."""

    to: Iterate
    full: bool


class Strategy(ABC):
    """How a method poses its QP at the iterate `at`, and how far it follows the solution."""

    @abstractmethod
    def __init__(self, at: LinearisingSolver) -> None: ...

    @abstractmethod
    def plan(self, at: LinearisingSolver) -> Solution | None:
        """The solution of the QP, or None if there is none."""

    @abstractmethod
    def move(self, at: LinearisingSolver, plan: Solution) -> Move | None:
        """A point of lower merit with finite derivatives, or None."""


class LinearisingSolver(ConstrainedFamily, ConstrainedSolver):
    """A method that minimises a convex model of the Lagrangian on the linearised constraints.

    A subclass names its `Strategy`.

    Attributes
    ----------
    linear : Linearisation
        The limits that the QPs keep to.
    metric : ndarray
        The scale of each variable.
    units : Units
        The natural units, in which the QPs are posed.
    now : Iterate
        The iterate in those units.
    H : ndarray
        The model's Hessian in those units.
    slope : float
        The most that f changes, to first order, over a unit step in one variable.
    sides : ndarray
        The last working set.
    fresh : bool
        Whether no step has been taken since the last `reset`.
    warm : bool
        Whether the Hessian's estimate goes back to an earlier run.
    assumed_gradient : ndarray or None
        The last gradient that was handed on from one point to another, as f looked linear.
    first_step : float
        How far a first step should go, in natural units.
    """

    supports: ClassVar[frozenset[str]] = ConstrainedSolver.supports | {"hess", "hessp"}
    tolerances: ClassVar[tuple[str, ...]] = ("ftol",)
    large_scale_method = "interior-point"
    checks: ClassVar[Sequence[Check]] = (
        check_reduced_hessian,
        *ConstrainedFamily.checks,
        check_linearity,
    )
    remedies: ClassVar[Sequence[Remedy]] = (drop_singular_model, *ConstrainedFamily.remedies)
    strategy_class: ClassVar[type[Strategy]]
    slope: float

    class Options(ConstrainedSolver.Options):
        ftol: float | None = option(
            None,
            "Stop when the change in f and the summed violation are this small, in place of the"
            " default.",
            nonnegative,
        )

    def default_maxiter(self) -> float:
        return self.least_maxiter

    def feasibility_tolerance(self) -> float:
        return self.options.ftol or 0.0

    def first_point(self) -> Point:
        self.problem.constraints.spare_linear_rows(self.earlier.get("linear_rows"))
        return super().first_point()

    def start(self) -> None:
        self.linear = Linearisation(self.problem)
        self.freedom = int(np.count_nonzero(self.linear.movable))
        super().start()
        self.by_default = self.options.ftol is None
        self.hessian = LagrangianHessian(self.problem, dense=True)
        self.sides = self.linear.first_sides(self.point, self.earlier.get("sides"))
        self._predicted = self._change = math.inf
        self._carried_to: Array | None = None
        self.assumed_gradient: Array | None = None
        self._first_row_scale = self.row_scale
        self.reset()
        if self.earlier:
            # No estimate may be so stiff that its first step could not correct it.
            stiffest = max(self.slope, abs(self.fun), self._curvature) / _LEAST
            self.warm = self.hessian.resume(self.earlier, stiffest)

    def may_probe(self) -> bool:
        # At a minimum, the lengths over which f changes by its own size say nothing.
        return super().may_probe() and self._probed is None

    def _probe_level_start(self) -> Array | None:
        """If f is least at the start, a step downhill from it along which its curvature is 1."""
        point, sizes = self.point, self.problem.scales.typical
        slope, size = norm(g := point.g * sizes), abs(point.f)
        # An f in small units, beside an offset, looks like one that has vanished.
        if self.nit or not (slope and is_level(size, slope)) or ALL_BUT_ZERO**2 < size < slope:
            return None
        curvature = curvature_along(point, direction := g * sizes / -slope)
        arrived = slope <= math.sqrt(self.options.rtol) * curvature
        return direction / math.sqrt(curvature) if arrived else None

    def learnt(self) -> dict[str, Any]:
        own = {"sides": self.sides, "linear_rows": self.problem.constraints.linear_jacobian()}
        return super().learnt() | self.hessian.learnt() | own

    def rescale(self) -> None:
        self._probed = self._probe_level_start() if self.options.safeguards else None
        before = self.point
        super().rescale()
        if self.point is not before and self.options.safeguards:  # it has better slopes now
            self._probed = self._probe_level_start()
        typical, movable = self.problem.scales.typical, self.linear.movable
        alike = ACCIDENTAL if self.options.safeguards else math.inf
        top = largest(typical * movable) or 1.0
        self.metric = np.where(movable, np.minimum(alike * typical, top), top)
        if smallest(self.metric) < top:
            self.interventions["rescaling"] += 1
        self._set_units(self.row_scale)

    def _set_units(self, row_scale: Array) -> None:
        self.row_scale, self.units = row_scale, Units(self.linear, self.metric, row_scale)
        self._look_at(Iterate(self.point, self.units))

    def reset(self) -> None:
        top = largest(self.metric)
        share = _LEAST_SHARE if top > LARGE else min(_FIRST_STEP, _FIRST_LENGTH / top)
        bend = 0.0 if self._probed is None else norm(self._probed / self.metric) ** -2
        self._curvature = max(self._slope_of(self.point.g * self.metric) / share, bend)
        # Mending the violation will bring a slope, and multipliers to match.
        self.slope = max(self.slope, bend * min(self.now.distance, 1.0))
        self.first_step, self._probed = share, None
        self.hessian.restart(self.metric, self._curvature)
        self.strategy = self.strategy_class(self)
        self.fresh, self.warm = True, False
        self.replan()

    def adopt(self, point: Point, violations: Array | None = None) -> None:
        self._move_to(Iterate(point, self.units))

    def _move_to(self, iterate: Iterate) -> None:
        self._look_at(iterate)
        violations = iterate.violations[self.problem.n :] * self.units.rows
        super().adopt(iterate.point, None if self.linear.widened else violations)
        self._change = math.inf

    def _look_at(self, iterate: Iterate) -> None:
        self.now = iterate.linearise()
        self.slope = self._slope_of(iterate.g)
        self.replan()

    def _slope_of(self, g: Array) -> float:
        slope = max_norm(g if self.freedom == len(g) else g * self.linear.movable)
        return max(slope, _LEAST * min(abs(self.now.point.f), self.problem.scales.f_range)) or 1.0

    # What a strategy may ask

    def trial(self, step: Array) -> Iterate | None:
        """The point a step away, unless f is not finite or the violation has grown tenfold.

        Outside the constraints f may fall without limit.
        """
        point = self.problem.at(self.units.moved(self.point.x, step))
        if not math.isfinite(point.f):
            return None
        trial = Iterate(point, self.units)
        return trial if trial.distance <= max(10 * self.now.distance, 1.0) else None

    def differentiate(self, trial: Iterate) -> bool:
        """Evaluate the first derivatives at a trial, and say whether they are finite.

        Differenced rows are met only to the error of their slopes, which one more very short step
        mends. Over that, differences would tell nothing new.
        """
        old, new, scales = self.point, trial.point, self.problem.scales
        if trial.distance < self.now.distance < TOLERATED and old.x is not self._carried_to:
            length = max_norm((new.x - old.x) / scales.x_scale(old.x))
            if length < _NEAR * self.problem.forward_error(old.x):
                new.take_differences(old)
                self._carried_to = new.x
        if self.hessian.flat and self._stays_linear(old, new):
            new.take_gradient(old)
            self.assumed_gradient = old.g
        return new.has_derivatives()

    def _stays_linear(self, old: Point, new: Point) -> bool:
        """Whether the values at a new point spare a linear programme its forward differences."""
        problem = self.problem
        return (
            getattr(problem.objective.differences, "scheme", None) == "2-point"
            and misfit(old.g, old.x, old.f, new.x, new.f, SLOPE_ERROR) <= 0
            and problem.constraints.are_known_at(new.x, new.c)
        )

    def merit_noise(self) -> float:
        """The error in a value of f plus the penalised violations."""
        noise = max(self.problem.precision.noise(self.point.f), self._resolution())
        return noise + dot(np.abs(self.v), row_rounding(self.point)) if len(self.v) else noise

    def solve(self, limits: Limits) -> Solution | None:
        """The minimum of the model within some limits."""
        now = self.now
        plan = solve_qp(self.H, now.g, limits, self.sides, self.problem.budget.check, now.normals)
        return plan if plan and plan.feasible else None

    # The model

    def replan(self) -> None:
        """Have the QP solved again before the next step."""
        self._planned, self._noise = False, math.nan

    def plan(self) -> Solution | None:
        """The QP's solution at the iterate, computed once. It sets the multipliers."""
        if not self._planned:
            self.H = self._convex_hessian()
            self._plan = plan = self.strategy.plan(self)
            self._planned, self._predicted, self._noise = True, math.inf, math.nan
            if plan is not None:
                self._take_multipliers(plan)
        return self._plan

    def _take_multipliers(self, plan: Solution) -> None:
        now, n, multipliers = self.now, self.problem.n, plan.multipliers
        if not (slope := dot(now.g, plan.d)) and not max_norm(now.g):
            multipliers = 0 * multipliers  # f is flat: any feasible point will do
        mending = dot(np.abs(multipliers), now.violations) if now.distance else 0.0
        multipliers = multipliers * self.units.inverse
        self.z, self.v, self.sides = multipliers[:n], multipliers[n:], plan.sides
        self._predicted = abs(slope) / 2 + mending

    def exact_hessian(self) -> tuple[Array, Array]:
        """The Hessian for the present size of x, and that size in natural units."""
        x_scale = np.maximum(self.problem.scales.magnitudes(self.point.x), self.metric)
        H = as_dense(self.hessian.at(self.point, self.v)[0])
        return H * x_scale * x_scale[:, None], x_scale / self.units.x

    def _convex_hessian(self) -> Array:
        if self.hessian.definite:
            return self.hessian.at(self.point, self.v)[0] * self.units.of_hessian
        H, stretch = self.exact_hessian()
        if not is_finite(H.ravel()) or (self.fresh and self.nit):
            return np.diag(self.slope / stretch**2)
        # The floor vanishes with the predicted decrease, so that it does not slow the last steps.
        floor = _LEAST * min(self.slope, self._predicted or self.slope)
        normals = self.now.normals[self.sides != 0] * stretch
        return convexified(H, normals, floor) / stretch / stretch[:, None]

    def predicted_decrease(self) -> float:
        self.plan()
        return self._predicted

    def model_step(self) -> Array:
        plan = self.plan()
        return np.zeros(self.problem.n) if plan is None else plan.d * self.units.x

    def noise(self) -> float:
        if self._noise != self._noise:
            self._noise = max(super().noise(), self._resolution())
        return self._noise

    def _resolution(self) -> float:
        """The error that the caller ascribes to f by choosing the steps of its differences.

        Forward differences vanish half a step from the minimum, where f is higher by h'Bh/8.
        """
        differences = self.problem.objective.differences
        if differences is None or differences.absolute is None or self.fresh:
            return 0.0
        return dot(self.H.diagonal(), (differences.absolute / self.units.x) ** 2) / 8 / RESOLVED

    def relative_violation(self) -> float:
        return self.beyond_rounding(self.now.violations[self.problem.n :] * self.units.rows)

    def requested_test(self) -> Comparison | None:
        if (ftol := self.options.ftol) is None:
            return None
        if not (gain := min(2 * self.predicted_decrease(), self._change)) <= ftol:
            return None
        if self.nit <= self.problem.n + 2:
            # A young model may be too stiff, and an inherited one by any factor.
            at_softest = dot(residual := self.dual_residual(), residual) / _SOFTEST
            gain = min(max(gain, at_softest), math.inf if self.warm else FAR * gain)
        worst = max(gain, self.violations.sum())
        return within("The change in f, or the violation", worst, "ftol", ftol)

    def advance(self) -> bool:
        if self.nit % _INTERVAL == _INTERVAL - 1 and self.options.safeguards:
            self._review_scales()
        old, plan = self.point, self.plan()
        if plan is None or (move := self.strategy.move(self, plan)) is None:
            return False
        if move.to.point.x is not self._carried_to:
            self.hessian.update(old, move.to.point, self.v)
        before = self.now
        self._move_to(move.to)
        if before.distance / 10 < move.to.distance and self.options.safeguards:
            self._widen_degenerate_rows(before)
        self.fresh, self._change = False, abs(old.f - self.point.f) if move.full else math.inf
        return True

    def _widen_degenerate_rows(self, before: Iterate) -> None:
        """Move past the iterate the limit of a row that is all but met and has no multiplier.

        Its slope vanishes, as that of a sum of squares does, or it forms a cusp with others. Each
        step only halves the distance, and rounding ends that long before f has all its digits.
        """
        allowed = min(TOLERATED, self.options.ftol or math.inf) / 3
        if not max_norm(self.violations) < allowed:
            return
        n, now, rows = self.problem.n, self.now, self.units.rows
        slopes, earlier = (np.abs(at.normals[n:]).max(axis=1) for at in (now, before))
        degenerate = (slopes < _FADING * earlier) | (
            np.abs(self.v) * rows > CANCELLING * self.slope
        )
        met = (now.violations[n:] > 0) & (self.violations < allowed * self._first_row_scale)
        if np.count_nonzero(chosen := met & degenerate):
            room = np.maximum(now.violations, FAR * self.units.slack)[n:] * rows
            self.linear.widen(np.where(chosen, np.minimum(room, allowed), 0.0))
            self.sides = np.append(
                self.sides[:n], np.where(chosen, np.sign(self.v), self.sides[n:])
            )
            self._look_at(Iterate(self.point, self.units))

    def _review_scales(self) -> None:
        """Begin afresh if x has outgrown the metric, or else follow rows that have changed."""
        if largest(self.problem.scales.magnitudes(self.point.x) / self.metric) > FAR:
            self.begin_afresh()
            self.interventions["restart"] += 1
        elif self.problem.constrained and is_outgrown(self.row_scale, rows := self.measure_rows()):
            self._set_units(rows)
            self.strategy = self.strategy_class(self)
