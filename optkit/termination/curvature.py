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
from scipy.linalg.lapack import dsyevd

from optkit.arrays import TINY, Array, Mask, as_dense
from optkit.linalg.vectors import is_finite, max_norm, norm, scattered
from optkit.problem.point import Point
from optkit.steps.hessian.second_order import negative_curvature_at
from optkit.steps.trust_region.truncated_cg import negative_curvature
from optkit.termination.criterion import Measures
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
# Variables are tied if they agree to this; differences break a symmetry by about 1e-8 at each step.
_TIED = 1e-5
_LARGEST_BASIS = 300  # variables; beyond this an n-by-n factorisation costs more than the run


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


def _knows_hessian(run: Run) -> bool:
    source = run.problem.hessian
    return run.exact_model or (source.given and source.exact)


def check_hessian(run: Run, measures: Measures | None) -> Outcome:
    """Leave a saddle that the exact Hessian shows, where there are no constraints."""
    if not _knows_hessian(run) or run.multipliers() is not None:
        return None
    x_scale = run.problem.scales.x_scale(run.point.x)
    direction = negative_curvature_at(run.point, run.active_bounds(), x_scale)
    return None if direction is None else Probe(run, measures).follow([direction / x_scale])


def check_unexplored(run: Run, measures: Measures | None) -> Outcome:
    """Probe the directions that the run has not explored, and only those."""
    known = run.exact_model if run.multipliers() is not None else _knows_hessian(run)
    if known or run.dual_residual() is None:
        return None
    symmetric = _breaking_of_symmetry(run)
    if symmetric is None and measures is None:
        return None
    probe, basis = Probe(run, measures), _unexplored(run)
    if basis is not None and len(basis) <= _FEW * (1 if symmetric is None else 2):
        return probe.in_span(basis) if len(basis) else None
    if symmetric is not None:
        return probe.by_products(symmetric, basis)
    if basis is None or not (slopes := basis @ probe.gradient).any():
        return None
    return probe.in_span((slopes / norm(slopes)) @ basis[None])


def _breaking_of_symmetry(run: Run) -> Array | None:
    """A direction that moves idle variables and parts tied ones; None if there are neither."""
    x, scales = run.point.x, run.problem.scales
    moves = np.abs(x - scales.x0)
    if (active := run.active_bounds()) is not None:
        moves = moves[~active]
    ordered = np.sort(np.append(moves, 0.0))
    if not np.count_nonzero(
        ordered[1:] - ordered[:-1] <= _TIED * ordered[1:] + 1e-12 * ordered[-1]
    ):
        return None
    direction = scattered(len(x))
    return direction if active is None else np.where(active, 0.0, direction)


def _unexplored(run: Run) -> Array | None:
    """Orthonormal rows that span the unexplored directions along the active limits, or None."""
    point, problem = run.point, run.problem
    if problem.n > _LARGEST_BASIS:
        return None
    active, v = run.active_bounds(), run.multipliers()
    basis = np.eye(problem.n) if active is None else np.eye(problem.n)[~active]
    if v is not None:
        rows = np.flatnonzero((v != 0) | problem.constraints.equality)
        normals = as_dense(point.J[rows]) * problem.scales.x_scale(point.x)
        basis = _orthogonal_to(normals, basis, 1e-6)
    return _orthogonal_to(secant_pairs(run)[1], basis, _EXPLORED, run.gradient_noise())


def _orthogonal_to(rows: Array, basis: Array, share: float, error: float = 0.0) -> Array:
    """The part of a basis in which the rows, taken at unit length, have less than some share."""
    if not (len(rows) and len(basis) and np.isfinite(rows).all()):
        return basis
    rows = rows @ basis.T
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None] + (3 * error / share + TINY)
    squares, vectors = np.linalg.eigh(rows.T @ rows)
    return vectors.T[squares < share * share] @ basis


class Probe:
    """Evaluations round the iterate, in search of a point that is lower by enough to matter."""

    def __init__(self, run: Run, measures: Measures | None) -> None:
        self.run, self.point, self.v = run, run.point, run.multipliers()
        self.x_scale = run.problem.scales.x_scale(self.point.x)
        self.gradient = self.x_scale * run.dual_residual()  # type: ignore[operator]
        self.value, self.noise = run.value_at(self.point), run.noise()
        self.by_default = measures is not None
        self.matters = 10 * run.negligible(measures or run.measures(0.0, 0 * self.x_scale))

    def at(self, step: Array) -> tuple[Point, float]:
        """The point a step away, within the bounds, and how much higher it is."""
        problem, x = self.run.problem, self.point.x + step * self.x_scale
        trial = problem.at(x if problem.domain is None else problem.domain.project(x))
        rise = self.run.value_at(trial) - self.value if math.isfinite(trial.f) else math.inf
        return trial, rise if rise == rise else math.inf

    def _curvature(self, step: Array) -> float:
        """The second derivative along a short step, on the side that has room."""
        domain = self.run.problem.domain
        if domain is not None and not domain.contains(self.point.x + step * self.x_scale):
            step = -step
        trial, rise = self.at(step)
        return 2 * (rise - self.gradient @ ((trial.x - self.point.x) / self.x_scale))

    def in_span(self, basis: Array) -> Point | None:
        """Fit a quadratic in a few directions, and go where it falls or stays level."""
        steps = _PROBE * basis.reshape(-1, len(self.x_scale))
        H = np.diag([self._curvature(step) for step in steps])
        for i in range(len(steps)):
            for j in range(i):
                H[i, j] = H[j, i] = (self._curvature(steps[i] + steps[j]) - H[i, i] - H[j, j]) / 2
        if not is_finite(H.ravel()):
            return None
        curvatures, vectors, _ = dsyevd(H)
        steps = vectors.T @ steps
        error = self.noise + _PROBE * self.run.gradient_noise()
        slopes, convex = steps @ self.gradient, curvatures > 10 * error
        lengths = -slopes[convex] / curvatures[convex]
        if self.by_default and -(slopes[convex] @ lengths) / 2 > self.matters:
            newton = lengths @ steps[convex]
            newton /= max(max_norm(newton), 1.0)
            if lower := self._first_lower((newton, newton / 5, newton / 25), "newton step"):
                return lower
        return self.follow(steps[~convex])

    def by_products(self, start: Array, basis: Array | None) -> Point | None:
        """Look for negative curvature in a large space, from differences of the gradient."""
        active = self.run.active_bounds()

        def project(p: Array) -> Array:
            return _zeroed(p, active) if basis is None else (basis @ p) @ basis

        def product(p: Array) -> Array:
            length = _PROBE / 10 / max_norm(p)
            trial = self.at(length * p)[0]
            change = _gradient(trial, self.v) - _gradient(self.point, self.v)
            return project(change * self.x_scale) / length

        if basis is None and self.v is not None:
            return None
        start = project(start)
        direction = negative_curvature(product, start, _PRODUCTS) if start.any() else None
        return None if direction is None else self.follow([direction])

    def follow(self, directions: Iterable[Array]) -> Point | None:
        """Go ever further both ways along directions in which f does not curve upward."""
        for direction in directions:
            direction = direction / max_norm(direction)
            for sign in (-1, 1) if self.gradient @ direction > 0 else (1, -1):
                if lower := self._outward(sign * direction):
                    return lower
        return None

    def _outward(self, direction: Array) -> Point | None:
        """A level f is followed to most of the scale of x, and one that falls beyond that."""
        best, lowest, t = None, 0.0, 10 * _PROBE
        while t < 1e20:
            trial, rise = self.at(t * direction)
            if not rise <= lowest + 10 * self.noise:
                break
            falls = rise < lowest - self.noise
            if falls:
                best, lowest = trial, rise
            if t >= 0.9 and (lowest < -self.matters or not falls):
                break
            t = 10 * t if t < 0.09 or t > 0.5 else 0.9
        return self._accepted(best, lowest, "saddle escape")

    def _first_lower(self, steps: Iterable[Array], name: str) -> Point | None:
        found = (self._accepted(*self.at(step), name) for step in steps)
        return next((point for point in found if point is not None), None)

    def _accepted(self, point: Point | None, rise: float, name: str) -> Point | None:
        if point is None or not rise < -self.matters or not point.has_derivatives():
            return None
        self.run.interventions[name] += self.run.options.safeguards
        return point


def _zeroed(p: Array, active: Mask | None) -> Array:
    return p if active is None else np.where(active, 0.0, p)
