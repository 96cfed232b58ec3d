"""Telling that a run has left for infinity, whatever its method."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optkit.arrays import Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point
from optkit.termination.feasibility import TOLERATED, worst_violation

# Multiples of the start's x and f that no bounded problem reaches, and that do not yet overflow.
_FARTHEST, _LOWEST = 1e20, -1e60
# A success is suspect if f has plunged to this multiple of its start, or faded to this share of it
# while x has grown tenfold. It is refuted if a tenth more or less of x lowers f by this share.
_PLUNGED, _FADED, _STILL_FALLS = -1e9, 1e-15, 0.05


class Divergence:
    """How far x and f can go before the run counts as unbounded."""

    def __init__(self, x0: Array, f0: float, boxed: bool = False) -> None:
        self.size, self.f0 = max(1.0, max_norm(x0)), f0
        self.farthest = _FARTHEST * self.size
        # A steep fall may yet end on a bound.
        self.lowest = _LOWEST * max(1.0, abs(f0)) if math.isfinite(f0) and not boxed else -1e300

    def passed(self, point: Point) -> bool:
        """Whether a point lies beyond those limits."""
        return point.f < self.lowest or max_norm(point.x) > self.farthest

    def check(self, point: Point, constrained: bool) -> None:
        """Raise `SolverStopped` if it does; `constrained` says that the method follows the rows."""
        if not self.passed(point):
            return
        where = f"f = {point.f:.3g} with |x| = {max_norm(point.x):.3g}"
        if constrained and point.problem.constrained:
            # So far out, a row holds if it is right to the digits that its terms leave.
            terms = abs(point.J) @ np.abs(point.x) if point.has_jacobian else 0.0
            if broken := worst_violation(point, TOLERATED * terms):
                message = f"The iterates diverged to {where}, violating {broken}."
                raise SolverStopped("stalled", message)
        raise SolverStopped(
            "unbounded", f"The objective fell without limit, to {where}; add bounds or check signs."
        )

    def check_success(self, point: Point, optimality: Callable[[], float]) -> None:
        """The same for a point short of the limits that passes for a minimum though f has none."""
        if self._has_run_off(point, optimality):
            raise SolverStopped(
                "unbounded",
                f"f has fallen to {point.f:.2g} at |x| = {max_norm(point.x):.2g}, and no end is in"
                " sight; add bounds or a penalty.",
                "run-off",
            )

    def _has_run_off(self, point: Point, optimality: Callable[[], float]) -> bool:
        problem, size = point.problem, max_norm(point.x)
        plunged = point.f < _PLUNGED * max(abs(self.f0), 1.0)
        if plunged and optimality() * size > abs(point.f) / 2:
            return True  # far out, x has no digits left to follow the slope
        faded = size > 10 * self.size and 0 < point.f < _FADED * self.f0
        if problem.constrained or problem.prox is not None or not (plunged or faded):
            return False
        # It may be a pole, or the tail of an exponential.
        probes = (factor * point.x for factor in ((0.9, 1.1) if plunged else (1.1,)))
        inside = (x for x in probes if problem.bounds is None or problem.bounds.contains(x))
        return any(problem.at(x).f < point.f - _STILL_FALLS * abs(point.f) for x in inside)
