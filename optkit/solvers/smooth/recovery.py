"""What a descent method tries when it finds no way down, and the verdict if nothing helps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from optkit.arrays import EPS, Array
from optkit.core.stopping import Finding
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.derivatives.check import check_point
from optkit.problem.point import Point
from optkit.steps.hessian.second_order import newton_step
from optkit.steps.line_search.lines import line_through
from optkit.steps.line_search.searches import Rule, strong_wolfe

if TYPE_CHECKING:
    from optkit.solvers.smooth.base import SmoothSolver


class Recovery:
    """The cheap remedies, each tried once at any one level of f."""

    def __init__(self) -> None:
        self._forgot_at = math.inf

    def recover(self, solver: SmoothSolver) -> bool:
        """Apply the next remedy; False if none is left."""
        if adapt_to_noise(solver) or refine_gradient(solver):
            return True
        problem, f = solver.problem, solver.point.f
        if f < self._forgot_at - 100 * problem.precision.noise(f):
            self._forgot_at = f
            solver.rescale()
            solver.reset()
            return True
        return False


def adapt_to_noise(solver: SmoothSolver) -> bool:
    """Measure the noise in f; True if that has changed a differenced gradient."""
    if not solver.problem.adapt_to_noise(solver.point):
        return False
    _redo_gradient(solver)
    solver.reset()
    return True


def refine_gradient(solver: SmoothSolver) -> bool:
    """Replace a forward-differenced gradient by a central one; False if there was none."""
    problem = solver.problem
    if problem.objective.differences is None or not problem.refine_differences():
        return False
    _redo_gradient(solver)
    return True


def _redo_gradient(solver: SmoothSolver) -> None:
    point = solver.point.redone()
    if is_finite(point.g):
        solver.look_at(point)
        solver.gradient_changed()


def leave_saddle(solver: SmoothSolver, direction: Array) -> None:
    """Move along negative curvature, or end the run if it shows only within rounding."""
    point, problem = solver.point, solver.problem
    if dot(solver.g, direction) > 0:
        direction = -direction
    for t in (1.0, -1.0, 0.1, -0.1, 1e-2, 1e-3, 1e-4, 1e-5):
        x = point.x + t * direction
        trial = problem.at(x if problem.box is None else problem.box.project(x))
        lower = -math.inf < trial.f < point.f - 4 * problem.precision.noise(point.f)
        if lower and is_finite(trial.g):
            solver.move_to(trial)
            solver.reset()
            return
    raise SolverStopped("converged", *solver.loop.evidence)


def take_second_opinion(solver: SmoothSolver) -> None:
    """Ask the true curvature what is left to gain: go there, or end the run with a verdict."""
    point, problem, gauge = solver.point, solver.problem, solver.gauge
    sizes = problem.sizes(point.x)
    scaled_gradient = max_norm(solver.g * np.maximum(sizes, 1.0))
    if scaled_gradient <= 1e-7 * gauge.level(point.f) or scaled_gradient == 0:
        _arrive(
            solver, f"No step lowers f, and its slope over the size of x is {scaled_gradient:.2g}."
        )
        return
    calls = problem.budget.nfev
    step = newton_step(point, solver.active, sizes)
    # x is rounded too, and that alone changes f by this much.
    noise = problem.precision.noise(point.f) + EPS * dot(np.abs(solver.g), np.abs(point.x))
    if step.gain > 10 * noise and solver.may_look_further and _descend(solver, step.p, noise):
        return
    outlook = gauge.outlook(point.x, solver.g, step.p)
    hidden = step.gain <= 100 * noise or outlook.reach <= 1e-10
    if hidden and (
        step.interior or outlook.predicted_decrease <= 1e-2 * max(abs(point.f), gauge.f0 - point.f)
    ):
        _arrive(
            solver,
            f"What is left to gain, {step.gain:.2g}, is lost in the error of f, {noise:.2g},"
            " or in the rounding of x.",
        )
    elif gauge.judge(point.f, outlook) is not Finding.FAR:
        _arrive(solver, str(outlook))
    else:
        raise diagnosis(point, calls, step.gain)


def _descend(solver: SmoothSolver, direction: Array, noise: float) -> bool:
    point, box = solver.point, solver.problem.box
    if box is not None:
        direction = np.where(box.blocks(point.x, direction), 0.0, direction)
    line = line_through(point, direction, dot(solver.g, direction))
    found = line.slope0 < 0 and strong_wolfe(line, 1.0, Rule(c2=0.5))
    if not (found and line.kept.f < point.f - 3 * noise):
        return False
    solver.move_to(line.kept)
    solver.reset()
    return True


def _arrive(solver: SmoothSolver, message: str) -> None:
    solver.loop.evidence = message, "rounding"
    solver.check_not_run_off()
    if not solver.finds_way_on():
        raise SolverStopped("converged", message, "rounding")
    solver.step()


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
