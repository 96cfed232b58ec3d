"""The primal-dual interior-point method for nonlinear problems."""

from __future__ import annotations

import math
from functools import partial
from typing import ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.audit import worst_violation
from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.core.report import violation
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.solvers.constrained.base import NonlinearSolver
from optkit.steps.barrier.filter import Filter, FilterSearch, Found
from optkit.steps.barrier.iterate import Iterate, NewtonSteps
from optkit.steps.barrier.parameter import Schedule
from optkit.steps.barrier.primal_dual import PrimalDual, longest_step
from optkit.steps.barrier.restoration import restorations
from optkit.steps.barrier.slacks import BarrierProblem, Trial
from optkit.steps.hessian.lagrangian import LagrangianHessian

CUSTOMARY_GTOL = 1e-8  # SciPy's default. Where it is not met, the default test is stricter.
_STRICT, _LOOSE = 1e-3, 1e3  # factors on the default tolerances
_SLOPE = 3.0  # the size of the gradient in natural units
_PATIENCE = 8  # iterations that may pass with no progress to speak of
_RESTARTS = 6


@register("interior-point")
class InteriorPoint(NonlinearSolver):
    """Primal-dual interior point with a filter line search, for dense or sparse constraints.

    The method of Wächter and Biegler (2006), except that μ follows Mehrotra's rule while that
    makes progress, restoration is by least squares, and the tests of convergence have no units.

    Attributes
    ----------
    now : Iterate
    curvature : float
        The curvature of f along the last step, over the natural units of x.
    stride : float
        The length of the last step.
    """

    supports: ClassVar[frozenset[str]] = NonlinearSolver.supports | {"hess", "hessp"}
    tolerances: ClassVar[tuple[str, ...]] = ("gtol",)

    class Options(NonlinearSolver.Options):
        gtol: float | None = option(
            None,
            "Stop when the KKT residuals are this small, in place of the default.",
            nonnegative,
        )
        initial_barrier_parameter: float | None = option(
            None, "The first μ; by default it follows the size of the gradient.", positive
        )

    def default_maxiter(self) -> float:
        return 3000

    def feasibility_tolerance(self) -> float:
        return self.options.gtol or 0.0

    def first_point(self) -> Point:
        self.view = view = BarrierProblem(self.problem)
        x, rows = view.first_x(), self.problem.constraints
        if np.count_nonzero(rows.keep_feasible):
            self.problem.confine(rows.keeps)
        return self.problem.at(x)

    def start(self) -> None:
        super().start()
        point, view = self.point, self.view
        view.measure(point)
        self.span, self.curvature = view.scaled_gradient(point), 0.0
        view.unit_f = self.span / _SLOPE if self.span > 1e-100 else 1.0
        self.newton, self.hessian = NewtonSteps(view), LagrangianHessian(self.problem)
        mu = self.options.initial_barrier_parameter or 0.1 * view.unit_f
        self.schedule = Schedule(mu if len(view.limits.at) else 0.0)
        self.least, self._least_violation = point, math.inf
        self.stride, self.radius = 0.0, math.inf
        self._restarts, self._restarted_at, self._moves = 0, -2, 0
        self._calls_at_restart = 0
        self._saddle = math.inf
        # The best iterate that met the loose test, for when rounding spoils those after it.
        self._fallback: tuple[Iterate, float, str] | None = None
        self._negative_curvature: tuple[PrimalDual, float] | None = None
        trial = view.with_slacks(point, 1e-2)
        self.search = FilterSearch(view, trial.theta, not self.hessian.exact)
        self._begin_at(point, trial)

    def _begin_at(self, point: Point, trial: Trial) -> None:
        """Take a point as if it were the start, with new multipliers and curvature."""
        view = self.view
        z = np.minimum(view.unit_f / view.units[view.limits.at], 100 * self.schedule.mu / trial.gap)
        self.hessian.restart(view.units[: view.n].copy(), _SLOPE * view.unit_f)
        self._move_to(self.newton.fitted(Iterate(view, point, trial, np.zeros(len(self.v)), z)))
        self._idle, self._lowest_error = 0, math.inf

    def _move_to(self, now: Iterate) -> None:
        self.now, self.point, self._linearised = now, now.point, False
        self.v, self.z = self.view.limits.multipliers(now.state, now.gradient[: self.view.n])
        self.span = max(self.span, abs(now.point.f - self.gauge.f0))
        self.violation = violation(now.point)
        if self.violation <= self._least_violation:
            self.least, self._least_violation = now.point, self.violation

    def affine_step(self) -> PrimalDual:
        """The Newton step for μ = 0. The equations are factorised once for each iterate."""
        if not self._linearised:
            view, curvature = self.view, self.hessian.at(self.point, self.v)
            unit = max(view.scaled_gradient(self.point), 1e-2 * self.curvature) / _SLOPE
            if 1e-100 < unit < 1e-2 * view.unit_f:
                view.unit_f /= 10
            elif unit > 1e3 * view.unit_f:
                view.unit_f *= 10
            self.newton.linearise(self.now, *curvature)
            self._linearised = True
        return self.newton.affine

    # Stopping

    def converged(self) -> bool:
        done = self.meets_tolerance()
        nearly = done or self._near(_LOOSE)
        # Forward differences have a bias that would pass for a solution, or hide one.
        trusted = done and self.options.gtol is not None
        if nearly and not trusted and self.problem.refine_differences():
            self._redo_derivatives()
            done = self.meets_tolerance()
            nearly = done or self._near(_LOOSE)
        if nearly and (self._fallback is None or self.now.error() < self._fallback[1]):
            self._fallback = self.now, self.now.error(), self.loop.evidence[0]
        if done and not trusted and self.in_a_ripple():
            return False
        return done and not self.finds_way_on()

    def meets_tolerance(self) -> bool:
        """Whether the caller's test is met, or the default one if they set none."""
        if self.options.gtol is not None:
            return self.within(self.options.gtol)
        # Some callers take any violation of an inequality for a failure.
        ordinary = self.within(CUSTOMARY_GTOL) and self._meets_inequalities()
        return self._near(1.0 if ordinary else _STRICT)

    def within(self, gtol: float) -> bool:
        """Whether the KKT residuals, and the barrier's share of f, are below gtol."""
        state = self.now.state
        barrier = dot(state.gap, state.z) / max(abs(self.point.f), 1.0)
        worst = max(self.violation, max_norm(self.now.dual), barrier)
        return self.meets("The largest KKT residual", worst, "gtol", gtol)

    def _meets_inequalities(self) -> bool:
        rows = self.problem.constraints
        return not np.count_nonzero(rows.violations(self.point.c)[~rows.equality])

    def _feasible(self, k: float = 1.0) -> bool:
        return self.violation == 0 or (
            self.view.holds(self.point, 1e-8 * k) and worst_violation(self.point) is None
        )

    def _outlook(self) -> tuple[float, float, float, float]:
        """What is left to gain; the step against x; the slopes of f and the Lagrangian over x."""
        now, n, step = self.now, self.view.n, self.affine_step()
        sizes = np.maximum(self.gauge.sizes(self.point.x), 1e-2 * self.view.units[:n])
        predicted_decrease = dot(now.state.gap, now.state.z) + abs(
            dot(now.state.v, now.trial.residual)
        )
        predicted_decrease += abs(dot(now.dual, step.w)) / 2
        scaled_gradient = max_norm(self.point.g * sizes * self.view.limits.in_play[:n])
        return (
            predicted_decrease,
            max_norm(step.w[:n] / sizes),
            scaled_gradient,
            max_norm(now.dual[:n] * sizes),
        )

    def _level(self) -> float:
        """The size of f. Anything is small beside a large constant, which does not count."""
        return min(abs(self.point.f), self.span)

    def _near(self, k: float) -> bool:
        """The default test, with its tolerances multiplied by k."""
        if not self._feasible(k):
            return False
        (predicted_decrease, reach, scaled_gradient, dual_infeasibility), f = (
            self._outlook(),
            abs(self.point.f),
        )
        level = max(self._level(), 0.1 * scaled_gradient)
        flat = predicted_decrease <= 1e-8 * k * level and (
            reach <= 1e-5 * k**0.5 or dual_infeasibility <= 1e-7 * k * level
        )
        short = reach <= 1e-7 * k and predicted_decrease <= 1e-11 * k * max(
            f, self.span, self.curvature
        )
        # The step is only as good as the model and the multipliers, so the slope must agree.
        agrees = dual_infeasibility <= max(
            1e-5 * max(k, 1.0) ** 0.5 * level, 1e-7 * k * self.curvature
        )
        # On the way to a singular minimum of zero, x creeps on after f has nothing left to give.
        spent = 0.02 * f <= predicted_decrease <= 1e-15 * k * self.span and reach <= 1e-4 * k**0.25
        nothing = max(predicted_decrease, dual_infeasibility) <= 1e-16 * k * min(
            self.span or math.inf, self.view.unit_f
        )
        if not (((flat or short) and agrees) or spent or nothing):
            return False
        self.cite(predicted_decrease, level, reach)
        return True

    def on_saddle(self) -> bool:
        """Whether the exact Hessian shows a way down, which `step` then takes."""
        if self._negative_curvature is None and self.hessian.exact and self.point.f < self._saddle:
            self.affine_step()
            self._negative_curvature = self.newton.negative_curvature()
        return self._negative_curvature is not None

    # Stepping

    def step(self) -> None:
        x = self.point.x
        if self._moves % 10 == 9:
            self._follow_units()
        while self.lower is None and self._negative_curvature is None:
            if self._advance() or self._recover():
                break
        if self._negative_curvature is not None:
            self._leave_saddle(*self._negative_curvature)
        elif self.lower is not None:
            self.go_on()
        self._moves += 1
        self.stride, self.radius = norm(self.point.x - x), math.inf

    def _follow_units(self) -> None:
        """Adopt new units if the old ones no longer fit, and drop what was measured in those."""
        view, now = self.view, self.now
        if view.outgrown(self.point):
            now.trial = now.trial._replace(theta=dot(np.abs(now.trial.residual), view.weights))
            self.search = FilterSearch(view, now.trial.theta, not self.hessian.exact)
            self.schedule.progress = Filter()
            self._linearised = False

    def _advance(self) -> bool:
        """Try one Newton iteration; False if no acceptable point is found."""
        if self._idle > _PATIENCE:
            return False
        now, affine = self.now, self.affine_step()
        if self._moves and len(now.state.z):
            self.schedule.update(now, affine, self._idle > 1)
        mu = self.schedule.mu
        self.search.begin(now.point, now.trial, now.state, mu)
        step, target = self._direction(mu)
        solve = partial(self.newton.solve, mu, target)
        found = self.search.along(step, solve, self.radius) if is_finite(step.w) else None
        if found is not None:
            self._accept(found)
        return found is not None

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
        old, self._linearised = self.now, False
        new = self.newton.after(*found, self.schedule.mu)
        self._update(new.point, new.state.v)
        unchanged = abs(old.point.f - new.point.f) <= 10 * self.search.noise
        quiet = unchanged and new.trial.theta >= 0.99 * old.trial.theta
        if self._fallback and self._fallback[0].point.f - new.point.f > 1e-4 * self._level():
            self._fallback = None  # there was more to gain after all
        # Near a solution only a steady fall of f shows that the steps are more than rounding.
        falls = old.point.f - new.point.f > max(1e-10 * self._level(), 10 * self.search.noise)
        if self._fallback and falls and new.trial.theta <= max(old.trial.theta, 1e-12):
            self._fallback = None
        if not (quiet or self._fallback or found.length < 1e-6):
            self._idle, self._lowest_error = 0, math.inf
        elif (error := new.error()) < 0.7 * self._lowest_error:
            self._lowest_error = error
        else:
            self._idle += 1
        self._move_to(new)

    def _update(self, other: Point, v: Array) -> None:
        """Take the curvature between the current point and another."""
        point, view = self.point, self.view
        self.hessian.update(point, other, v)
        units = view.units[: view.n]
        if (distance := max_norm((other.x - point.x) / units)) > 1e-6:
            change = (other.g - point.g) * view.limits.in_play[: view.n]
            self.curvature = max_norm(change * units) / distance

    def _leave_saddle(self, step: PrimalDual, curvature: float) -> None:
        view, now, f = self.view, self.now, self.point.f
        least = max(1e-9 * view.unit_f, 10 * self.problem.precision.noise(f))
        for t in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            t *= longest_step(now.state.gap, t * step.gap, 0.9)
            trial = view.trial(now.state, step, t)
            if trial.theta > self.search.largest_theta:
                continue
            point = self.problem.at(trial.x)
            fall = f - point.f - dot(self.v, trial.residual - now.trial.residual)
            if max(-0.05 * t * t * curvature, least) < fall < math.inf and point.has_derivatives():
                self._saddle, self._negative_curvature, self._fallback = f - 1e-3 * fall, None, None
                self.search.filter, self.schedule.progress = Filter(), Filter()
                self.schedule.mu = max(self.schedule.mu, 1e-3 * fall) if len(trial.gap) else 0.0
                z = np.maximum(now.state.z, self.schedule.mu / trial.gap)
                self._move_to(Iterate(view, point, trial, self.v, z))
                self._idle = 0
                return
        # The curvature is negative only within the error of f or of the Hessian.
        raise SolverStopped("converged", *self.loop.evidence)

    # What to do when no step is acceptable

    def _recover(self) -> bool:
        """Apply the next remedy, or end the run; True if the remedy was a move."""
        self._idle = 0
        if self.adapt_to_noise():
            return False
        if self.problem.refine_differences():
            self._redo_derivatives()
            return False
        if self._fallback is not None:
            self._move_to(self._fallback[0])
            return self.settle(self._fallback[2])
        if self._near(_LOOSE):
            return self.settle(self.loop.evidence[0])
        if not self._feasible() and self._restore():
            return True
        if self._restarts < _RESTARTS and self._moves > self._restarted_at + 1:
            self._restart(self.point if self._feasible() else self.least)
            return False
        if not (report := check_point(self.point, most=100)).ok:
            raise SolverStopped("bad-derivative", f"No step makes progress. {report}")
        if worst_violation(self.least) or not self.view.holds(self.least, 1e-4):
            raise self.infeasible(self.least)
        (predicted_decrease, _, _, dual_infeasibility), noise = (
            self._outlook(),
            self.problem.precision.noise(self.point.f),
        )
        if (
            self._feasible(_LOOSE)
            and predicted_decrease <= 1e3 * noise
            and dual_infeasibility**2 <= 1e3 * noise * self.curvature
        ):
            return self.settle(
                f"What is left to gain, {predicted_decrease:.2g}, is lost in the error of f."
            )
        if self._feasible(_LOOSE) and self.is_spent():
            return self.settle(self.loop.evidence[0])
        raise self._stalled(predicted_decrease)

    def _stalled(self, predicted_decrease: float) -> SolverStopped:
        when, value = self.problem.objective.last_nonfinite
        if when > self._calls_at_restart:
            message = f"f is {value} just beyond this point, where it still falls; add bounds."
            return SolverStopped("unbounded" if value == -math.inf else "nonfinite", message)
        return SolverStopped(
            "stalled",
            f"No step makes progress, though the model promises"
            f" {predicted_decrease:.2g} more. A function may"
            " have a kink, or the active constraints may have dependent gradients.",
        )

    def _redo_derivatives(self) -> None:
        point, now = self.point.redone(), self.now
        if point.has_derivatives():
            self._move_to(Iterate(self.view, point, now.trial, self.v, now.state.z))

    def _restart(self, point: Point) -> None:
        """Begin again at a point, with the curvature measured there."""
        problem, view = self.problem, self.view
        self._calls_at_restart = problem.budget.nfev
        self._follow_units()
        self.search.filter = Filter()
        least_mu = 1e-7 * view.unit_f * bool(len(view.limits.at))
        self.schedule.hold(max(self.schedule.mu, self.now.state.mean_product(), least_mu))
        self._begin_at(point, view.with_slacks(point, 1e-8))
        step = self.affine_step()
        if 0 < (reach := max_norm(step.w[: view.n] / view.units[: view.n])) < math.inf:
            length = 1e-3 / reach * longest_step(self.now.state.gap, 1e-3 / reach * step.gap, 0.5)
            trial = view.trial(self.now.state, step, length)
            if trial.theta < math.inf and (probe := problem.at(trial.x)).has_derivatives():
                self._update(probe, self.v)
                self._linearised = False
        self._restarts, self._restarted_at = self._restarts + 1, self._moves

    def _restore(self) -> bool:
        """Move to a point that is much less infeasible; False if there seems to be none."""
        self._follow_units()
        view, now, search, theta = self.view, self.now, self.search, self.now.trial.theta
        search.begin(now.point, now.trial, now.state, self.schedule.mu)
        search.filter.add(theta, search.phi)
        self._linearised = False
        for trial, last in restorations(view, self.newton.system, now.point):
            if not (last or trial.theta <= theta / 2):
                continue
            point = self.problem.at(trial.x)
            if not math.isfinite(point.f):
                continue
            passes = search.filter.accepts(trial.theta, search.merit(point, trial))
            passes = passes or (last and worst_violation(point) is None)
            if passes and trial.theta <= theta / 2 and point.has_derivatives():
                mu = 0.1 * min(trial.theta, 0.1) * view.unit_f if len(trial.gap) else 0.0
                self.schedule.hold(max(self.schedule.mu, mu))
                self._begin_at(point, trial)
                return True
            if last and violation(point) < self._least_violation and point.has_derivatives():
                self.least, self._least_violation = point, violation(point)
        return False
