"""The outer loop of the penalty, multiplier and barrier methods: one subproblem a step."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import TINY, Array
from optkit.core.build import inner_solver, step_inner
from optkit.core.options import option
from optkit.core.registry import lookup
from optkit.core.solver import Solver
from optkit.linalg.vectors import dot, largest, max_norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.constrained.base import (
    GTOL,
    WEIGHT,
    ConstrainedFamily,
    ConstrainedSolver,
    before_restart,
    fall_back,
    move_aside,
)
from optkit.steps.multipliers import Multipliers, earlier_multipliers
from optkit.steps.penalty.merit import Curvature, Merit
from optkit.steps.penalty.polish import bound_multipliers, free_slope, onto_rows, refitted
from optkit.steps.scaling import ACCIDENTAL, FAR, is_outgrown
from optkit.termination.criterion import FEASIBLE, Comparison, Estimate, within
from optkit.termination.divergence import unbounded
from optkit.termination.feasibility import TOLERATED, worst_violation
from optkit.termination.run import Remedy

LARGEST_WEIGHT = 1e14  # the largest weight, in natural units
# Subproblems are solved to a relative slope that falls from the first of these; below the second
# they are solved in full, to this share of rtol, since the violation shows only squared in them.
_FIRST_ACCURACY, _EXACT, _INNER_SHARE = 1e-2, 1e-7, 1e-4


def registered_name(name: str, value: Any) -> str:
    """The check of an option that names a method."""
    return lookup(str(value)).name


class OuterSolver(ConstrainedFamily, ConstrainedSolver):
    """A method whose step minimises a merit function with another method, from the last point.

    A subclass writes `merit` and `update`. Everything is in natural units, in which the slope of
    f and of each row is about 1, unless the caller sets the `weight` or turns safeguards off.

    Attributes
    ----------
    weight : float
        The μ of the method.
    slope : float
        The natural unit of f.
    squares : ndarray
        For each row, what turns its squared violation into units of f.
    inner_evidence : Comparison or None
        What ended the last subproblem, if it was solved in full.
    """

    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    first_weight: ClassVar[float] = 10.0
    patience: ClassVar[int] = 5
    weight: float
    curvature: Curvature
    remedies: ClassVar[Sequence[Remedy]] = before_restart(move_aside, fall_back)

    class Options(ConstrainedSolver.Options):
        inner: str | None = option(None, "The method that solves the subproblems.", registered_name)
        weight: float | None = WEIGHT
        gtol: float | None = GTOL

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

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"weight": self.weight}

    def start(self) -> None:
        options = self.options
        self.natural = options.safeguards and options.weight is None
        self.initial_weight = options.weight or self.first_weight
        super().start()
        self.by_default = options.gtol is None
        self._heavier = 1.0
        self.begin(self._heavier)
        self.curvature.source.resume(self.earlier)
        if (earlier := earlier_multipliers(self.earlier, self.point)) is not None:
            self.resume(earlier)

    def learnt(self) -> dict[str, Any]:
        weight = {f"weight of {type(self).__name__}": self.weight} if self.natural else {}
        return super().learnt() | self.curvature.source.learnt() | weight

    def resume(self, earlier: Multipliers) -> None:
        """Take an earlier run's multipliers, and go toward its weight as far as they still fit."""
        self.estimates = earlier.v
        if self.natural:
            misfit = min(max(earlier.misfit, self.distance(), 1 / FAR), 1.0)
            weight = self.earlier.get(f"weight of {type(self).__name__}", self.weight)
            self.weight = min(max(weight, self.weight * misfit), self.weight / misfit)

    def rescale(self) -> None:
        super().rescale()
        scales = self.problem.scales
        self.metric = np.minimum(ACCIDENTAL * scales.typical, largest(scales.typical))
        self.slope = self._slope() or 1.0
        self.squares = self.slope / self.row_scale**2 if self.natural else np.ones(len(self.v))
        if self.natural and scales.metric() is not None:
            self.interventions["rescaling"] += 1

    def _slope(self) -> float:
        """The most that f changes over the scale of a variable, or a share of all that it has."""
        box, g = self.problem.box, self.point.g
        slope = max_norm(self.metric * (g if box is None else g * ~box.fixed))
        return max(slope, self.problem.scales.f_range / FAR)

    def reset(self) -> None:
        self._heavier *= FAR  # so that restarts come to an end
        self.begin(self._heavier)

    def begin(self, heavier: float) -> None:
        """Start afresh at the iterate, with the violation counting this much more than at first."""
        self.weight, self.accuracy = heavier * self.initial_weight, _FIRST_ACCURACY
        self.curvature = Curvature(self.point, self.metric, self.slope)
        self.v = self.estimates = np.zeros(len(self.v))
        self.target = math.inf  # what the violation must fall to, or else the weight grows
        self.inner_evidence: Comparison | None = None
        self.last_step = np.zeros(self.problem.n)

    def distance(self, point: Point | None = None) -> float:
        """The largest violation at the iterate or at another point, in natural units."""
        rows = self.problem.constraints
        violations = self.violations if point is None else rows.violations(point.c)
        return max_norm(violations / self.row_scale)

    # The measures

    def predicted_decrease(self) -> float:
        """The duality gap, or what the subproblem leaves if that is more."""
        if not max_norm(self.point.g):
            return 0.0  # as for a constant f, where any feasible point will do
        distances = self.problem.constraints.distances(self.point.c)
        gap = dot(np.abs(self.v), np.where(self.v, distances, 0))
        if self.inner_evidence is not None:
            return max(gap, self.inner_evidence.value)
        scales = self.problem.scales
        slope = max_norm(self.dual_residual() * scales.x_scale(self.point.x))
        f_scale = scales.f_scale(self.fun, slope=self.slope)
        # Without a model, the curvature is taken to be far below f's scale.
        return gap + FAR * slope * (slope / (f_scale + TINY))

    def model_step(self) -> Array:
        return np.zeros(self.problem.n)

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        estimate, inner = super().estimate(step, stalled), self.inner_evidence
        rtol, scales = self.options.rtol, self.problem.scales
        if inner is None or not (inner.test == "rtol" or abs(self.fun) <= rtol * scales.f_range):
            return estimate
        # The inner test has judged the slope, and only its model has a scale for a vanishing f.
        rtol *= _INNER_SHARE if inner.test == "rtol" else 1.0
        least = inner.threshold / rtol if rtol else 0.0
        return estimate._replace(slope=None, trusted=True, least_scale=least)

    def requested_test(self) -> Comparison | None:
        if (gtol := self.options.gtol) is None:
            return None
        return within("The largest KKT residual", max(self.residuals()[1:]), "gtol", gtol)

    # The step

    def advance(self) -> bool:
        old, before, weight = self.point, self.distance(), self.weight
        # The inner method takes the gradient to be exact.
        refined = self.is_exact() and self.problem.sharpen()
        if refined and (better := old.redone()).has_derivatives():
            self.adopt(better)
        while self.relative_weight() < LARGEST_WEIGHT:
            merit = self.merit()
            inner = self.solve(merit)
            if self._has_met_noise(inner):
                continue
            if self._is_usable(inner, point := merit.point_at(inner.point.x)):
                break
            if not self.options.safeguards:
                return False
            self.interventions["restart"] += 1
            self.raise_weight(100)
        else:
            return False
        exact = self.is_exact()
        self.arrive(merit, point, inner)
        self.update(before)
        self.accuracy = min(self.accuracy / 10, self.distance() + TINY)
        sizes = np.append(self.measure_rows(), self._slope() or 1.0)
        if self.natural and is_outgrown(np.append(self.row_scale, self.slope), sizes):
            self.rescale()
        return not (exact and weight == self.weight and np.array_equal(old.x, self.point.x))

    def _has_met_noise(self, inner: Solver) -> bool:
        """Begin again with longer differences, if the inner method has found f to be noisy."""
        newly_noisy = inner.problem.precision.is_noisy() and not self.problem.precision.is_noisy()
        if not newly_noisy or not any([self.problem.sharpen(), self.problem.sharpen(self.point)]):
            return False
        self.adopt(self.point.redone())
        self.rescale()
        self.begin(self._heavier)
        return True

    def is_exact(self) -> bool:
        """Whether the next subproblem is solved in full."""
        return self.accuracy < _EXACT or not self.natural or not len(self.v)

    def subproblem(self, merit: Merit, name: str) -> Problem:
        """The problem that the inner method of this name gets."""
        x0, bounds = merit.start(self.point)
        if "hess" not in lookup(name).solver.supports or len(x0) != self.problem.n:
            return Problem(merit.value, x0, jac=merit.gradient, bounds=bounds)
        merit.curvature = self.curvature
        problem = Problem(merit.value, x0, jac=merit.gradient, hess=merit.hessian, bounds=bounds)
        problem.hessian.exact = self.curvature.source.exact
        return problem

    def solve(self, merit: Merit) -> Solver:
        """Run the inner method: loosely at first, and to its own default test at the end."""
        name = self.options.inner or self.default_inner()
        problem = self.subproblem(merit, name)
        wanted = {"bounds": problem.box is not None, "constraints": problem.constrained}
        for feature in (feature for feature, present in wanted.items() if present):
            if feature not in lookup(name).solver.supports:
                raise ValueError(f"The option inner must support {feature} here; {name} does not.")
        problem.precision = copy(self.problem.precision)
        problem.scales.note_rise(self.fun, self.problem.scales.f_range)
        enough = 0.0 if self.is_exact() else self.accuracy * self._slope() / largest(self.metric)
        # A subproblem that falls further than the heaviest weight could make up for has no minimum.
        self._floor = self.point.f - LARGEST_WEIGHT * max(self.slope + abs(self.point.f), 1.0)
        options = {"rtol": _INNER_SHARE * self.options.rtol, "safeguards": self.options.safeguards}
        try:
            inner = inner_solver(name, problem, options | {"maxiter": 1000 + min(problem.n, 2000)})
            while step_inner(inner, self.problem) and inner.point.f > self._floor:
                if enough and "jac" in inner.supports and free_slope(inner.point) <= enough:
                    break
            if merit.interruption is not None:
                raise merit.interruption
        except BaseException:
            if merit.lowest is not None and self.is_near_enough(merit.lowest):
                self.adopt(merit.lowest)  # the work so far is not lost
                self.inner_evidence = None
            raise
        self.inner_iterations = inner.nit
        self.interventions += inner.interventions
        return inner

    def is_near_enough(self, point: Point) -> bool:
        """Whether a subproblem's answer has kept near the constraints."""
        return self.distance(point) <= 100 * max(self.distance(), 1.0)

    def _is_usable(self, inner: Solver, point: Point) -> bool:
        """False if the subproblem ran away from the constraints because the weight is too small."""
        if not point.is_usable():
            return False
        if inner.point.f <= self._floor or inner.result().reason == "unbounded":
            # A barrier alone can draw x along a flat valley, until it has been made slight.
            certain = point.f <= self._floor or self.relative_weight() > math.sqrt(LARGEST_WEIGHT)
            if certain and worst_violation(point) is None and point.f < self.point.f:
                self.adopt(point)
                raise unbounded("f goes on falling as x runs off, where the constraints hold")
            return False
        # A barrier can drive x far out for nothing, to where all slacks are large.
        x, scales = self.point.x, self.problem.scales
        far = max_norm(point.x - x) > FAR * largest(scales.x_scale(x))
        for_nothing = far and point.f > self.point.f and not self.distance()
        return self.is_near_enough(point) and not for_nothing

    def raise_weight(self, factor: float) -> None:
        """Count the violation for more."""
        self.weight *= factor

    def relative_weight(self) -> float:
        """The weight in natural units, or else against the one that the caller began with."""
        return self.weight / (self.options.weight or 1.0)

    def arrive(self, merit: Merit, point: Point, inner: Solver) -> None:
        """Move to a subproblem's answer, and take the multipliers that it implies."""
        before, v = self.distance(), merit.multipliers(inner, point)
        self.last_step = point.x - self.point.x
        self.adopt(point)
        evidence = inner.evidence if self.is_exact() and inner.converged() else None
        self.inner_evidence = evidence if isinstance(evidence, Comparison) else None
        stagnant = not FEASIBLE <= self.distance() <= before / 4
        too_slight = self.is_exact() and stagnant and self.distance() < TOLERATED
        matters = self.relative_violation() > min(FEASIBLE, self.options.rtol)
        if too_slight and matters and self.options.safeguards:
            # The merit function cannot show this violation, so a projection removes it.
            nearer = self.problem.at(onto_rows(point, v != 0, 1 / self.row_scale))
            if nearer.is_usable() and self.distance(nearer) < self.distance():
                self.adopt(point := nearer)
                self.inner_evidence = None
        if self.is_exact() and self.is_nearly_feasible():
            v = refitted(point, v, self.problem.scales.x_scale(point.x))
        self.v = v if max_norm(point.g) or not self.is_nearly_feasible() else 0 * v
        self.z = bound_multipliers(point, self.v)
