"""What all methods for constrained problems share: multipliers, and when to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.core.kkt import Residuals, kkt_residuals, lagrangian_gradient, row_rounding
from optkit.core.options import nonnegative, option, positive
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, largest, max_norm, scattered
from optkit.problem.equilibration import is_ordinary, learn_constrained_scales
from optkit.problem.point import Point
from optkit.termination.certificate import CHECKS, Check
from optkit.termination.criterion import Measures
from optkit.termination.diagnosis import diagnosis
from optkit.termination.family import Family
from optkit.termination.feasibility import TOLERATED, worst_violation
from optkit.termination.recovery import REMEDIES, refine_differences, restart
from optkit.termination.run import Outcome, Remedy

# How far `move_aside` goes, last first, relative to x: off the point, and then out of its basin.
_PERTURBATIONS = (0.5, 1e-2)
# A steep row is still met to seven decimals, since callers check it in their own units.
_LARGEST_ROW_SCALE = 3.0
# Of the augmented Lagrangian. Along curved rows it adds a term of the fourth order, which hides no
# ordinary saddle over a hundredth of x.
_STIFFNESS = 100.0
_BLURRED = 1e-3  # of the slope of f; ordinary multipliers make an error of 1e-8 of it

GTOL = option(
    None, "Stop when the KKT residuals are this small, in place of the default.", nonnegative
)
WEIGHT = option(
    None, "The first μ, in the problem's own units; by default from its slopes.", positive
)


class ConstrainedSolver(Solver):
    """A method that keeps multipliers for the constraints and the bounds.

    Attributes
    ----------
    v, z : ndarray
        The multipliers of the constraint rows and of the bounds at `point`, in the caller's
        units, with g + J'v + z = 0 at a solution.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds", "constraints"})

    def start(self) -> None:
        self.v: Array = np.zeros(self.problem.constraints.m)
        self.z: Array = np.zeros(self.problem.n)

    def residuals(self) -> Residuals:
        """The KKT residuals at the current point."""
        return kkt_residuals(self.point, self.v, self.z)

    def optimality(self) -> float:
        return float(np.abs(lagrangian_gradient(self.point, self.v, self.z)).max())

    def learnt(self) -> dict[str, Any]:
        return {"v": self.v.copy(), "z": self.z.copy()}

    def fields(self) -> dict[str, Any]:
        v = self.problem.constraints.split(self.v)
        return {"v": v if self.problem.bounds is None else [*v, self.z.copy()]}


def no_feasible_point(least: Point) -> SolverStopped:
    """The stop that names the fault of the least infeasible point."""
    return SolverStopped(
        "infeasible",
        "No feasible point was found; the least infeasible one violates"
        f" {worst_violation(least) or 'a constraint'}. Check them, or start elsewhere.",
    )


def check_multipliers(run: ConstrainedFamily, measures: Measures | None) -> Outcome:
    """Doubt multipliers so large that they may balance f by the error of differenced rows alone."""
    point, rows = run.point, run.problem.constraints
    if measures is None or not rows.differenced:
        return None
    # A row that looks to be in small units may be flat, with nothing but error for a slope.
    error = dot(rows.jacobian_errors() * np.maximum(run.row_scale, 1.0), np.abs(run.v))
    slope = max_norm(point.g * run.problem.scales.x_scale(point.x))
    if error <= _BLURRED * max(slope, measures.f_scale):
        return None
    return refine_differences(run) or restart(run)


def move_aside(run: ConstrainedFamily) -> Outcome:
    """Leave a point where the violation is stationary, which may be a saddle or a maximum of it."""
    problem, x = run.problem, run.point.x
    while run.perturbations and run.options.safeguards and not run.is_nearly_feasible():
        # No symmetry of the problem keeps this direction.
        step = run.perturbations.pop() * scattered(problem.n) * problem.scales.x_scale(x)
        if (box := problem.box) is None:
            trial = problem.at(x + step)
        else:
            trial = problem.at(box.project(x + np.where(box.blocks(x, step), -step, step)))
        if trial.is_usable() and not np.array_equal(trial.x, x):
            run.interventions["saddle escape"] += 1
            run.monitor.reset_at = math.inf
            return trial
    return None


def fall_back(run: ConstrainedFamily) -> Outcome:
    """End a run that is stuck outside the feasible set at the best point that it has seen."""
    if run.is_nearly_feasible():
        return None
    stop = diagnosis(run)
    run.adopt(run.least)
    if stop.reason != "bad-derivative" and not run.is_nearly_feasible():
        raise no_feasible_point(run.least)
    if stop.reason == "infeasible":
        message = "The iterates left the feasible set and found no way back; start elsewhere."
        raise SolverStopped("stalled", message)
    raise stop


def before_restart(*remedies: Remedy) -> Sequence[Remedy]:
    """The shared remedies, with these ahead of a restart: that only leads back to the violation."""
    place = REMEDIES.index(restart)
    return (*REMEDIES[:place], *remedies, *REMEDIES[place:])


class ConstrainedFamily(Family):
    """The shared termination, for a `ConstrainedSolver` that takes any smooth constraints.

    A method lists this first among its bases. It writes `advance`, `predicted_decrease`,
    `model_step` and `reset`, keeps `v` and `z` current with zeros for inactive limits, and moves
    with `adopt`. Its `start` calls this one, and then `reset`.

    Attributes
    ----------
    row_scale : ndarray
        The size of each row, as of the last `rescale`.
    violations : ndarray
        How far each row lies outside its limits at the iterate.
    least : Point
        The last iterate that was feasible, or else the least infeasible one.
    """

    v: Array
    z: Array
    checks: ClassVar[Sequence[Check]] = (check_multipliers, *CHECKS)
    remedies: ClassVar[Sequence[Remedy]] = (*REMEDIES, move_aside, fall_back)
    follows_kinks = True

    def start(self) -> None:
        super().start()
        self.v, self.z = np.zeros(self.problem.constraints.m), np.zeros(self.problem.n)
        self.perturbations, self._least_violation = list(_PERTURBATIONS), math.inf
        self.violations = self.problem.constraints.violations(self.point.c)
        self.least = self.point
        self._keep_if_least()
        box = self.problem.box
        if box is not None and box.fixed.all() and worst_violation(self.point):
            raise no_feasible_point(self.point)
        self.rescale()
        if not self.point.has_derivatives():
            raise SolverStopped("nonfinite", "The constraints' Jacobian is not finite at x0.")

    def adopt(self, point: Point, violations: Array | None = None) -> None:
        """Make a point the iterate; its `violations` may be passed to save computing them."""
        if violations is None:
            violations = self.problem.constraints.violations(point.c)
        self.point, self.violations = point, violations
        self._keep_if_least()

    def _keep_if_least(self) -> None:
        if (worst := max_norm(self.violations)) <= self._least_violation:
            self.least, self._least_violation = self.point, worst

    def rescale(self) -> None:
        earlier = self.earlier if self.inherits() and not self.nit else None
        self.point = learn_constrained_scales(self.point, self.may_probe(), earlier)
        self.row_scale = self.measure_rows()

    def may_probe(self) -> bool:
        """Whether to measure the curvature of f, if that could correct the scales.

        Under constraints it says little, and so is measured only for an odd start or a restart.
        """
        problem = self.problem
        return bool(self.nit) or not (problem.constrained and is_ordinary(problem.scales.typical))

    def measure_rows(self) -> Array:
        """The size that each row has at the iterate."""
        point, problem = self.point, self.problem
        if not problem.constrained:
            return self.violations
        return problem.scales.row_scale(point.x, point.J, problem.constraints.distances(point.c))

    def dual_residual(self) -> Array:
        return lagrangian_gradient(self.point, self.v, self.z)

    def multipliers(self) -> Array | None:
        return self.v if self.problem.constrained else None

    def active_bounds(self) -> Mask | None:
        box = self.problem.box
        return None if box is None else (self.z != 0) | box.fixed

    def value_at(self, point: Point) -> float:
        """The augmented Lagrangian: the plain one may fall without limit off the constraints."""
        value, scales = super().value_at(point), self.problem.scales
        if not len(self.v):
            return value
        added = (self.problem.constraints.violations(point.c) - self.violations) / self.row_scale
        slope = max_norm(self.point.g * scales.x_scale(self.point.x))
        return value + _STIFFNESS * max(slope, scales.f_scale(self.point.f)) * dot(added, added)

    def noise(self) -> float:
        """The error of the Lagrangian, in which the rows have a share."""
        noise = super().noise()
        return noise + dot(np.abs(self.v), row_rounding(self.point)) / 10 if len(self.v) else noise

    def gradient_noise(self) -> float:
        """The error of the Lagrangian's gradient, in which the slopes of f and the rows cancel."""
        error, rows = super().gradient_noise(), self.problem.constraints
        if not rows.m:
            return error
        return error + dot((rows.jacobian_errors() + 10 * EPS) * self.row_scale, np.abs(self.v))

    def relative_violation(self) -> float:
        return self.beyond_rounding(self.violations)

    def beyond_rounding(self, violations: Array) -> float:
        """The largest of some violations that rounding does not explain, relative to its row."""
        if not np.count_nonzero(violations):
            return 0.0
        beyond = violations - row_rounding(self.point)
        return max(largest(beyond / np.minimum(self.row_scale, _LARGEST_ROW_SCALE)), 0.0)

    def is_nearly_feasible(self) -> bool:
        """Whether the iterate meets the constraints as well as any success must."""
        return self.relative_violation() <= TOLERATED and worst_violation(self.point) is None
