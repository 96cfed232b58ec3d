"""The units in which a trust region is a ball."""

from __future__ import annotations

import numpy as np

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import largest, smallest
from optkit.steps.interpolation.stencil import Stencil

# A trust region copes with scales that are wrong by less than this, and a new point costs a call.
_UNEVEN = 10.0
_CERTAIN = 2.0  # a smaller change of scales is within the error of the curvatures
# A variable that changes f by less than this share of the most sets no scale for the others.
_SLIGHT = 1e-3
_STEEPEST = 1e-3  # a change that calls for a shorter step may as well come from an exponential


class Scaling:
    """The scale of each free variable: its size at first, then what the values show.

    Attributes
    ----------
    radius : float
        The first radius. A step of that length fits twice between the bounds of any variable.
    """

    def __init__(self, sizes: Array, widths: Array, radius: float) -> None:
        self.radius, self._widths = radius, widths
        self.resize(sizes)

    def resize(self, sizes: Array) -> None:
        """Take these sizes, as far as the bounds leave room."""
        self.x_scale = self._sizes = self._fitted(sizes)

    def _fitted(self, sizes: Array | float) -> Array:
        return np.minimum(sizes, self._widths / (2 * self.radius))

    def is_uneven(self) -> bool:
        """Whether the scales differ enough to matter."""
        return largest(self.x_scale) > _UNEVEN * smallest(self.x_scale)

    def steps(self, radius: float) -> Array:
        """Those of a stencil."""
        return np.minimum(radius * self.x_scale, self._widths / 2)

    def balance(self, stencil: Stencil) -> bool:
        """Change the first steps that move the functions far more or less than the median one.

        False if there are none. A variable that is small by accident may grow to the size of 1.
        """
        changes, sizes = np.abs(stencil.changes()).max(axis=0), stencil.steps / self.radius
        values, rows = stencil.values[0], stencil.centre.problem.constraints
        magnitudes = np.abs(values) + np.append(0.0, rows.violations(values[1:]))
        changes[changes <= 1e3 * EPS * magnitudes] = 0.0
        effects = (changes / (changes.max(axis=0) + TINY)).max(axis=1)
        seen = sorted(effects[effects > 0]) or [1.0]
        median = np.sqrt(seen[len(seen) // 2] * seen[(len(seen) - 1) // 2])
        # The change is taken to be quadratic in the step, which at worst corrects too little.
        wanted = sizes * np.maximum(np.sqrt(median / effects), _STEEPEST)
        most = self._fitted(np.maximum(np.abs(stencil.centre.x[stencil.free]), 1.0))
        wanted = np.minimum(wanted, np.maximum(sizes, most))
        uneven = np.maximum(wanted / sizes, sizes / wanted) > _UNEVEN
        if uneven.any():
            self.x_scale = self._sizes = np.where(uneven, wanted, sizes)
            stencil.lay_out(self.steps(self.radius))
        return bool(uneven.any())

    def adapt(self, x: Array, slopes: Array, curvatures: Array, f_scale: float) -> bool:
        """Shorten the variables along which f curves far more than it changes along the others.

        False if the scales stay as they are.
        """
        sizes, curvatures = self._fitted(np.maximum(self._sizes, np.abs(x))), np.abs(curvatures)
        changes = sizes * (slopes + curvatures * sizes)
        if not len(changes := np.sort(changes[changes > 0])):
            return False
        change = max(changes[len(changes) // 4], _SLIGHT * max(largest(sizes * slopes), f_scale))
        factors = np.minimum(sizes, np.sqrt(change / (curvatures + TINY))) / self.x_scale
        if not largest(factors) > _CERTAIN * smallest(factors):
            return False
        # A set that is stretched further at once would no longer determine the models.
        self.x_scale = self.x_scale * np.maximum(factors, largest(factors) / _UNEVEN**2)
        return True
