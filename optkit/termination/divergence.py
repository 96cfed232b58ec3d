"""The one judge of whether a run has left for infinity, whatever its method."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optkit.arrays import Array
from optkit.errors import SolverStopped
from optkit.linalg.vectors import max_norm, scattered
from optkit.problem.point import Point
from optkit.termination.criterion import Measures
from optkit.termination.feasibility import TOLERATED, worst_violation

# Multiples of the start's x and f that no bounded problem reaches, and that do not yet overflow.
FARTHEST, _LOWEST = 1e20, -1e60
# A success is suspect if f has plunged to this multiple of its start, or faded to this share of it
# while x has grown tenfold. It is refuted if a tenth more or less of x lowers f by this share.
_PLUNGE, _FADED, _STILL_FALLS = 1e6, 1e-15, 0.05
# A valley leads to infinity if x has grown by this factor, and its last quadrupling has lowered f
# by less than this share of its scale.
_FAR, _SLIGHT = 1e3, 1e-2
# Where the rounding of x changes f by this share of its size, f has a pole and no minimum.
_POLE = 1e-5


def unbounded(finding: str, test: str = "") -> SolverStopped:
    """The stop for what shows that f has no minimum, be it a proof or one of the signs below."""
    return SolverStopped("unbounded", f"{finding}; add bounds, or check the signs in f.", test)


class Divergence:
    """The signs that f has no minimum. Each `check` raises `SolverStopped` if it finds one.

    Attributes
    ----------
    milestones : list of (float, float)
        The size of x and the objective, each time that the former had doubled.
    """

    def __init__(self, x0: Array, f0: float, boxed: bool = False) -> None:
        self.size, self.f0 = max(1.0, max_norm(x0)), f0
        self.farthest = FARTHEST * self.size
        # A steep fall may yet end on a bound.
        self.lowest = _LOWEST * max(1.0, abs(f0)) if math.isfinite(f0) and not boxed else -1e300
        self.milestones: list[tuple[float, float]] = []

    def record(self, x: Array, f: float) -> None:
        """Take note of an iterate, every so often."""
        size = max_norm(x)
        if not self.milestones or size > 2 * self.milestones[-1][0]:
            self.milestones.append((size, f))

    def passed(self, point: Point) -> bool:
        """Whether a point lies beyond what any bounded problem reaches."""
        return point.f < self.lowest or max_norm(point.x) > self.farthest

    def is_far(self, x: Array) -> bool:
        """Whether x has grown so much that a valley which still falls is taken to have no end."""
        return max_norm(x) > _FAR * self.size

    def check(self, point: Point, constrained: bool) -> None:
        """Judge any iterate; `constrained` says that the method follows the rows."""
        if not self.passed(point):
            return
        if constrained and point.problem.constrained:
            # So far out, a row holds if it is right to the digits that its terms leave.
            terms = abs(point.J) @ np.abs(point.x) if point.has_jacobian else 0.0
            if broken := worst_violation(point, TOLERATED * terms):
                message = f"The iterates diverged to {_where(point)}, violating {broken}."
                raise SolverStopped("stalled", message)
        raise unbounded(f"The objective fell without limit, to {_where(point)}")

    def check_slope(self, point: Point, slope: float) -> None:
        """Judge a point so far out that x has no digits left to follow the slope."""
        if 0 < self.f0 - point.f < 2 * slope * max_norm(point.x):
            raise _run_off(point)

    def check_success(self, point: Point, optimality: Callable[[], float]) -> None:
        """Judge a point short of the limits that passes for a minimum by any test."""
        problem, f, x = point.problem, point.f, point.x
        plunged = f < -_PLUNGE * max(abs(self.f0), 1.0)
        if plunged and self.is_far(x):
            self.check_slope(point, optimality())
        faded = 0 < f < _FADED * self.f0 and max_norm(x) > 10 * self.size
        if problem.constrained or problem.prox is not None or not (plunged or faded):
            return

        def value(z: Array) -> float:
            inside = problem.bounds is None or problem.bounds.contains(z)
            return problem.at(z).f if inside else math.nan

        # It may be the tail of an exponential, or near a pole, or right on one: then nearly all of
        # the fall lies within a hair of the point.
        factors = (0.9, 1.1) if plunged else (1.1,)
        if any(value(factor * x) < f - _STILL_FALLS * abs(f) for factor in factors):
            raise _run_off(point)
        if plunged and f / 10 < value(x + scattered(len(x)) * x / _PLUNGE) < self.f0:
            raise unbounded(f"f falls into a pole, to {f:.3g}")

    def check_valley(self, x: Array, f: float, f_scale: float) -> None:
        """Judge a point that passes the default test only because f falls ever more slowly."""
        size, slight = max_norm(x), _SLIGHT * f_scale
        if self.is_far(x) and any(
            4 * then < size and 0 <= value - f < slight for then, value in self.milestones
        ):
            raise unbounded(f"x has run off to {size:.2g} along a valley that levels out")

    def check_pole(self, point: Point, measures: Measures) -> None:
        """Judge a point that passes it by an error of f which is really a singularity."""
        size = max(abs(point.f), point.problem.scales.f_range, 1.0)
        of_x = measures.noise - point.problem.precision.noise(point.f)
        if of_x > _POLE * size or max(measures.noise, _POLE**2 * measures.scaled_gradient) > size:
            raise unbounded(
                "f changes greatly within the rounding of x, as a likelihood does when a variance"
                " collapses"
            )


def _where(point: Point) -> str:
    return f"f = {point.f:.3g} with |x| = {max_norm(point.x):.3g}"


def _run_off(point: Point) -> SolverStopped:
    return unbounded(f"The run has reached {_where(point)}, and no end is in sight", "run-off")
