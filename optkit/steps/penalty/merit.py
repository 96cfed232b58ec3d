"""The functions that penalty, multiplier and barrier methods hand to an inner method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.steps.hessian.lagrangian import LagrangianHessian
from optkit.steps.penalty.hessian import PenalisedHessian


class Curvature:
    """The Lagrangian's Hessian, given or estimated, carried from one subproblem to the next."""

    def __init__(self, point: Point, x_scale: Array, f_scale: float) -> None:
        self.source, self.last = LagrangianHessian(point.problem), point
        self.source.restart(x_scale, f_scale)

    def at(self, point: Point, v: Array) -> Any:
        """The Hessian as `LagrangianHessian` gives it, after learning from the way here."""
        old = self.last
        if point is not old:
            # The penalty makes up for negative curvature, which would distort a convex estimate.
            turn = dot(point.x - old.x, point.g - old.g + v @ point.J - v @ old.J)
            if turn >= 0 or not self.source.definite:
                self.source.update(old, point, v)
            self.last = point
        return self.source.at(point, v)


class Merit:
    """f(x) + Σ φ(c(x)), with the augmented Lagrangian's φ unless a subclass has another.

    For multiplier estimates λ and weights μ, φ(c) is the least of λ(c - s) + μ(c - s)²/2 over
    slacks s within the row's limits. With λ = 0 that is the quadratic penalty.

    Attributes
    ----------
    interruption : SolverStopped or None
        A limit of the outer run that was reached during an evaluation.
    lowest : Point or None
        Where the merit function has been least so far.
    """

    def __init__(self, start: Point, estimates: Array, weights: Array) -> None:
        self.problem: Problem = start.problem
        self.rows = start.problem.constraints
        self.estimates, self.weights = estimates, weights
        self.interruption: SolverStopped | None = None
        self.curvature: Curvature | None = None
        self.lowest: Point | None = None
        self._last, self._lowest_value = start, math.inf

    def start(self, point: Point) -> tuple[Array, Box | None]:
        """The subproblem's start and its bounds."""
        return point.x, self.problem.box

    def point_at(self, w: Array) -> Point:
        """The caller's problem at the subproblem's variables."""
        x = w[: self.problem.n]
        if not np.array_equal(x, self._last.x):
            self._last = self._guarded(self.problem.at, x.copy())
        return self._last

    def _guarded(self, evaluate: Callable[..., Any], *args: Any) -> Any:
        try:
            return evaluate(*args)
        except SolverStopped as stop:
            self.interruption = stop
            raise

    def gaps(self, w: Array, c: Array) -> Array:
        """c - s, for the best slacks."""
        shifted = c + self.estimates / self.weights
        return c - np.minimum(np.maximum(shifted, self.rows.lower), self.rows.upper)

    def terms(self, w: Array, c: Array) -> tuple[float, Array]:
        """Σ φ, and each φ', which is the multiplier that the subproblem implies."""
        gaps = self.gaps(w, c)
        slopes = self.estimates + self.weights * gaps
        return dot(gaps, self.estimates + slopes) / 2, slopes

    def curvatures(self, c: Array) -> Array:
        """Each φ''."""
        shifted = c + self.estimates / self.weights
        return self.weights * ((shifted <= self.rows.lower) | (shifted >= self.rows.upper))

    def value(self, w: Array) -> float:
        """The merit function."""
        point = self.point_at(w)
        if not math.isfinite(point.f):
            return point.f
        value = point.f + self.terms(w, point.c)[0]
        if value < self._lowest_value:
            self.lowest, self._lowest_value = point, value
        return value

    def gradient(self, w: Array) -> Array:
        """Its gradient, from one product with the transposed Jacobian."""
        point = self.point_at(w)
        return self._guarded(getattr, point, "g") + self.terms(w, point.c)[1] @ point.J

    def multipliers(self, inner: Any, point: Point) -> Array:
        """The rows' multipliers at the inner solver's point."""
        slopes = self.terms(inner.point.x, point.c)[1]
        inside = self.curvatures(point.c) == 0
        return np.where(inside, 0.0, slopes)

    def hessian(self, w: Array) -> PenalisedHessian:
        """The merit function's Hessian, in parts."""
        assert self.curvature is not None
        point = self.point_at(w)
        H, low_rank = self.curvature.at(point, self.terms(w, point.c)[1])
        return PenalisedHessian(H, low_rank, point.J, self.curvatures(point.c))


class DepartureMerit(Merit):
    """The augmented Lagrangian of how far c departs from its linearisation at the start."""

    def __init__(self, start: Point, estimates: Array, weights: Array) -> None:
        super().__init__(start, estimates, weights)
        self.origin = start

    def gaps(self, w: Array, c: Array) -> Array:
        return c - self.origin.c - self.origin.J @ (w - self.origin.x)

    def gradient(self, w: Array) -> Array:
        return super().gradient(w) - self.terms(w, self.point_at(w).c)[1] @ self.origin.J

    def multipliers(self, inner: Any, point: Point) -> Array:
        return inner.v if hasattr(inner, "v") and len(inner.v) else self.estimates


class SlackMerit(Merit):
    """The augmented Lagrangian with the inequalities' slacks as bounded variables of their own.

    A slack is kept in units that give it the size of x, so that one step length suits both.
    """

    def __init__(self, start: Point, estimates: Array, weights: Array, scales: Array) -> None:
        super().__init__(start, estimates, weights)
        self.loose = ~self.rows.equality
        self.scales = scales[self.loose]

    def start(self, point: Point) -> tuple[Array, Box | None]:
        box, loose = self.problem.box or Box.everywhere(self.problem.n), self.loose
        slacks = point.c - super().gaps(point.x, point.c)

        def stacked(own: Array, rows: Array) -> Array:
            return np.concatenate((own, rows[loose] / self.scales))

        limits = Box(stacked(box.lower, self.rows.lower), stacked(box.upper, self.rows.upper))
        return stacked(point.x, slacks), limits

    def gaps(self, w: Array, c: Array) -> Array:
        slacks = self.rows.lower.copy()
        slacks[self.loose] = w[self.problem.n :] * self.scales
        return c - slacks

    def gradient(self, w: Array) -> Array:
        slopes = self.terms(w, self.point_at(w).c)[1]
        return np.concatenate((super().gradient(w), -slopes[self.loose] * self.scales))

    def multipliers(self, inner: Any, point: Point) -> Array:
        return Merit(point, self.estimates, self.weights).multipliers(inner, point)


class BarrierMerit(Merit):
    """f - μ·Σ log(slack) over the inequality rows, with the augmented Lagrangian of equalities.

    It is infinite unless every inequality holds strictly, and f is not evaluated there.
    """

    def __init__(self, start: Point, estimates: Array, weights: Array, mu: float) -> None:
        super().__init__(start, estimates, weights)
        self.mu, self.equality = mu, self.rows.equality
        self._sides = ~self.equality & np.isfinite([self.rows.lower, self.rows.upper])

    def slacks(self, c: Array) -> Array:
        """The distances to the lower and the upper limits; inf where there is no barrier."""
        return np.where(self._sides, [c - self.rows.lower, self.rows.upper - c], np.inf)

    def terms(self, w: Array, c: Array) -> tuple[float, Array]:
        slacks, gaps = self.slacks(c), np.where(self.equality, c - self.rows.lower, 0.0)
        pulls = np.where(self.equality, self.estimates + self.weights * gaps, 0.0)
        value = dot(gaps, self.estimates + pulls) / 2 - self.mu * np.log(slacks[self._sides]).sum()
        return value, pulls + self.mu * (1 / slacks[1] - 1 / slacks[0])

    def curvatures(self, c: Array) -> Array:
        return self.weights * self.equality + self.mu * (self.slacks(c) ** -2).sum(axis=0)

    def value(self, w: Array) -> float:
        known = np.array_equal(w, self._last.x)
        inside = (self.slacks(self._last.c if known else self.rows.values_alone(w)) > 0).all()
        return super().value(w) if inside else math.inf

    def gradient(self, w: Array) -> Array:
        return super().gradient(w) if self.value(w) < math.inf else np.full(len(w), np.nan)

    def multipliers(self, inner: Any, point: Point) -> Array:
        return self.terms(point.x, point.c)[1]
