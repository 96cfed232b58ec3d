"""Jacobians of vector functions by differences, dense or from a sparsity pattern."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import EPS, Array, Matrix
from optkit.linalg.vectors import largest, norm
from optkit.problem.derivatives.differences import (
    Differences,
    Evaluate,
    Setting,
    allowed_box,
    central_slopes,
    central_targets,
    complex_rises,
    forward_targets,
    parabola,
    rises,
)

_POWERS = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1.25}  # of the precision, for the step
_ACCURACY = {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1.0}  # and for the error
# A fit's first Jacobian is taken again if rounding leaves a column fewer than four digits. A
# variable that this happens to is small by accident if its scale is below a tenth.
_LOST, _SMALL = 1e-4, 0.1
# Steps follow the residuals' terms down to this share of a variable's scale, and no further, as
# terms that cancel are not seen. They grow up to the same share of the scale itself.
_SHORTEST = _LONGEST = 1e-3
_OFFSET = 1e3  # times its scale: beyond this, |x| in its place would cost a difference three digits


class DifferencedJacobian(Differences):
    """The Jacobian of a vector function.

    Parameters
    ----------
    sparsity : matrix, optional
        Where the Jacobian may be nonzero. Columns that share no row are then probed together,
        and the result is a CSR array.

    Attributes
    ----------
    precision : float
        The relative error of the function's values.
    """

    precision = EPS

    def __init__(self, setting: Setting, sparsity: Any = None) -> None:
        super().__init__(setting)
        self.pattern = None if sparsity is None else _Pattern(sparsity, self.free)
        if self.pattern is not None:
            self._groups = self.pattern.groups

    def __call__(self, evaluate: Evaluate, x: Array, values: Array) -> Matrix:
        if not self._groups:
            empty = np.zeros if self.pattern is None else sp.csr_array
            return empty((len(values), len(x)))
        steps, groups = self._steps(x, self.precision ** _POWERS[self.scheme]), self._groups
        if self.scheme == "cs":
            a, rise = self._entries(steps, complex_rises(evaluate, x, steps, groups))
            return self._assemble(rise / a, len(x))
        box = allowed_box(x, steps, self.box, self.allows)
        if self.scheme == "2-point":
            targets = forward_targets(x, steps, box)
            a, rise = self._entries(targets - x, rises(evaluate, x, values, targets, groups))
            return self._assemble(rise / a, len(x))
        (a, rise_a), (b, rise_b) = (
            self._entries(targets - x, rises(evaluate, x, values, targets, groups))
            for targets in central_targets(x, np.abs(steps), box)
        )
        return self._assemble(central_slopes(a, rise_a, b, rise_b)[0], len(x))

    def forward_steps(self, x: Array) -> Array:
        """The steps of forward differences at x."""
        return self._steps(x, math.sqrt(self.precision))

    def can_follow(self, other: Differences) -> bool:
        """Whether the probes of another function's differences would do for this one."""
        same_steps = self.absolute is other.absolute and self.relative is other.relative
        plain = self.pattern is None and self.precision == EPS and other.allows is None
        return plain and same_steps and self.scheme == other.scheme != "cs"

    def error(self) -> float:
        """The relative error of the Jacobian."""
        return self.precision ** _ACCURACY[self.scheme]

    def _entries(self, steps: Array, changes: Array) -> tuple[Array, Array]:
        """The step and the change that belong to each entry of the Jacobian."""
        if self.pattern is None:
            return steps if len(steps) == len(changes) else steps[self.free], changes.T
        return steps[self.pattern.columns], changes[self.pattern.group_of, self.pattern.rows]

    def _assemble(self, entries: Array, n: int) -> Matrix:
        if self.pattern is not None:
            return self.pattern.filled(entries)
        if len(self.free) == n:
            return entries
        jacobian = np.zeros((len(entries), n))
        jacobian[:, self.free] = entries
        return jacobian


class ResidualJacobian(DifferencedJacobian):
    """The dense Jacobian of a fit, whose own columns tell what steps suit it.

    A variable's resolution is the change in it that would move the residuals by the size of their
    terms. Rounding spoils a step that is short beside that, and curvature one that is long beside
    the variable's scale, so the step is a share of a mean of the two.

    Attributes
    ----------
    stretch : float
        The most that a step is longer for this, and its column less exact.
    """

    stretch = 1.0
    _start: Array | None = None
    _resolutions: Any = None

    def __call__(self, evaluate: Evaluate, x: Array, values: Array) -> Matrix:
        if not self.adaptive or self.scheme == "cs":
            return super().__call__(evaluate, x, values)
        if first := self._start is not self.scales.x0:
            self._resolutions, self._unseen, self.stretch = None, self.free, 1.0
        jacobian = self._measured(evaluate, x, values)
        if len(unseen := self._unseen):
            while self._shorten_scales(evaluate, jacobian, x, values):
                jacobian = self._measured(evaluate, x, values)
            self._unseen = unseen[np.isnan(self._resolutions[unseen])]
        while first and self._lengthen_lost_steps():
            jacobian = self._measured(evaluate, x, values)
        self._start = self.scales.x0
        return jacobian

    def _measured(self, evaluate: Evaluate, x: Array, values: Array) -> Array:
        """The Jacobian. In a resolution, each residual counts as far as the variable moves it."""
        jacobian = super().__call__(evaluate, x, values)
        slopes = np.abs(jacobian.T)
        terms = np.abs(values) + np.abs(x).dot(slopes)
        self._resolutions = slopes.dot(terms) / np.vecdot(slopes, slopes)
        return jacobian

    def _steps(self, x: Array, ratio: float) -> Array:
        if self._resolutions is None:
            return super()._steps(x, ratio)
        scale, power = self.scales.x_scale(x), _POWERS[self.scheme]
        ratios = np.maximum(self._resolutions / scale, _SHORTEST)
        stretches, most = np.minimum(ratios, ratios**power), max(_LONGEST / ratio, 1.0)
        if not largest(stretches) <= most:  # a column of zeros gives NaN
            stretches = np.minimum(np.nan_to_num(stretches, nan=1.0), most)
        self.stretch = max(largest(stretches), 1.0)
        return ratio * stretches * scale

    def _lengthen_lost_steps(self) -> bool:
        """Whether longer steps would restore a column that is mostly rounding.

        A variable in small units has a column that is large in proportion. One with no such
        column merely starts near zero, and gets a larger scale.
        """
        typical, resolutions = self.scales.typical, self._resolutions
        lost = ~(_LOST * resolutions < self.stretch * typical)
        if self.box is not None:
            lost &= ~self.box.fixed
        small = lost & (typical < _SMALL)
        if not (np.count_nonzero(lost) and (self.stretch == 1 or small.any())):
            return False
        larger = np.minimum(np.fmin(resolutions / 10, typical / _LOST), 1.0)
        self.scales.resize(self.scales.x0, np.where(small, larger, np.nan))
        longest = np.fmin(resolutions, typical / EPS)
        self._resolutions = np.where(lost & ~small, longest, resolutions)
        self.stretch = max(self.stretch, 2.0)
        return True

    def _shorten_scales(self, evaluate: Evaluate, jacobian: Array, x: Array, values: Array) -> bool:
        """Correct the scales that the first sight of their columns shows to be far too long.

        Such is the 1 that stands in for a zero in tiny units, and the |x| of an offset. A variable
        is suspected of that if its term dwarfs the residuals or another's term.
        """
        scales, found = self.scales, False
        norms = np.sqrt(np.vecdot(jacobian.T, jacobian.T))
        terms, changes = norms * np.abs(x), norms * scales.typical
        size, least = norm(values) + terms.sum(), min([norm(values), *terms[terms > 0]])
        for j in self._unseen[changes[self._unseen] > _OFFSET * least]:
            if 0 < _OFFSET * size < changes[j]:
                length = size / norms[j]
            else:
                known = scales.origin is not None and scales.origin[j]
                length = math.inf if known else self._length(evaluate, x, values, j)
                if not _OFFSET * length < abs(x[j]):
                    continue
            found = scales.resize(x, np.where(np.arange(len(x)) == j, length, np.nan))
        return found

    def _length(self, evaluate: Evaluate, x: Array, values: Array, j: int) -> float:
        """The distance over which a column changes by its own size; inf if only noise shows."""
        steps, first_ratio = math.sqrt(self.precision) * np.abs(x), None
        while steps[j] > 10 * EPS * abs(x[j]):
            box = allowed_box(x, steps, self.box, self.allows)
            a, b = central_targets(x, steps, box)
            rise_a, rise_b = (rises(evaluate, x, values, side, [j])[0] for side in (a, b))
            slope, curvature = parabola(a[j] - x[j], rise_a, b[j] - x[j], rise_b)
            length = np.divide(norm(slope), norm(curvature))
            # Over a shorter step the curvature shows less, but noise shows more.
            first_ratio = first_ratio or steps[j] / length
            if _OFFSET * length > abs(x[j]) or steps[j] / length < min(first_ratio, 1.0) / 10:
                return length
            steps /= 100
        return math.inf


class _Pattern:
    """A sparsity pattern with its columns in groups that share no row."""

    def __init__(self, sparsity: Any, free: Any) -> None:
        given = sp.csr_array(sparsity if sp.issparse(sparsity) else np.atleast_2d(sparsity))
        rows, columns = given.nonzero()
        kept = np.isin(columns, free)
        self.matrix = sp.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), given.shape)
        self.rows, self.columns = self.matrix.nonzero()
        colours = _colour_columns(self.matrix.tocsc())
        self.group_of = colours[self.columns]
        self.groups = [np.flatnonzero(colours == k) for k in range(colours.max(initial=-1) + 1)]

    def filled(self, entries: Array) -> Matrix:
        structure = self.matrix.indices.copy(), self.matrix.indptr.copy()
        return sp.csr_array((entries, *structure), self.matrix.shape)


def _colour_columns(pattern: Any) -> Any:
    """Greedily give each column the first colour that none of its rows has; -1 if it is empty."""
    taken = [0] * pattern.shape[0]  # for each row, its colours as bits
    colours = np.full(pattern.shape[1], -1)
    starts, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    for column in range(pattern.shape[1]):
        rows, used = indices[starts[column] : starts[column + 1]], 0
        for row in rows:
            used |= taken[row]
        first_free = ~used & (used + 1)
        for row in rows:
            taken[row] |= first_free
        if rows:
            colours[column] = first_free.bit_length() - 1
    return colours
