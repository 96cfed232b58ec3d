"""The simplex method of Nelder and Mead."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, as_floats, describe
from optkit.core.options import flag, nonnegative, option
from optkit.core.registry import register
from optkit.linalg.vectors import max_norm, norm
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.point import Point
from optkit.solvers.derivative_free.direct_search import FIRST_STEP, SCIPY_TOL, DirectSolver
from optkit.steps.direct_search.poll import CLEAR, Poll
from optkit.steps.local_quadratic import fit_quadratic
from optkit.termination.criterion import LOOSE, Comparison, within

_AT_ZERO = 0.00025  # SciPy's first step along a variable that is zero
# A simplex is narrow at this share of x, at rest at this share of that, and flat if it is this much
# thinner than it is long.
_NARROW = 1e-3
_CRUDE = 20.0  # times rtol: what a narrow simplex leaves, and needs no poll for unless it is flat
_PATIENCE = 100  # evaluations for each variable, after which a simplex not yet at rest is stagnant
_FEW = 10  # in more variables than this even a sound simplex is slow, and a fit costs too much
_NEAR = 3.0  # widths: how far a fit holds, and how far off a point that the simplex can take in
_ROUNDED = 32 * EPS  # of x: the steps of a simplex this narrow land on its own vertices
_TEST_EVERY = 64  # iterations, when nothing hints that the end is near


@register("Nelder-Mead")
class NelderMead(DirectSolver):
    """A hybrid: the downhill simplex, then Newton steps fitted to values once f looks smooth.

    The first iteration evaluates the simplex. Trial points are moved into the bounds, and a simplex
    that has collapsed is restarted. `xatol` and `fatol` are met by a simplex that was evaluated.
    With ``safeguards=False`` it is the classic method, call for call.

    Attributes
    ----------
    vertices : ndarray
        One row for each vertex, in no order; there is one more than there are free variables.
    order, values : list
        The rows that have been evaluated and f at them, best first.
    """

    tolerances = ("xatol", "fatol")
    allowance = 200
    follows_walls = polls_in_valleys = True
    overrule_factor = 10.0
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
        options = self.options
        n = max(len(self.free), 2) if options.adaptive else 2  # n = 2 gives the classic ones
        self.coefficients = 1.0, 1 + 2 / n, 0.75 - 0.5 / n, 0.5 / n - 0.75
        self.shrinkage = 1 - 1 / n
        self.by_default = options.xatol is None and options.fatol is None
        self.xatol = SCIPY_TOL if options.xatol is None else options.xatol
        self.fatol = SCIPY_TOL if options.fatol is None else options.fatol
        self.xtol = _NARROW
        self._widest, self._narrowed = self.xatol, False
        size = len(self.free) * (len(self.free) + 3) // 2  # the unknowns of a quadratic
        fits = options.safeguards and len(self.free) <= _FEW
        self._recent: deque[Point] = deque(maxlen=fits * (size + size // 2 + 3))
        self._next_fit: float = self.problem.budget.nfev + 2 * size
        self.lay_out()

    def lay_out(self) -> None:
        if self._given is None:
            x = self.point.x
            steps = FIRST_STEP * np.copysign(self.problem.scales.typical, x)
            self._span(np.diag(np.where(x == 0, _AT_ZERO, steps))[self.free])
        else:
            self._span(self._given[1:] - self._given[0])

    def restart(self, axes: Array, distance: float) -> None:
        distance = max(distance, _NARROW * SCIPY_TOL)
        self.xtol = min(_NARROW, CLEAR * distance)
        lengths = np.array([[self.relative(axis)] for axis in axes])
        # One direction in which f is flat must not dwarf the others.
        self._span(axes / np.maximum(lengths, np.sort(lengths, 0)[len(axes) // 2]) * distance)

    def _span(self, edges: Array) -> None:
        """Span a simplex from the best point; an edge that a bound would cut is turned round."""
        x, box = self.incumbent.best.x, self.problem.box
        others = forward_targets(x, edges, box)
        self.vertices = np.concatenate([x[None], others])
        self.order, self.values = [0], [self.incumbent.lowest]
        self._overdue = self._next_deadline()
        self._poised: bool | None = None  # whether its test needs no poll, once that is known
        self._moves = [_weights(len(others), t) for t in self.coefficients]

    def iterate(self) -> None:
        vertices, order, values = self.vertices, self.order, self.values
        if len(order) < len(vertices) or not self._replace_worst():
            self._evaluate_waiting()
        spread = values[-1] - values[0]
        if (calls := self.problem.budget.nfev) >= self._next_fit:
            # Fits grow rarer where they keep failing.
            self._next_fit = calls + max(len(self._recent) / 2, calls / 10) * 2**self.failed_polls
            if self._finds_quadratic():
                return
            self.resting = self.by_default and spread <= self.allowed() / LOOSE
        # The whole test costs more than an iteration, so it waits for a hint, or for its turn.
        hint = spread <= self.fatol and (
            spread <= self.incumbent.noise
            or max_norm(vertices[order[-1]] - vertices[order[0]]) <= self._widest
        )
        if hint or not (self.nit + 1) % _TEST_EVERY:
            self._test(spread)
            if self._stagnates():
                self._poll_early()

    def _evaluate_waiting(self) -> None:
        rows = sorted({*range(len(self.vertices))} - {*self.order})
        points, box = self.vertices.take(rows, 0), self.problem.box
        points = points if box is None else box.project(points)
        for row, x, f in zip(rows, points, self.incumbent.values(points), strict=True):
            self._insert(row, Point(self.problem, x, f))
        # A level edge may be a variable without effect, to which a fit would lend a curvature.
        if not self.nit and sum(abs(f - self.fun) <= self.incumbent.noise for f in self.values) > 1:
            self._next_fit = self._overdue

    def _finds_quadratic(self) -> bool:
        """Hand over to polls if the last points lie on a quadratic, after a step to its minimum."""
        incumbent, recent, best = self.incumbent, self._recent, self.incumbent.best
        if not recent or len(recent) != recent.maxlen:
            return False
        steps = np.array([point.x for point in recent]) - best.x
        rises, moving = np.array([point.f for point in recent]) - best.f, steps.any(axis=0)
        if not moving.any() or (model := fit_quadratic(steps[:, moving], rises)) is None:
            return False
        axes, softest = np.zeros((len(model.axes), len(best.x))), CLEAR * model.curvatures.item(-1)
        axes[:, moving] = model.axes
        model = model._replace(axes=axes)
        step, _ = model.newton(max(softest, norm(model.slopes) / _NEAR))
        if not incumbent.allows(best.x + 2 * step):  # near a bound the simplex does better
            return False
        step *= min(self.problem.scales.room_above_zero(best.x, step), 1.0)
        if not incumbent.value(best.x + step) < self.values[-1] < math.inf:
            return False
        self.begin_polling(model.unit_axes(softest), self.values[-1] - incumbent.lowest)
        return True

    def resume(self, axes: Array, distance: float) -> None:
        vertices, first = self.vertices, self.vertices[self.order[0]]
        width = self.relative(np.abs(vertices - first).max(axis=0))
        if self.relative(self.incumbent.best.x - first) > _NEAR * width:
            super().resume(axes, distance)
        elif self.incumbent.lowest < self.values[0]:
            self.values.pop()
            self._insert(self.order.pop(), self.incumbent.best)

    def concludes(self, poll: Poll) -> bool:
        # The estimates are cautious: with these, x is as accurate as a simplex alone leaves it.
        near = self.left <= self.fatol / 2 and max_norm(self.model_step()) <= _NEAR * self.xatol
        if self.by_default or not (near or self.left <= self.incumbent.noise):
            return False
        # By the model, these vertices meet both tolerances with a factor of 2 to spare.
        axes = self.spanning(poll)
        widths = np.abs(axes).max(axis=1, keepdims=True)
        self._span(axes * np.minimum(self.xatol / 2 / widths, (self.fatol / poll.signal) ** 0.5))
        self.poll, self._next_fit, self._poised = None, math.inf, axes is poll.axes
        return True

    def resumes_for_tolerances(self) -> bool:
        # Polls may have reached the minimum without the simplex, as they do along a kink.
        x, xatol = self.incumbent.best.x, self.xatol
        wide = max_norm((self.vertices - x).ravel()) > xatol > _ROUNDED * max_norm(x)
        if self.by_default or self._narrowed or not (wide and self.options.safeguards):
            return False
        self._span(xatol / 2 * np.eye(len(x))[self.free])
        self.resting, self.requested, self._next_fit, self._narrowed = False, None, math.inf, True
        return True

    def _poll_early(self) -> None:
        """Poll a point that is not at rest, and start afresh if that finds a way down."""
        before, self._overdue = self.incumbent.best, self._next_deadline()
        poll, _ = self.probe()
        if self.incumbent.best is not before:
            self.extend_limits()
            self.start_afresh(poll.axes, self.relative(self.incumbent.best.x - before.x))

    def _next_deadline(self) -> int:
        return self.problem.budget.nfev + _PATIENCE * len(self.free)

    def _stagnates(self) -> bool:
        """Whether the simplex has taken too long, unless the caller's tolerances govern it.

        One that is thin along the way down advances by its own width and never grows, whether it
        has flattened or began at an entry that was tiny only by accident.
        """
        free_to_act = self.by_default and self.options.safeguards and not self.resting
        overdue = self.problem.budget.nfev >= self._overdue
        if not (free_to_act and overdue and self.incumbent.lowest < math.inf):
            return False
        edges = (self.vertices[self.order[1:]] - self.vertices[self.order[0]])[:, self.free]
        balanced = edges / (np.abs(edges).max(axis=0) + TINY)
        return len(edges) <= _FEW or _is_flat(balanced, _NARROW * CLEAR)

    def _replace_worst(self) -> bool:
        """Move the worst vertex; or shrink, which leaves vertices to evaluate, and say False."""
        values, vertices, worst = self.values, self.vertices, self.order[-1]
        incumbent, keep = self.incumbent, self._recent.append
        visit = self.problem.at if incumbent.box is None else incumbent.visit
        reflect, expand, contract_outside, contract_inside = self._moves
        new = reflected = visit(reflect[worst].dot(vertices))
        keep(reflected)
        if reflected.f < values[0]:
            try:
                keep(expanded := visit(expand[worst].dot(vertices)))
            except BaseException:  # a limit or an exception must not lose the lowest point
                incumbent.set_best(reflected)
                raise
            new = expanded if expanded.f < reflected.f else reflected
        elif not reflected.f < values[-2]:
            outside = reflected.f < values[-1]
            new = visit((contract_outside if outside else contract_inside)[worst].dot(vertices))
            keep(new)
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
            self.incumbent.set_best(point)

    def _test(self, spread: float) -> None:
        """Decide whether the simplex has come to rest, and whether that needs no poll."""
        x = self.vertices[self.order[0]]
        edges = self.vertices[self.order[1:]] - x
        width = np.abs(edges).max(axis=0)
        within_tols = spread <= self.fatol and max_norm(width) <= self.xatol
        if not self.by_default:
            self.resting = within_tols or bool((width <= _ROUNDED * np.abs(x)).all())
            if within_tols:
                self.requested = within("The spread of the values", spread, "fatol", self.fatol)
                if self._poised is None:
                    self._poised = not _is_flat(edges[:, self.free])
            return
        narrowness = self.relative(width) / self.xtol
        self._widest = max(self.xatol, _NARROW * max_norm(width) / (narrowness + EPS))
        if within_tols or narrowness <= 0.1:
            self.extend_limits()
        self.resting |= narrowness <= _NARROW or spread <= self.incumbent.noise
        if within_tols and narrowness <= 1:
            self.resting |= self.options.safeguards
            # One that is far narrower still is pressed against an edge, unless it is as level.
            allowed = _CRUDE * self.allowed() * min(10 * narrowness, 1.0)
            self.requested = within("The spread of the values", spread, "rtol", allowed)
            self._poised = not _is_flat(edges[:, self.free])

    def assess(self) -> None:
        # An iteration is too cheap to be watched every time.
        if self.left < math.inf or self.requested or not self.nit % 8:
            super().assess()

    def requested_test(self) -> Comparison | None:
        return self.requested if self._poised else None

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


@lru_cache(maxsize=32)
def _weights(n: int, t: float) -> list[Array]:
    """For each row as the worst, the weights that give centroid + t·(centroid - worst)."""
    band = np.full(2 * n + 1, (1 + t) / max(n, 1))
    band[n] = -t
    return [band[n - row : 2 * n + 1 - row] for row in range(n + 1)]


def _is_flat(edges: Array, ratio: float = _NARROW) -> bool:
    lengths = np.linalg.svd(edges, compute_uv=False)
    return not lengths[-1] > ratio * lengths[0]


def _read_simplex(given: Any, n: int) -> Array:
    simplex = np.atleast_2d(as_floats(given, "The option initial_simplex"))
    if simplex.shape != (n + 1, n) or not np.isfinite(simplex).all():
        if simplex.ndim == 2 and len(simplex) - 1 == simplex.shape[1] != n:
            fault = "Size of `initial_simplex` is not consistent with `x0`"
        else:
            fault = "`initial_simplex` should be an array of shape (N+1,N)"
        raise ValueError(f"{fault}: finite, of shape {(n + 1, n)}; got {describe(simplex)}.")
    return simplex
