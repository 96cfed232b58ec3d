"""A problem as its interpolation models show it near the best point, in scaled variables."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import EPS, TINY, Array, as_dense
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, norm, scattered
from optkit.problem.blocks import LinearBlock
from optkit.problem.point import Point
from optkit.steps.interpolation.composite import (
    Face,
    Region,
    active_set_step,
    ball_step,
    normal_step,
)
from optkit.steps.interpolation.sets import InterpolationSet, quadratic_values
from optkit.steps.interpolation.stencil import Stencil, values_at

# The penalty is at least this many times what the multipliers and the step need, and is then
# raised to twice that, so that it does not creep (Ragonneau, 2022).
_MARGIN = 1.5
# Candidates for a geometry step leave the lines of the set by this share, or a set that began on
# the axes would stay there and never see a saddle between them.
_ASIDE = 0.1
# A row that is met to this share of its slope counts as met: less would only inflate the penalty.
_SLACK = 1e-11
# A value this far beyond those of the set, such as a large number for a failure, would swamp them.
_OUTLIER = 1e8


class LocalModel:
    """The models of f and of the rows, the merit function, and the steps that they suggest.

    The merit is f plus `penalty` times the violation, which is the 2-norm of the rows' violations,
    each over the length of its gradient. The centre is the point of least merit.

    Attributes
    ----------
    points : list of Point
        Those of the interpolation set, with f and the rows in `values`.
    multipliers : ndarray
        The v of the Lagrangian f + v'c, by least squares on the last step's working set.
    errors : list of float
        How far the Lagrangian's model was off at the last three points.
    """

    def __init__(
        self, kind: type[InterpolationSet], stencil: Stencil, x_scale: Array, tolerance: float
    ) -> None:
        self._tolerance = tolerance
        centre, self.free, self.x_scale = stencil.centre, stencil.free, x_scale
        self.problem = problem = centre.problem
        rows, n = problem.constraints, len(x_scale)
        kept, f = np.arange(1 + kind.per_axis * n), stencil.values[:, 0]
        if stencil.per_axis > kind.per_axis:  # the lower of each pair
            kept[1:] += n * (f[n + 1 :] < f[1 : n + 1])
        self.points, self.values = [stencil.points[k] for k in kept], stencil.values[kept]
        self._nonlinear = np.flatnonzero(~rows.linear)
        self._modelled = np.concatenate(((0,), 1 + self._nonlinear))
        self._jacobian = np.zeros((rows.m, n))  # the linear rows are exact
        for block, where in zip(rows.blocks, rows.slices, strict=True):
            if isinstance(block, LinearBlock):
                self._jacobian[where] = as_dense(block.A)[:, self.free]
        y = (np.array([point.x for point in self.points]) - centre.x)[:, self.free] / x_scale
        self.set = kind(y, self.values[:, self._modelled])
        self.multipliers, self.errors = np.zeros(rows.m), [math.inf] * 3
        self._axes, self._sides = np.eye(n), np.zeros(n + rows.m)
        self._lagrangian = 1.0 * (self._modelled == 0)
        self._aside = _ASIDE / math.sqrt(n) * scattered(n)
        self.reset_merit()

    @property
    def centre(self) -> Point:
        return self.points[self.set.centre]

    def step_to(self, point: Point, origin: Point) -> Array:
        """The scaled step between two points."""
        return (point.x - origin.x)[self.free] / self.x_scale

    def _unconfined(self, d: Array) -> Array:
        x = self.centre.x.copy()
        x[self.free] += d * self.x_scale
        return x

    def place(self, d: Array) -> Array:
        """The x at the end of a step, inside the bounds."""
        x, box = self._unconfined(d), self.problem.box
        return x if box is None else box.snap(x, self.centre.x)

    def jacobian(self) -> Array:
        """That of all rows at the centre."""
        J = self._jacobian * self.x_scale
        J[self._nonlinear] = self.set.gradients[1:]
        return J

    def hessian(self) -> Array | None:
        """That of the Lagrangian; None if the models are linear."""
        hessians = self.set.hessians
        if hessians is None or len(hessians) == 1:
            return None if hessians is None else hessians[0]
        return self._lagrangian.dot(hessians.reshape(len(hessians), -1)).reshape(hessians.shape[1:])

    def constrained_slope(self) -> float:
        """The slope of f, if active bounds or rows hold x against it; otherwise 0."""
        return max_norm(self.set.gradients[0]) if np.count_nonzero(self._sides) else 0.0

    def slopes(self) -> Array:
        """The size of the terms of the Lagrangian's gradient."""
        return np.abs(self.set.gradients[0]) + np.abs(self.multipliers).dot(np.abs(self.jacobian()))

    def bound_multipliers(self) -> Array:
        """Those that balance what the rows leave of the gradient, on the active bounds."""
        slopes = self.set.gradients[0] + self.multipliers.dot(self.jacobian())
        return np.where(slopes * self._sides[: len(slopes)] < 0, -slopes, 0.0)

    def changes(self, values: Array, d: Array) -> Array:
        """How much the Lagrangian and each row differ from the centre's at the ends of steps."""
        changes = values - self.values[self.set.centre]
        if np.count_nonzero(self._sides):
            of_bounds = d.dot(self.bound_multipliers())
            changes[..., 0] += changes[..., 1:].dot(self.multipliers) + of_bounds
        return np.abs(changes)

    def rounding(self) -> float:
        """A generous bound on what rounding makes of the models' errors."""
        return 100 * EPS * max_norm(self.values[:, 0])

    def variations(self, radius: float) -> Array:
        """Their mean changes over a distance, going by the set; 0 for rows that always hold."""
        models, rows = self.set, self.problem.constraints
        shares = radius**2 / np.maximum(models.squared_distances(), radius**2)
        means = shares.dot(self.changes(self.values, models.y - models.y[models.centre]))
        if rows.m:
            means[1:] *= rows.violations(self.values[:, 1:]).any(axis=0)
        return means / (len(shares) - 1)

    # The merit function

    def reset_merit(self) -> None:
        """Weigh the rows anew, and let the penalty fall to the slope of f."""
        models = self.set
        self.penalty = norm(models.gradients[0]) + 1e-100
        if self.problem.constrained:
            J, changes = self.jacobian(), (self.values - self.values[models.centre])[:, 1:]
            # Secants give a size to a row that is flat at the centre.
            squares = models.squared_distances() + TINY
            secants = (np.square(changes.T) / squares).max(axis=1)
            slopes = np.sqrt(np.maximum(np.einsum("ij,ij->i", J, J), secants))
            self.weights = 1 / np.where(slopes > 1e-100, slopes, 1.0)
            self.penalty = max(self.penalty, _MARGIN * norm(self.multipliers / self.weights))
            rounding = 2 * EPS * np.abs(J).dot(np.abs(self.centre.x[self.free]) / self.x_scale)
            slack = min(_SLACK, 1e-5 * math.sqrt(largest(squares))) * slopes
            self._slack = np.maximum(np.minimum(slack, self._tolerance / 10), rounding)
        self.violations = np.array([self._violation(values) for values in self.values])
        self.recentre()

    def _violation(self, values: Array) -> float:
        if len(values) == 1:
            return 0.0
        violations = self.problem.constraints.violations(values[1:])
        met = not np.count_nonzero(violations > self._slack)
        return 0.0 if met else norm(self.weights * violations)

    @property
    def violation(self) -> float:
        """That of the centre."""
        return self.violations.item(self.set.centre)

    def recentre(self) -> bool:
        """Move to the point of least merit; False if the centre is that."""
        k, f = self.set.centre, self.values[:, 0]
        merits = (f - f[k]) + self.penalty * (self.violations - self.violations[k])
        if moved := bool(merits[k := int(merits.argmin())] < 0):
            self.set.move_centre(k)
        return moved

    # Steps

    def _bounds(self) -> tuple[Array, Array]:
        box, x = self.problem.box, self.centre.x
        if box is None:
            return np.full(len(self.free), -np.inf), np.full(len(self.free), np.inf)
        return (box.lower - x)[self.free] / self.x_scale, (box.upper - x)[self.free] / self.x_scale

    def trust_region_step(self, radius: float) -> tuple[Array, float, float]:
        """The step that the models favour, with the changes of f and of the violation over it.

        The penalty is raised until the step lowers the merit.
        """
        if self.problem.constrained:
            trial = self._composite_step(radius)
            while self.recentre():
                trial = self._composite_step(radius)
            return trial
        g, H = self.set.gradients[0], self.hessian()
        box = self.problem.box
        d = None if np.count_nonzero(self._sides) else ball_step(g, H, radius)
        if d is None or not (box is None or box.contains(self._unconfined(d))):
            region = Region(self._axes, *self._bounds())
            d, face = active_set_step(g, H, region, radius, np.zeros(len(g)), self._sides)
            self._sides = face.sides
        return d, self.set.changes(d).item(0), 0.0

    def _composite_step(self, radius: float) -> tuple[Array, float, float]:
        rows, g, H = self.problem.constraints, self.set.gradients[0], self.hessian()
        n, J, c = len(g), self.jacobian(), self.values[self.set.centre, 1:]
        lengths = np.sqrt(np.einsum("ij,ij->i", J, J)) + 1e-100 / self.weights
        lower, upper = self._bounds()
        region = Region(
            np.concatenate((self._axes, J / lengths[:, None])),
            np.concatenate((lower, (rows.lower - c) / lengths)),
            np.concatenate((upper, (rows.upper - c) / lengths)),
        )
        weights = np.concatenate((np.ones(n), self.weights * lengths))
        d = normal_step(region, weights, radius) if self.violation else np.zeros(n)
        d, face = active_set_step(g, H, region.relaxed(d), radius, d, self._sides)
        self._sides, multipliers = face.sides, face.multipliers(g)[n:]
        valid = rows.equality | (multipliers * face.sides[n:] > 0)
        self.multipliers = np.where(valid, multipliers / lengths, 0.0)
        self._lagrangian[1:] = self.multipliers[self._nonlinear]
        change = dot(g, d) + (0.0 if H is None else dot(d, H.dot(d)) / 2)
        gain = self.violation and self.violation - norm(weights * region.violations(d))
        needed = norm(self.multipliers / self.weights)
        if gain > 1e-10 * radius:
            needed = max(needed, change / gain)
        if self.penalty < _MARGIN * needed:
            self.penalty = 2 * needed
        if H is not None:
            d = self._corrected(d, face, J, lengths)
        return d, change, -gain

    def _corrected(self, d: Array, face: Face, J: Array, lengths: Array) -> Array:
        """The step with the second-order correction that the active rows' models call for."""
        rows, errors = self._nonlinear, np.zeros(len(face.sides))
        errors[len(d) + rows] = (self.set.changes(d)[1:] - J[rows].dot(d)) / lengths[rows]
        correction = face.shortest(errors)
        return d - correction if norm(correction) <= 0.5 * norm(d) else d

    def geometry_step(self, k: int, radius: float) -> Array:
        """A step at which the Lagrange function of point k is large, to replace that point."""
        models = self.set
        g, H = models.lagrange(k)
        ways = g[None]
        if H is not None:
            ways = models.y - models.y[models.centre]
            ways[models.centre] = g
            ways += self._aside * np.sqrt(np.square(ways).sum(axis=1, keepdims=True))
        ways, bounded = np.concatenate((ways, -ways)), self.problem.box is not None
        if bounded:
            lower, upper = self._bounds()
            ways[np.where(ways > 0, upper, -lower) <= 0] = 0.0
        ways *= radius / (np.sqrt(np.square(ways).sum(axis=1, keepdims=True)) + TINY)
        steps = np.minimum(np.maximum(ways, lower), upper) if bounded else ways
        sizes = np.abs(quadratic_values(steps, g, H))
        # Of those that are about as good for the set, take the best for f.
        steps = steps[~(sizes < 0.8 * largest(sizes))]
        return steps[0 if H is None else steps.dot(models.gradients[0]).argmin()]

    def include(self, point: Point, radius: float, k: int | None = None) -> float:
        """Put a point in the place of point k, or of the one that the set can best do without.

        Returns its merit less the centre's, which is inf for a point that cannot be used.
        """
        models, d = self.set, self.step_to(point, self.centre)
        values = values_at(point, self.centre)
        if not is_finite(values):
            return math.inf
        centre, violation, modelled = models.centre, self._violation(values), values[self._modelled]
        rise = point.f - self.centre.f + self.penalty * (violation - self.violation)
        if rise > 0 and rise > _OUTLIER * (
            max_norm(self.values[:, 0] - self.centre.f) + self.penalty * radius
        ):
            return rise
        if norm(d) > radius / 3:  # any model is right close to the centre
            errors = modelled - models.values[centre] - models.changes(d)
            self.errors = [*self.errors[1:], abs(dot(errors, self._lagrangian))]
        if k is None:
            distances = models.squared_distances(d if rise < 0 else None) / (radius * radius)
            scores = np.abs(models.denominators(d)) * np.maximum(distances, 1.0) ** 3
            if not rise < 0:
                scores[centre] = 0.0
            k = int(scores.argmax())
            if not (rise < 0 or scores[k] > 1):
                return rise
        if k == centre:
            models.move_centre(k - 1 if k else 1)
            d = self.step_to(point, self.centre)
        models.replace(k, d, modelled)
        self.points[k], self.values[k], self.violations[k] = point, values, violation
        if rise < 0:
            models.move_centre(k)
        return rise

    def recall(self, guess: Array) -> None:
        """Take the couplings from a guess at the Hessian, unless it dwarfs what the set shows."""
        guess, H = guess * np.outer(self.x_scale, self.x_scale), self.hessian()
        if H is not None and norm(guess.ravel()) < 10 * norm(H.diagonal()):
            self.set.reset(guess)

    def rescale(self, x_scale: Array) -> None:
        """Change the units of the variables."""
        self.set.rescale(x_scale / self.x_scale)
        self.x_scale = x_scale
        self.reset_merit()
