"""Newton's method with a line search: by factorisation, or by truncated conjugate gradients."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dasum

from optkit.arrays import Array, Mask, Product, as_vector, refuse_if_too_large, row_maxima
from optkit.core.options import nonnegative, option, positive
from optkit.core.registry import register
from optkit.linalg.kkt.system import KKTSystem
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.descent import LineSearchSolver
from optkit.steps.hessian.limited_memory import limited_memory
from optkit.steps.hessian.second_order import scaled
from optkit.steps.penalty.hessian import PenalisedHessian
from optkit.steps.trust_region.subproblems import DenseModel
from optkit.steps.trust_region.truncated_cg import Forcing, truncated_cg


@register("newton")
class Newton(LineSearchSolver):
    """Newton's method, dense or sparse, with the Hessian shifted where it is not positive definite.

    Within bounds it takes the Newton step in the variables that are not held, and projects it.
    """

    supports = frozenset({"jac", "hess", "hessp", "bounds"})
    exact_model = True

    def start(self) -> None:
        super().start()
        if self._in_parts() is None:
            refuse_if_too_large("newton, without a sparse hess,", self.problem.n, "Newton-CG")
        self.system: KKTSystem | None = None

    def _in_parts(self) -> PenalisedHessian | None:
        """The Hessian if it suits a KKT system: a penalty's, or a large sparse one."""
        H, n = self.point.hessian if self.problem.hessian.has_matrix else None, self.problem.n
        if sp.issparse(H) and n > 100:
            return PenalisedHessian(H, None, sp.csr_array((0, n)), np.zeros(0))
        return H if isinstance(H, PenalisedHessian) else None

    def direction(self) -> Array:
        free = np.ones(self.problem.n, bool) if self.active is None else ~self.active
        parts, box = self._in_parts(), self.problem.box
        for _ in range(4):
            step = self._dense_step(free) if parts is None else self._kkt_step(parts, free)
            # A variable that the step pushes against its bound cannot help: hold it too.
            if box is None or not (blocked := box.blocks(self.point.x, step) & (step != 0)).any():
                break
            if not (self.g * (free & ~blocked)).any():
                break
            free = free & ~blocked
        return step

    def _dense_step(self, free: Mask) -> Array:
        g, H = self.dense_model()
        step, x = np.zeros(len(g)), self.point.x
        reach = max(self.extent(), norm(x if self.scales is None else x / self.scales))
        if free.any():
            model = (
                DenseModel(g, H) if self.active is None else DenseModel(g[free], H[free][:, free])
            )
            newton = model.newton
            step[free] = model.convexified_newton(reach) if newton is None else newton
        return step if self.scales is None else self.scales * step

    def _kkt_step(self, H: PenalisedHessian, free: Mask) -> Array:
        """The step from an LDL' factorisation, whose signs say when the shift is large enough."""
        sizes, m = self.problem.sizes(self.point.x), len(H.curvatures)
        # Balanced by its diagonal, H takes a shift that means the same in any units.
        diagonal = np.abs(H.base.diagonal()) * sizes**2
        least = 1e-8 * max_norm(self.g * sizes) or 1.0
        if m:
            least = max(least, 1e-4 * max_norm(diagonal))
        scales = free * sizes / np.sqrt(np.maximum(diagonal, least))
        softness = np.where(H.curvatures > 0, 1 / H.curvatures, 0.0)
        rows = np.maximum(row_maxima(H.J, scales), np.sqrt(softness))
        self.system = self.system or KKTSystem(len(sizes), m)
        if is_finite(diagonal):
            both = np.concatenate((scales, np.where(H.curvatures > 0, 1 / rows, 0.0)))
            self.system.load(H.base, H.J, both, H.low_rank)
            if self.system.factor_convex(0.0, softness):
                return self.system.solve(-self.g, np.zeros(m))[0]
        return self.cautious_factor() * self.steepest_descent()


class TruncatedNewton(LineSearchSolver):
    """A Newton step in the free variables, solved only as exactly as it deserves.

    Attributes
    ----------
    last_step : ndarray or None
        The last step, unless it met or left a bound: such a step says nothing of what is left.
    """

    def start(self) -> None:
        super().start()
        self.forcing = Forcing(norm(self.g), self.options.gtol)
        self.last_step: Array | None = None

    def solve(self, product: Product, g: Array) -> Array:
        """The step from the product with the Hessian and the gradient, in x / scales."""
        return truncated_cg(product, g, self.rtol(), 10 * len(g) + 10, mirror=self.extent()).p

    def rtol(self) -> float:
        """How exactly to solve for this step."""
        return self.forcing(norm(self.g), self.nit)

    def direction(self) -> Array:
        scales = self.scales
        if self.free is not None:
            scales = self.free if scales is None else self.free * scales
        product = scaled(self.problem.hessian.product(self.point), scales)
        if scales is None:
            return self.solve(product, self.g)
        return scales * self.solve(product, scales * self.g)

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        settled = old_free is None or self.free is None or np.array_equal(old_free, self.free)
        self.last_step = s if settled else None


@register("Newton-CG")
class NewtonCG(TruncatedNewton):
    """Inexact Newton by conjugate gradients, which needs only products with the Hessian."""

    supports = frozenset({"jac", "hess", "hessp"})
    tolerances = ("xtol",)
    last_slope = 0.0

    class Options(TruncatedNewton.Options):
        xtol: float | None = option(
            None, "Stop when the mean size of a step's entries is this small.", nonnegative
        )

    def rtol(self) -> float:
        # An error far below xtol is not worth its products. The step is about as much shorter
        # than the last as the gradient is.
        xtol, slope, last_slope = self.options.xtol, norm(self.g), self.last_slope
        expected = _mean(self.last_step) * slope / last_slope if xtol and last_slope else math.inf
        return max(super().rtol(), min((xtol or 0.0) / expected / 10 if expected else 1.0, 0.1))

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        super().update(s, old, old_free)
        self.last_slope = norm(old.g)

    def main_tolerance_given(self) -> bool:
        return self.options.gtol is not None or self.options.xtol is not None

    def meets_other_tolerance(self) -> bool:
        xtol = self.options.xtol
        if xtol is None or not self.meets("The mean step", _mean(self.last_step), "xtol", xtol):
            return False
        # A loose solve can give a short step across a valley; the next one then runs along it.
        return _mean(self.planned_direction()) <= xtol

    def meets_custom(self) -> bool:
        return _mean(self.last_step) <= 1e-5 or not max_norm(self.g)


def _mean(step: Array | None) -> float:
    return math.inf if step is None else dasum(step) / len(step)


@register("TNC")
class TNC(TruncatedNewton):
    """Truncated Newton within bounds, with Hessian products from differences of the gradient.

    Every product costs a gradient, so the steps so far precondition the next solve,
    as a limited-memory BFGS matrix (Morales and Nocedal, 2000).
    """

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
        self.memory = limited_memory(self.problem.n, 8)
        self.units = self.problem.typical
        if self.options.scale is not None:
            given = np.abs(as_vector(self.options.scale, self.problem.n, "The option scale"))
            self.units = np.where(given > 0, given, self.units)
            self.scales = self.units / max_norm(self.units)

    def reset(self) -> None:
        super().reset()
        self.memory.clear()

    def most_products(self) -> int:
        """The limit on conjugate gradient iterations for one step."""
        n, given = self.problem.n, self.options.maxCGit
        if given is not None:
            return int(given)
        # Differences of a differenced gradient are too costly and too rough for long solves.
        return min(max(n // 4, 1), 20) if self.problem.objective.differences else min(4 * n, 200)

    def solve(self, product: Product, g: Array) -> Array:
        limit = self.most_products()
        if not self.memory.pairs:
            return truncated_cg(product, g, self.rtol(), limit, mirror=self.extent()).p
        mirror = 10 * math.sqrt(abs(dot(g, self._precondition(g))))
        return truncated_cg(product, g, self.rtol(), limit, math.inf, self._precondition, mirror).p

    def _precondition(self, r: Array) -> Array:
        z = -self.memory.descent(r.copy())
        if self.free is not None:
            z *= self.free
        return z

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        super().update(s, old, old_free)
        y = self.point.g - old.g
        if old_free is not None:
            y *= old_free
        scales = 1.0 if self.scales is None else self.scales
        self.memory.add(s / scales, y * scales)

    def direction(self) -> Array:
        if self.options.maxCGit == 0:
            return self.cautious_factor() * self.steepest_descent()
        direction = super().direction()
        if not dot(self.g, direction) < 0:
            return self.cautious_factor() * self.steepest_descent()
        # Where f is all but straight, Newton's step goes far enough for f to overflow.
        reach = max_norm(direction / np.maximum(self.problem.sizes(self.point.x), self.units))
        return direction if reach <= 10 else direction * (10 / reach)

    def well_scaled(self) -> bool:
        return self.options.stepmx is None

    def first_trial(self, direction: Array, slope: float) -> float:
        longest = self.options.stepmx
        return 1.0 if longest is None else min(1.0, longest / norm(direction / self.units))

    def meets_other_tolerance(self) -> bool:
        ftol, xtol, step = self.options.ftol, self.options.xtol, self.last_step
        if step is None:
            return False
        if ftol is not None and self.meets("The decrease", self.gain, "ftol", ftol):
            return True
        return xtol is not None and self.meets("The step", norm(step / self.units), "xtol", xtol)
