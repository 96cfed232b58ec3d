"""The one solver that steps by a QP: a model says which way to go, and a strategy how far."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from optkit.arrays import Array, as_dense
from optkit.core.kkt import row_rounding
from optkit.core.options import nonnegative, option
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, smallest
from optkit.problem.point import Point
from optkit.solvers.constrained.base import ConstrainedFamily, ConstrainedSolver
from optkit.steps.hessian.convexify import convexified, negative_curvature_along
from optkit.steps.hessian.lagrangian import LagrangianHessian
from optkit.steps.qp.active_set import Limits, Solution
from optkit.steps.qp.linearisation import Linearisation
from optkit.steps.qp.working_set import solve_qp
from optkit.steps.scaling import ACCIDENTAL, FAR, is_outgrown
from optkit.termination.certificate import Check
from optkit.termination.criterion import Comparison, Measures, within
from optkit.termination.curvature import Probe
from optkit.termination.run import Action, Outcome, Remedy

# A first step moves the most telling variable by this share of its scale, which keeps its sign.
_FIRST_STEP = 0.7
# Over its own size a large variable may cross many valleys of f, so its first step has about this
# length, but no less than this share of its size.
_FIRST_LENGTH, _LEAST_SHARE = 2.0, 0.05
# Where f is nearly stationary, its slope counts as this share of its size.
_LEAST_SLOPE = 1e-4
_INTERVAL = 6  # iterations between looks at whether the scales still fit
# A trial's violation may be this many times the iterate's, or else the rows' own scale.
_VIOLATION_GROWTH = 10.0
_PROBE = 1e-3  # of x; a run that gains less than f changes over this has seen too little
_ERROR_MARGIN = 30.0  # on the error of a differenced row, whose rounding its largest term sets


def check_reduced_hessian(run: LinearisingSolver, measures: Measures | None) -> Outcome:
    """Leave a saddle that the exact Hessian shows along the active limits."""
    if not run.hessian.exact or run.multipliers() is None:
        return None
    point, x_scale = run.point, run.problem.scales.x_scale(run.point.x)
    H = as_dense(run.hessian.at(point, run.v)[0]) * x_scale * x_scale[:, None]
    if not is_finite(H.ravel()):
        return None
    direction = negative_curvature_along(H, run.linear.normals(point, run.sides != 0, x_scale))
    return None if direction is None else Probe(run, measures).follow([direction])


def drop_singular_model(run: LinearisingSolver) -> Outcome:
    """Begin the model again if its QP has no solution; the derivatives are not to blame."""
    if run.fresh or not run.options.safeguards or run.plan() is not None:
        return None
    run.reset()
    run.interventions["restart"] += 1
    return Action.RETRY


class Move(NamedTuple):
    """A step that was accepted; `full` says that it is the model's own."""

    point: Point
    violations: Array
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
    B : ndarray
        The model's Hessian.
    fresh : bool
        Whether no step has been taken since the last `reset`.
    elastic : bool
        Whether the last QP had to cap a multiplier.
    sides : ndarray
        The last working set.
    metric : ndarray
        The length that counts as a unit step in each variable.
    weights : ndarray
        For each row, what makes its violation such a length.
    """

    supports: ClassVar[frozenset[str]] = ConstrainedSolver.supports | {"hess", "hessp"}
    tolerances: ClassVar[tuple[str, ...]] = ("ftol",)
    large_scale_method = "interior-point"
    checks: ClassVar[Sequence[Check]] = (check_reduced_hessian, *ConstrainedFamily.checks)
    remedies: ClassVar[Sequence[Remedy]] = (drop_singular_model, *ConstrainedFamily.remedies)
    strategy_class: ClassVar[type[Strategy]]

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

    def start(self) -> None:
        self.linear = Linearisation(self.problem)
        super().start()
        self.by_default = self.options.ftol is None
        self.hessian = LagrangianHessian(self.problem, dense=True)
        self.sides = self.linear.first_sides(self.point)
        self._predicted = self._change = math.inf
        self.reset()
        self._has_seen_f = not (self.by_default and self.problem.constrained)

    def assess(self) -> None:
        if not self._has_seen_f:
            slight, scales = _PROBE * self.f_slope(), self.problem.scales
            self._has_seen_f = abs(self.point.f - scales.f0) > slight
            if not self._has_seen_f and self.predicted_decrease() < slight:
                self.measure_f(_PROBE)
                self._has_seen_f = True
        super().assess()

    def rescale(self) -> None:
        super().rescale()
        typical = self.problem.scales.typical
        alike = ACCIDENTAL if self.options.safeguards else math.inf
        top = largest(typical * self.linear.movable) or 1.0
        self.metric = np.where(self.linear.movable, np.minimum(alike * typical, top), top)
        if smallest(self.metric) < top:
            self.interventions["rescaling"] += 1
        self._scale_rows(self.row_scale)

    def _scale_rows(self, row_scale: Array) -> None:
        self.row_scale, self.weights = row_scale, 1 / row_scale
        self.linear.set_scales(self.metric, row_scale)

    def reset(self) -> None:
        share = max(min(_FIRST_STEP, _FIRST_LENGTH / largest(self.metric)), _LEAST_SHARE)
        self.hessian.restart(self.metric, self.f_slope() / share)
        self.strategy = self.strategy_class(self)
        self.fresh = True
        self.replan()

    def adopt(self, point: Point, violations: Array | None = None) -> None:
        super().adopt(point, violations)
        self._change = math.inf
        self.replan()

    # What a strategy may ask

    def f_slope(self) -> float:
        """The most that f changes, to first order, over a unit step in one variable."""
        slope = max_norm(self.point.g * self.linear.movable_scale)
        return max(slope, _LEAST_SLOPE * min(abs(self.point.f), self.problem.scales.f_range)) or 1.0

    def distance(self, violations: Array) -> float:
        """The rows' violations as one length."""
        return dot(violations, self.weights)

    def violation_ceiling(self) -> float:
        """The `distance` beyond which a trial is refused, as f may fall without limit out there."""
        return max(_VIOLATION_GROWTH * self.distance(self.violations), 1.0)

    def merit_noise(self) -> float:
        """The error in a value of f plus the penalised violations."""
        noise = self.problem.precision.noise(self.point.f)
        return noise + dot(np.abs(self.v), row_rounding(self.point)) if len(self.v) else noise

    def solve(self, limits: Limits, sides: Array) -> Solution | None:
        """The minimum of the model within some limits, from a guess of the working set."""
        problem, g = self.problem, self.point.g
        plan = solve_qp(self.B, g, limits, sides, problem.budget.check)
        self.elastic = bool(
            plan and len(self.v) and np.count_nonzero(np.abs(plan.multipliers) >= limits.caps)
        )
        if plan and self.elastic and problem.constraints.differenced:
            # The error of differences makes redundant rows seem to contradict each other.
            errors = problem.constraints.jacobian_errors() * np.abs(limits.A).dot(np.abs(plan.d))
            limits.slack[problem.n :] += _ERROR_MARGIN * errors
            plan = solve_qp(self.B, g, limits, sides, problem.budget.check)
        return plan if plan and plan.feasible else None

    def remaining(self, plan: Solution, limits: Limits) -> Array:
        """How far the QP's step leaves each linearised row outside its limits and its slack."""
        n, values = self.problem.n, limits.A.dot(plan.d)
        violations = np.maximum(values - limits.upper[n:], limits.lower[n:] - values)
        return np.where(violations > limits.slack[n:], violations, 0.0)

    # The model

    def replan(self) -> None:
        """Have the QP solved again before the next step."""
        self._planned = False

    def plan(self) -> Solution | None:
        """The QP's solution at the iterate, computed once. It sets the multipliers."""
        if not self._planned:
            self.B = self._convex_hessian()
            self._plan = plan = self.strategy.plan(self)
            self._planned, self._predicted = True, math.inf
            if plan is not None:
                n, multipliers = self.problem.n, plan.multipliers
                if not (slope := dot(self.point.g, plan.d)) and not max_norm(self.point.g):
                    multipliers = 0 * multipliers  # f is flat: any feasible point will do
                self.z, self.v, self.sides = multipliers[:n], multipliers[n:], plan.sides
                mending = dot(np.abs(self.v), self.violations) if len(self.v) else 0.0
                self._predicted = abs(slope) / 2 + mending
        return self._plan

    def _convex_hessian(self) -> Array:
        H = self.hessian.at(self.point, self.v)[0]
        if self.hessian.definite:
            return H
        x_scale = np.maximum(self.problem.scales.magnitudes(self.point.x), self.metric)
        scaled, slope = as_dense(H) * x_scale * x_scale[:, None], self.f_slope()
        if not is_finite(scaled.ravel()) or (self.fresh and self.nit):
            return np.diag(slope / x_scale**2)
        # The floor vanishes with the predicted decrease, so that it does not slow the last steps.
        floor = 1e-4 * min(slope, self._predicted or slope)
        normals = self.linear.normals(self.point, self.sides != 0, x_scale)
        return convexified(scaled, normals, floor) / x_scale / x_scale[:, None]

    def predicted_decrease(self) -> float:
        self.plan()
        return self._predicted

    def model_step(self) -> Array:
        plan = self.plan()
        return np.zeros(self.problem.n) if plan is None else plan.d

    def requested_test(self) -> Comparison | None:
        if (ftol := self.options.ftol) is None:
            return None
        if not (gain := min(2 * self.predicted_decrease(), self._change)) <= ftol:
            return None
        if self.nit <= self.problem.n + 2:
            # A young model may be too stiff, where SciPy's still has the curvature 1.
            gain = min(max(gain, self.optimality() ** 2), 1e3 * gain)
        worst = max(gain, self.violations.sum())
        return within("The change in f, or the violation", worst, "ftol", ftol)

    def advance(self) -> bool:
        if self.nit % _INTERVAL == _INTERVAL - 1 and self.options.safeguards:
            self._review_scales()
        old, plan = self.point, self.plan()
        if plan is None or (move := self.strategy.move(self, plan)) is None:
            return False
        self.hessian.update(old, move.point, self.v)
        self.adopt(move.point, move.violations)
        self.fresh, self._change = False, abs(old.f - move.point.f) if move.full else math.inf
        return True

    def _review_scales(self) -> None:
        """Begin afresh if x has outgrown the metric, or else follow rows that have changed."""
        if largest(self.problem.scales.magnitudes(self.point.x) / self.metric) > FAR:
            self.begin_afresh()
            self.interventions["restart"] += 1
        elif self.problem.constrained:
            row_scale = self.measure_rows()
            if is_outgrown(self.row_scale, row_scale):
                self._scale_rows(row_scale)
                self.strategy = self.strategy_class(self)
                self.replan()
