"""The subgradient method, for an f that is convex but need not be smooth."""

from __future__ import annotations

import math

import numpy as np

from optkit.core.options import nonnegative, number, one_of, option, positive
from optkit.core.registry import register
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.nonsmooth.base import CompositeSolver


@register("subgradient")
class Subgradient(CompositeSolver):
    """Steps along a subgradient, which `jac` returns; it keeps the best point, as f may rise.

    A subgradient need not shrink near the minimum, so success takes other evidence: a subgradient
    or an average of recent ones that vanishes, or a value within `ftol` of `f_min`.

    Attributes
    ----------
    walker : Point
        The iterate, which `point` follows whenever it is the best so far.
    """

    tolerances = ("ftol",)

    class Options(CompositeSolver.Options):
        rule: str | None = option(
            None,
            "Steps that are `constant`, `diminishing` as 1/√k, or `polyak`'s; by default the last"
            " if `f_min` is given, else the second.",
            one_of("constant", "diminishing", "polyak"),
        )
        step: float | None = option(
            None, "The multiple of the subgradient in the first step; by default from x0.", positive
        )
        f_min: float | None = option(None, "The least value of f + h, if it is known.", number)
        ftol: float | None = option(
            None,
            "The gap that counts as none; by default 1e-6 of f or its fall.",
            nonnegative,
        )

        def validate(self) -> None:
            if self.rule == "polyak" and self.f_min is None:
                raise ValueError("The rule polyak needs the option f_min, the least value.")

    def default_maxiter(self) -> float:
        return 10_000

    def start(self) -> None:
        super().start()
        options = self.options
        self.rule = options.rule or ("diminishing" if options.f_min is None else "polyak")
        self.t = options.step or self.t * (0.01 if self.rule == "constant" else 0.5)
        self.walker, self.walker_value = self.point, self.fun
        self._first_slope = norm(np.sqrt(self.metric) * self.point.g)
        self._new_window()

    def _new_window(self) -> None:
        # Sums over the window of t, of t·g, and of t times each cut's value at x = 0.
        self._weight, self._slope, self._intercept = 0.0, np.zeros(self.problem.n), 0.0

    def _length(self, point: Point) -> float:
        if self.rule == "polyak":
            square = dot(point.g, self.metric * point.g)
            if self.h.present:  # h has a slope too, which the last prox step showed
                through = (point.x - self.forward_backward(point, self.t)) / self.t
                square = max(square, dot(through, through))
            return max(self.walker_value - self.options.f_min, 0.0) / square if square else self.t
        t = self.t / (math.sqrt(self.nit + 1) if self.rule == "diminishing" else 1.0)
        # Without a step from the caller, a slope steeper than the first must not fling x away.
        slope = norm(np.sqrt(self.metric) * point.g)
        if self.options.step or slope <= self._first_slope:
            return t
        return t * self._first_slope / slope

    def step(self) -> None:
        old, t = self.walker, self._length(self.walker)
        for _ in range(60):
            new = self.problem.at(self.forward_backward(old, t))
            if math.isfinite(new.f) and is_finite(new.g):
                break
            t /= 2
        else:
            raise SolverStopped("nonfinite", "f is not finite along the subgradient; add bounds.")
        h_value = self.h.value_after_prox(new.x)
        if self.nit & (self.nit - 1) == 0:  # a power of two: old cuts would only blur the average
            self._new_window()
        self._weight += t
        self._slope += t * old.g
        self._intercept += t * (old.f - dot(old.g, old.x))
        self.walker, self.walker_value = new, new.f + h_value
        if self.walker_value < self.fun:
            self.point, self.h_value = new, h_value

    def converged(self) -> bool:
        options, point = self.options, self.point
        sizes = self.problem.sizes(point.x)
        drop = self.first_value - self.fun
        if options.f_min is not None:
            level = min(abs(options.f_min) or drop, drop)
            ftol = 1e-6 * level if options.ftol is None else options.ftol
            if self.meets("The gap to f_min", self.fun - options.f_min, "ftol", ftol):
                return True
        ftol = 1e-6 * min(abs(self.fun), drop) if options.ftol is None else options.ftol
        gap = dot(np.abs(self.mapping()), sizes) if point is self.walker else math.inf
        if self._weight and not self.h.present:
            # The average cut lies below f everywhere, so it bounds the gap within the size of x.
            slope = self._slope / self._weight
            below = point.f - self._intercept / self._weight - dot(slope, point.x)
            box = self.problem.box
            slope = slope if box is None else box.free_gradient(point.x, slope)
            gap = min(gap, abs(below) + max_norm(slope * sizes))
        return self.meets("The bound on the gap", gap, "ftol", ftol)
