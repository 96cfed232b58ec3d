"""A nonlinear problem as the interior-point method sees it: with slacks, units and a barrier."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optkit.arrays import EPS, Array, row_maxima
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.blocks import NonlinearBlock
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.barrier.primal_dual import Limits, PrimalDual

_DAMPING = 1e-5  # the slope that keeps the barrier from pushing a variable away for ever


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

    Everything is kept in the caller's units, so the natural ones may change during a run.

    Attributes
    ----------
    units : ndarray
        The natural unit of each entry of w.
    unit_f : float
        That of f.
    weights : ndarray
        The reciprocal unit of each row; zero for one that has no limits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.n
        self.limits = limits = Limits(problem)
        rows = problem.constraints
        self._kept = np.flatnonzero(rows.keep_feasible)
        self._has_slacks = bool(np.count_nonzero(limits.at >= self.n))
        self.unit_f = 1.0
        self.units = np.ones(self.n + rows.m)
        self._size_variables(problem.typical)

    def _size_variables(self, sizes: Array) -> None:
        n, limits = self.n, self.limits
        width = limits.upper[:n] - limits.lower[:n]
        self.units[:n] = _unit(np.where(width > 0, np.minimum(sizes, width), sizes))

    def measure(self, point: Point) -> None:
        """Take the units of the variables and the rows from a point."""
        n, limits = self.n, self.limits
        self.problem.learn_sizes(point)
        self._size_variables(self.problem.typical)
        slopes = row_maxima(point.J, self.units[:n] * limits.in_play[:n])
        if np.count_nonzero(slopes) < len(slopes):  # some rows may hold only fixed variables
            slopes = np.where(slopes > 0, slopes, row_maxima(point.J, self.units[:n]))
        self.units[n:] = _unit(self.problem.constraints.units(point.c, slopes))
        self.weights = limits.in_play[n:] / self.units[n:]
        self._damping = _DAMPING * limits.lone / self.units[limits.at]
        self.pull = limits.spread(limits.sign * self._damping)

    def outgrown(self, point: Point) -> bool:
        """Measure again, and keep the new units only if some differ greatly; say if they did."""
        before = self.units.copy(), self.weights, self._damping, self.pull
        self.measure(point)
        if max_norm(np.log10(self.units / before[0])) > 2:
            return True
        self.units, self.weights, self._damping, self.pull = before
        return False

    def scaled_gradient(self, point: Point) -> float:
        """The most that f changes, to first order, over the unit of one free variable."""
        return max_norm(point.g * self.units[: self.n] * self.limits.in_play[: self.n])

    def scales(self, unit_f: float) -> Array:
        """What brings the KKT matrix of an objective with this unit to natural units."""
        root, n = math.sqrt(unit_f), self.n
        return np.concatenate(
            (self.units[:n] * self.limits.in_play[:n] / root, self.weights * root)
        )

    def fraction(self, mu: float) -> float:
        """The share of the way to a limit that a step may go."""
        return max(0.99, 1 - max(mu / self.unit_f, 1e-8))

    def first_x(self) -> Array:
        """x0, moved off its bounds as far as the `keep_feasible` rows allow."""
        problem, n = self.problem, self.n
        if not self.keeps(c := problem.constraints.values(problem.x0)):
            row = self._kept[problem.constraints.violations(c)[self._kept].argmax()]
            raise ValueError(
                f"`x0` is infeasible with respect to {problem.constraints.name(row)}, which has"
                " keep_feasible=True; start where it holds."
            )
        for share in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
            x = self.inside(problem.x0, c, share)[:n]
            if not len(self._kept) or self.keeps(problem.constraints.values(x)):
                return x
        return problem.x0

    def inside(self, x: Array, c: Array, share: float) -> Array:
        """(x, c), moved inside the limits by a share of its size."""
        w = np.minimum(np.maximum(np.concatenate((x, c)), self.limits.lower), self.limits.upper)
        return self.limits.inside(w, share * np.maximum(np.abs(w), self.units), share)

    def with_slacks(self, point: Point, share: float) -> Trial:
        """The point, with slacks that lie a share of their size inside their limits."""
        w = self.inside(point.x, point.c, share)
        w[: self.n] = point.x
        floor = EPS * np.maximum(np.abs(self.limits.value), 1e-10 * self.units[self.limits.at])
        return self._measured(point.x, w, np.maximum(self.limits.gaps(w), floor), point.c)

    def keeps(self, c: Array) -> bool:
        """Whether no row marked `keep_feasible` is violated."""
        return not (
            len(self._kept) and self.problem.constraints.violations(c)[self._kept].max() > 0
        )

    def trial(self, state: PrimalDual, step: PrimalDual, length: float) -> Trial:
        """Evaluate the constraints some way along a step."""
        n, box = self.n, self.problem.box
        w = state.w + length * step.w
        x = w[:n].copy() if box is None else box.project(w[:n])
        gap = self.limits.gaps_near(w, state.gap + length * step.gap)
        c = self.problem.constraints.values(x)
        if self._has_slacks:
            w, gap = self._with_better_slacks(w, gap, c)
        return self._measured(x, w, gap, c)

    def _with_better_slacks(self, w: Array, gap: Array, c: Array) -> tuple[Array, Array]:
        """Put a slack on the value of its row wherever that leaves it room."""
        limits = self.limits
        ideal = np.concatenate((w[: self.n], c))
        room = limits.gaps(ideal)
        stays = (limits.spread(~(room >= 0.5 * gap)) > 0) | limits.pinned
        return np.where(stays, w, ideal), np.where(stays[limits.at], gap, room)

    def _measured(self, x: Array, w: Array, gap: Array, c: Array) -> Trial:
        residual = c - w[self.n :]
        theta = dot(np.abs(residual), self.weights)
        usable = math.isfinite(theta) and self.keeps(c) and is_finite(x)
        return Trial(x, w, gap, residual, theta if usable else math.inf)

    def barrier(self, gap: Array) -> float:
        """The term that μ multiplies."""
        return dot(self._damping, gap) - float(np.log(gap).sum()) if len(gap) else 0.0

    def barrier_slope(self, gap: Array, change: Array) -> float:
        """Its derivative along a change of the gaps."""
        return dot(self._damping - 1 / gap, change)

    def holds(self, point: Point, tolerance: float) -> bool:
        """Whether the constraints hold to a tolerance in natural units, or else to rounding."""
        violations = self.problem.constraints.violations(point.c)
        worst = max_norm(violations * self.weights)
        if worst <= tolerance or worst > 1e-3:
            return worst <= tolerance
        return (
            max_norm(np.maximum(violations - self._rounding(point), 0) * self.weights) <= tolerance
        )

    def blur(self, point: Point, v: Array) -> Array | None:
        """The error that differenced rows put into Jᵀv; None if there are no such rows."""
        rows, errors = self.problem.constraints, None
        for block, span in zip(rows.blocks, rows.slices, strict=True):
            if isinstance(block, NonlinearBlock) and block.differences is not None:
                errors = np.zeros(len(v)) if errors is None else errors
                errors[span] = block.differences.error()
        return None if errors is None else (errors * np.abs(v)) @ abs(point.J)

    def _rounding(self, point: Point) -> Array:
        """For each row, the residual that rounding alone can leave."""
        return 10 * EPS * (abs(point.J) @ np.abs(point.x) + np.abs(point.c))


def _unit(sizes: Array) -> Array:
    """1 for a size between 0.1 and 10, else the least change that brings it there."""
    return sizes / np.minimum(np.maximum(sizes, 0.1), 10.0)
