"""The diagnosis of the families that do not yet use `termination`."""

from __future__ import annotations

import math

from optkit.errors import SolverStopped
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point


def diagnosis(point: Point, calls: int, predicted_decrease: float) -> SolverStopped:
    """Why f cannot be lowered, going by the evaluations after the first `calls`."""
    when, value = point.problem.objective.last_nonfinite
    if when > calls and value == -math.inf:
        return SolverStopped("unbounded", "f is -inf just beyond this point; add bounds.")
    if not (report := check_point(point, most=100)).ok:
        return SolverStopped("bad-derivative", f"No step lowers f. {report}")
    if when > calls:
        message = f"f is {value} just beyond this point, where it still falls; add bounds."
        return SolverStopped("nonfinite", message)
    return SolverStopped(
        "stalled",
        f"No step lowers f, though its slope and curvature promise {predicted_decrease:.2g} more."
        " If f has kinks or jumps, try Nelder-Mead.",
    )
