"""Proximal gradient methods, and the proximal point method."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from optkit.arrays import Array
from optkit.core.build import inner_solver, step_inner
from optkit.core.options import flag, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, max_norm
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.solvers.nonsmooth.base import ProximalSolver


@register("ista", "proximal-gradient")
class ISTA(ProximalSolver):
    """Proximal gradient: a gradient step on f, then the prox of h."""

    def advance(self) -> bool:
        new = self.backtrack(self.point, self.longer_step())
        if new is None or not is_finite(new.g):
            return False
        self.move_to(new)
        return True


@register("fista")
class FISTA(ProximalSolver):
    """Accelerated proximal gradient (Beck and Teboulle), with adaptive restart."""

    class Options(ProximalSolver.Options):
        restart: bool = option(True, "Drop the momentum when it points uphill.", flag)

    def start(self) -> None:
        super().start()
        self.reset()

    def reset(self) -> None:
        self.theta, self.previous = 1.0, self.point.x

    def advance(self) -> bool:
        old, t, box = self.point, self.longer_step(), self.problem.box
        theta = (1 + math.sqrt(1 + 4 * self.theta**2)) / 2
        ahead, new = old, None
        if self.theta > 1:
            y = old.x + (self.theta - 1) / theta * (old.x - self.previous)
            ahead = self.problem.at(y if box is None else box.project(y))
            if math.isfinite(ahead.f) and is_finite(ahead.g):
                new = self.backtrack(ahead, t)
        if new is None:
            ahead, theta = old, (1 + math.sqrt(5)) / 2
            new = self.backtrack(old, t) if is_finite(old.g) else None
        if new is None:
            return False
        before = self.fun
        self.move_to(new)
        # O'Donoghue and Candès (2015): the gradient mapping opposes the way that x has just gone.
        uphill = dot((ahead.x - new.x) / self.metric, new.x - old.x) > 0
        rose = self.fun > before + 10 * self.problem.precision.noise(before)
        self.theta = 1.0 if self.options.restart and (uphill or rose) else theta
        self.previous = old.x
        return True


@register("projected-gradient")
class ProjectedGradient(ProximalSolver):
    """Spectral projected gradient, onto bounds, linear constraints, or a set given as `prox`.

    The step is Barzilai and Borwein's, and f may rise if it stays below its last few values.
    """

    supports = ProximalSolver.supports | {"constraints"}

    def start(self) -> None:
        super().start()
        self.recent, self.spectral = deque([self.fun], maxlen=10), self.t

    def reset(self) -> None:
        self.spectral = self.t

    def advance(self) -> bool:
        old = self.point
        t = self.t if self.options.lipschitz else self.spectral
        new = self.backtrack(old, t, max(self.recent))
        if new is None or not is_finite(new.g):
            return False
        self.move_to(new)
        self.recent.append(self.fun)
        s = new.x - old.x
        sy = dot(s, new.g - old.g)
        self.spectral = min(dot(s, s / self.metric) / sy, 1e6 * self.t) if sy > 0 else 4 * self.t
        return True


@register("proximal-point")
class ProximalPoint(ProximalSolver):
    """Each iteration minimises f + h + ‖u - x‖²/(2λ), by `fista`, for a growing λ."""

    class Options(ProximalSolver.Options):
        step: float | None = option(None, "A constant λ; by default it grows.", positive)

    def default_maxiter(self) -> float:
        return 1000

    def start(self) -> None:
        super().start()
        self.reach = self.options.step or 10 * self.t

    def advance(self) -> bool:
        problem, old = self.problem, self.point
        anchored = _Anchored(old, 1 / (self.reach * self.metric))
        subproblem = Problem(
            anchored, old.x, jac=anchored.gradient, bounds=problem.box, prox=problem.prox
        )
        subproblem.precision = problem.precision
        # An inexact prox will do if its error shrinks with the gradient mapping.
        loose = self.options.step is None and np.ndim(self.metric) == 0
        options = {"maxiter": 2000, "gtol": 1e-3 * self.optimality() if loose else None}
        inner = inner_solver("fista", subproblem, options)
        while step_inner(inner, problem):
            pass
        problem.budget.check(1)
        new = anchored.point_at(inner.point.x)
        noise = problem.precision.noise(self.fun)
        moved = inner.fun <= self.fun + noise and not np.array_equal(new.x, old.x)
        if not (moved and is_finite(new.g)):
            return False
        self.t = min(getattr(inner, "t", self.t), self.reach) if self.h.present else self.t
        self.hint = max_norm((new.x - old.x) / self.metric) / self.reach
        self.move_to(new)
        self.reach = self.options.step or 10 * self.reach
        return True


class _Anchored:
    """f(u) + Σ weights·(u - x)²/2."""

    def __init__(self, anchor: Point, weights: Array | float) -> None:
        self.anchor = self._last = anchor
        self.weights = weights

    def point_at(self, u: Array) -> Point:
        if not np.array_equal(u, self._last.x):
            self._last = self.anchor.problem.at(u.copy())
        return self._last

    def __call__(self, u: Array) -> float:
        d = u - self.anchor.x
        return self.point_at(u).f + dot(d, self.weights * d) / 2

    def gradient(self, u: Array) -> Array:
        return self.point_at(u).g + self.weights * (u - self.anchor.x)
