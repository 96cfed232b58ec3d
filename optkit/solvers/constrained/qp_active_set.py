"""The active-set method for dense convex quadratic programmes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from optkit.arrays import EPS, Array, as_dense, as_vector
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.equilibration import learn_constrained_scales
from optkit.solvers.constrained.qp import QPSolver
from optkit.steps.qp.active_set import DualActiveSet, Limits, Solution
from optkit.steps.qp.convexity import RAY_ERROR, RAY_FALL
from optkit.steps.qp.linearisation import Linearisation
from optkit.termination.feasibility import worst_violation


@register("qp-active-set")
class QPActiveSet(QPSolver):
    """Dual active set for a dense convex `Quadratic` with linear constraints; takes warm starts.

    A positive definite Q takes one iteration. A singular one gets a small proximal term about
    the current point, which each iteration moves on, keeping its factors and its working set.

    Attributes
    ----------
    damping : float
        The weight of the proximal term, in natural units.
    """

    general_method = "sqp"
    large_scale_method = "qp-interior-point"

    class Options(CommonOptions):
        rtol: float = option(1e-10, "Stop at this relative residual of stationarity.", nonnegative)
        active_set: Any = option(
            None, "The `active_set` of an earlier result; by default the limits that x0 is on."
        )

    def default_maxiter(self) -> float:
        return 500

    def start(self) -> None:
        super().start()
        self.linear = Linearisation(self.problem)
        self.Q = as_dense(self.Q) * self.linear.movable * self.linear.movable[:, None]
        self.point = point = learn_constrained_scales(self.point)
        scales, distances = self.problem.scales, self.problem.constraints.distances(point.c)
        self.row_scale = scales.row_scale(point.x, point.J, distances)
        self._scales = np.concatenate((scales.typical, self.row_scale))
        self.sides = self._first_sides()
        self.damping, self.error = 0.0, math.inf
        self.method: DualActiveSet | None = None

    def _first_sides(self) -> Array:
        given, sides = self.options.active_set, self.earlier.get("sides")
        if given is not None:
            sides = np.sign(as_vector(given, len(self.linear.lower), "The option active_set"))
        return self.linear.first_sides(self.point, sides)

    def _factorised(self) -> DualActiveSet:
        """The method for Q plus the proximal term, which is as small as Cholesky allows."""
        x_scale = self.problem.scales.x_scale(self.point.x)
        slopes = (max_norm(self.point.g * x_scale) or 1.0) / x_scale**2
        while True:
            H = self.Q + np.diag(self.damping * slopes + 1e-13 * self.Q.diagonal())
            factor, info = dpotrf(H, lower=True)
            if info == 0 and (self.damping or (factor.diagonal() ** 2 > 1e-9 * H.diagonal()).all()):
                return DualActiveSet(factor, as_dense(self.point.J), self.sides)
            self.damping = 100 * self.damping or 1e-4

    def step(self) -> None:
        point, n = self.point, self.problem.n
        method, self.method = self.method or self._factorised(), None
        limits = self.linear.limits(point, self._scales, self.linear.hard)
        terms = np.abs(limits.A) @ np.abs(point.x)
        limits.slack[n:] += 100 * EPS * terms
        solution = method.solve(point.g + self.shift * point.x, limits, self.problem.budget.check)
        if not solution.feasible:
            raise self._no_feasible_point(limits)
        self.point = self.problem.at(self._exactly_on_bounds(solution))
        self.z, self.v = solution.multipliers[:n], solution.multipliers[n:]
        self.sides, before, self.error = solution.sides, self.error, self._error()
        if self.error > self.options.rtol and self._is_ray(solution.d, limits):
            raise self.along_a_ray(solution.d)
        if self.error <= before / 10 or not self.damping:
            self.method = method
        else:  # the proximal term holds the steps back
            self.damping = max(self.damping / 10, 1e-9)
        self.accepts(self.error, stalled=self.error >= before / 2 and self.point.f >= point.f)

    def _exactly_on_bounds(self, solution: Solution) -> Array:
        box, sides = self.box, solution.sides[: self.problem.n]
        x = box.project(self.point.x + solution.d)
        return np.where(sides == 0, x, np.where(sides > 0, box.upper, box.lower))

    def _error(self) -> float:
        """The residual of stationarity, against the terms that must cancel in it."""
        point, q = self.point, self.q
        x_scale = self.problem.scales.x_scale(point.x) * self.linear.movable
        terms = np.abs(self.Q) @ np.maximum(np.abs(point.x), 1e-6 * x_scale) + np.abs(q)
        residual = max_norm((self.residuals().lagrangian_grad + self.shift * point.x) * x_scale)
        return residual / max_norm(terms * x_scale) if residual and terms.any() else 0.0

    def _is_ray(self, d: Array, limits: Limits) -> bool:
        """Whether the step can be repeated for ever, gaining as much each time."""
        moves, size = limits.values(d), np.abs(d)
        whole = np.full(len(d), max_norm(d))
        noise = RAY_ERROR * np.concatenate((whole, np.abs(limits.A) @ size))
        stopped = np.isfinite(np.where(moves > 0, limits.upper, limits.lower))
        flat = max_norm(self.Q @ d) <= RAY_ERROR * max_norm(np.abs(self.Q) @ whole)
        falls = dot(self.point.g, d) < -RAY_FALL * dot(np.abs(self.point.g), size)
        return falls and flat and not (stopped & (np.abs(moves) > noise)).any()

    def _no_feasible_point(self, limits: Limits) -> SolverStopped:
        """Find the least sum of violations, by proximal steps on the elastic problem."""
        linear, point, n = self.linear, self.point, self.problem.n
        x_scale = self.problem.scales.typical
        for distance in (1e2, 1e4, 1e6):
            method = DualActiveSet(np.diag(1 / x_scale / distance**0.5), limits.A)
            elastic = linear.limits(point, self._scales, linear.caps(1 / self.row_scale))
            d = method.solve(np.zeros(n), elastic, self.problem.budget.check).d
            point = self.problem.at(self.box.project(point.x + d))
        if worst_violation(point) is not None:
            return self.infeasible(point)
        self.point, self.v, self.z = point, np.zeros(len(self.v)), np.zeros(n)
        return SolverStopped(
            "stalled", "The constraints are too nearly dependent; try qp-interior-point."
        )

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"active_set": self.sides.astype(int)}

    def learnt(self) -> dict[str, Any]:
        return super().learnt() | {"sides": self.sides}
