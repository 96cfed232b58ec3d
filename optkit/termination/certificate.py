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
from optkit.errors import SolverStopped
from optkit.linalg.vectors import largest, max_norm, smallest
from optkit.problem.point import Point
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.termination.criterion import Measures
from optkit.termination.curvature import check_hessian, check_unexplored, check_valley, secant_pairs
from optkit.termination.recovery import (
    adapt_to_noise,
    newton_search,
    refine_differences,
    restart,
)
from optkit.termination.run import Action, Outcome, Run

Check: TypeAlias = Callable[[Any, Measures | None], Outcome]

# Differences that find f bending this much more than it has fallen have likely met noise.
_SHARP = 1e7
# A model that remembers more steps than this has met the directions that matter. A smaller problem
# never does, but there the true curvature costs little.
_MATURE = 15
# A valley leads to infinity if x has grown by this factor, and its last quadrupling has lowered f
# by less than this share of its scale.
_FAR, _SLIGHT = 1e3, 1e-2

# A start this much higher than the size of f has taught scales that say nothing of the answer.
_STEEP = 1e10
# Where the rounding of x changes f by this share of its size, f has a pole and no minimum.
_POLE = 1e-5


def check_steep_start(run: Run, measures: Measures | None) -> Outcome:
    """Learn the scales again, if the start was so steep that it dwarfs an f that is not zero."""
    scales, size = run.problem.scales, abs(run.fun)
    if measures is None or not (size > ALL_BUT_ZERO and scales.f_range > _STEEP * size):
        return None
    scales.f0, scales.f_range = run.fun, size
    return restart(run)


def check_pole(run: Run, measures: Measures | None) -> Outcome:
    """Refuse a success that rests on an error of f which is really a singularity."""
    if measures is None:
        return None
    size = max(abs(run.fun), run.problem.scales.f_range, 1.0)
    of_x = measures.noise - run.problem.precision.noise(run.fun)
    if of_x > _POLE * size or max(measures.noise, _POLE**2 * measures.scaled_gradient) > size:
        raise SolverStopped(
            "unbounded",
            "f changes greatly within the rounding of x, as a likelihood does when a variance"
            " collapses; add bounds.",
        )
    return None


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
    if not len(S):
        return math.inf
    squares = (S * S).sum(axis=1)
    stiffest = math.sqrt(largest((Y * Y).sum(axis=1) / squares))
    softest = smallest(np.abs((S * Y).sum(axis=1) / squares))
    if run.multipliers() is not None:  # constraints hold x where f alone would not
        softest = max(softest, f_scale)
    error = ratio * stiffest / 2 + run.noise() / ratio
    return error * (error / (softest + TINY))


def check_noise(run: Run, measures: Measures | None) -> Outcome:
    """Look closer, if differences may have found a dip of noise or a flat tread."""
    point, scales = run.point, run.problem.scales
    differences = run.problem.objective.differences
    if differences is None or differences.curvatures is None:
        return None
    rise = max_norm(differences.curvatures * scales.x_scale(point.x) ** 2)
    if measures is not None and rise > _SHARP * max(scales.f_range, measures.f_scale):
        return adapt_to_noise(run)
    # Central differences try longer steps where f is flat.
    return None if max_norm(point.g) else refine_differences(run)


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
    run.monitor.outdone(run.fun, run.fun - lower.f, negligible)
    return Action.RETRY


def check_young_model(run: Run, measures: Measures | None) -> Outcome:
    """Ask the true curvature, if the model has failed before and has seen little since."""
    monitor = run.monitor
    young = monitor.restarted and len(monitor.recent) <= _MATURE
    if measures is None or not young or run.exact_model or monitor.newton_at is run.point.x:
        return None
    lower = newton_search(run)
    if not (isinstance(lower, Point) and run.fun - run.value_at(lower) > run.telling(measures)):
        return None
    run.interventions["newton step"] += 1
    return lower


def check_divergence(run: Run, measures: Measures | None) -> Outcome:
    """Refuse a success at the far end of a valley that leads to infinity."""
    if measures is None or not run.monitor.milestones:
        return None
    size, slight = max_norm(run.point.x), _SLIGHT * measures.f_scale
    if size > _FAR * max(max_norm(run.problem.scales.x0), 1.0) and any(
        4 * then < size and 0 <= f - run.fun < slight for then, f in run.monitor.milestones
    ):
        raise SolverStopped(
            "unbounded",
            f"x has run off to {size:.2g} along a valley in which f falls ever more slowly;"
            " add bounds or start elsewhere.",
        )
    return None


# Feasibility is checked last, by the loop, for these methods as for all others.
CHECKS: tuple[Check, ...] = (
    check_pole,
    check_differences,
    check_steep_start,
    check_noise,
    check_hessian,
    check_newton,
    check_valley,
    check_unexplored,
    check_young_model,
    check_divergence,
)
