"""The primal-dual interior-point method for nonlinear problems."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import TINY, Array, Mask
from optkit.core.options import option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE
from optkit.solvers.constrained.base import (
    GTOL,
    ConstrainedFamily,
    ConstrainedSolver,
    before_restart,
    fall_back,
    move_aside,
)
from optkit.steps.barrier.filter import Filter, FilterSearch, Found
from optkit.steps.barrier.iterate import Iterate, NewtonSteps
from optkit.steps.barrier.parameter import Schedule
from optkit.steps.barrier.primal_dual import PrimalDual, longest_step
from optkit.steps.barrier.restoration import restoration
from optkit.steps.barrier.slacks import COLD, NEAR, WARM, BarrierProblem, Trial
from optkit.steps.hessian.lagrangian import LagrangianHessian
from optkit.steps.multipliers import Multipliers, earlier_multipliers
from optkit.steps.scaling import FAR
from optkit.termination.certificate import Check
from optkit.termination.criterion import FEASIBLE, Comparison, Estimate, Measures, within
from optkit.termination.curvature import Probe, check_hessian
from optkit.termination.feasibility import violation, worst_violation
from optkit.termination.run import Action, Outcome, Remedy

_SLOPE = 3.0  # the size of the gradient in natural units
_COARSE = 1e12  # an x that has grown by this factor has four digits left of its first scale
_INTERVAL = 10  # iterations between looks at whether the scales still fit


def check_inertia(run: InteriorPoint, measures: Measures | None) -> Outcome:
    """Leave a saddle, which shows in that the exact Hessian needed a shift."""
    if not run.exact_model:
        return check_hessian(run, measures)
    run.affine_step()
    if (direction := run.newton.negative_curvature()) is None:
        return None
    return Probe(run, measures).follow([direction / run.problem.scales.x_scale(run.point.x)])


def restore(run: InteriorPoint) -> Outcome:
    """Move to a point that is much less infeasible, or else aside, or else end the run."""
    if run.relative_violation() > FEASIBLE and run.options.safeguards and run.restore():
        run.interventions["restart"] += 1
        return Action.MOVED
    return move_aside(run) or fall_back(run)


@register("interior-point")
class InteriorPoint(ConstrainedFamily, ConstrainedSolver):
    """Primal-dual interior point with a filter line search, for dense or sparse constraints.

    The method of Wächter and Biegler (2006), except that μ follows Mehrotra's rule while that
    makes progress, and that restoration is by least squares.

    Attributes
    ----------
    now : Iterate
    curvature : float
        The curvature of f along the last step, over the scale of x.
    step_length, radius : float
        The length of the last step, and the most that the next may have.
    """

    supports: ClassVar[frozenset[str]] = ConstrainedSolver.supports | {"hess", "hessp"}
    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)
    checks: ClassVar[Sequence[Check]] = [
        check_inertia if check is check_hessian else check for check in ConstrainedFamily.checks
    ]
    remedies: ClassVar[Sequence[Remedy]] = before_restart(restore)

    class Options(ConstrainedSolver.Options):
        gtol: float | None = GTOL
        initial_barrier_parameter: float | None = option(
            None, "The first μ; by default it follows the size of the gradient.", positive
        )

    def default_maxiter(self) -> float:
        return 3000

    def feasibility_tolerance(self) -> float:
        return self.options.gtol or 0.0

    def first_point(self) -> Point:
        problem, rows = self.problem, self.problem.constraints
        if np.count_nonzero(rows.keep_feasible):
            if not rows.keeps(problem.x0):
                row = (rows.violations(rows.values_alone(problem.x0)) * rows.keep_feasible).argmax()
                raise ValueError(
                    "`x0` is infeasible with respect to some inequality constraint with"
                    f" `keep_feasible` set to True. Start where {rows.name(int(row))} holds."
                )
            problem.confine(rows.keeps)
        self.nlp = BarrierProblem(problem)
        return problem.at(self.nlp.off_bounds(problem.x0, WARM if "v" in self.earlier else COLD))

    def start(self) -> None:
        super().start()
        nlp, self.by_default = self.nlp, self.options.gtol is None
        slope = nlp.scaled_gradient(self.point)
        if self.options.safeguards and slope > math.sqrt(TINY):
            nlp.f_scale = slope / _SLOPE
        self.newton, self.hessian = NewtonSteps(nlp), LagrangianHessian(self.problem)
        mu = self.options.initial_barrier_parameter or 0.1 * nlp.f_scale
        self.schedule = Schedule(mu if len(nlp.limits.at) else 0.0)
        self.curvature, self.step_length, self.radius = 0.0, 0.0, math.inf
        if (earlier := earlier_multipliers(self.earlier, self.point)) is None:
            self._begin_at(*self._placed(COLD))
        else:
            self._resume(earlier)
        self.hessian.resume(self.earlier)
        self.search = self._new_search()

    def learnt(self) -> dict[str, Any]:
        return super().learnt() | self.hessian.learnt()

    def _resume(self, earlier: Multipliers) -> None:
        """Begin near the limits with an earlier run's multipliers, and a μ that fits those gaps.

        That run's own last μ would leave no room for the active set to change.
        """
        nlp, (point, trial) = self.nlp, self._placed(WARM)
        if self.options.initial_barrier_parameter is None:
            self.schedule.mu *= WARM
        pull = -nlp.limits.sign * np.concatenate((earlier.z, earlier.v))[nlp.limits.at]
        z = np.maximum(pull, self.schedule.mu / trial.gap)
        self._restart_hessian()
        self._move_to(Iterate(nlp, point, trial, earlier.v, z))

    def rescale(self) -> None:
        super().rescale()
        if self.options.safeguards:
            self.nlp.set_scales(self.problem.scales.typical, self.row_scale, self.point.c)
            self.interventions["rescaling"] += self.problem.scales.metric() is not None

    def reset(self) -> None:
        self._begin_again(*self._placed(NEAR if self.is_nearly_feasible() else COLD))
        self.search = self._new_search()

    def adopt(self, point: Point, violations: Array | None = None) -> None:
        now = self.now
        if point.x is now.point.x:
            self._move_to(Iterate(self.nlp, point, now.trial, now.state.v, now.state.z))
        else:  # `reset` finds the slacks and the multipliers
            super().adopt(point)

    def _placed(self, share: float) -> tuple[Point, Trial]:
        """The iterate, moved off the bounds if it is far too near one, and its slacks."""
        nlp, point = self.nlp, self.point
        too_near = not np.array_equal(nlp.off_bounds(point.x, share / 100), point.x)
        if too_near and (moved := self.problem.at(nlp.off_bounds(point.x, share))).is_usable():
            point = moved
        return point, nlp.with_slacks(point, share)

    def _begin_at(self, point: Point, trial: Trial) -> None:
        """Take a point as if it were the start, with new multipliers and curvature."""
        nlp = self.nlp
        natural = nlp.f_scale / nlp.w_scale[nlp.limits.at]
        z = np.minimum(natural, 100 * self.schedule.mu / trial.gap)
        self._restart_hessian()
        self._move_to(self.newton.fitted(Iterate(nlp, point, trial, np.zeros(len(self.v)), z)))

    def _new_search(self) -> FilterSearch:
        theta, estimated = self.now.trial.theta, not self.hessian.exact
        return FilterSearch(self.nlp, theta, estimated, limited=self.options.safeguards)

    def _restart_hessian(self) -> None:
        self.hessian.restart(self.nlp.x_scale, _SLOPE * self.nlp.f_scale)

    def _begin_again(self, point: Point, trial: Trial) -> None:
        """The same in mid-run, with a μ that leaves room to remove the violation."""
        if len(trial.gap):
            least = self.nlp.f_scale * max(0.1 * min(trial.theta, 0.1), 10 * NEAR)
            self.schedule.fix(max(self.schedule.mu, least))
        self._begin_at(point, trial)

    def _move_to(self, now: Iterate) -> None:
        super().adopt(now.point)
        self.now, self._linearised = now, False
        self.v, self.z = self.nlp.limits.multipliers(now.state, now.gradient[: self.nlp.n])
        if self._is_constant():
            self.v, self.z = np.zeros(len(self.v)), -now.point.g

    def is_displaced(self) -> bool:
        """Whether a remedy has moved the iterate away from its slacks and multipliers."""
        return self.point is not self.now.point

    def _is_constant(self) -> bool:
        """Whether f has no slope at all, as when it is constant: any feasible point will do."""
        return not self.nlp.scaled_gradient(self.point)

    def affine_step(self) -> PrimalDual:
        """The Newton step for μ = 0. The equations are factorised once for each iterate."""
        if not self._linearised:
            nlp, hessian = self.nlp, self.hessian.at(self.point, self.now.state.v)
            if self.options.safeguards:
                nlp.follow(max(nlp.scaled_gradient(self.point), self.curvature / ALIKE) / _SLOPE)
            self.newton.linearise(self.now, *hessian)
            self._linearised, self.exact_model = True, self.hessian.exact
        return self.newton.affine

    # The measures

    def predicted_decrease(self) -> float:
        """The duality gap, the cost of mending the violation, and the Newton decrement."""
        if self.is_displaced():
            return math.inf
        if self._is_constant():
            return 0.0
        now, decrement = self.now, abs(dot(self.now.dual, self.affine_step().w)) / 2
        return dot(now.state.gap, now.state.z) + abs(dot(self.v, now.trial.residual)) + decrement

    def model_step(self) -> Array:
        return self.affine_step().w[: self.nlp.n]

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        estimate = super().estimate(step, stalled)
        return estimate._replace(
            # Even an exact Hessian is only as good as the multipliers, so the slope must agree.
            slope=max_norm(self.dual_residual() * self.problem.scales.x_scale(self.point.x)),
            noise=max(estimate.noise, self.now.rounding),
        )

    def noise(self) -> float:
        return self.problem.precision.noise(self.fun) + self.now.rounding

    def multipliers(self) -> Array | None:
        if self.is_displaced():
            return super().multipliers()
        return self.v * self.now.active[self.nlp.n :] if self.problem.constrained else None

    def active_bounds(self) -> Mask | None:
        return None if self.problem.box is None else self.now.active[: self.nlp.n]

    def kkt_error(self) -> float:
        """The largest KKT residual, with the duality gap taken relative to f."""
        gap = dot(self.now.state.gap, self.now.state.z) / max(abs(self.point.f), 1.0)
        return max(max_norm(self.violations), max_norm(self.now.dual), gap)

    def requested_test(self) -> Comparison | None:
        if (gtol := self.options.gtol) is None or self.is_displaced():
            return None
        return within("The largest KKT residual", self.kkt_error(), "gtol", gtol)

    # The step

    def advance(self) -> bool:
        if self.is_displaced():
            self.reset()
        if self.nit % _INTERVAL == _INTERVAL - 1:
            if self._is_too_coarse():
                self.loop.divergence.check_slope(self.point, self.optimality())
            self._follow_scales()
        now, affine = self.now, self.affine_step()
        if self.step_length and len(now.state.z):
            self.schedule.update(now, affine, self.search.noise)
        mu = self.schedule.mu
        self.search.begin(now.point, now.trial, now.state, mu)
        step, target = self._direction(mu)
        solve = partial(self.newton.solve, mu, target)
        found = self.search.along(step, solve, self.radius) if is_finite(step.w) else None
        if found is None:
            return False
        self._accept(found)
        # A step of the multipliers alone escapes the stall counter, so it must prove its worth.
        return self.point is not now.point or self.now.error(mu) < now.error(mu) / 2

    def _is_too_coarse(self) -> bool:
        """Whether x has grown too coarse for steps to follow its limits any further."""
        size, scales = max_norm(self.point.x), self.problem.scales
        coarse = size > _COARSE * max(max_norm(scales.x0), 1.0)
        return coarse and self.step_length < size / FAR and self.is_nearly_feasible()

    def _follow_scales(self) -> None:
        """Learn the scales again if they no longer fit, and drop what was measured in them."""
        nlp, now = self.nlp, self.now
        magnitudes = self.problem.scales.magnitudes(self.point.x)
        if self.options.safeguards and nlp.has_outgrown(magnitudes, self.measure_rows()):
            self.rescale()
            now.trial = now.trial._replace(theta=dot(np.abs(now.trial.residual), nlp.weights))
            self.adopt(self.point)
            self.search = self._new_search()
            self.schedule.progress = Filter()
            self._restart_hessian()

    def _direction(self, mu: float) -> tuple[PrimalDual, Array | float]:
        """The step for μ, with Mehrotra's correction if that helps, and its target for gap·z."""
        newton, search, trial = self.newton, self.search, self.now.trial
        if mu == 0:
            return newton.affine, mu
        if self.schedule.free:
            target = newton.corrected_target(mu)
            step = newton.solve(mu, target, trial.residual)
            descends = search.slope(step) < 0 or trial.theta > search.small_theta
            room = longest_step(trial.gap, step.gap) / longest_step(trial.gap, newton.affine.gap)
            if descends and room >= 0.9:
                return step, target
        return newton.solve(mu, mu, trial.residual), mu

    def _accept(self, found: Found) -> None:
        nlp, old, self._linearised = self.nlp, self.point, False
        new = self.newton.after(*found, self.schedule.mu)
        self.hessian.update(old, new.point, new.state.v)
        s, x_scale = new.point.x - old.x, nlp.x_scale
        if (distance := max_norm(s / x_scale)) > ALIKE * self.problem.precision.relative**0.5:
            change = (new.point.g - old.g) * nlp.limits.in_play[: nlp.n]
            self.curvature = max_norm(change * x_scale) / distance
        self.interventions["step limit"] += self.search.was_cut
        self.step_length, self.radius = norm(s) or self.step_length, math.inf
        self._move_to(new)

    def restore(self) -> bool:
        """Move to a point that is much less infeasible; False if there seems to be none."""
        if self.is_displaced():
            self.reset()
        self._follow_scales()
        now, search, theta = self.now, self.search, self.now.trial.theta
        search.begin(now.point, now.trial, now.state, self.schedule.mu)
        search.filter.add(theta, search.phi)
        self._linearised = False
        for trial, last in restoration(self.nlp, self.newton.system, now.point):
            if not (last or trial.theta <= theta / 2):
                continue
            point = self.problem.at(trial.x)
            passes = search.filter.accepts(trial.theta, search.merit(point, trial))
            passes = trial.theta <= theta / 2 and (passes or (last and not worst_violation(point)))
            better = passes or (last and violation(point) < violation(self.point))
            if better and point.is_usable():
                self._begin_again(point, trial)
                return passes
        return False
