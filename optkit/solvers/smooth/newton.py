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
from optkit.linalg.vectors import SHORT, dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import Descent, LineSearchSolver
from optkit.steps.hessian.limited_memory import limited_memory
from optkit.steps.hessian.second_order import scaled
from optkit.steps.line_search.searches import by_values, wolfe
from optkit.steps.penalty.hessian import PenalisedHessian
from optkit.steps.trust_region.subproblems import DenseModel
from optkit.steps.trust_region.truncated_cg import Forcing, truncated_cg
from optkit.termination.criterion import Comparison, within

_ACCURATE = 0.25  # the c2 of TNC's searches without a gradient; 0.1 and 0.9 both cost more calls


class NewtonDescent(Descent):
    """The Newton step in the free variables, from a Hessian that is made positive definite."""

    def __init__(self, at: SmoothSolver) -> None:
        if self._in_parts(at) is None:
            refuse_if_too_large("newton, without a sparse hess,", at.problem.n, "Newton-CG")
        self.system: KKTSystem | None = None

    def _in_parts(self, at: SmoothSolver) -> PenalisedHessian | None:
        """The Hessian if it suits a KKT system: a penalty's, or a large sparse one."""
        H, n = at.point.hessian if at.problem.hessian.has_matrix else None, at.problem.n
        if sp.issparse(H) and n > 100:
            return PenalisedHessian(H, None, np.zeros((0, n)), np.zeros(0))
        return H if isinstance(H, PenalisedHessian) else None

    def direction(self, at: SmoothSolver) -> Array:
        free = np.ones(at.problem.n, bool) if at.free is None else at.free > 0
        parts, box = self._in_parts(at), at.problem.box
        for _ in range(4):
            step = self._dense_step(at, free) if parts is None else self._kkt_step(at, parts, free)
            # A variable that the step pushes against its bound cannot help: fix it too.
            if box is None or not (blocked := box.blocks(at.point.x, step) & (step != 0)).any():
                break
            if not (at.g * (free & ~blocked)).any():
                break
            free = free & ~blocked
        return step

    def _dense_step(self, at: SmoothSolver, free: Mask) -> Array:
        g, H = at.dense_model()
        step, x = np.zeros(len(g)), at.problem.scales.magnitudes(at.point.x)
        radius = max(at.extent(), norm(x if at.metric is None else x / at.metric))
        if free.any():
            model = DenseModel(g, H) if at.free is None else DenseModel(g[free], H[free][:, free])
            newton = model.newton
            step[free] = model.convexified_newton(radius) if newton is None else newton
        return step if at.metric is None else at.metric * step

    def _kkt_step(self, at: SmoothSolver, H: PenalisedHessian, free: Mask) -> Array:
        """The step from an LDL' factorisation, whose signs say when the shift is large enough."""
        x_scale, m = at.problem.scales.x_scale(at.point.x), len(H.curvatures)
        # Balanced by its diagonal, H takes a shift that means the same in any units.
        diagonal = np.abs(H.base.diagonal()) * x_scale**2
        least = 1e-8 * max_norm(at.g * x_scale) or 1.0
        if m:
            least = max(least, 1e-4 * max_norm(diagonal))
        metric = free * x_scale / np.sqrt(np.maximum(diagonal, least))
        softness = np.where(H.curvatures > 0, 1 / H.curvatures, 0.0)
        rows = np.maximum(row_maxima(H.J, metric), np.sqrt(softness))
        self.system = self.system or KKTSystem(len(x_scale), m)
        if is_finite(diagonal):
            both = np.concatenate((metric, np.where(H.curvatures > 0, 1 / rows, 0.0)))
            self.system.load(H.base, H.J, both, H.low_rank)
            if self.system.factor_convex(0.0, softness):
                return self.system.solve(-at.g, np.zeros(m))[0]
        return at.cautious_factor() * at.steepest_descent()


@register("newton")
class Newton(LineSearchSolver):
    """Newton's method, dense or sparse, with the Hessian shifted where it is not positive definite.

    Within bounds it takes the Newton step in the free variables, and projects it.
    """

    descent_class = NewtonDescent
    supports = frozenset({"jac", "hess", "hessp", "bounds"})

    def start(self) -> None:
        super().start()
        self.exact_model = self.problem.hessian.exact


class TruncatedNewtonDescent(Descent):
    """A Newton step in the free variables, solved only as exactly as it deserves.

    Attributes
    ----------
    last_step : ndarray or None
        The last step, unless it met or left a bound: such a step says nothing of what is left.
    """

    def __init__(self, at: SmoothSolver) -> None:
        # Tighter than in a trust region, whose radius would cut the solve short anyway.
        self.forcing = Forcing(norm(at.g), at.options.gtol, at.options.safeguards, share=0.5)
        self.last_step: Array | None = None
        self.last_slope = 0.0

    def solve(self, at: SmoothSolver, product: Product, g: Array) -> Array:
        """The step from the product with the Hessian and the gradient, in x / metric."""
        # An error far below xtol is not worth its products. The step is about as much shorter
        # than the last as the gradient is.
        xtol, slope = at.options.xtol, norm(at.g)
        rtol = self.forcing(slope, at.nit)
        if not at.options.safeguards:
            return truncated_cg(product, g, rtol, 10 * len(g) + 10, mirror=None).p
        if xtol and self.last_slope:
            expected = _mean(self.last_step) * slope / self.last_slope
            rtol = max(rtol, min(xtol / expected / 10 if expected else 1.0, 0.1))
        return truncated_cg(product, g, rtol, 10 * len(g) + 10, mirror=at.extent()).p

    def direction(self, at: SmoothSolver) -> Array:
        metric = at.metric
        if at.free is not None:
            metric = at.free if metric is None else at.free * metric
        product = scaled(at.problem.hessian.product(at.point), metric)
        if metric is None:
            return self.solve(at, product, at.g)
        return metric * self.solve(at, product, metric * at.g)

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        settled = old_free is None or np.array_equal(old_free, at.free)
        self.last_step, self.last_slope = s if settled else None, norm(old.g)


@register("Newton-CG")
class NewtonCG(LineSearchSolver):
    """Inexact Newton by conjugate gradients, which needs only products with the Hessian."""

    descent_class = TruncatedNewtonDescent
    supports = frozenset({"jac", "hess", "hessp"})
    tolerances = ("xtol",)
    uses_products = True

    class Options(LineSearchSolver.Options):
        xtol: float | None = option(
            None, "Stop when the mean size of a step's entries is this small.", nonnegative
        )

    def start(self) -> None:
        super().start()
        self.by_default &= self.options.xtol is None

    def predicted_decrease(self) -> float:
        # A loose solve predicts too little, so the last step must have gained as little.
        return max(super().predicted_decrease(), self.monitor.last_decrease)

    def requested_test(self) -> Comparison | None:
        if met := super().requested_test():
            return met
        xtol = self.options.xtol
        met = within("The mean step", _mean(self.descent.last_step), "xtol", xtol)
        # A loose solve can give a short step across a valley; the next one then runs along it.
        return met if met and _mean(self.planned_direction()) <= xtol else None


def _mean(step: Array | None) -> float:
    if step is None:
        return math.inf
    return dasum(step) / len(step) if len(step) <= SHORT else float(np.abs(step).mean())


class PreconditionedNewtonDescent(TruncatedNewtonDescent):
    """Every product costs a gradient, so the steps so far precondition the next solve.

    The preconditioner is a limited-memory BFGS matrix (Morales and Nocedal, 2000).
    """

    needs_slopes = True  # by values alone, a long trial in a curved valley is cut far too short

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        n, options = at.problem.n, at.options
        self.memory, self.x_scale = limited_memory(n, 8), at.problem.scales.typical
        if (earlier := at.earlier.get("pairs")) is not None:
            self.memory, at.metric = earlier[0].copy(), earlier[1]
        if options.scale is not None:
            given = np.abs(as_vector(options.scale, n, "The option scale"))
            self.x_scale = np.where(given > 0, given, self.x_scale)
            at.metric = self.x_scale / max_norm(self.x_scale)
        # Differences of a differenced gradient are too costly and too rough for long solves.
        self.products = min(4 * n, 200)
        if at.problem.objective.differences:
            # Nor may one solve take more than a tenth of the caller's budget.
            affordable = (options.maxfev or math.inf) / (10 * (n + 1))
            self.products = int(max(min(max(n // 4, 2), 20, affordable), 1))
        if options.maxCGit is not None:
            self.products = int(options.maxCGit)
        self.well_scaled, self.informed = options.stepmx is None, self.products > 0

    def reset(self) -> None:
        self.memory.clear()

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        return {"pairs": (self.memory.copy(), at.metric)} if self.memory.pairs else {}

    def solve(self, at: SmoothSolver, product: Product, g: Array) -> Array:
        rtol = self.forcing(norm(at.g), at.nit)
        if not self.memory.pairs:
            return truncated_cg(product, g, rtol, self.products, mirror=at.extent()).p

        def precondition(r: Array) -> Array:
            z = -self.memory.descent(r.copy())
            if at.free is not None:
                z *= at.free
            return z

        mirror = 10 * math.sqrt(abs(dot(g, precondition(g))))
        return truncated_cg(product, g, rtol, self.products, math.inf, precondition, mirror).p

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        super().update(at, s, old, old_free)
        y = at.point.g - old.g
        if old_free is not None:
            y *= old_free
        metric = 1.0 if at.metric is None else at.metric
        self.memory.add(s / metric, y * metric)

    def direction(self, at: SmoothSolver) -> Array:
        direction = super().direction(at) if self.products else None
        if direction is None or not dot(at.g, direction) < 0:
            return at.cautious_factor() * at.steepest_descent()
        # Where f is all but straight, Newton's step goes far enough for f to overflow.
        length = max_norm(direction / at.problem.scales.x_scale(at.point.x))
        return direction if length <= 10 else direction * (10 / length)

    def first_trial(self, at: SmoothSolver, direction: Array, slope: float) -> float:
        longest = at.options.stepmx
        return 1.0 if longest is None else min(1.0, longest / norm(direction / self.x_scale))


@register("TNC")
class TNC(LineSearchSolver):
    """Truncated Newton within bounds, with Hessian products from differences of the gradient."""

    descent_class = PreconditionedNewtonDescent
    supports = frozenset({"jac", "bounds"})
    tolerances = ("xtol", "ftol", "gtol")
    pairs_gradients = True

    class Options(LineSearchSolver.Options):
        ftol: float | None = option(None, "Stop when an iteration gains this little.", nonnegative)
        xtol: float | None = option(None, "Stop when a scaled step is this short.", nonnegative)
        scale: Any = option(None, "The size of each variable; by default taken from the start.")
        maxCGit: float | None = option(
            None, "Most Hessian products an iteration; 0 gives steepest descent.", nonnegative
        )
        stepmx: float | None = option(None, "Longest first trial of a search, scaled.", positive)

    def start(self) -> None:
        super().start()
        # Where a step costs several gradients, one more to place it well is well spent.
        if self.by_differences and self.descent.products > 1:
            # Any rising slope will do: on a kink none is small.
            self.search, self.rule = wolfe, self.rule._replace(c2=_ACCURATE)
        elif self.by_differences:
            self.search = by_values

    def requested_test(self) -> Comparison | None:
        options, step = self.options, self.descent.last_step
        if (met := super().requested_test()) or step is None:
            return met
        met = within("The decrease", self.gain, "ftol", options.ftol)
        if met or options.xtol is None:
            return met
        return within("The step", norm(step / self.descent.x_scale), "xtol", options.xtol)
