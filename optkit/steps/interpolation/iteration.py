"""Powell's trust-region iteration with two radii.

The radius grows and shrinks with the success of the steps, but stays above the resolution, which
is the least distance that the points keep from each other. That falls only once the set lies close
round the centre and the models still find nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, scattered
from optkit.problem.point import Point
from optkit.steps.interpolation.local import LocalModel
from optkit.steps.interpolation.stencil import values_at

Evaluate: TypeAlias = Callable[[Array], Point]

# The first tests are those of Powell's NEWUOA (2006).
_POOR, _GOOD = 0.1, 0.7  # ratios of the true to the predicted decrease
_SHORT = 0.5  # of the resolution: such a step would crowd the set
_DISTANT = 3.0  # times the radius: such a point spoils the models; Powell's 2 costs more calls
_TRUSTED = 0.125  # an error that is this share of the model's curvature cannot hide a long step
# Round a smooth minimum the variation of f falls with the square of the distance, round a kink
# with its first power, and under noise by less than half.
_SMOOTH, _ROUGH = 1.5, 0.4
# A model that errs by this much more than f varies has learnt its curvature somewhere else.
_STALE = 10.0


class Iteration:
    """The radii, and the choice between a step for the problem and a step for the set.

    Attributes
    ----------
    exhausted : bool
        Whether nothing more can be gained at this resolution.
    kinked, rough : bool
        Whether the variation of f has fallen with the resolution too slowly for a smooth minimum,
        and whether it has ever hardly fallen at all.
    noise : float
        The hidden decrease, once that is known to be noise; until then 0.
    """

    def __init__(self, model: LocalModel, radius: float) -> None:
        self.model = model
        self.radius = self.resolution = radius
        self.exhausted = self.kinked = self.rough = self._tried_short = self._stale = False
        self.noise, self._variations = 0.0, np.zeros(model.values.shape[1])
        self._coarser = self._variations
        self._predicted = self._length = math.inf
        self._fall = 0.1

    def advance(self, evaluate: Evaluate, last: bool, feasible: bool) -> None:
        """Take a trust-region step, and if it fails, a geometry step.

        A short step is worth a call at the `last` resolution, or to make the centre `feasible`.
        """
        model, resolution = self.model, self.resolution
        d, change, violation_change = model.trust_region_step(self.radius)
        length, predicted = norm(d), -change - model.penalty * violation_change
        self._length = length
        short, at_floor = length < _SHORT * resolution, self.radius <= resolution
        # The error of a model vanishes at the centre, so a short step can mend a violation.
        mends = not feasible and -violation_change > (1 - _POOR) * model.violation
        wanted = not short or ((mends or last) and not self._tried_short)
        self._predicted, self._tried_short = max(predicted, 0.0), short
        rounding = 0.0 if violation_change else model.problem.precision.noise(model.centre.f)
        if not (wanted and predicted > rounding):
            self._set_radius(self.radius / 10)
            H = model.hessian()
            bound = 0.0 if H is None else _TRUSTED * dot(d, H.dot(d)) * resolution**2
            error = max(model.errors)
            accurate = error * length**2 < bound or error <= model.rounding()
            if accurate or not self._improve_set(evaluate):
                self._exhaust()
            return
        ratio = -self._try(evaluate, d) / predicted
        if short:
            self._tried_short = not (mends and ratio > _GOOD)
            self._set_radius(self.radius / 2)
        elif ratio > _POOR:
            self._set_radius(max(self.radius / 2, 2 * length if ratio > _GOOD else length))
        else:
            self._set_radius(length / 2)
            if not self._improve_set(evaluate) and at_floor and ratio <= 0:
                self._exhaust()

    def _set_radius(self, radius: float) -> None:
        self.radius = radius if radius > 1.5 * self.resolution else self.resolution

    def _try(self, evaluate: Evaluate, d: Array, k: int | None = None) -> float:
        if not is_finite(d):  # the models have overflowed
            self.model.set.poised = False
            return math.inf
        point = evaluate(self.model.place(d))
        rise = self.model.include(point, max(self.radius / 10, self.resolution), k)
        if rise == math.inf:
            self._predicted = math.inf
        return rise

    def _improve_set(self, evaluate: Evaluate) -> bool:
        """Replace the farthest point; False if it is near, or no better one can be had."""
        model, distances = self.model, self.model.set.squared_distances()
        k = int(distances.argmax())
        if (distance := math.sqrt(distances[k])) <= _DISTANT * self.radius:
            return False
        far, length = model.points[k], max(min(distance / 10, self.radius / 2), self.resolution)
        self._try(evaluate, model.geometry_step(k, length), k)
        if model.points[k] is far:
            self._set_radius(self.radius / 2)
        return model.points[k] is not far or length > self.resolution

    # The resolution

    def _exhaust(self) -> None:
        model = self.model
        self._variations = variations = model.variations(self.resolution)
        self._stale = math.inf > model.errors[-1] > _STALE * variations[0]
        variations[0] = max(variations[0], model.errors[-1])  # at a vertex only errors are left
        smooth = max(self._fall**_SMOOTH * self._coarser[0], model.rounding())
        self.exhausted, self.kinked = True, bool(variations[0] > smooth)

    def hidden_decrease(self) -> float:
        """What the models could have missed at this resolution; inf beside a NaN or inf."""
        return max(self._variations.item(0), self._predicted)

    def finest(self) -> float:
        """The resolution below which x has too few digits to place the points."""
        model = self.model
        return 100 * EPS * max(max_norm(model.centre.x[model.free] / model.x_scale), 0.1)

    def look_for_noise(self, evaluate: Evaluate) -> None:
        """If values vary as much as at the last resolution, see if they do at the finest too."""
        model, hidden, variations = self.model, self.hidden_decrease(), self._variations
        rough = (variations > _ROUGH * self._coarser) & (self._coarser > 0)
        noisy = np.array([self.resolution <= self.finest()])  # through the rounding of x
        if rough.any() and not noisy.any():
            d = scattered(len(model.free))
            d *= min(self.resolution / (1e3 * len(d)), 50 * self.finest())
            self.rough = True
            for way in (d, -d):
                changes = model.changes(values_at(evaluate(model.place(way))), way)
                if (noisy := rough & (changes > variations / 10)).any():
                    break
        if noisy[1:].any():  # the last resolution was too fine to tell where the row's limit lies
            hidden += norm(model.set.gradients[0]) * self.resolution / self._fall
        self.noise = hidden if noisy.any() and hidden < math.inf else 0.0

    def refine(self, last: float) -> None:
        """Go on at a tenth of the resolution, or finer if the last step was; stop by at `last`."""
        if self._stale:
            self.model.set.reset()
        self._fall = min(max(self._length / self.resolution, 0.01), 0.1)
        finer = self._fall * self.resolution
        finer = last if finer / 2 < last < self.resolution else finer
        self.radius, self.resolution, self.exhausted = max(self.resolution / 2, finer), finer, False
        # The models must prove themselves anew, by points at the new distance.
        self._coarser, self.model.errors = self._variations, [math.inf] * 3
        self.model.reset_merit()

    def rescale(self, x_scale: Array, widest: float) -> None:
        """Change units, with radii that keep the volume of the region."""
        mean = math.exp(np.log(x_scale / self.model.x_scale).mean())
        self.radius, self.resolution = self.radius / mean, min(self.resolution / mean, widest)
        self.model.rescale(x_scale)
