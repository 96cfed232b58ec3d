"""Feasibility restoration: lowering the constraint violation with no regard for f."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, Matrix
from optkit.linalg.vectors import dot, is_finite
from optkit.problem.point import Point
from optkit.steps.barrier.primal_dual import RESOLUTION, BarrierSystem, PrimalDual, longest_step
from optkit.steps.barrier.slacks import NEAR, BarrierProblem, Trial
from optkit.steps.hessian.lagrangian import total

_SHARE = 1e-2  # of ψ, for the barrier and the first damping; of a step's promise, for its gain
_MOST_STEPS = 300
_STATIONARY = 1e-10  # of ψ: a step or a barrier that is worth less could never reach feasibility


def restoration(
    nlp: BarrierProblem, system: BarrierSystem, point: Point
) -> Iterator[tuple[Trial, bool]]:
    """Ever less infeasible points, each with whether it is the last."""
    descent = Restoration(nlp, system, point)
    for _ in range(_MOST_STEPS):
        nlp.problem.budget.check()
        if not descent.advance():
            break
        yield descent.here, False
    yield descent.here, True


class Restoration:
    """Levenberg-Marquardt steps on ψ - μ·Σ log(gap), where ψ = ‖weights·(c - s)‖²/2.

    With v = weights²·(c - s) as an unknown, the Newton equations are those of the main iteration
    with g = 0 and 1/weights² added to e. They are solvable whatever the rank of J.

    Attributes
    ----------
    here : Trial
        The current point.
    """

    def __init__(self, nlp: BarrierProblem, system: BarrierSystem, point: Point) -> None:
        self.nlp, self.system, self.point = nlp, system, point
        self.here = nlp.with_slacks(point, NEAR)
        self.count = max(len(self.here.gap), 1)
        self.mu = _SHARE * self._psi(self.here) / self.count
        self.z = self.mu / self.here.gap
        self.damping = _SHARE * min(self._psi(self.here) ** 0.5, 1.0)

    def _psi(self, trial: Trial) -> float:
        scaled = self.nlp.weights * trial.residual
        return dot(scaled, scaled) / 2 if trial.theta < np.inf else np.inf

    def advance(self) -> bool:
        """Take a step; False at a local minimum of the violation."""
        nlp, here, psi = self.nlp, self.here, self._psi(self.here)
        v = nlp.weights**2 * here.residual
        state = PrimalDual(here.w, here.gap, v, self.z)
        if not (psi > 0 and self._factor(state)):
            return False
        gradient = np.concatenate((v @ self.point.J, -v))
        self.mu = min(self.mu, _SHARE * psi / self.count)
        while True:
            step = self.system.step(gradient + self.mu * nlp.pull, np.zeros(len(v)), self.mu)
            slope = dot(gradient, step.w) + self.mu * nlp.barrier_slope(here.gap, step.gap)
            last = self.mu * self.count <= _STATIONARY * psi
            if not is_finite(step.w) or (last and -slope <= _STATIONARY * psi):
                return False
            if (last or -slope > self.mu) and self._search(state, step, slope):
                return True
            if last:
                return False
            self.mu /= 10

    def _factor(self, state: PrimalDual) -> bool:
        nlp, kkt = self.nlp, self.system.kkt
        d, e = self.system.diagonals(state)
        kkt.load(self._curvature(state.v), self.point.J, nlp.scales(1.0))
        return kkt.factor_convex(d, e + nlp.row_scale**2, least_shift=self.damping)

    def _curvature(self, v: Array) -> Matrix:
        terms = self.nlp.problem.constraints.hessians(self.point.x, v)
        return total([term for term in terms if not isinstance(term, LinearOperator)])

    def _search(self, state: PrimalDual, step: PrimalDual, slope: float) -> bool:
        nlp, mu = self.nlp, self.mu
        merit = self._psi(self.here) + mu * nlp.barrier(state.gap)
        length = longest_step(state.gap, step.gap, 0.99)
        for cuts in range(25):
            trial = nlp.trial(state, step, length)
            if self._psi(trial) + mu * nlp.barrier(trial.gap) < merit + _SHARE * length * slope:
                point = Point(nlp.problem, trial.x, np.nan)
                if is_finite(state.v @ point.J):
                    self.z = state.z + longest_step(state.z, step.z, 0.99) * step.z
                    self.point, self.here = point, trial
                    self.damping = max(self.damping * (4.0**cuts if cuts else 0.1), RESOLUTION)
                    return True
            length /= 3
        return False
