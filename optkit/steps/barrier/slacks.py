"""A nonlinear problem as the interior-point method sees it: with slacks, scales and a barrier."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.scales import ALIKE
from optkit.steps.barrier.primal_dual import RESOLUTION, LimitList, PrimalDual
from optkit.steps.scaling import FAR, is_outgrown

# The share of its scale by which a variable or a slack is placed inside its limit: at a cold
# start, at a warm one, and near a solution.
COLD, WARM, NEAR = 1e-2, 1e-3, 1e-8
_ORDINARY = 10.0  # a scale within this factor of 1 is taken for 1, and others move by as much


class Trial(NamedTuple):
    """A w within its limits. f is not yet evaluated.

    Attributes
    ----------
    residual : ndarray
        c(x) - s.
    theta : float
        Its scaled 1-norm; infinite where the point is of no use.
    """

    x: Array
    w: Array
    gap: Array
    residual: Array
    theta: float


class BarrierProblem:
    """Minimise f - μ·Σ log(gap) subject to c(x) = s.

    Everything is kept in the caller's units, so the scales may change during a run. Divided by
    its scale, a quantity is in natural units.

    Attributes
    ----------
    w_scale, x_scale, row_scale : ndarray
        The scale of each entry of w, and its two parts.
    f_scale : float
        That of f, which follows its slope.
    weights : ndarray
        The reciprocal scale of each row; zero for one that has no limits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n, self.limits = problem, problem.n, LimitList(problem)
        self._any_kept = bool(np.count_nonzero(problem.constraints.keep_feasible))
        self._has_slacks = bool(np.count_nonzero(self.limits.at >= self.n))
        self.f_scale = 1.0
        # Until f has told the scales, a large variable may be an offset.
        rows = np.ones(problem.constraints.m)
        self.set_scales(np.ones(self.n), rows, problem.constraints.values(problem.x0))
        self._sizes[: self.n] = np.minimum(problem.scales.typical, _ORDINARY)

    def set_scales(self, x_scale: Array, row_scale: Array, c: Array) -> None:
        """Take the scales of the variables and of the rows, whose values are c."""
        n, limits = self.n, self.limits
        self._sizes = sizes = np.concatenate((x_scale, row_scale))
        self.w_scale = sizes / np.minimum(np.maximum(sizes, 1 / _ORDINARY), _ORDINARY)
        self.x_scale, self.row_scale = self.w_scale[:n], self.w_scale[n:]
        self.weights = limits.in_play[n:] / self.row_scale
        self._resolution = RESOLUTION * (np.abs(limits.value) + sizes[limits.at])
        # A slope keeps the barrier from pushing an idle variable away for ever, and stops it far
        # from its limit. A limit that stands for none, such as 1e30, must not attract.
        gaps = limits.gaps(np.concatenate((self.problem.x0, c)))
        self._damping = limits.lone / np.maximum(FAR * self.w_scale[limits.at], gaps)
        self.pull = limits.spread(limits.sign * self._damping)

    def has_outgrown(self, magnitudes: Array, row_scale: Array) -> bool:
        """Whether a variable has grown far beyond its scale, or a row's is far from what it was."""
        sizes = np.concatenate((np.maximum(magnitudes, self._sizes[: self.n]), row_scale))
        return is_outgrown(self._sizes, sizes)

    def follow(self, f_scale: float) -> None:
        """Move the scale of f by a decade toward another that is far from it."""
        if math.sqrt(TINY) < f_scale < self.f_scale / ALIKE:
            self.f_scale /= 10
        elif f_scale > FAR * self.f_scale:
            self.f_scale *= 10

    def scaled_gradient(self, point: Point) -> float:
        """The most that f changes, to first order, over the scale of one free variable."""
        return max_norm(point.g * self.x_scale * self.limits.in_play[: self.n])

    def scales(self, f_scale: float) -> Array:
        """What brings the KKT matrix of an objective with this scale to natural units."""
        root, of_x = math.sqrt(f_scale), self.x_scale * self.limits.in_play[: self.n]
        return np.concatenate((of_x / root, self.weights * root))

    def fraction(self, mu: float) -> float:
        """The share of the way to a limit that a step may go."""
        return max(0.99, 1 - max(mu / self.f_scale, NEAR))

    def off_bounds(self, x: Array, share: float) -> Array:
        """x, moved off its bounds by a share of its scale, or as far as `keep_feasible` allows."""
        if self.problem.box is None:
            return x
        rows = self.problem.constraints
        for k in range(5):
            moved = self._inside(x, np.zeros(rows.m), share * COLD**k)[: self.n]
            if not self._any_kept or rows.keeps(moved):
                return moved
        return x

    def _inside(self, x: Array, c: Array, share: float) -> Array:
        w = np.minimum(np.maximum(np.concatenate((x, c)), self.limits.lower), self.limits.upper)
        return self.limits.inside(w, share * self._sizes, share)

    def with_slacks(self, point: Point, share: float) -> Trial:
        """The point, with slacks that lie a share of their size inside their limits."""
        w = self._inside(point.x, point.c, share)
        w[: self.n] = point.x
        floor = EPS * np.maximum(np.abs(self.limits.value), NEAR * self.w_scale[self.limits.at])
        return self._measured(point.x, w, np.maximum(self.limits.gaps(w), floor), point.c)

    def trial(self, state: PrimalDual, step: PrimalDual, length: float) -> Trial:
        """Evaluate the constraints some way along a step."""
        n, box = self.n, self.problem.box
        w = state.w + length * step.w
        if not is_finite(w):
            return Trial(w[:n], w, state.gap, state.v * math.nan, math.inf)
        x = w[:n].copy() if box is None else box.project(w[:n])
        gap = self.limits.gaps_near(w, state.gap + length * step.gap)
        c = self.problem.constraints.values(x)
        if self._has_slacks:
            w, gap = self._with_better_slacks(w, gap, c)
        return self._measured(x, w, gap, c)

    def _with_better_slacks(self, w: Array, gap: Array, c: Array) -> tuple[Array, Array]:
        """Put a slack on the value of its row wherever that leaves it more room than rounding."""
        limits = self.limits
        ideal = np.concatenate((w[: self.n], c))
        room = limits.gaps(ideal)
        stays = (limits.spread(~(room >= 0.5 * gap + self._resolution)) > 0) | limits.pinned
        return np.where(stays, w, ideal), np.where(stays[limits.at], gap, room)

    def _measured(self, x: Array, w: Array, gap: Array, c: Array) -> Trial:
        residual = c - w[self.n :]
        theta = dot(np.abs(residual), self.weights)
        usable = theta < math.inf and (not self._any_kept or self.problem.constraints.keeps(x))
        return Trial(x, w, gap, residual, theta if usable else math.inf)

    def barrier(self, gap: Array) -> float:
        """The term that μ multiplies."""
        return dot(self._damping, gap) - float(np.log(gap).sum()) if len(gap) else 0.0

    def barrier_slope(self, gap: Array, change: Array) -> float:
        """Its derivative along a change of the gaps."""
        return dot(self._damping - 1 / gap, change)
