"""The interior-point method for convex quadratic programmes."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array
from optkit.core.options import CommonOptions, nonnegative, option
from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite
from optkit.problem.point import Point
from optkit.solvers.constrained.qp import ACCEPTABLE, QPSolver
from optkit.steps.barrier.primal_dual import LimitList
from optkit.steps.qp.predictor_corrector import PredictorCorrector
from optkit.termination.feasibility import violation, worst_violation
from optkit.termination.monitor import Monitor

_PATIENCE = 15  # iterations in which the error must halve
# The duality gap is relative to f. An f that cancels counts as at least these shares of its terms,
# of the first gap, and of the diagonal terms of x'Qx, which rounds at about 1e-9 of that share.
_OF_TERMS, _OF_FIRST_GAP, _OF_DIAGONAL = 1e-3, 1e-10, 1e-7
# The least violation is found once the gap and the residuals of its search are relatively so small.
_LEAST_GAP, _LEAST_RESIDUAL = 1e-10, 1e-8


@register("qp-interior-point")
class QPInteriorPoint(QPSolver):
    """Predictor-corrector interior point for a convex `Quadratic` with linear constraints.

    It makes its own start, so x0 matters only for its size. Its `rtol` limits the largest of the
    relative duality gap and the relative primal and dual residuals.
    """

    general_method = "interior-point"

    class Options(CommonOptions):
        rtol: float = option(
            1e-8, "Stop at this relative duality gap and relative residuals.", nonnegative
        )

    def default_maxiter(self) -> float:
        return 300

    def start(self) -> None:
        super().start()
        self.limits = LimitList(self.problem)
        self._feasible_point: Point | None = None
        guess = np.append(self.earlier.get("z", []), self.earlier.get("v", []))
        self._begin(guess if len(guess) == len(self.limits.lower) and is_finite(guess) else None)

    def _begin(self, guess: Array | None) -> None:
        """Have the next step make a start, near any `guess` of the multipliers."""
        self.iteration: PredictorCorrector | None = None
        self._guess, self.monitor = guess, Monitor(self.point, self.fun, _PATIENCE)
        self._best = math.inf, self.point, self.v, self.z

    def step(self) -> None:
        if self.iteration is None:
            self.iteration = PredictorCorrector(self.Q, self.q, self.point.J, self.limits)
            if self._guess is not None:
                self.iteration.move_toward(self.point.x, self._guess)
        elif not self.iteration.advance():
            self._diagnose(give_up=True)
            return
        iteration, monitor = self.iteration, self.monitor
        self.point = self._point_of(iteration)
        self.v, self.z = self.limits.multipliers(iteration.state, iteration.gradient[: len(self.q)])
        error, least_error = self._error(iteration), self._best[0]
        if self.accepts(error):
            return
        if error < least_error and (error > ACCEPTABLE or not worst_violation(self.point)):
            self._best = error, self.point, self.v, self.z
        # Infeasible problems show in a first stall, and a second in a row ends the run.
        again, due = monitor.stalled, monitor.record(self.point, self.fun)
        if due:
            monitor.stalled = False
            monitor.review(math.inf, self._best[0], math.inf)
        if due and monitor.stalled:
            self._diagnose(give_up=again)
        elif error > least_error / 2 and iteration.found_ray():
            self._diagnose(give_up=False)

    def _point_of(self, iteration: PredictorCorrector) -> Point:
        return self.problem.at(self.box.project(iteration.x))

    def _error(self, iteration: PredictorCorrector) -> float:
        x = iteration.x
        curved, linear = dot(x, iteration.Qx) / 2, dot(self.q, x)
        # f counts with or without its constant, whichever is less, unless its terms cancel.
        f_scale = max(
            min(abs(curved + linear), abs(self.point.f)),
            _OF_TERMS * (abs(curved) + dot(np.abs(self.q), np.abs(x))),
            _OF_FIRST_GAP * iteration.first_gap,
            _OF_DIAGONAL * dot(self.Q.diagonal(), x * x),
        )
        primal, dual = iteration.infeasibilities()
        gap = iteration.uncertainty() / (f_scale or iteration.cost)
        return max(gap, primal, dual / 10) if math.isfinite(gap) else math.inf

    def _diagnose(self, give_up: bool) -> None:
        """End a run that is not converging, if the cause can be told or there is no more hope."""
        assert self.iteration is not None
        if (error := self._best[0]) <= ACCEPTABLE:
            _, self.point, self.v, self.z = self._best
            if self.accepts(error, stalled=True):
                return
        if self._guess is not None:  # it may be to blame
            self._begin(None)
            return
        if self._feasible_point is None:
            least = self._least_infeasible()
            if worst_violation(least) is not None:
                raise self.infeasible(least)
            self._feasible_point = least
        if self.iteration.found_ray():
            if worst_violation(self.point) is not None:
                self.point = self._feasible_point
            raise self.along_a_ray(self.iteration.last.w[: self.problem.n])
        if give_up:
            _, self.point, self.v, self.z = self._best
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
            squares = float(np.sum((v * search.w_scale[n:]) ** 2))
            closed = dot(gap, z) <= _LEAST_GAP * squares
            solved = closed and max(search.infeasibilities()) <= _LEAST_RESIDUAL
            if worst_violation(least) is None or solved or not search.advance():
                break
        return least
