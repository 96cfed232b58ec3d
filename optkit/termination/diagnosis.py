"""Why a run that no remedy helps has failed."""

from __future__ import annotations

import math

from optkit.errors import SolverStopped
from optkit.linalg.vectors import norm
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.termination.divergence import unbounded
from optkit.termination.feasibility import worst_violation
from optkit.termination.run import Run

_CHECKED = 100  # variables whose derivatives are tested; each costs eight evaluations
_DIVERGED = 1e12  # times all that f has shown of its size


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
