"""An iterate of the nonlinear interior-point method, and the Newton steps from it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from optkit.arrays import EPS, Array, Mask, Matrix
from optkit.errors import SolverStopped
from optkit.linalg.kkt.system import LowRank
from optkit.linalg.vectors import dot, is_finite, max_norm, scattered
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE
from optkit.steps.barrier.primal_dual import BarrierSystem, PrimalDual, longest_step
from optkit.steps.barrier.slacks import BarrierProblem, Trial
from optkit.steps.scaling import FAR

_FLOOR = 1e-8  # the regularisation of dependent rows
_INEXACT = 1e-5  # a relative error, of a solve or of Jᵀv, far above what regular equations leave
_SLIGHT = 1e-6  # a curvature in natural units that rounding cannot have made


def _transposed_product(J: Matrix, v: Array) -> Array:
    """Jᵀv, without the sparse transpose that SciPy would build at several times the cost."""
    if isinstance(J, np.ndarray):
        return v @ J
    terms = J.data * v.repeat(np.diff(J.indptr))
    return np.bincount(J.indices, terms, J.shape[1]).astype(float, copy=False)


class Iterate:
    """A point with its slacks and multipliers.

    Attributes
    ----------
    gradient : ndarray
        (g + Jᵀv, -v).
    dual : ndarray
        The gradient of the Lagrangian in w, which also counts the limits.
    """

    def __init__(self, nlp: BarrierProblem, point: Point, trial: Trial, v: Array, z: Array):
        limits = nlp.limits
        self.nlp, self.point, self.trial = nlp, point, trial
        signed = limits.spread(limits.sign * z)
        # An inequality takes the multiplier of its slack, which always has the right sign.
        v = np.where(limits.pinned[nlp.n :], v, -signed[nlp.n :])
        self.state = PrimalDual(trial.w, trial.gap, v, z)
        self.gradient = np.concatenate((point.g + _transposed_product(point.J, v), -v))
        self.dual = self.gradient - signed
        self.dual[limits.pinned] = 0.0

    @cached_property
    def active(self) -> Mask:
        """The entries of w that are pinned, or whose gap is less than its multiplier."""
        nlp, (_, gap, _, z) = self.nlp, self.state
        scale = nlp.w_scale[nlp.limits.at]
        return nlp.limits.pinned | (nlp.limits.spread(gap / scale < z * scale / nlp.f_scale) > 0)

    def dual_infeasibility(self, mu: float = 0.0) -> float:
        """The dual infeasibility, in natural units."""
        nlp = self.nlp
        return max_norm((self.dual + mu * nlp.pull) * nlp.w_scale) / nlp.f_scale

    def infeasibility(self, mu: float = 0.0) -> float:
        """The larger of the primal and dual infeasibility, in natural units."""
        primal = max_norm(self.trial.residual * self.nlp.weights)
        return max(self.dual_infeasibility(mu) / self._allowance(), primal)

    def error(self, mu: float = 0.0) -> float:
        """How far the barrier problem for μ is from solved, in natural units."""
        off_centre = max_norm(self.state.gap * self.state.z - mu) / self.nlp.f_scale
        return max(self.infeasibility(mu), off_centre / self._allowance())

    @cached_property
    def rounding(self) -> float:
        """What the rounding of x does to f and v'c, below which the duality gap has no meaning."""
        slopes, x = np.abs(self.point.g), np.abs(self.point.x)
        if max_norm(x) > FAR:  # only such an x can be an offset, whose terms round coarsely
            # Multipliers that degenerate rows have blown up cancel, and are no measure of f.
            v = np.minimum(np.abs(self.state.v), ALIKE * self.nlp.f_scale * self.nlp.weights)
            slopes += v @ abs(self.point.J)
        return EPS * dot(slopes, x)

    def _allowance(self) -> float:
        """A factor on the dual errors, which the huge multipliers of degenerate rows magnify."""
        size = max_norm(self.state.v * self.nlp.row_scale) / self.nlp.f_scale
        return min(max(size / FAR, 1.0), ALIKE)


class NewtonSteps:
    """Factorises the Newton equations at an iterate, and solves them for any target.

    Attributes
    ----------
    affine : PrimalDual
        The step for μ = 0, which says how far the solution is.
    """

    def __init__(self, nlp: BarrierProblem) -> None:
        self.nlp = nlp
        self.system = BarrierSystem(nlp.limits)
        self.kkt = self.system.kkt
        self._nearly_dependent = False

    def linearise(self, now: Iterate, H: Matrix, low_rank: LowRank | None) -> None:
        """Factorise with the Hessian of the Lagrangian, shifted if need be, and find `affine`."""
        kkt, f_scale = self.kkt, self.nlp.f_scale
        scales = self.nlp.scales(f_scale)
        self.now, self.H = now, H
        d, e = self.system.diagonals(now.state)
        kkt.load(H, now.point.J, scales, low_rank)
        if not kkt.factor_convex(d, e, _FLOOR, dependent=self._nearly_dependent):
            kkt.load(None, now.point.J, scales)  # a Hessian that is not finite is no guide
            if not kkt.factor_convex(d, e, _FLOOR, least_shift=1.0):
                raise SolverStopped("nonfinite", "The constraints' Jacobian is not finite at x.")
        self.affine = self.solve(0.0, 0.0, now.trial.residual)
        if not kkt.error < _INEXACT:  # singular, though rounding gave its pivots the right signs
            kkt.factor_convex(d, e, _FLOOR, max(10 * kkt.shift, _SLIGHT), dependent=True)
        elif not self._nearly_dependent and self._has_hidden_dependence():
            self._nearly_dependent = True
            kkt.factor_convex(d, e, _FLOOR, dependent=True)
        else:
            return
        self.affine = self.solve(0.0, 0.0, now.trial.residual)

    def _has_hidden_dependence(self) -> bool:
        """Whether the step takes dependent rows for independent, as differences make them look."""
        nlp, rows = self.nlp, self.nlp.problem.constraints
        if not rows.differenced:
            return False
        v = nlp.limits.pinned[nlp.n :] * np.abs(self.now.state.v + self.affine.v)
        errors = (rows.jacobian_errors() * v) @ abs(self.now.point.J)
        return max_norm(errors * nlp.x_scale) > _INEXACT * nlp.f_scale

    def solve(self, mu: float, target: Array | float, residual: Array) -> PrimalDual:
        """The step that aims gap·z at `target`, and removes `residual` from the constraints."""
        nlp, gradient = self.nlp, self.now.gradient + mu * self.nlp.pull
        step = self.system.step(gradient, residual, target)
        if not self.kkt.error < _INEXACT and self.kkt.pivot_for_size():
            step = self.system.step(gradient, residual, target)
        if not self.kkt.dependent:
            return step
        # What dependent rows cannot meet ends up in dv, over the floor. Ask only for the rest.
        unmet = _FLOOR / nlp.f_scale * nlp.row_scale**2 * step.v
        return self.system.step(gradient, residual - unmet, target)

    def corrected_target(self, mu: float) -> Array:
        """μ less the second-order term of gap·z along the affine step, after Mehrotra."""
        state, affine = self.now.state, self.affine
        lengths = longest_step(state.gap, affine.gap) * longest_step(state.z, affine.z)
        return mu - lengths * affine.gap * affine.z

    def after(
        self, point: Point, trial: Trial, step: PrimalDual, length: float, mu: float
    ) -> Iterate:
        """The iterate at the end of an accepted step. The multipliers take their own length."""
        state, nlp = self.now.state, self.nlp
        dual_length = longest_step(state.z, step.z, nlp.fraction(mu))
        z = state.z + dual_length * step.z
        # A slack that has jumped to the value of its row keeps about the same gap·z.
        z *= np.minimum(2 * (state.gap + length * step.gap) / trial.gap, 1.0)
        # v may keep up with x rather than with z, if that fits better.
        lengths = (dual_length, length) if length > dual_length else (dual_length,)
        choices = [Iterate(nlp, point, trial, state.v + t * step.v, z) for t in lengths]
        return min(choices, key=Iterate.dual_infeasibility) if len(choices) > 1 else choices[0]

    def fitted(self, now: Iterate) -> Iterate:
        """The iterate with least-squares multipliers for its equations, if those are moderate."""
        nlp, n, equations = self.nlp, self.nlp.n, self.nlp.limits.pinned[self.nlp.n :]
        if self.nlp.problem.constraints.all_linear or not np.count_nonzero(equations):
            return now  # these multipliers do not enter the Hessian, so any will do
        self.kkt.load(None, now.point.J, nlp.scales(nlp.f_scale))
        without = now.dual[:n] - (now.state.v * equations) @ now.point.J
        self.kkt.factor(0.0, ~equations * nlp.row_scale**2 / nlp.f_scale, 1.0, _FLOOR)
        _, v = self.kkt.solve(-without, np.zeros(len(equations)), _INEXACT)
        moderate = is_finite(v) and max_norm(v * nlp.row_scale) <= FAR * nlp.f_scale
        return Iterate(nlp, now.point, now.trial, v, now.state.z) if moderate else now

    def negative_curvature(self) -> Array | None:
        """A direction along the constraints in which the model curves down, or None."""
        if self.kkt.shift == 0:
            return None
        nlp, n, nothing = self.nlp, self.nlp.n, np.zeros(self.kkt.m)
        x_scale, p = nlp.x_scale, scattered(n)
        for _ in range(20):  # inverse iteration, with the shifted factors
            step = self.system.step(np.append(-nlp.f_scale * p / x_scale, nothing), nothing, 0.0)
            size = max_norm(step.w[:n] / x_scale)
            if not 0 < size < math.inf:
                return None
            p = step.w[:n] / x_scale / size
        step, state = step._replace(w=step.w / size, gap=step.gap / size), self.now.state
        curvature = dot(step.w[:n], self.H @ step.w[:n]) + dot(state.z / state.gap, step.gap**2)
        return step.w[:n] if curvature < -_SLIGHT * nlp.f_scale else None
