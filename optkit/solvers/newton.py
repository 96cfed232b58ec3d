"""Newton's method with a line search: by factorisation, or by truncated conjugate gradients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import Array, Mask, as_vector
from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.linalg.vectors import dot, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.line_search import LineSearchSolver
from optkit.steps.second_order import scaled
from optkit.steps.subproblems import DenseModel
from optkit.steps.truncated_cg import Forcing, truncated_cg


@register("newton")
class Newton(LineSearchSolver):
    """Newton's method, with the Hessian shifted where it is not positive definite."""

    supports = frozenset({"jac", "hess", "hessp"})
    exact_model = True

    def direction(self) -> Array:
        g, H = self.dense_model()
        model = DenseModel(g, H)
        step = model.convexified_newton(self.extent()) if model.newton is None else model.newton
        return step if self.scales is None else self.scales * step


class TruncatedNewton(LineSearchSolver):
    """A Newton step in the free variables, solved only as exactly as it deserves."""

    def start(self) -> None:
        super().start()
        self.forcing = Forcing(norm(self.g), self.options.gtol)
        self.last_step: Array | None = None

    def most_products(self) -> int:
        """The limit on conjugate gradient iterations for one step."""
        return 10 * self.problem.n + 10

    def direction(self) -> Array:
        scales, g = self.scales, self.g
        rtol = self.forcing(norm(g), self.nit)
        if self.free is not None:
            scales = np.where(self.free, 1.0 if scales is None else scales, 0.0)
        product = scaled(self.problem.hessian.product(self.point), scales)
        g = g if scales is None else scales * g
        step = truncated_cg(product, g, rtol, self.most_products(), mirror=self.extent()).p
        return step if scales is None else scales * step

    def learn(self, old: Point, old_free: Mask | None) -> None:
        self.last_step = self.point.x - old.x


@register("Newton-CG")
class NewtonCG(TruncatedNewton):
    """Inexact Newton by conjugate gradients, which needs only products with the Hessian."""

    supports = frozenset({"jac", "hess", "hessp"})
    tolerances = ("xtol",)

    class Options(TruncatedNewton.Options):
        xtol: float | None = option(
            None, "Stop when the mean size of a step's entries is this small.", nonnegative
        )

    def _mean_step(self) -> float:
        step = self.last_step
        return math.inf if step is None else float(np.abs(step).sum()) / len(step)

    def main_tolerance_given(self) -> bool:
        return self.options.gtol is not None or self.options.xtol is not None

    def meets_other_tolerance(self) -> bool:
        xtol = self.options.xtol
        return xtol is not None and self.meets("The mean step", self._mean_step(), "xtol", xtol)

    def meets_custom(self) -> bool:
        return self._mean_step() <= 1e-5 or super().meets_custom()


@register("TNC")
class TNC(TruncatedNewton):
    """Truncated Newton within bounds, with Hessian products from differences of the gradient."""

    supports = frozenset({"jac", "bounds"})
    tolerances = ("xtol", "ftol", "gtol")

    class Options(TruncatedNewton.Options):
        ftol: float | None = option(None, "Stop when an iteration gains this little.", nonnegative)
        xtol: float | None = option(None, "Stop when a scaled step is this short.", nonnegative)
        scale: Any = option(None, "The size of each variable; by default taken from the start.")
        maxCGit: float | None = option(
            None, "Most Hessian products an iteration; 0 gives steepest descent.", nonnegative
        )
        stepmx: float | None = option(None, "Longest first trial of a search, scaled.", positive)

    def start(self) -> None:
        super().start()
        self.units = self.problem.typical
        if self.options.scale is not None:
            given = np.abs(as_vector(self.options.scale, self.problem.n, "The option scale"))
            self.units = np.where(given > 0, given, self.units)
            self.scales = self.units / max_norm(self.units)

    def most_products(self) -> int:
        given = self.options.maxCGit
        return min(4 * self.problem.n, 200) if given is None else int(given)

    def direction(self) -> Array:
        if self.options.maxCGit == 0:
            return self.cautious_factor() * self.steepest_descent()
        direction = super().direction()
        return direction if dot(self.g, direction) < 0 else self.steepest_descent()

    def first_trial(self, direction: Array, slope: float) -> float:
        longest = self.options.stepmx
        return 1.0 if longest is None else min(1.0, longest / norm(direction / self.units))

    def meets_other_tolerance(self) -> bool:
        ftol, xtol, step = self.options.ftol, self.options.xtol, self.last_step
        if step is None or self.last_line_bent:
            return False  # a step that a bound cut short says nothing of what is left
        if ftol is not None and self.meets("The decrease", self.gain, "ftol", ftol):
            return True
        return xtol is not None and self.meets("The step", norm(step / self.units), "xtol", xtol)
