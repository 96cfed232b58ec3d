"""Mehrotra's predictor-corrector iteration, with Gondzio's centring, for a convex QP."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix, row_maxima
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.steps.barrier.primal_dual import (
    BarrierSystem,
    LimitList,
    PrimalDual,
    centring,
    longest_step,
)
from optkit.steps.qp.convexity import RAY_ERROR, RAY_FALL

_PASSES = 4  # of Ruiz's equilibration
_PRIMAL, _DUAL = 1e-14, 1e-12  # proximal terms, which make every system solvable
_FRACTION = 0.999  # of the way to a limit that a step may go
_TOLERANCE = 1e-4  # on the residual of a Newton system; the next step makes up for the rest


def equilibrate(Q: Matrix, q: Array, A: Matrix, in_play: Array) -> tuple[Array, float]:
    """Scales for w = (x, Ax) and for f in which each row of [Q Aᵀ; A 0] peaks near 1."""
    n, scales = len(q), in_play.astype(float)
    AT = A.T.tocsr() if sp.issparse(A) else A.T
    for left in reversed(range(_PASSES + 1)):
        of_x, of_rows = scales[:n], scales[n:]
        of_Q = row_maxima(Q, of_x) * of_x
        cost = float(max(of_Q.mean(), np.abs(q * of_x).mean())) or 1.0
        if left:
            columns = np.maximum(of_Q / cost, row_maxima(AT, of_rows) * of_x)
            peaks = np.concatenate((columns, row_maxima(A, of_x) * of_rows))
            scales /= np.sqrt(np.where(peaks > 0, peaks, 1.0))
    scales[scales == 0] = 1.0
    return np.concatenate((scales[:n], 1 / scales[n:])), cost


class PredictorCorrector:
    """Minimises x'Qx/2 + q'x within the limits on w = (x, Ax), from outside them if need be.

    With `soft` rows it adds ‖Ax - s‖²/2 to the objective instead of requiring Ax = s.

    Attributes
    ----------
    state, last : PrimalDual
        The iterate, and the step that led to it.
    residual, drift, dual : ndarray
        What is left of Ax = s, of the definition of the gaps, and of the Lagrangian's gradient.
    """

    def __init__(
        self, Q: Matrix, q: Array, A: Matrix, limits: LimitList, soft: bool = False
    ) -> None:
        self.Q, self.q, self.A, self.AT, self.limits = Q, q, A, A.T, limits
        self.n = n = limits.n
        self.w_scale, self.cost = equilibrate(Q, q, A, limits.in_play)
        self._softness = self.w_scale[n:] ** 2 / self.cost if soft else 0.0
        self._weight = 1.0  # of the proximal terms
        self.system, root = BarrierSystem(limits), math.sqrt(self.cost)
        scales = np.concatenate((self.w_scale[:n] / root, root / self.w_scale[n:]))
        self.system.kkt.load(Q, A, limits.in_play * scales)
        self._take(self._first_state())
        self.first_gap = dot(self.state.gap, self.state.z)
        self.first_size = max_norm(self.state.w / self.w_scale)

    def _first_state(self) -> PrimalDual:
        """A least-squares solution, with the gaps and multipliers then made positive and alike."""
        limits, u = self.limits, self.w_scale[self.limits.at]
        w = np.minimum(np.maximum(limits.lower, 0.0), limits.upper)
        self._take(PrimalDual(w, u, np.zeros(len(w) - self.n), self.cost / u))
        self._factor()
        self.last = step = self.system.step(self.gradient, self.residual, 0.0, _TOLERANCE)
        w = w + step.w
        gap, z = limits.gaps(w) / u, -step.gap / u
        if len(gap):
            gap += max(-1.5 * gap.min(), 0.0)
            z += max(-1.5 * z.min(), 0.0)
            # A limit that is far beyond the others must not set the size of all the products.
            far = 1e3 * (max(max_norm(w / self.w_scale), gap.min()) or 1.0)
            near = np.minimum(gap, far)
            if (product := dot(near, z) / 2) > 1e-12 * near.sum() * z.max():
                gap, z = gap + product / z.sum(), z + product / near.sum()
            else:
                gap, z = gap + far / 1e3, z + (z.max() or 1.0)
            z *= np.minimum(far / gap, 1.0)
        return PrimalDual(w, gap * u, step.v, z * self.cost / u)

    def move_toward(self, x: Array, multipliers: Array) -> None:
        """Go most of the way to a guess of the solution (Skajaa, Andersen and Ye, 2013).

        What is left of the first state keeps the gaps and the multipliers positive.
        """
        limits = self.limits
        w = np.minimum(np.maximum(np.concatenate((x, self.A @ x)), limits.lower), limits.upper)
        z = np.maximum(-limits.sign * multipliers[limits.at], 0.0)
        pairs = zip(self.state, (w, limits.gaps(w), multipliers[self.n :], z), strict=True)
        blend = (guess + (1 - _FRACTION) * (first - guess) for first, guess in pairs)
        self._take(PrimalDual(*blend))

    def _take(self, state: PrimalDual) -> None:
        limits, n = self.limits, self.n
        self.state, self.x = state, state.w[:n]
        self.Qx, self.pull = self.Q @ self.x, self.AT @ state.v
        self.gradient = np.concatenate((self.Qx + self.q + self.pull, -state.v))
        residual = self.A @ self.x - state.w[n:] - self._softness * state.v
        self.residual = residual * limits.in_play[n:]
        self.drift = limits.gaps(state.w) - state.gap
        self.dual = self.gradient - limits.spread(limits.sign * state.z)
        self.dual[limits.pinned] = 0.0

    def _factor(self) -> None:
        d, e = self.system.diagonals(self.state)
        self.system.kkt.factor(d, e + self._softness, _PRIMAL * self._weight, _DUAL * self._weight)

    def _toward(self, target: Array | float, tolerance: float) -> tuple[PrimalDual, float, float]:
        """The step for a target of gap·z, with its primal and its dual length."""
        state = self.state
        step = self.system.step(self.gradient, self.residual, target, tolerance, self.drift)
        primal = longest_step(state.gap, step.gap, _FRACTION)
        return step, primal, longest_step(state.z, step.z, _FRACTION)

    def advance(self) -> bool:
        """Take a step; False if the equations cannot be solved."""
        while (found := self._predict_and_correct()) is None:
            if self._weight > 1e7:
                return False
            self._weight = max(100 * self._weight, 1e3)  # the pivots were too small to be stable
        self._weight = max(self._weight / 10, 1.0)
        (w, gap, v, z), (step, a, b) = self.state, found
        self._take(PrimalDual(w + a * step.w, gap + a * step.gap, v + b * step.v, z + b * step.z))
        self.last = step
        return True

    def _predict_and_correct(self) -> tuple[PrimalDual, float, float] | None:
        state = self.state
        if not len(state.z) and self._weight == 1:  # the factors of the start still serve
            newton = self._toward(0.0, 1e-10)
            if self.system.kkt.error < 1e-5:
                return newton
        self._factor()
        affine, a, b = self._toward(0.0, math.inf)
        mu = centring(state, affine, a, b) * state.mean_product()
        # The second-order term is that of a full step, and misleads where little of one is taken.
        target = mu - min(min(a, b) / 0.3, 1.0) * affine.gap * affine.z
        step, a, b = self._toward(target, _TOLERANCE)
        if not (self.system.kkt.error < 0.5 and is_finite(step.w)):
            return None
        if min(a, b) > 0.7:
            return step, a, b
        # Pull in the products that would block a longer step.
        products = state.gap + min(1.1 * a + 0.2, 1.0) * step.gap
        products *= state.z + min(1.1 * b + 0.2, 1.0) * step.z
        centred = np.minimum(np.maximum(products, mu / 10), 10 * mu)
        target += np.maximum(centred - products, -10 * mu)
        other, c, d = self._toward(target, _TOLERANCE)
        better = c + d > 1.01 * (a + b) and min(c, d) >= min(a, b) and self.system.kkt.error < 0.5
        return (other, c, d) if better else (step, a, b)

    def infeasibilities(self) -> tuple[float, float]:
        """The primal and the dual residual, each relative to the terms that make it up."""
        w_scale, n = self.w_scale, self.n
        primal = max(
            max_norm(self.residual / w_scale[n:]), max_norm(self.drift / w_scale[self.limits.at])
        )
        size = max(max_norm(self.state.w / w_scale), 1e-6 * self.first_size) or 1.0
        slope = max(max_norm(term * w_scale[:n]) for term in (self.Qx, self.q, self.pull))
        slope = max(slope, 1e-6 * self.cost * min(self.first_size or 1.0, 1.0))
        return primal / size, max_norm(self.dual * w_scale) / slope

    def uncertainty(self) -> float:
        """A first-order bound on how far f is from its minimum."""
        w, gap, v, z = self.state
        unmet = abs(dot(self.dual, w)) + abs(dot(v, self.residual)) + abs(dot(z, self.drift))
        return dot(gap, z) + unmet / 10

    def found_ray(self) -> bool:
        """Whether f falls without end along the last step, which no limit blocks."""
        limits, w_scale, n = self.limits, self.w_scale, self.n
        d = self.last.w[:n]
        fall, size = -dot(self.q, d), max_norm(d / w_scale[:n])
        if not fall > RAY_FALL * size * max_norm(self.q * w_scale[:n]):
            return False
        dw = np.concatenate((d, self.A @ d)) / w_scale
        blocked = max(max_norm(dw * limits.pinned), -(limits.sign * dw[limits.at]).min(initial=0))
        rounding = _PRIMAL * size * size * max_norm(self.Q.diagonal() * w_scale[:n] ** 2)
        return blocked <= RAY_ERROR * size and not dot(d, self.Q @ d) > rounding
