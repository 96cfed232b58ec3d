"""The interior-point method for convex quadratic programmes."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from optkit.core.audit import worst_violation
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.registry import register
from optkit.core.report import violation
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot
from optkit.problem.point import Point
from optkit.solvers.constrained.qp import QPSolver
from optkit.steps.barrier.primal_dual import Limits
from optkit.steps.qp.predictor_corrector import PredictorCorrector

_DEFAULT_TOL, _ACCEPTABLE = 1e-8, 1e-6
_SUSPICIOUS, _HOPELESS = 20, 40  # iterations in which the error has not halved


@register("qp-interior-point")
class QPInteriorPoint(QPSolver):
    """Predictor-corrector interior point for a convex `Quadratic` with linear constraints.

    It makes its own start, so x0 matters only for its size.

    Attributes
    ----------
    error : float
        The largest of the relative duality gap and the relative primal and dual residuals.
    """

    general_method = "interior-point"

    class Options(CommonOptions):
        rtol: float = option(
            _DEFAULT_TOL, "Stop at this relative duality gap and relative residuals.", nonnegative
        )

    def default_maxiter(self) -> float:
        return 300

    def start(self) -> None:
        super().start()
        self.limits = Limits(self.problem)
        self.iteration: PredictorCorrector | None = None
        self.error = self._milestone = math.inf
        self._idle = 0
        self._feasible_point: Point | None = None
        self._best = math.inf, self.point, self.v, self.z

    def converged(self) -> bool:
        met = self.meets("The relative KKT error", self.error, "rtol", self.options.rtol)
        return met and worst_violation(self.point) is None

    def step(self) -> None:
        if self._idle >= _SUSPICIOUS:
            self._diagnose(give_up=self._idle >= _HOPELESS)
        if self.iteration is None:
            self.iteration = PredictorCorrector(self.Q, self.q, self.point.J, self.limits)
        elif not self.iteration.advance():
            self._diagnose(give_up=True)
        iteration = self.iteration
        self.point = self._point_of(iteration)
        self.v, self.z = self.limits.multipliers(iteration.state, iteration.gradient[: len(self.q)])
        self.error = self._error(iteration)
        if self.error < self._best[0] and (
            self.error > _ACCEPTABLE or not worst_violation(self.point)
        ):
            self._best = self.error, self.point, self.v, self.z
        if self.error <= max(self.options.rtol, _ACCEPTABLE):
            self.check_shift()
        self._idle += 1
        if self.error < self._milestone / 2:
            self._idle, self._milestone = 0, self.error
        elif iteration.found_ray():
            self._diagnose(give_up=False)

    def _point_of(self, iteration: PredictorCorrector) -> Point:
        return self.problem.at(self.box.project(iteration.x))

    def _error(self, iteration: PredictorCorrector) -> float:
        x = iteration.x
        curved, linear = dot(x, iteration.Qx) / 2, dot(self.q, x)
        # f counts with or without its constant, whichever is less, unless its terms cancel.
        level = max(
            min(abs(curved + linear), abs(self.point.f)),
            1e-3 * (abs(curved) + dot(np.abs(self.q), np.abs(x))),
            1e-10 * iteration.first_gap,
            1e-7 * dot(self.Q.diagonal(), x * x),  # x'Qx rounds at about 1e-9 of this
        )
        primal, dual = iteration.infeasibilities()
        gap = iteration.uncertainty() / (level or iteration.cost)
        return max(gap, primal, dual / 10) if math.isfinite(gap) else math.inf

    def _diagnose(self, give_up: bool) -> None:
        """End a run that is not converging, if the cause can be told or there is no more hope."""
        assert self.iteration is not None
        error, _, v, z = self._best
        if error <= _ACCEPTABLE:
            self.error, self.point, self.v, self.z = self._best
            message = f"The relative KKT error, {error:.2g}, is as low as rounding lets it go."
            raise SolverStopped("converged", message, "rounding")
        if self._feasible_point is None:
            least = self._least_infeasible()
            if worst_violation(least) is not None:
                self.v, self.z = np.zeros(len(v)), np.zeros(len(z))
                raise self.infeasible(least)
            self._feasible_point = least
        if self.iteration.found_ray():
            if worst_violation(self.point) is not None:
                self.point = self._feasible_point
            raise self.along_a_ray(self.iteration.last.w[: len(z)])
        if give_up:
            self.error, self.point, self.v, self.z = self._best
            raise SolverStopped(
                "stalled",
                f"The relative KKT error stays at {error:.2g}. The problem is feasible, but may be"
                " badly scaled or all but unbounded.",
            )

    def _least_infeasible(self) -> Point:
        """A feasible point, or else the one whose violations have the least sum of squares."""
        n, least = self.problem.n, min(self.point, self._best[1], key=violation)
        if worst_violation(least) is None:
            return least
        search = PredictorCorrector(sp.csr_array((n, n)), np.zeros(n), least.J, self.limits, True)
        for _ in range(200):
            point, (_, gap, v, z) = self._point_of(search), search.state
            least = min(point, least, key=violation)
            squares = float(np.sum((v * search.units[n:]) ** 2))
            solved = dot(gap, z) <= 1e-10 * squares and max(search.infeasibilities()) <= 1e-8
            if worst_violation(least) is None or solved or not search.advance():
                break
        return least
