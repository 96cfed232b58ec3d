"""The primal-dual Newton step of an interior-point method.

Each constraint row gets a slack, c(x) = s, so that all limits are bounds on w = (x, s); the slack
of an equation is pinned. Each finite limit has a gap > 0 and a multiplier z > 0. The step solves
the linearisation of

    (g + Jᵀv, -v) - Σ sign·z = 0,      c(x) - s = 0,      gap·z = target.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.linalg.kkt.system import KKTSystem
from optkit.linalg.vectors import dot
from optkit.problem.bounds import Box
from optkit.problem.problem import Problem

_AS_GOOD_AS_INFINITE = 1e19
RESOLUTION = 500 * EPS  # of a limit's value: a smaller gap has too few digits to compute with


class PrimalDual(NamedTuple):
    """An iterate, or a step from one."""

    w: Array
    gap: Array
    v: Array
    z: Array

    def mean_product(self) -> float:
        """The average of gap·z; zero if there are no limits."""
        return dot(self.gap, self.z) / max(len(self.z), 1)


class LimitList:
    """The finite limits on w, as one list: sign·(w[at] - value) >= 0."""

    def __init__(self, problem: Problem) -> None:
        self.n = problem.n
        box, rows = problem.box or Box.everywhere(problem.n), problem.constraints
        self.lower = lower = np.concatenate((box.lower, rows.lower))
        self.upper = upper = np.concatenate((box.upper, rows.upper))
        self.pinned = lower == upper
        has_lower = (lower > -_AS_GOOD_AS_INFINITE) & ~self.pinned
        has_upper = (upper < _AS_GOOD_AS_INFINITE) & ~self.pinned
        self.at = np.concatenate((np.flatnonzero(has_lower), np.flatnonzero(has_upper)))
        self.value = np.concatenate((lower[has_lower], upper[has_upper]))
        self.sign = np.ones(len(self.at))
        self.sign[np.count_nonzero(has_lower) :] = -1.0
        self.lone = (has_lower != has_upper)[self.at]
        # The variables that are not fixed, and the rows that have a limit.
        self.in_play = has_lower | has_upper | self.pinned
        self.in_play[: self.n] = ~self.pinned[: self.n]
        self._resolution = RESOLUTION * np.abs(self.value)

    def gaps(self, w: Array) -> Array:
        """How far inside each limit w lies."""
        return self.sign * (w[self.at] - self.value)

    def gaps_near(self, w: Array, expected: Array) -> Array:
        """The gaps of w, or those `expected` where w is too coarse to show them."""
        gaps = self.gaps(w)
        return np.where(gaps > self._resolution, gaps, expected)

    def spread(self, per_limit: Array | Mask) -> Array:
        """For each entry of w, the sum over its limits."""
        return np.bincount(self.at, per_limit, len(self.lower)).astype(float, copy=False)

    def inside(self, w: Array, margins: Array, share: float) -> Array:
        """The nearest w that is within its limits by `margins`, or by a share of their width."""
        margins = np.minimum(margins, share * (self.upper - self.lower))
        return np.minimum(np.maximum(w, self.lower + margins), self.upper - margins)

    def multipliers(self, state: PrimalDual, pull: Array) -> tuple[Array, Array]:
        """v and the signed multipliers of the bounds, given pull = g + Jᵀv."""
        signed = -self.spread(self.sign * state.z)[: self.n]
        return state.v, np.where(self.pinned[: self.n], -pull, signed)


class BarrierSystem:
    """The Newton equations, reduced to a KKT system in dx and dv."""

    def __init__(self, limits: LimitList) -> None:
        self.limits = limits
        self.kkt = KKTSystem(limits.n, len(limits.lower) - limits.n)

    def diagonals(self, state: PrimalDual) -> tuple[Array, Array]:
        """Linearise at an iterate, and return the d and e to factorise `kkt` with."""
        self.state, n = state, self.limits.n
        stiffness = self.limits.spread(state.z / state.gap)
        of_rows = stiffness[n:]
        self._e = np.divide(1.0, of_rows, out=np.zeros(len(of_rows)), where=of_rows > 0)
        return stiffness[:n], self._e

    def step(
        self,
        gradient: Array,
        residual: Array,
        target: Array | float,
        tolerance: float = 1e-10,
        drift: Array | None = None,
    ) -> PrimalDual:
        """The step, for gradient = (g + Jᵀv, -v) and residual = c - s.

        `drift` is what the true gaps of w exceed the iterate's by, if they are not kept equal.
        """
        limits, n, e = self.limits, self.limits.n, self._e
        _, gap, _, z = self.state
        push = (target if drift is None else target - z * drift) / gap
        b = limits.spread(limits.sign * push) - gradient
        dx, dv = self.kkt.solve(b[:n], e * b[n:] - residual, tolerance)
        dw = np.concatenate((dx, e * (b[n:] + dv)))
        dgap = limits.sign * dw[limits.at]
        dz = push - z - z / gap * dgap
        return PrimalDual(dw, dgap if drift is None else dgap + drift, dv, dz)


def longest_step(values: Array, changes: Array, fraction: float = 1.0) -> float:
    """The longest step, up to 1, that takes at most a fraction off any of the positive values."""
    fastest = -float((changes / values).min()) if len(values) else 0.0
    return fraction / fastest if fastest > fraction else 1.0


def centring(state: PrimalDual, affine: PrimalDual, primal: float, dual: float) -> float:
    """Mehrotra's factor for the mean of gap·z: small if these lengths of `affine` shrink it."""
    gap, z = state.gap + primal * affine.gap, state.z + dual * affine.z
    now = dot(state.gap, state.z)
    return min(max(dot(gap, z) / now, 0.0), 1.0) ** 3 if now > 0 else 0.0
