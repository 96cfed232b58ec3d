"""Global searches that prove how far their answer can be above the least value in a box."""

from __future__ import annotations

import math
from heapq import heappop, heappush
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.options import CommonOptions, nonnegative, option, positive
from optkit.core.registry import register
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import norm
from optkit.problem.point import Point
from optkit.termination.criterion import within

_DEFAULT_GRID = 1e6  # points in the finest grid, when no gap is asked for
_DEFAULT_SIDE = 20  # and the fewest on a side: any coarser, and the gap would say next to nothing
_BATCH = 512  # evaluations in one go, unless the clock must be watched
_ROUNDING = 100.0  # times the noise of the largest value: what sums of a few values may err by
_SLACK = 1e-6  # the share by which the caller's constant may itself have been rounded down
# Branch and bound's default gap, in rtol times its first one. That one is far above f's scale, and
# near a smooth minimum digits are cheap; where f is flat the work grows as 1/√gap.
_OF_RTOL, _OF_RTOL_IF_LONG, _LONG_SEARCH = 1e-6, 10.0, 1000


class CertifiedSolver(Solver):
    """A search of a finite box that keeps a lower bound on f.

    Attributes
    ----------
    floor : float
        No point of the box is lower, if what the caller said of f is true.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    tolerances = ("gap",)
    movable = False

    class Options(CommonOptions):  # type: ignore[override]
        gap: float | None = option(None, "How far above the least value f may be.", positive)

    def start(self) -> None:
        box = self.problem.box
        if box is None or not np.isfinite(box.upper - box.lower).all():
            raise ValueError("A certified search needs finite bounds on all sides.")
        self.box = box
        self.floor = -math.inf
        self._largest = 0.0

    def values_at(self, points: Array) -> Array:
        """f at the rows of `points`. The solver moves to the lowest."""
        problem, values = self.problem, np.empty(len(points))
        first = 0
        while first < len(points):
            left = problem.budget.maxfev - problem.budget.nfev
            most = _BATCH if problem.budget.maxtime == math.inf else 2 * problem.n
            batch = points[first : first + int(max(1, min(most, left)))]
            found = problem.objective.values((x.copy() for x in batch), len(batch))
            self._take_note(batch, found)
            values[first : first + len(batch)] = found
            first += len(batch)
        return values

    def _take_note(self, points: Array, values: Array) -> None:
        finite = np.isfinite(values)
        i = int(np.where(finite, values, np.inf).argmin())
        if finite[i] and not values[i] >= self.point.f:
            self.point = Point(self.problem, points[i].copy(), float(values[i]))
        if not finite.all():
            i = int(finite.argmin())
            reason: Any = "unbounded" if values[i] == -np.inf else "nonfinite"
            raise self.disproved(f"f is {values[i]} at {points[i]}.", reason)
        self._largest = max(self._largest, float(np.abs(values).max()))

    def rounding(self) -> float:
        """How far rounding could make values contradict what the caller said of f."""
        return _ROUNDING * self.problem.precision.noise(self._largest)

    def disproved(self, why: str, reason: Any = "stalled") -> SolverStopped:
        """Withdraw the lower bound, and return the stop that says why."""
        self.floor = -math.inf
        return SolverStopped(reason, f"{why} Nothing can be certified.")

    def gap(self) -> float:
        """How far the best value can be above the least."""
        return max(self.fun - self.floor, 0.0) if math.isfinite(self.fun) else math.inf

    def certify(self, wanted: float, option: str) -> None:
        """Accept a gap that is small enough. A value below the floor shows `option` wrong."""
        if self.fun < self.floor - self.rounding():
            raise self.disproved(f"f is {self.fun:.6g} at x, lower than {option} allows.")
        self.evidence = within("The certified gap", self.gap(), "gap", wanted)

    def converged(self) -> bool:
        return self.evidence is not None

    def fields(self) -> dict[str, Any]:
        return {"gap": self.gap()}


@register("lipschitz-grid")
class LipschitzGrid(CertifiedSolver):
    """Global search on a grid in a box of few dimensions, with a certified `gap`.

    In a cell of radius r, f is at least its value at the centre less L·r. Each iteration drops
    the cells that this rules out and cuts the others in three, which keeps their centres.

    Attributes
    ----------
    centres, values : ndarray
        The cells that are left, and f at them.
    sides : ndarray
        The size that they all have.
    """

    needs = frozenset({"bounds", "lipschitz"})

    class Options(CertifiedSolver.Options):
        lipschitz: float = option(None, "A bound on |f(x) - f(y)| / ‖x - y‖ in the box.", positive)
        max_points: float = option(1e7, "Refuse a full grid of more points than this.", positive)

        def unused(self) -> dict[str, str]:
            return {"rtol": "a grid, whose accuracy is gap"}

    def start(self) -> None:
        super().start()
        self.sides = self.box.upper - self.box.lower
        self.wanted = self._wanted_gap()
        self.centres = (self.box.lower + self.sides / 2)[None, :]
        self._dropped = math.inf  # the least bound of the cells that were ruled out
        known = np.array_equal(self.centres[0], self.point.x) and math.isfinite(self.fun)
        self._keep(self.centres, np.array([self.fun]) if known else self.values_at(self.centres))

    def _wanted_gap(self) -> float:
        options, sides = self.options, self.sides[self.sides > 0]
        n, variation = max(len(sides), 1), options.lipschitz * norm(sides)
        gap = options.gap or variation / 2 / max(_DEFAULT_GRID ** (1 / n), _DEFAULT_SIDE)
        points = float(np.prod(np.ceil(options.lipschitz * math.sqrt(n) * sides / (2 * gap))))
        if points > options.max_points:
            raise ValueError(
                f"A gap of {gap:.3g} in this box needs a grid of {points:.3g} points, above"
                f" max_points = {options.max_points:.3g}. Allow a larger gap, shrink the box,"
                " raise max_points, or use multistart, which certifies nothing."
            )
        return gap

    def _keep(self, centres: Array, values: Array) -> None:
        """Drop the cells that cannot be lower than the best value by more than the gap."""
        bounds = values - self.options.lipschitz * norm(self.sides) / 2
        alive = self.fun - bounds > self.wanted
        self.floor = min(self._dropped, float(bounds.min()))
        self._dropped = float(bounds.min(initial=self._dropped, where=~alive))
        self.centres, self.values = centres[alive], values[alive]

    def step(self) -> None:
        axis = int(self.sides.argmax())
        offset = np.zeros(len(self.sides))
        offset[axis] = third = self.sides[axis] / 3
        new = self.box.project(np.concatenate([self.centres - offset, self.centres + offset]))
        values = self.values_at(new)
        change = float(np.abs(values - np.tile(self.values, 2)).max())
        if change > self.options.lipschitz * third * (1 + _SLACK) + self.rounding():
            raise self.disproved(f"f has a slope of {change / third:.6g}, above lipschitz.")
        self.sides[axis] = third
        self._keep(np.concatenate([self.centres, new]), np.concatenate([self.values, values]))

    def assess(self) -> None:
        self.certify(self.wanted, "lipschitz")


@register("lipschitz-grid")
class ScalarLipschitzGrid(LipschitzGrid):
    """Global search on a grid between two bounds, with a certified `gap`."""

    scalar = True


@register("branch-and-bound")
class BranchAndBound(CertifiedSolver):
    """Global search between two bounds by convex underestimators, with a certified `gap`.

    If f'' >= -α, then g(x) = f(x) - α(x - a)(b - x)/2 is convex and below f on [a, b]. A convex
    function lies above its chords outside them, so with m the midpoint g is at least the least of
    g(m), 2g(m) - g(a) and 2g(m) - g(b). That bound needs no derivative, and it errs by O((b - a)²)
    near a smooth minimum. Each iteration halves the interval with the lowest bound.
    """

    scalar = True
    needs = frozenset({"bounds", "curvature"})

    class Options(CertifiedSolver.Options):
        curvature: float = option(None, "A bound on -f'' between the bounds.", nonnegative)

    def default_maxiter(self) -> float:
        return 100_000

    def start(self) -> None:
        super().start()
        a, b = self.box.lower.item(), self.box.upper.item()
        fa, fm, fb = self.values_at(np.array([[a], [(a + b) / 2], [b]])).tolist()
        self.intervals = [self._interval(a, b, fa, fm, fb)]  # a heap, lowest bound first
        self.floor = self.intervals[0][0]
        self._width, self._first_gap = b - a, self.options.curvature * (b - a) * (b - a) / 8

    def _interval(self, a: float, b: float, fa: float, fm: float, fb: float) -> tuple[float, ...]:
        gm = fm - self.options.curvature * (b - a) * (b - a) / 8
        if gm > (fa + fb) / 2 + self.rounding() + _SLACK * abs(fm - gm):
            seen = (2 * fm - fa - fb) * 4 / (b - a) / (b - a)
            raise self.disproved(f"-f'' reaches {seen:.6g}, above curvature.")
        return min(gm, 2 * gm - fa, 2 * gm - fb), a, b, fa, fm, fb

    def step(self) -> None:
        _, a, b, fa, fm, fb = self.intervals[0]
        m = (a + b) / 2
        if not a < (a + m) / 2 < m < (m + b) / 2 < b:
            raise SolverStopped("converged", f"x has no more digits; the gap is {self.gap():.2g}.")
        left, right = self.values_at(np.array([[(a + m) / 2], [(m + b) / 2]])).tolist()
        halves = self._interval(a, m, fa, left, fm), self._interval(m, b, fm, right, fb)
        heappop(self.intervals)
        for half in halves:
            heappush(self.intervals, half)
        self.floor = self.intervals[0][0]

    def assess(self) -> None:
        gap, wanted = self.gap(), self.options.gap
        if wanted is None:
            _, a, b, *_ = self.intervals[0]
            factor = _OF_RTOL if self.nit < _LONG_SEARCH else _OF_RTOL_IF_LONG
            wanted = factor * self.options.rtol * self._first_gap
            wanted = max(wanted, gap) if b - a <= self.options.rtol * self._width else wanted
        noise = self.problem.precision.noise(self.fun)
        self.certify(max(wanted, 2 * noise), "curvature")
