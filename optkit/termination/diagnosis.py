"""Why a run that no remedy helps has failed."""

from __future__ import annotations

import math

import numpy as np

from optkit.errors import SolverStopped
from optkit.linalg.vectors import norm, scattered
from optkit.problem.derivatives.check import check_point
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point
from optkit.problem.precision import FEATURE
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.termination.divergence import unbounded
from optkit.termination.feasibility import worst_violation
from optkit.termination.run import Run

_CHECKED = 100  # variables whose derivatives are tested; each costs eight evaluations
_DIVERGED = 1e12  # times all that f has shown of its size
_SLIGHT = 1e-2  # of f's scale, in a dozen steps
# Lines of these lengths, relative to x, are sampled in turn: a smooth f turns once at most on one.
_STRETCHES, _SAMPLES = (1e-3, 1e-5, 1e-4, 1e-6), np.linspace(0, 1, 9)[1:]
_CALLS_PER_TEST = 25 * len(_SAMPLES)  # a run may spend one line for each so many calls


def limit_climb(run: Run, old: Point, old_value: float) -> None:
    """Follow a step that went uphill. Fixed steps may, but if they diverge the run ends."""
    monitor, scales = run.monitor, run.problem.scales
    if monitor.lowest is None or old_value < monitor.lowest[0]:
        slope = norm(old.g) * norm(scales.typical) if old.has_gradient else scales.f_range
        monitor.lowest = old_value, old, abs(old_value) + abs(scales.f0) + slope
    value, lowest, size = monitor.lowest
    if run.fun - value > _DIVERGED * size:
        run.adopt(lowest)
        raise SolverStopped("stalled", "The steps diverged: lower step or raise lipschitz.")


def end_if_rough(run: Run, gain: float) -> None:
    """End a run that creeps through a landscape whose bumps dwarf what it has just gained.

    A curved valley makes a run creep too, so this looks: along a short line f must go up and down.
    """
    problem, monitor, x = run.problem, run.monitor, run.point.x
    due = problem.budget.nfev > (monitor.roughness_tests + 1) * _CALLS_PER_TEST
    if not due or gain > _SLIGHT * problem.scales.f_scale(run.fun) or abs(run.fun) <= ALL_BUT_ZERO:
        return
    stretch = _STRETCHES[monitor.roughness_tests % len(_STRETCHES)]
    monitor.roughness_tests += 1
    # Scales that were measured among the bumps are only as long as those are.
    x_scale = np.maximum(problem.scales.x_scale(x), monitor.first_scales)
    line = forward_targets(x, stretch * x_scale * scattered(len(x)), problem.domain) - x
    rises = np.diff([problem.at(x + t * line).f for t in _SAMPLES])
    turns, height = np.count_nonzero(rises[1:] * rises[:-1] < 0), np.median(np.abs(rises))
    least = FEATURE * max(abs(run.fun), problem.precision.first_value)
    if turns > 1 and height > max(least, 10 * run.noise()):  # noise has its own remedy
        raise SolverStopped(
            "stalled",
            f"f is rough: it goes up and down by {height:.2g} within {stretch:g} of the scale"
            " of x. Smooth it, or keep x away from here by bounds.",
        )


def diagnosis(run: Run) -> SolverStopped:
    """The stop that names the likeliest cause, going by what the remedies have met."""
    point = run.point
    when, value = run.problem.objective.last_nonfinite
    at_a_wall = when > run.monitor.calls
    if at_a_wall and value == -math.inf:
        return unbounded("f is -inf just beyond this point")
    if run.dual_residual() is not None and not (report := check_point(point, _CHECKED)).ok:
        return SolverStopped("bad-derivative", f"No step makes progress. {report}")
    if run.relative_violation() and (broken := worst_violation(point)):
        return SolverStopped(
            "infeasible",
            f"No feasible point was found; this one violates {broken}. Check the constraints, or"
            " start elsewhere.",
        )
    if at_a_wall:
        message = f"f is {value} just beyond this point, where it still falls; add bounds."
        return SolverStopped("nonfinite", message)
    if not run.options.safeguards:
        message = "The iteration makes no more progress, short of a minimum; allow safeguards."
        return SolverStopped("stalled", message)
    return SolverStopped(
        "stalled",
        "No step makes progress, though the slope says that one should. A function may have jumps"
        " or noise; smooth it, or use a method that only compares values.",
    )
