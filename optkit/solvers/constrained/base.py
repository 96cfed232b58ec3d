"""What all methods for constrained problems share: multipliers, and how they are reported."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.audit import worst_violation
from optkit.core.kkt import Residuals, kkt_residuals
from optkit.core.solver import Solver
from optkit.core.stopping import Gauge
from optkit.errors import SolverStopped
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point
from optkit.problem.probes import Start, overlooked


class ConstrainedSolver(Solver):
    """A method that keeps multipliers for the constraints and the bounds.

    Attributes
    ----------
    v, z : ndarray
        The multipliers of the constraint rows and of the bounds at `point`, in the caller's
        units, with g + J'v + z = 0 at a solution.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds", "constraints"})

    def start(self) -> None:
        self.v: Array = np.zeros(self.problem.constraints.m)
        self.z: Array = np.zeros(self.problem.n)

    def residuals(self) -> Residuals:
        """The KKT residuals at the current point."""
        return kkt_residuals(self.point, self.v, self.z)

    def optimality(self) -> float:
        return self.residuals().optimality

    def fields(self) -> dict[str, Any]:
        v = self.problem.constraints.split(self.v)
        return {"v": v if self.problem.bounds is None else [*v, self.z.copy()]}

    def infeasible(self, least: Point) -> SolverStopped:
        """Move to the least infeasible point found, and return the stop that names its fault."""
        self.point = least
        return SolverStopped(
            "infeasible",
            "No feasible point was found; the least infeasible one violates"
            f" {worst_violation(least) or 'a constraint'}. Check them, or start elsewhere.",
        )


class NonlinearSolver(ConstrainedSolver):
    """A method for any smooth constraints, which begins again where its start has misled it.

    Attributes
    ----------
    span : float
        How much f has been seen to vary.
    lower : Point or None
        Where to begin again instead of ending with a success; `step` must then call `go_on`.
    """

    span: float
    _claim: Point | None = None  # a point that passed for a solution, but only beside `span`

    def start(self) -> None:
        super().start()
        if not self.point.has_derivatives():
            raise SolverStopped("nonfinite", "The constraints' Jacobian is not finite at x0.")
        self.gauge, self._start = Gauge(self.point), Start(self.point)
        self.lower: Point | None = None

    def restart_at(self, point: Point) -> None:
        """Take a point for the start, and measure all units anew."""
        problem, gauge = self.problem, self.gauge
        problem.restart_at(point)
        if (first := self.first_point()).is_usable():
            self.point = first
            self.start()
            self.gauge, self.span = gauge, max(self.span, abs(first.f - gauge.f0))
        self.lower = None

    def go_on(self) -> None:
        """Begin again at `lower`, and forget how far f has come."""
        assert self.lower is not None
        self.gauge = Gauge(self.lower)
        self.restart_at(self.lower)

    def adapt_to_noise(self) -> bool:
        """Measure the noise in f; True if it had spoilt the gradients and all learnt from them."""
        if spoilt := self.problem.adapt_to_noise(self.point):
            self.restart_at(self.point.redone())
        return spoilt

    def in_a_ripple(self) -> bool:
        """Whether what looks like a solution is one only of the noise."""
        return self.gauge.suspects_noise(self.point) and self.adapt_to_noise()

    def is_level(self) -> bool:
        """Whether f has no slope at all, as when it is constant: any feasible point will do."""
        if np.count_nonzero(self.point.g):
            return False
        self.v, self.z = np.zeros_like(self.v), np.zeros_like(self.z)
        self.loop.evidence = "The constraints hold, and the gradient is zero.", ""
        return True

    def finds_way_on(self) -> bool:
        """Whether a last look shows a way down that the slope hides, which `step` then takes."""
        point = self.point
        if self.lower is None and self.options.given.isdisjoint(self.tolerances):
            unopposed = np.abs(self.residuals().lagrangian_grad) > np.abs(point.g) / 2
            lower = overlooked(point, self._start, point.g * unopposed)
            if lower is not None and lower.is_usable() and worst_violation(lower) is None:
                self.lower = lower
            elif self._is_doubtful() and not self._is_at_claim():
                self.lower = self._claim = point
        return self.lower is not None or self.on_saddle()

    def _is_doubtful(self) -> bool:
        """Whether the residuals that are left are slight only beside a steep start."""
        point = self.point
        if self.span < 1e3 * abs(point.f):
            return False
        sizes = self.gauge.sizes(point.x)
        gradient, optimality, _, gap = self.residuals()
        level = max(abs(point.f), 0.1 * max_norm(point.g * sizes))
        sloping = optimality > 1e-4 and max_norm(gradient * sizes) > 1e-4 * level
        return sloping or gap > 1e-6 * max(abs(point.f), 1.0)

    def _is_at_claim(self) -> bool:
        claim, x = self._claim, self.point.x
        return claim is not None and max_norm(x - claim.x) <= 1e-3 * max_norm(self.problem.sizes(x))

    def is_spent(self) -> bool:
        """Whether a run that can go no further has a solution, whatever its model promises."""
        if self._is_at_claim():
            self.loop.evidence = "A fresh start from the solution has led back to it.", "rounding"
            return True
        self.loop.evidence = "No step lowers f, which has vanished.", "rounding"
        return 0 <= self.point.f <= 1e-11 * min(self.gauge.f0, 1e3)

    def on_saddle(self) -> bool:
        """Whether the exact Hessian shows a way down."""
        return False

    def cite(self, predicted_decrease: float, level: float, reach: float) -> None:
        """Give what the model still offers as the evidence for a success."""
        message = (
            f"The model promises a decrease of"
            f" {predicted_decrease:.2g} more, beside {level:.2g} for the size"
            f" of f, from a step of {reach:.2g} relative to x."
        )
        self.loop.evidence = message, ""

    def settle(self, message: str) -> bool:
        """End with a success that is limited by rounding, unless there is a way on: then False."""
        self.loop.evidence = message, "rounding"
        if not self.finds_way_on():
            raise SolverStopped("converged", message, "rounding")
        return False
