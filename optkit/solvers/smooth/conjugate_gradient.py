"""Conjugate gradient methods, nonlinear and linear."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array, as_matrix, as_vector
from optkit.core.options import number, option
from optkit.core.registry import register
from optkit.linalg.cg import ConjugateGradients
from optkit.linalg.vectors import dot, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import (
    NORM,
    RESTART,
    SCIPY_GTOL,
    Descent,
    LineSearchSolver,
    secant_curvature,
)
from optkit.steps.line_search.lines import Ray
from optkit.steps.line_search.searches import GROWTH
from optkit.termination.criterion import Measures
from optkit.termination.divergence import unbounded
from optkit.termination.run import Action, Outcome

_LEAST_DESCENT = 1e-3  # of the gradient's own slope: a direction with less is all but flat


class PolakRibiereDescent(Descent):
    """Steepest descent plus a share of the last direction."""

    well_scaled, needs_slopes = False, True
    # The last direction misleads if g'g_old is this share of g'g; this rule's beta sees to that.
    most_overlap = math.inf

    def reset(self) -> None:
        # The last direction, with the steepest descent and the gradient that it was made from.
        self.last: tuple[Array, Array, Array] | None = None
        self.curvature, self.informed = 0.0, False

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        self.curvature = at.earlier.get("curvature", 0.0)
        self.informed = self.curvature > 0

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        return {"curvature": self.curvature}

    def beta(self, square: float, overlap: float, old_square: float) -> float:
        """The share of the last direction, from g'g, g'g_old and g_old'g_old."""
        return max(square - overlap, 0.0) / old_square

    def direction(self, at: SmoothSolver) -> Array:
        downhill = direction = at.steepest_descent()
        restart, safeguards = at.options.restart, at.options.safeguards
        due = not isinstance(restart, bool) and at.nit % restart == 0
        if self.last is not None and not due:
            previous, old_downhill, old_g = self.last
            square, overlap = -dot(at.g, downhill), -dot(old_g, downhill)
            if (old_square := -dot(old_g, old_downhill)) > 0:
                direction = downhill + self.beta(square, overlap, old_square) * previous
            misleads = restart is True and abs(overlap) >= self.most_overlap * square
            uphill = not dot(at.g, direction) < -_LEAST_DESCENT * square
            if square and (misleads or (uphill and (safeguards or restart is True))):
                direction = downhill
                at.interventions["restart"] += safeguards
        self.planned = direction, downhill
        return direction

    def first_trial(self, at: SmoothSolver, direction: Array, slope: float) -> float:
        if not self.informed:
            return at.cautious_factor()
        length = norm(direction if at.metric is None else direction / at.metric)
        return -slope / length / length / self.curvature

    def opening(self, at: SmoothSolver, line: Ray) -> float:
        """Aim with values of f: conjugacy needs steps near the minimum along the line."""
        t = super().opening(at, line)
        if self.informed and at.gain > 0:  # the last direction may have been far straighter
            t = min(t, 100 * at.gain / -line.slope0)
        t = min(t, line.longest or t, line.limit)
        for _ in range(4):
            fall = -t * line.slope0
            if fall < 1e3 * line.noise:
                break
            curvature = line.value(t) + fall
            if curvature <= 10 * line.noise:  # too straight to say where it turns
                break
            aim = fall / (2 * curvature)
            if aim >= 0.02:
                longest = max(GROWTH * t, line.longest) if at.options.safeguards else math.inf
                return t if abs(aim - 1) < 1e-3 else min(t * aim, longest)
            t *= 0.02
        return t

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        self.last = *self.planned, old.g
        self.curvature = secant_curvature(at, s, old)
        self.informed = self.curvature > 0


class FletcherReevesDescent(PolakRibiereDescent):
    """The same with a share that does not vanish by itself when progress does."""

    most_overlap = 0.2  # Powell (1977)

    def beta(self, square: float, overlap: float, old_square: float) -> float:
        return square / old_square


@register("CG", "cg-pr")
class PolakRibiere(LineSearchSolver):
    """Nonlinear conjugate gradients by the Polak-Ribière+ rule, with restarts."""

    descent_class = PolakRibiereDescent
    scipy_gtol = SCIPY_GTOL
    least_maxiter = 5000

    class Options(LineSearchSolver.Options):
        norm: float = NORM
        restart: bool | int = RESTART
        # Without restarts, only an accurate search makes sure that the next direction descends.
        c2: float = option(0.4, "Curvature constant of the Wolfe searches.", number, textbook=0.1)


@register("cg-fr")
class FletcherReeves(LineSearchSolver):
    """Nonlinear conjugate gradients by the Fletcher-Reeves rule, with Powell's restarts."""

    descent_class = FletcherReevesDescent
    least_maxiter = 5000

    class Options(PolakRibiere.Options):
        c2 = 0.1


@register("linear-cg")
class LinearCG(SmoothSolver):
    """Preconditioned conjugate gradients on a `Quadratic`, one product an iteration."""

    supports = frozenset({"jac", "hess"})
    needs = frozenset({"Quadratic"})

    class Options(SmoothSolver.Options):
        preconditioner: Any = option(
            None, "An approximate inverse of Q: a matrix, an operator or a function."
        )

    def start(self) -> None:
        super().start()
        self.quadratic: Any = self.problem.fun
        given, n = self.options.preconditioner, self.problem.n
        if given is not None and (hasattr(given, "shape") or not callable(given)):
            given = as_matrix(given, (n, n), "The option preconditioner").dot
        self.preconditioner = given
        self.reset()

    def reset(self) -> None:
        self.cg: ConjugateGradients | None = None
        self.length = 0.0

    def _product(self, p: Array) -> Array:
        self.problem.budget.nhev += 1
        return as_vector(self.problem.budget.call(self.quadratic.Q.dot, p.copy()), len(p), "Q @ p")

    def _precondition(self, r: Array) -> Array:
        if self.preconditioner is None:
            return r if self.metric is None else self.metric**2 * r
        z = self.problem.budget.call(self.preconditioner, r.copy())
        return as_vector(z, len(r), "The preconditioner's value")

    def _true_point(self) -> None:
        """Replace the recurrence's f and g, which drift by rounding, with evaluated ones."""
        if self.cg is not None:
            self.look_at(self.problem.at(self.point.x))
            self.cg = None

    def model_step(self) -> Array:
        return -self.length * self._precondition(self.g)

    def predicted_decrease(self) -> float:
        if not self.length:
            return math.inf if self.g.any() else 0.0
        return self.length * self.cg.rho / 2 if self.cg else -dot(self.g, self.model_step()) / 2

    def check_recurrence(self, measures: Measures | None) -> Outcome:
        """Test again with the true f and g."""
        if self.cg is None:
            return None
        self._true_point()
        return Action.RETRY

    checks = (check_recurrence, *SmoothSolver.checks)

    def advance(self) -> bool:
        point, quadratic = self.point, self.quadratic
        cg = self.cg or ConjugateGradients(self._product, -point.g, self._precondition)
        if cg.rho < 0:
            raise ValueError("The option preconditioner must be positive definite.")
        rounding = EPS * norm(quadratic.q)
        curvature = cg.curvature() if cg.rho > 0 and norm(point.g) > rounding else math.nan
        if curvature <= 0 and norm(point.g) > 1e6 * rounding:
            raise unbounded("Q is not positive definite, so f has no minimum")
        length = cg.rho / curvature if curvature > 0 else 0.0
        x = point.x + length * cg.direction
        if np.array_equal(x, point.x):
            self._true_point()
            return False
        self.cg = None  # until the recurrence is whole again: the preconditioner may raise
        cg.advance(length)
        self.cg, self.length, g = cg, length, -cg.residual
        self.move_to(Point(self.problem, x, dot(x, g + quadratic.q) / 2 + quadratic.c, g))
        return True
