"""What a method tries when it can find no way on, cheapest first."""

from __future__ import annotations

import math

import numpy as np

from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.calibration import is_level
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE, ALL_BUT_ZERO
from optkit.steps.hessian.second_order import newton_step
from optkit.steps.line_search.lines import line_through
from optkit.steps.line_search.searches import Rule, strong_wolfe
from optkit.termination.criterion import FEASIBLE, RESOLVED, Comparison, Measures, default_test
from optkit.termination.kinks import examine_kink
from optkit.termination.run import Action, Outcome, Remedy, Run

SHORT_STEP = 1e-4  # of x: over this a smooth f is a parabola to eight digits of its scale


def drop_inherited(run: Run) -> Outcome:
    """Begin as a cold run would, if the model that has failed is partly an earlier run's."""
    return restart(run) if run.inherits() else None


def accept(run: Run, loose: bool = False) -> Outcome:
    """The default test, given that no step is possible: the error of f now counts."""
    if not (predicted := run.predicted_decrease()) < math.inf:
        return None
    measures = run.measures(predicted, run.model_step(), stalled=True)
    if loose:
        measures = _without_rounding_of_x(run, measures)
    return default_test(measures, run.options.rtol, loose)


def _without_rounding_of_x(run: Run, measures: Measures) -> Measures:
    """The measures for a last resort, which must not lean on the error that offsets give to f.

    In a narrow valley that error hides each step's gain, however much the valley still holds.
    """
    problem, f = run.problem, run.fun
    if problem.scales.origin is None or abs(f) <= ALL_BUT_ZERO or problem.objective.differences:
        return measures
    return measures._replace(noise=min(measures.noise, 2 * problem.precision.relative * abs(f)))


def accept_loosely(run: Run) -> Outcome:
    """The same with wider tolerances, once the derivatives are as good as they can be."""
    return accept(run, loose=True)


def accept_inexact_gradient(run: Run) -> Outcome:
    """Accept a point whose slope is within the error of a given gradient, if that error is slight.

    Callers difference their gradients too. Over a short step the trapezoidal rule shows the error,
    and the curvature says how far from the minimum it can leave x. The step goes uphill, away from
    any kink that has stopped the run.
    """
    problem, point, residual = run.problem, run.point, run.dual_residual()
    if residual is None or problem.prox is not None or not run.options.safeguards:
        return None
    x_scale = problem.scales.x_scale(point.x)
    steepest = max_norm(slopes := residual * x_scale)
    feasible = run.relative_violation() <= FEASIBLE
    if problem.objective.differences or not (feasible and is_finite(slopes) and steepest):
        return None
    uphill = SHORT_STEP * x_scale * (slopes / steepest)
    probe = problem.at(forward_targets(point.x, uphill, problem.domain))
    if not math.isfinite(probe.f):
        return None
    s = probe.x - point.x
    slope, bend = abs(dot(residual, s)), dot(probe.g - point.g, s)
    error = abs(probe.f - point.f - dot(point.g, s) - bend / 2)
    # In a narrow valley a large error is slight beside the curvature, but not beside f.
    size = max(abs(point.f), min(problem.scales.f_range, ALIKE))
    slight = max(slope, error) <= bend and is_level(size, max(slope, error) / SHORT_STEP)
    if not (slight and slope <= 10 * error):
        return None
    what, limit = "The slope over a short step", "ten times the error of jac"
    return Comparison(what, slope, limit, 10 * error, "rounding")


def refine_differences(run: Run) -> Outcome:
    """Turn forward differences central."""
    return _redo_derivatives(run) if run.problem.sharpen() else None


def adapt_to_noise(run: Run) -> Outcome:
    """Measure the noise in f, and drop what was learnt from differences that it has spoilt."""
    if not run.problem.sharpen(run.point):
        return None
    _redo_derivatives(run)
    run.begin_afresh()
    return Action.RETRY


def _redo_derivatives(run: Run) -> Outcome:
    if (point := run.point.redone()).has_derivatives():
        run.adopt(point)
        run.monitor.recent.append(point)  # so that no secant pair mixes two kinds of difference
    return Action.RETRY


def restart(run: Run) -> Outcome:
    """Drop the model and learn the scales again, once at each level of f."""
    monitor, f = run.monitor, run.fun
    # A slope that is NaN makes the noise NaN, and must not allow restarts without end.
    same_level = not abs(f - monitor.reset_at) > RESOLVED * run.noise() + run.idle_change()
    if same_level or not run.options.safeguards:
        return None
    run.begin_afresh()
    monitor.reset_at = f
    run.interventions["restart"] += 1
    return Action.RETRY


def ask_newton(run: Run) -> Outcome:
    """Put the true curvature in the model's place: take its step, or judge the point by it."""
    if isinstance(outcome := newton_search(run), Point):
        run.interventions["newton step"] += run.options.safeguards
    return outcome


def newton_search(run: Run) -> Outcome:
    """A lower point along the Newton step, or the comparison which shows that none matters."""
    point, problem, g = run.point, run.problem, run.dual_residual()
    if g is None or run.multipliers() is not None or problem.prox is not None:
        return None
    run.monitor.newton_at = point.x
    step = newton_step(point, run.active_bounds(), problem.scales.x_scale(point.x))
    measures = run.measures(step.gain, step.p, stalled=True)._replace(scaled_gradient=0.0)
    measures = _without_rounding_of_x(run, measures)
    if comparison := default_test(measures, run.options.rtol):
        return comparison
    direction = step.p
    if problem.box is not None:
        direction = np.where(problem.box.blocks(point.x, direction), 0.0, direction)
    line = line_through(point, direction, dot(g, direction))
    found = line.slope0 < 0 and strong_wolfe(line, 1.0, Rule(c2=0.5))
    if found and run.value_at(line.kept) < point.f - run.negligible(measures) / 10:
        return line.kept
    return default_test(measures, run.options.rtol, loose=True)


REMEDIES: tuple[Remedy, ...] = (
    accept,
    refine_differences,
    drop_inherited,
    examine_kink,
    accept_inexact_gradient,
    adapt_to_noise,
    accept_loosely,
    restart,
    ask_newton,
)
