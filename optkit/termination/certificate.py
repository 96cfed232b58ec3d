"""The checks of a point that has passed a test, cheapest first.

Each gets the method and the measures of the default test, or None for these if a tolerance of the
caller's was met. That means what it does in SciPy, and is overruled only at a saddle or in noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from optkit.arrays import TINY
from optkit.linalg.vectors import largest, smallest
from optkit.problem.point import Point
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.termination.criterion import Measures
from optkit.termination.curvature import check_hessian, check_unexplored, check_valley, secant_pairs
from optkit.termination.recovery import (
    newton_search,
    refine_differences,
    restart,
)
from optkit.termination.run import Action, Outcome, Run

Check: TypeAlias = Callable[[Any, Measures | None], Outcome]

# A model that remembers more steps than this has met the directions that matter. A smaller problem
# never does, but there the true curvature costs little.
_MATURE = 15
# A start this much higher than the size of f has taught scales that say nothing of the answer.
_STEEP = 1e10


def check_steep_start(run: Run, measures: Measures | None) -> Outcome:
    """Learn the scales again, if the start was so steep that it dwarfs an f that is not zero."""
    scales, size = run.problem.scales, abs(run.fun)
    if measures is None or not (size > ALL_BUT_ZERO and scales.f_range > _STEEP * size):
        return None
    scales.forget_range(run.fun)
    return restart(run)


def check_differences(run: Run, measures: Measures | None) -> Outcome:
    """Refine forward differences, if their error could hide a decrease that matters."""
    if measures is None or hidden_decrease(run, measures.f_scale) <= run.negligible(measures):
        return None
    return refine_differences(run)


def hidden_decrease(run: Run, f_scale: float) -> float:
    """The decrease that the error of forward differences could hide; 0 if there are none.

    The error is half the step times the curvature, plus the noise over the step. It hides most
    along the direction that bends least. The last steps tell both curvatures.
    """
    if not (ratio := run.problem.forward_error(run.point.x)):
        return 0.0
    if (hidden := run.hidden_by_differences()) is not None:
        return hidden
    S, Y = secant_pairs(run)
    if len(S):
        squares = (S * S).sum(axis=1)
        stiffest = math.sqrt(largest((Y * Y).sum(axis=1) / squares))
        softest = smallest(np.abs((S * Y).sum(axis=1) / squares))
    else:
        stiffest = softest = f_scale
    if run.multipliers() is not None:  # constraints hold x where f alone would not
        softest = max(softest, f_scale)
    error = ratio * stiffest / 2 + run.noise() / ratio
    return error * (error / (softest + TINY))


def check_newton(run: Run, measures: Measures | None) -> Outcome:
    """Make a first-order method go on, by its own steps, if Newton's finds a lower point.

    Its steps meet the greatest curvature, while most of the decrease is left along the least.
    Without safeguards every method is checked so, as its model may never have been put to scale.
    """
    if measures is None or run.exact_model or (run.options.safeguards and not run.first_order):
        return None
    lower, negligible = newton_search(run), run.negligible(measures)
    if not (isinstance(lower, Point) and run.fun - lower.f > 2 * negligible):
        return None
    run.monitor.require_decrease(run.fun, run.fun - lower.f, negligible)
    return Action.RETRY


def check_young_model(run: Run, measures: Measures | None) -> Outcome:
    """Ask the true curvature, if the model has failed before and has seen little since."""
    monitor = run.monitor
    young = monitor.restarted and len(monitor.recent) <= _MATURE
    if measures is None or not young or run.exact_model or monitor.newton_at is run.point.x:
        return None
    lower = newton_search(run)
    if not (
        isinstance(lower, Point) and run.fun - run.value_at(lower) > run.refuting(measures.f_scale)
    ):
        return None
    run.interventions["newton step"] += 1
    return lower


def check_divergence(run: Run, measures: Measures | None) -> Outcome:
    """Refuse a success on a pole, or at the far end of a valley that leads to infinity."""
    if measures is not None:
        if run.dual_residual() is not None:
            # Rounding alone counts here, and not what a method adds for a coarse `eps`.
            run.loop.divergence.check_pole(run.point, measures._replace(noise=Run.noise(run)))
        run.loop.divergence.check_valley(run.point.x, run.fun, measures.f_scale)
    return None


# Feasibility is checked last, by the loop, for these methods as for all others.
CHECKS: tuple[Check, ...] = (
    check_differences,
    check_steep_start,
    check_hessian,
    check_newton,
    check_valley,
    check_unexplored,
    check_young_model,
    check_divergence,
)
