"""The simplex method of Nelder and Mead."""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array, as_floats, describe
from optkit.core.options import flag, nonnegative, option
from optkit.core.registry import register
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point
from optkit.solvers.derivative_free.direct_search import DirectSolver

_CUSTOMARY = 1e-4  # SciPy's default for xatol and fatol
_XTOL = 1e-3  # relative to x, the width at which the customary test is believed
_STRICT = 1e-3  # the share of that width at which it is not needed
_FLAT = 1e-3  # a simplex this much thinner than it is long has collapsed
_PATIENCE = 100  # evaluations for each variable, after which a simplex not yet at rest is crawling
_FEW = 10  # in more variables than this even a sound simplex is slow, and is left to its limits


@register("Nelder-Mead")
class NelderMead(DirectSolver):
    """The downhill simplex, which compares values only and restarts where it has collapsed.

    The first iteration evaluates the simplex. Trial points are moved into the bounds.

    Attributes
    ----------
    vertices : ndarray
        One row for each vertex, in no order; there is one more than there are free variables.
    order, values : list
        The rows that have been evaluated and f at them, best first.
    """

    tolerances = ("xatol", "fatol")
    allowance = 200
    follows_walls = True
    large_scale_method = "L-BFGS-B"

    class Options(DirectSolver.Options):
        xatol: float | None = option(None, "Stop when the simplex is this narrow...", nonnegative)
        fatol: float | None = option(None, "...and its values are this close.", nonnegative)
        adaptive: bool = option(False, "Use coefficients that suit many variables.", flag)
        initial_simplex: Any = option(None, "The first vertices, of shape (n + 1, n).")

    def first_point(self) -> Point:
        problem, given = self.problem, self.options.initial_simplex
        self._given = None if given is None else _read_simplex(given, problem.n)
        if self._given is None:
            return problem.at(problem.x0)
        x = self._given[0]
        return problem.at(x if problem.box is None else problem.box.project(x))

    def start(self) -> None:
        super().start()
        options, x = self.options, self.point.x
        n = max(len(self.free), 2) if options.adaptive else 2  # n = 2 gives the classic ones
        self.coefficients = 1.0, 1 + 2 / n, 0.75 - 0.5 / n, 0.5 / n - 0.75
        self.shrinkage = 1 - 1 / n
        self.by_default = options.xatol is None and options.fatol is None
        self.xatol = _CUSTOMARY if options.xatol is None else options.xatol
        self.fatol = _CUSTOMARY if options.fatol is None else options.fatol
        self.xtol = _XTOL
        self._widest = self.xatol
        if self._given is None:
            self._lay_out(np.diag(np.where(x == 0, 0.00025, 0.05 * x))[self.free])
        else:
            self._lay_out(self._given[1:] - self._given[0])

    def restart(self, axes: Array, distance: float) -> None:
        distance = max(distance, 1e-7)
        self.xtol = min(_XTOL, distance / 100)
        sizes = self.gauge.sizes(self.incumbent.best.x)
        lengths = np.abs(axes / sizes).max(axis=1, keepdims=True)
        # One direction in which f is flat must not dwarf the others.
        self._lay_out(axes / np.maximum(lengths, np.median(lengths)) * distance)

    def _lay_out(self, edges: Array) -> None:
        """Span a simplex from the best point; an edge that a bound would cut is turned round."""
        x, box = self.incumbent.best.x, self.problem.box
        others = x + edges
        if box is not None:
            ahead, back = box.project(others), box.project(x - edges)
            others = np.where(np.abs(ahead - x) >= np.abs(back - x) * (1 - 1e-9), ahead, back)
        self.vertices = np.vstack([x, others])
        self.order, self.values = [0], [self.incumbent.lowest]
        self._overdue = self._next_deadline()
        self._moves = [_weights(len(others), t) for t in self.coefficients]

    def advance(self) -> None:
        vertices, order = self.vertices, self.order
        if len(order) < len(vertices) or not self._replace_worst():
            for row in sorted({*range(len(vertices))} - {*order}):
                self._insert(row, self.incumbent.visit(vertices[row].copy()))
        spread = self.values[-1] - self.values[0]
        # The whole test costs more than an iteration, so it waits for a hint, or for its turn.
        hint = spread <= self.fatol and (
            spread <= self.incumbent.noise
            or max_norm(vertices[order[-1]] - vertices[order[0]]) <= self._widest
        )
        if hint or not self.nit % 64:
            self._test(spread)
            if self._is_crawling():
                self._overdue = self._next_deadline()
                self.seek_shortcut()

    def _next_deadline(self) -> int:
        return self.problem.budget.nfev + _PATIENCE * len(self.free)

    def _is_crawling(self) -> bool:
        """Whether the simplex has taken too long, unless the caller's tolerances govern it.

        One that is thin along the way down advances by its own width and never grows, whether it
        has flattened or began at an entry that was tiny only by accident.
        """
        overdue = self.by_default and self.problem.budget.nfev >= self._overdue
        if not overdue or self.resting or self.incumbent.lowest == math.inf:
            return False
        edges = (self.vertices[self.order[1:]] - self.vertices[self.order[0]])[:, self.free]
        return len(edges) <= _FEW or _is_flat(edges, np.abs(edges).max(axis=0), _FLAT / 100)

    def _replace_worst(self) -> bool:
        """Move the worst vertex; or shrink, which leaves vertices to evaluate, and say False."""
        values, vertices, worst = self.values, self.vertices, self.order[-1]
        visit = self.incumbent.visit
        reflect, expand, contract_outside, contract_inside = self._moves
        new = reflected = visit(reflect[worst].dot(vertices))
        if reflected.f < values[0]:
            expanded = visit(expand[worst].dot(vertices))
            new = expanded if expanded.f < reflected.f else reflected
        elif not reflected.f < values[-2]:
            outside = reflected.f < values[-1]
            new = visit((contract_outside if outside else contract_inside)[worst].dot(vertices))
            if not (new.f <= reflected.f if outside else new.f < values[-1]):
                self._shrink()
                return False
        values.pop()
        self._insert(self.order.pop(), new)
        return True

    def _shrink(self) -> None:
        best = self.vertices[self.order[0]].copy()
        self.vertices[:] = best + self.shrinkage * (self.vertices - best)
        del self.order[1:], self.values[1:]

    def _insert(self, row: int, point: Point) -> None:
        f = point.f if point.f < math.inf else math.inf
        rank = bisect_right(self.values, f)
        self.vertices[row] = point.x
        self.order.insert(rank, row)
        self.values.insert(rank, f)
        if f < self.incumbent.lowest:
            self.incumbent.settle(point)

    def _test(self, spread: float) -> None:
        """Decide whether the simplex has come to rest, and whether that needs checking."""
        x = self.vertices[self.order[0]]
        edges = self.vertices[self.order[1:]] - x
        width = np.abs(edges).max(axis=0)
        customary = spread <= self.fatol and max_norm(width) <= self.xatol
        if not self.by_default:
            self.resting = customary or bool((width <= 32 * EPS * np.abs(x)).all())
            if customary:
                self.tolerated = 10 * self.fatol
                self.done = not _is_flat(edges[:, self.free], width[self.free])
            return
        sizes = self.gauge.sizes(x)
        self._widest = max(self.xatol, _STRICT * self.xtol * max_norm(sizes))
        narrowness = max_norm(width / sizes) / self.xtol
        if customary or narrowness <= 1e-1:
            self.extend_limits()
        if customary and narrowness <= 1:
            self.resting, self.done = True, self._shows_no_slope(edges, width)
        else:
            self.resting = narrowness <= _STRICT or spread <= self.incumbent.noise

    def _shows_no_slope(self, edges: Array, width: Array) -> bool:
        """Whether the simplex is sound, and the plane through its values all but level."""
        edges, width = edges[:, self.free], width[self.free]
        if _is_flat(edges, width):
            return False
        slopes = np.linalg.lstsq(edges / width, np.subtract(self.values[1:], self.values[0]))[0]
        sizes = self.problem.sizes(self.incumbent.best.x)[self.free]
        # Over the size of an entry that is tiny by accident, any slope would look level.
        sizes = np.maximum(sizes, min(max_norm(sizes), 1.0))
        error = self.incumbent.noise * len(width)
        return max_norm((np.abs(slopes) + error) / width * sizes) <= 5e-3 * self.level()

    def fields(self) -> dict[str, Any]:
        point, size = self.point, self.problem.n + 1
        waiting = [row for row in range(len(self.vertices)) if row not in self.order]
        vertices = list(self.vertices[self.order + waiting])
        values = self.values + [math.inf] * len(waiting)
        if not np.array_equal(vertices[0], point.x):
            vertices, values = [point.x, *vertices[:-1]], [point.f, *values[:-1]]
        spare = size - len(values)  # a fixed variable has no vertex of its own
        vertices, values = [point.x] * spare + vertices, [point.f] * spare + values
        return {"final_simplex": (np.array(vertices), np.array(values))}


def _weights(n: int, t: float) -> list[Array]:
    """For each row as the worst, the weights that give centroid + t·(centroid - worst)."""
    band = np.full(2 * n + 1, (1 + t) / max(n, 1))
    band[n] = -t
    return [band[n - row : 2 * n + 1 - row] for row in range(n + 1)]


def _is_flat(edges: Array, width: Array, ratio: float = _FLAT) -> bool:
    if not width.min() > 1e-6 * width.max():
        return True
    lengths = np.linalg.svd(edges / width, compute_uv=False)
    return bool(lengths[-1] < ratio * lengths[0])


def _read_simplex(given: Any, n: int) -> Array:
    simplex = np.atleast_2d(as_floats(given, "The option initial_simplex"))
    if simplex.shape != (n + 1, n) or not np.isfinite(simplex).all():
        raise ValueError(
            f"The option initial_simplex must be finite and of shape {(n + 1, n)}, to suit x0;"
            f" got {describe(simplex)}."
        )
    return simplex
