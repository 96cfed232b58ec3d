"""Looking for a way down that the slope does not show and the model does not know of.

A method without the Hessian has learnt the curvature only within the span of the changes of its
gradient. The directions orthogonal to that span are conjugate to all its steps, so they can be
probed alone. A saddle that symmetry has led to, the floor of a narrow valley and a plateau all lie
along them. All vectors here are in the variables x / x_scale.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from optkit.arrays import EPS, TINY, Array, Mask, as_dense
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, scattered
from optkit.problem.point import Point
from optkit.steps.hessian.second_order import eigenpairs, negative_curvature_at
from optkit.steps.local_quadratic import LocalQuadratic, couple
from optkit.steps.trust_region.truncated_cg import negative_curvature
from optkit.termination.criterion import SURPRISE, Measures
from optkit.termination.run import Outcome, Run

# A direction that has less than this share in every change of the gradient is unexplored. The
# share is well above the error of differenced gradients in the last iterations.
_EXPLORED = 1e-2
# Over this distance a curvature of 1e-8 of f shows above rounding, and higher terms hardly do.
_PROBE = 1e-3
# Up to this many directions get a full quadratic model, of k(k + 1)/2 values.
_FEW = 3
# The products with the Hessian that are spent on a larger space in which symmetry has kept the run.
_PRODUCTS = 8
# Variables are tied if their moves agree to this, as differences break a symmetry by about 1e-8 at
# each step. Among many variables they must agree better, so that chance ties 1 run in 100.
_TIED, _BY_CHANCE = 1e-5, 1e-2
_IDLE = 1e-7  # of the longest move: no more than the error of differences
_ENOUGH = 1e-2  # of f's scale: a fall after which the method's own steps will do
_NEAR = 0.1  # of the size of x
_LONG = 20  # calls: a probe and the way back to x add a tenth to such a run
_MOST_ENTRIES = 10**5  # in the gradients of the active rows, which are made dense


def secant_pairs(run: Run) -> tuple[Array, Array]:
    """As rows, the last steps and the changes of the Lagrangian's gradient over them."""
    points = [point for point in run.monitor.recent if point.has_gradient]
    x_scale, v = run.problem.scales.x_scale(run.point.x), run.multipliers()
    if len(points) < 2:
        return np.empty((0, len(x_scale))), np.empty((0, len(x_scale)))
    X = np.array([point.x for point in points])
    G = np.array([_gradient(point, v) for point in points])
    S, Y = (X[1:] - X[:-1]) / x_scale, (G[1:] - G[:-1]) * x_scale
    if (active := run.active_bounds()) is not None:
        Y[:, active] = 0.0
    moved = S.any(axis=1)
    return S[moved], Y[moved]


def _gradient(point: Point, v: Array | None) -> Array:
    return point.g if v is None else point.g + v @ point.J


def _asks_hessian(run: Run) -> bool:
    """Whether the Hessian is at hand, or there is cause to pay for the products that it uses."""
    source = run.problem.hessian
    if run.exact_model or (source.given and source.exact):
        return True
    return run.uses_products and source.exact and _tied(run) is not None


def check_hessian(run: Run, measures: Measures | None) -> Outcome:
    """Leave a saddle that the exact Hessian shows, where there are no constraints."""
    if run.multipliers() is not None or not _asks_hessian(run):
        return None
    x_scale = run.problem.scales.x_scale(run.point.x)
    direction = negative_curvature_at(run.point, run.active_bounds(), x_scale)
    return None if direction is None else Probe(run, measures).follow([direction / x_scale])


def check_valley(run: Run, measures: Measures | None) -> Outcome:
    """Go on along the line from the first point that was refuted, as a pattern search would.

    Both points lie on the floor of a valley, so they tell its direction better than any slope.
    """
    if measures is None or run.monitor.refuted is None or run.dual_residual() is None:
        return None
    probe = Probe(run, measures)
    direction = (run.point.x - run.monitor.refuted) / probe.x_scale
    return probe.outward(direction, "valley step") or probe.by_parabola(_PROBE * direction)


def check_unexplored(run: Run, measures: Measures | None) -> Outcome:
    """Probe the directions that the run has not explored, and only those."""
    exact = run.exact_model if run.multipliers() is not None else _asks_hessian(run)
    if exact or run.dual_residual() is None:
        return None
    tied, active = _tied(run), run.active_bounds()
    if tied is not None and (lower := _break_symmetry(run, measures, tied)):
        return lower
    problem, v, scales = run.problem, run.multipliers(), run.problem.scales
    if measures is None or _began_at_answer(run, measures):
        return None
    known = len(run.monitor.recent) + sum(np.count_nonzero(a) for a in (active, v) if a is not None)
    # Among many directions only a valley is looked for: where the scales were in doubt, or the run
    # was so long that a probe adds little to it.
    thorough = scales.lengths is not None or problem.budget.nfev > _LONG
    if not (thorough or problem.n < known + _FEW) or (space := _unexplored(run, active)) is None:
        return None
    if space.size <= _FEW:
        return Probe(run, measures).in_span(space.basis())
    if not thorough:
        return None
    probe = Probe(run, measures)
    slope = space.project(probe.gradient)
    return probe.in_span(slope[None] / length) if (length := norm(slope)) else None


def _began_at_answer(run: Run, measures: Measures) -> bool:
    """Whether the start has proved all but stationary, as an earlier answer is."""
    scales, slope = run.problem.scales, measures.scaled_gradient
    # Beside a large constant in f, a slope that passes the test may have much to give.
    if slope * slope > run.refuting(measures.f_scale):
        return False
    # The scale of a variable that starts at zero is only a guess.
    sizes = np.minimum(scales.typical, max_norm(scales.x0) + TINY)
    return max_norm((run.point.x - scales.x0) / sizes) <= (_NEAR if scales.lengths is None else 0.0)


def finds_gain(run: Run, allowed: float) -> bool:
    """Whether one probe along the slope shows far more than the `allowed` decrease to be left."""
    if (residual := run.dual_residual()) is None:
        return False
    scales, allowed = run.problem.scales, SURPRISE * allowed
    slope = residual * scales.x_scale(run.point.x)
    # A curvature of f's own size would leave too little.
    if dot(slope, slope) <= allowed * min(scales.largest_f_scale(run.fun), 1.0):
        return False
    space = _unexplored(run, run.active_bounds(), shortest=math.inf)
    if space is None or not (length := norm(slope := space.project(slope))):
        return False
    curvature = Probe(run, None).curvature(slope * (_PROBE / length))
    return (_PROBE * length) ** 2 > 2 * allowed * curvature


def _break_symmetry(run: Run, measures: Measures | None, tied: Mask) -> Point | None:
    """Probe the directions in which symmetry may have kept the `tied` variables from moving."""
    # Rounding breaks the symmetry in the last, short steps, but those explore nothing.
    if (space := _unexplored(run, ~tied, shortest=_PROBE)) is None:
        return None
    probe = Probe(run, measures)
    return (
        probe.in_span(space.basis(), True) if space.size <= 2 * _FEW else probe.by_products(space)
    )


def _tied(run: Run) -> Mask | None:
    """The free variables that have not moved, or have moved as another has; None if none is so."""
    x, x0, active = run.point.x, run.problem.scales.x0, run.active_bounds()
    moves = np.abs(x if x is x0 else x - x0)
    ordered = moves.copy() if active is None else moves[~active]
    if not (count := len(ordered)):
        return None
    ordered.sort()
    idle = _IDLE * ordered.item(-1)
    alike = ordered[:-1] >= (1 - min(_TIED, max(_BY_CHANCE / count**2, 100 * EPS))) * ordered[1:]
    if ordered.item(0) > idle and not np.count_nonzero(alike):
        return None
    tied = (moves <= idle) | np.isin(moves, (ordered[:-1][alike], ordered[1:][alike]))
    return tied if active is None else tied & ~active


class Complement:
    """The directions in the free variables that are orthogonal to some orthonormal rows."""

    def __init__(self, n: int, active: Mask | None) -> None:
        self.active, self.rows = active, np.empty((0, n))
        self.size = n if active is None else n - int(np.count_nonzero(active))

    def project(self, p: Array) -> Array:
        """The part of a vector, or of each row of a matrix, in these directions."""
        if self.active is not None:
            p = p * ~self.active
        return p - (p @ self.rows.T) @ self.rows if len(self.rows) else p

    def exclude(self, rows: Array, share: float, error: float = 0.0) -> None:
        """Take out the directions in which rows of unit length have more than some share."""
        if len(rows) and self.size and is_finite(rows.ravel()):
            spanned = _span(self.project(_of_unit_length(rows, 3 * error / share)), share)
            self.rows = np.concatenate((self.rows, spanned)) if len(self.rows) else spanned
            self.size -= len(spanned)

    def basis(self) -> Array:
        """Orthonormal rows that span the directions."""
        generic = scattered((self.size + 1) * self.rows.shape[1]).reshape(self.size + 1, -1)
        return _span(_of_unit_length(self.project(generic)), 1e-4)[-self.size :]


def _of_unit_length(rows: Array, least: float = 0.0) -> Array:
    """Rows of unit length, except that those not well above the `least` length count less."""
    return rows / (np.sqrt((rows * rows).sum(axis=1, keepdims=True)) + (least + TINY))


def _span(rows: Array, share: float) -> Array:
    """An orthonormal basis of the directions in which some rows have more than a share."""
    squares, vectors = eigenpairs(rows @ rows.T)
    first = int(squares.searchsorted(share * share))
    return (vectors[:, first:] / np.sqrt(squares[first:])).T @ rows


def _unexplored(run: Run, held: Mask | None, shortest: float = 0.0) -> Complement | None:
    """The directions along the active rows that move no `held` variable and no step has explored.

    Only steps above the `shortest` count. None if there are none, or the rows are too many to tell.
    """
    point, problem, v = run.point, run.problem, run.multipliers()
    space = Complement(problem.n, held)
    if v is not None:
        rows = np.flatnonzero((v != 0) | problem.constraints.equality)
        if len(rows) * problem.n > _MOST_ENTRIES:
            return None
        space.exclude(as_dense(point.J[rows]) * problem.scales.x_scale(point.x), 1e-6)
    if space.size > 0:
        steps, changes = secant_pairs(run)
        if shortest:
            changes = changes[np.abs(steps).max(axis=1, initial=0.0) > shortest]
        space.exclude(changes, _EXPLORED, run.gradient_noise())
    return space if space.size > 0 else None


class Probe:
    """Evaluations round the iterate, in search of a point that is lower by enough to matter."""

    def __init__(self, run: Run, measures: Measures | None) -> None:
        self.run, self.point, self.v = run, run.point, run.multipliers()
        self.x_scale = run.problem.scales.x_scale(self.point.x)
        self.gradient = self.x_scale * run.dual_residual()  # type: ignore[operator]
        self.value, self.noise = run.value_at(self.point), run.noise()
        self.by_default = measures is not None
        measures = measures or run.measures(0.0, 0 * self.x_scale)
        self.matters = run.refuting(measures.f_scale)
        self.enough = max(self.matters, _ENOUGH * measures.f_scale)

    def at(self, step: Array) -> tuple[Point, float]:
        """The point a step away, within the bounds, and how much higher it is."""
        problem, x = self.run.problem, self.point.x + step * self.x_scale
        trial = problem.at(x if problem.domain is None else problem.domain.project(x))
        rise = self.run.value_at(trial) - self.value if math.isfinite(trial.f) else math.inf
        return trial, rise if rise == rise else math.inf

    def curvature(self, step: Array) -> float:
        """The second derivative along a short step, on the side that has room."""
        domain = self.run.problem.domain
        if domain is not None and not domain.contains(self.point.x + step * self.x_scale):
            step = -step
        trial, rise = self.at(step)
        return 2 * (rise - dot(self.gradient, (trial.x - self.point.x) / self.x_scale))

    def in_span(self, basis: Array, symmetric: bool = False) -> Point | None:
        """Fit a quadratic in a few directions, and go where it falls or stays level."""
        steps = _PROBE * basis
        along = LocalQuadratic(
            steps, steps @ self.gradient, np.array([self.curvature(s) for s in steps])
        )
        if not (len(steps) and is_finite(along.curvatures)):
            return None

        def rises(sums: Array) -> list[float]:
            return [dot(self.gradient, step) + self.curvature(step) / 2 for step in sums]

        steps, slopes, curvatures = couple(along, rises, np.ones(len(steps)))
        error = self.noise + _PROBE * self.run.gradient_noise()
        convex = curvatures > 10 * error
        lengths = -slopes[convex] / curvatures[convex]
        if self.by_default and -(slopes[convex] @ lengths) / 2 > self.matters:
            newton = lengths @ steps[convex]
            newton /= max(max_norm(newton), 1.0)
            if lower := self._first_lower((newton, newton / 5, newton / 25), "newton step"):
                return lower
        # A level direction that many variables share is an invariance of f, and no plateau.
        shared = 2 * np.abs(steps).max(axis=1) < _PROBE
        invariant = shared & (np.abs(curvatures) <= 10 * error) & (not symmetric)
        return self.follow(steps[~(convex | invariant)])

    def by_parabola(self, step: Array) -> Point | None:
        """The minimum of the parabola through the values a step ahead and a step behind."""
        ahead, behind = self.at(step)[1], self.at(-step)[1]
        if not 10 * self.noise < ahead + behind < math.inf:
            return None
        return self._first_lower([step * (behind - ahead) / (ahead + behind) / 2], "valley step")

    def by_products(self, space: Complement) -> Point | None:
        """Look for negative curvature in a large space, from differences of the gradient."""

        def product(p: Array) -> Array:
            length = _PROBE / 10 / max_norm(p)
            trial = self.at(length * p)[0]
            change = _gradient(trial, self.v) - _gradient(self.point, self.v)
            return space.project(change * self.x_scale) / length

        direction = negative_curvature(
            product, space.project(scattered(len(self.x_scale))), _PRODUCTS
        )
        return None if direction is None else self.follow([direction])

    def follow(self, directions: Iterable[Array]) -> Point | None:
        """Go ever further both ways along directions in which f does not curve upward."""
        for direction in directions:
            direction = direction / max_norm(direction)
            for sign in (-1, 1) if self.gradient @ direction > 0 else (1, -1):
                if lower := self.outward(sign * direction, "saddle escape"):
                    return lower
        return None

    def outward(self, direction: Array, name: str) -> Point | None:
        """A level f is followed to most of the scale of x, and one that falls beyond that."""
        best, lowest, t = None, 0.0, 10 * _PROBE
        while t < 1e20:
            trial, rise = self.at(t * direction)
            if not rise <= lowest + 10 * self.noise:
                break
            falls = rise < lowest - self.noise
            if falls:
                best, lowest = trial, rise
            if t >= 0.9 and (lowest < -self.enough or not falls):
                break
            t = 10 * t if t < 0.09 or t > 0.5 else 0.9
        return self._accepted(best, lowest, name)

    def _first_lower(self, steps: Iterable[Array], name: str) -> Point | None:
        found = (self._accepted(*self.at(step), name) for step in steps)
        return next((point for point in found if point is not None), None)

    def _accepted(self, point: Point | None, rise: float, name: str) -> Point | None:
        if point is None or not rise < -self.matters or not point.has_derivatives():
            return None
        self.run.interventions[name] += self.run.options.safeguards
        return point
