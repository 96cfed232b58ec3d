"""Proximal gradient methods, and the proximal point method."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from optkit.arrays import Array
from optkit.core.build import inner_solver, step_inner
from optkit.core.options import flag, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.nonsmooth.base import CompositeSolver, ProximalSolver


@register("ista", "proximal-gradient")
class ISTA(ProximalSolver):
    """Proximal gradient: a gradient step on f, then the prox of h."""


@register("fista")
class FISTA(ProximalSolver):
    """Accelerated proximal gradient (Beck and Teboulle), with adaptive restart."""

    extrapolates = True

    class Options(ProximalSolver.Options):
        restart: bool = option(
            True, "Drop the momentum when it points uphill.", flag, textbook=False
        )

    def reset(self) -> None:
        super().reset()
        # Theta is 1 after the first step, so the third is the first with momentum.
        self.theta, self.previous = 0.0, self.point.x

    def next_point(self) -> Point | None:
        old, t, box = self.point, self.longer_step(), self.problem.box
        theta = (1 + math.sqrt(1 + 4 * self.theta**2)) / 2
        ahead, new = old, None
        if self.theta > 1:
            y = old.x + (self.theta - 1) / theta * (old.x - self.previous)
            ahead = self.problem.at(y if box is None else box.project(y))
            if math.isfinite(ahead.f) and is_finite(ahead.g):
                new = self.backtrack(ahead, t)
            if new is None:
                ahead, theta = old, 1.0
        if new is None and not (is_finite(old.g) and (new := self.backtrack(old, t))):
            return None
        self.theta, self.previous = theta, old.x
        # O'Donoghue and Candès (2015): the gradient mapping opposes the way that x has just gone.
        if self.options.restart and dot(self.mapping, new.x - old.x) > 0:
            self.theta = 0.0
            self.interventions["restart"] += self.options.safeguards
        return new


@register("projected-gradient")
class ProjectedGradient(ProximalSolver):
    """Spectral projected gradient, onto bounds, linear constraints, or a set given as `prox`.

    The step is Barzilai and Borwein's, and f may rise if it stays below its last few values.
    Without safeguards it is the plain step of `ista`.
    """

    supports = ProximalSolver.supports | {"constraints"}
    linear_only = True

    def reset(self) -> None:
        super().reset()
        self.recent: deque[float] = deque(maxlen=10)
        self.spectral = self.t

    def next_point(self) -> Point | None:
        if self.options.lipschitz or not self.options.safeguards:
            return super().next_point()
        old = self.point
        self.recent.append(self.fun)
        if (new := self.backtrack(old, self.spectral, max(self.recent))) is None:
            return None
        self.interventions["spectral step"] += 1
        s = new.x - old.x
        sy = dot(s, new.g - old.g)
        self.spectral = min(dot(s, s / self.metric) / sy, 1e6 * self.t) if sy > 0 else 4 * self.t
        return new


@register("proximal-point")
class ProximalPoint(ProximalSolver):
    """Each iteration minimises f + h + ‖u - x‖²/(2λ), by `fista`, for a growing λ."""

    patience = CompositeSolver.patience  # each iteration is a whole solve

    class Options(ProximalSolver.Options):
        step: float | None = option(None, "A constant λ; by default it grows.", positive)

        def unused(self) -> dict[str, str]:
            return super().unused() | ({"lipschitz": "step"} if self.step else {})

    def default_maxiter(self) -> float:
        return 1000

    def start(self) -> None:
        super().start()
        self.prox_step = self.options.step or 10 * self.t

    def next_point(self) -> Point | None:
        problem, old = self.problem, self.point
        regularised = _Regularised(old, 1 / (self.prox_step * self.metric))
        subproblem = Problem(
            regularised, old.x, jac=regularised.gradient, bounds=problem.box, prox=problem.prox
        )
        subproblem.precision = problem.precision
        # An inexact prox will do if its error shrinks with the gradient mapping.
        loose = self.options.step is None and np.ndim(self.metric) == 0
        options = {"maxiter": 2000, "gtol": 1e-3 * self.optimality() if loose else None}
        inner = inner_solver("fista", subproblem, options)
        while step_inner(inner, problem):
            pass
        problem.budget.check(1)
        new = regularised.point_at(inner.point.x)
        noise = problem.precision.noise(self.fun)
        moved = inner.fun <= self.fun + noise and not np.array_equal(new.x, old.x)
        if not (moved and is_finite(new.g)):
            return None
        self.t = min(getattr(inner, "t", self.t), self.prox_step) if self.h.present else self.t
        self.note_step(new, (old.x - new.x) / (self.prox_step * self.metric))
        self.prox_step = self.options.step or 10 * self.prox_step
        return new


class _Regularised:
    """f(u) + Σ weights·(u - x)²/2."""

    def __init__(self, centre: Point, weights: Array | float) -> None:
        self.centre = self._last = centre
        self.weights = weights

    def point_at(self, u: Array) -> Point:
        if not np.array_equal(u, self._last.x):
            self._last = self.centre.problem.at(u.copy())
        return self._last

    def __call__(self, u: Array) -> float:
        d = u - self.centre.x
        return self.point_at(u).f + dot(d, self.weights * d) / 2

    def gradient(self, u: Array) -> Array:
        return self.point_at(u).g + self.weights * (u - self.centre.x)
