"""The trust-region skeleton, and its methods: each picks a way to solve the subproblem."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import EPS, Array, Product, retain_pages
from optkit.core.options import flag, number, option, positive, worded
from optkit.core.registry import register
from optkit.linalg.vectors import dot, is_finite, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.steps.hessian.second_order import newton_step, scaled
from optkit.steps.hessian.sr1 import sr1_update
from optkit.steps.line_search.lines import LOST_GAIN, PLAIN_GAIN
from optkit.steps.trust_region.radius import next_radius, reduction_ratio, textbook_radius
from optkit.steps.trust_region.secular import FINE, ROUGH
from optkit.steps.trust_region.subproblems import (
    Cauchy,
    Dogleg,
    Exact,
    Lanczos,
    Steihaug,
    Subproblem,
    Subspace,
)
from optkit.steps.trust_region.truncated_cg import Forcing, Step
from optkit.termination.monitor import LONG_PATIENCE

# The radius is at most this many times the longest step so far, as f may not be defined far beyond.
# A good step already quadruples it, so this only cuts one that short steps have never tested.
_GROWTH = 10.0


class TrustRegionSolver(SmoothSolver):
    """A method that minimises a model within a radius, which follows the model's record.

    A subclass writes `subproblem`. A rejected step is an iteration too, as in SciPy.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "hess", "hessp"})
    # Whether the subproblem takes the whole Hessian.
    factorises: ClassVar[bool] = False

    class Options(SmoothSolver.Options):
        initial_trust_radius: float | None = option(
            None,
            "The first radius; by default about the size of x.",
            worded("the initial trust radius must be positive", positive),
        )
        max_trust_radius: float = option(
            math.inf,
            "The largest radius.",
            worded("the max trust radius must be positive", positive),
        )
        eta: float = option(
            0.15, "Share of the predicted gain that earns a step acceptance.", number
        )

        def validate(self) -> None:
            if not 0 <= self.eta < 0.25:
                raise ValueError(
                    f"invalid acceptance stringency: eta must lie in [0, 0.25); got {self.eta:g}."
                )
            if (self.initial_trust_radius or 0) >= self.max_trust_radius:
                raise ValueError("the initial trust radius must be less than the max trust radius.")

    @abstractmethod
    def subproblem(self) -> Subproblem:
        """The model at the current point, in the variables x / metric."""

    def update(self, old: Point, trial: Point) -> None:
        """Update the model with a trial point, whether or not it was accepted."""

    def start(self) -> None:
        super().start()
        safeguards = self.options.safeguards
        self.forcing = Forcing(self.slope, self.options.gtol, safeguards)
        self.bold = "eta" not in self.options.given and safeguards
        self.radius_rule = next_radius if safeguards else textbook_radius
        self.length_rtol = ROUGH if safeguards else FINE
        self.exact_model = self.factorises and self.problem.hessian.exact
        if self.factorises:
            retain_pages(8 * self.problem.n**2)
        self.reset()
        self.radius: float = self.options.initial_trust_radius or self.radius
        self.resume(self.earlier)

    def resume(self, earlier: Mapping[str, Any]) -> None:
        """Take over an earlier run's model, if the method keeps one."""

    def scaling_allowed(self) -> bool:
        # A radius that the caller sets is in the caller's variables.
        return self.options.given.isdisjoint(("initial_trust_radius", "max_trust_radius"))

    def reset(self) -> None:
        # The whole size of x would take a lone variable exactly to zero.
        share = 0.5 if self.problem.n == 1 else 1.0
        self.radius = min(share * self.extent(), self.options.max_trust_radius)
        self.longest = 0.0  # of the accepted steps
        self._model: Subproblem | None = None
        self._proposal: Step | None = None

    def adopt(self, point: Point) -> None:
        super().adopt(point)
        self._model = self._proposal = None
        self.radius = min(max(self.radius, 1e-4 * self.extent()), self.options.max_trust_radius)

    def model_changed(self) -> None:
        """Have `subproblem` asked again before the next step."""
        self._model = None

    def look_at(self, point: Point) -> None:
        super().look_at(point)
        self.slope = norm(self.g)

    def gradient_norm(self) -> float:
        return self.slope

    def proposal(self) -> Step:
        """The step at the present radius, computed once."""
        if self._proposal is None:
            self._model = self._model or self.subproblem()
            self._proposal = self._model.solve(self.radius)
        return self._proposal

    def unscaled(self, p: Array) -> Array:
        """A step of the subproblem in the caller's variables."""
        return p if self.metric is None else self.metric * p

    def unconfined(self) -> Step | None:
        """The model's step if no radius confined it, or None if that is not known."""
        step = self.proposal()
        if step.interior or not step.gain:
            return step
        if not (
            self.exact_model
            and step.gain <= self.options.rtol * self.problem.scales.largest_f_scale(self.fun)
        ):
            return None
        # A singular Hessian may be indefinite by rounding, and then no step is ever interior.
        step = newton_step(self.point, None, self.problem.scales.x_scale(self.point.x))
        return step if self.metric is None else step._replace(p=step.p / self.metric)

    def predicted_decrease(self) -> float:
        self._unconfined = step = self.unconfined()
        return math.inf if step is None else step.gain

    def model_step(self) -> Array:
        assert self._unconfined is not None
        return self.unscaled(self._unconfined.p)

    def place(self, p: Array) -> Array:
        """Where a step of the subproblem leads."""
        x, box = self.point.x + (p if self.metric is None else self.metric * p), self.problem.box
        return x if box is None else box.snap(x, self.point.x)

    def corrected(self, trial: Point, step: Step) -> Point:
        """The trial point, or a better one that its values point to."""
        return trial

    def value_error(self) -> float:
        """An error of f beyond its rounding, if the method knows of one."""
        return 0.0

    def advance(self) -> bool:
        old, step = self.point, self.proposal()
        noise = self.problem.precision.noise(old.f)
        if not LOST_GAIN * noise < step.gain < math.inf:
            return False
        x = self.place(step.p)
        if step.gain < PLAIN_GAIN * noise + EPS and np.array_equal(x, old.x):
            return False
        trial = self.corrected(self.problem.at(x), step)
        ratio = reduction_ratio(old, trial, step.gain, noise)
        self.update(old, trial)
        if 0 < ratio < 0.25 and self.bold and not old.f - trial.f < self.gain / 2 < math.inf:
            ratio = 0.5  # the model predicted far too much, but the step is as good as the last
        length = norm(step.p)
        if ratio > self.options.eta:
            self.longest = max(self.longest, length)
            self.move_to(trial)
            self._model = None
        elif step.gain <= noise + self.value_error() or self.radius < EPS * 1e-3 * self.extent():
            return False
        radius = self.radius_rule(self.radius, ratio, length)
        if self.bold and self.nit % 100 == 99:
            radius = max(radius, self.extent())  # noise in f may be all that keeps it short
        if self.bold and self.longest and self.options.initial_trust_radius is None:
            radius = min(radius, _GROWTH * self.longest)
        self.radius, self._proposal = min(radius, self.options.max_trust_radius), None
        return True

    def scaled_model(self) -> tuple[Array, Product]:
        """The gradient and the product with the Hessian, in the variables x / metric."""
        return self.unscaled(self.g), scaled(self.problem.hessian.product(self.point), self.metric)

    def rtol(self) -> float:
        """How exactly an iterative solver should solve this subproblem."""
        return self.forcing(self.slope, self.nit)


@register("dogleg")
class DoglegSolver(TrustRegionSolver):
    """Trust region with Powell's dogleg step; it goes on where the Hessian is indefinite."""

    factorises, large_scale_method = True, "trust-ncg"
    supports = frozenset({"jac", "hess"})

    def subproblem(self) -> Subproblem:
        return Dogleg(*self.dense_model())


@register("trust-exact")
class TrustExact(TrustRegionSolver):
    """Trust region with the exact step, from the secular equation; hard case included."""

    factorises, large_scale_method = True, "trust-ncg"
    supports = frozenset({"jac", "hess"})

    def subproblem(self) -> Subproblem:
        return Exact(*self.dense_model(), self.length_rtol)


@register("trust-subspace")
class TrustSubspace(TrustRegionSolver):
    """Trust region with the exact step in the plane of the gradient and the Newton step."""

    factorises, large_scale_method = True, "trust-ncg"

    def subproblem(self) -> Subproblem:
        return Subspace(*self.dense_model(), self.length_rtol)


@register("trust-ncg")
class TrustNCG(TrustRegionSolver):
    """Trust region with Steihaug's truncated conjugate gradients; needs only Hessian products."""

    def subproblem(self) -> Subproblem:
        return Steihaug(*self.scaled_model(), self.rtol())


@register("trust-krylov")
class TrustKrylov(TrustRegionSolver):
    """Trust region with the exact step in a Lanczos space; needs only Hessian products."""

    class Options(TrustRegionSolver.Options):
        inexact: bool = option(True, "Solve early subproblems loosely.", flag)

    def subproblem(self) -> Subproblem:
        return Lanczos(*self.scaled_model(), self.rtol() if self.options.inexact else 1e-8)


@register("trust-cauchy")
class TrustCauchy(TrustRegionSolver):
    """Trust region with the Cauchy point: steepest descent with a step from the curvature."""

    first_order, patience, least_maxiter = True, LONG_PATIENCE, 100_000

    def subproblem(self) -> Subproblem:
        return Cauchy(*self.scaled_model())


@register("trust-sr1")
class TrustSR1(TrustRegionSolver):
    """Trust region on the symmetric rank-one update, which may be indefinite."""

    supports = frozenset({"jac"})
    large_scale_method = "L-BFGS-B"

    def reset(self) -> None:
        super().reset()
        # In the variables x / metric. With safeguards the first step tells its size.
        self.B: Array | None = None if self.options.safeguards else np.eye(self.problem.n)

    def resume(self, earlier: Mapping[str, Any]) -> None:
        if (H := earlier.get("hess")) is not None:
            self.B = H.copy() if self.metric is None else self.metric[:, None] * H * self.metric

    def learnt(self) -> dict[str, Any]:
        return {} if self.B is None else self.fields()

    def subproblem(self) -> Subproblem:
        g = self.unscaled(self.g)
        B = np.eye(len(g)) * (norm(g) / self.radius) if self.B is None else self.B
        # Factorising would cost more than the O(n²) update is worth, except for small n.
        return Exact(g, B, self.length_rtol) if len(g) <= 100 else Steihaug(g, B.dot, self.rtol())

    def unconfined(self) -> Step | None:
        return self.proposal() if self.B is not None or not self.g.any() else None

    def update(self, old: Point, trial: Point) -> None:
        # A trial far uphill says nothing of the curvature here.
        rise = (self.problem.scales.f0 - old.f) / 2 if self.options.safeguards else math.inf
        if not (trial.f - old.f <= rise and math.isfinite(trial.f) and is_finite(trial.g)):
            return
        s, y = self.proposal().p, self.unscaled(trial.g - old.g)
        if self.B is None:
            self.B = np.eye(len(s)) * (abs(dot(s, y)) / norm(s) / norm(s))
        sr1_update(self.B, s, y)
        self.model_changed()

    def fields(self) -> dict[str, Any]:
        if self.B is None:
            return {"hess": np.eye(self.problem.n)}
        metric = np.ones(self.problem.n) if self.metric is None else self.metric
        return {"hess": self.B / metric / metric[:, None]}
