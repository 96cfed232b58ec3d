"""Jacobians of vector functions by differences, dense or from a sparsity pattern."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import EPS, Array, Matrix
from optkit.linalg.vectors import smallest
from optkit.problem.bounds import Box
from optkit.problem.derivatives.differences import (
    Evaluate,
    allowed_box,
    central_targets,
    complex_rises,
    forward_targets,
    parabola,
    rises,
)
from optkit.problem.scales import Scales

_POWERS = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1.25}  # of the precision, for the step
_ACCURACY = {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1.0}  # and for the error
# A small variable with a faint share in the values gets a longer step. If the share is lost, which
# leaves a forward difference four digits, the Jacobian is taken again.
_SMALL, _FAINT, _LOST = 0.1, 1e-2, 1e-4


class DifferencedJacobian:
    """The Jacobian of a vector function, forward at first and central after `refine`.

    Parameters
    ----------
    scheme : {"2-point", "3-point", "cs"}
    scales : Scales
        What the steps are a share of.
    absolute, relative : array_like, optional
        The caller's step, as a length or as a multiple of x.
    sparsity : matrix, optional
        Where the Jacobian may be nonzero. Columns that share no row are then probed together,
        and the result is a CSR array.

    Attributes
    ----------
    precision : float
        The relative error of the function's values.
    """

    # Unlike a differenced gradient, it learns nothing of the curvature.
    central_steps = curvatures = measured_at = None
    allows: Callable[[Array], bool] | None = None

    def __init__(
        self,
        scheme: str,
        scales: Scales,
        box: Box | None,
        absolute: Any = None,
        relative: Any = None,
        sparsity: Any = None,
    ) -> None:
        self.scheme = scheme
        self.box = box
        self.absolute = absolute
        self.relative = relative
        self.precision = EPS
        self.scales = scales
        self.free = np.arange(len(scales.x0)) if box is None else np.flatnonzero(~box.fixed)
        self.pattern = None if sparsity is None else _Pattern(sparsity, self.free)
        self._groups = self.free.tolist() if self.pattern is None else self.pattern.groups

    def __call__(self, evaluate: Evaluate, x: Array, values: Array) -> Matrix:
        if not self._groups:
            empty = np.zeros if self.pattern is None else sp.csr_array
            return empty((len(values), len(x)))
        steps, groups = self._steps(x), self._groups
        if self.scheme == "cs":
            a, rise = self._entries(steps, complex_rises(evaluate, x, steps, groups))
            return self._assemble(rise / a, len(x))
        box = allowed_box(x, steps, self.box, self.allows)
        if self.scheme == "2-point":
            targets = forward_targets(x, steps, box)
            a, rise = self._entries(targets - x, rises(evaluate, x, values, targets, groups))
            return self._assemble(rise / a, len(x))
        first, second = (
            self._entries(targets - x, rises(evaluate, x, values, targets, groups))
            for targets in central_targets(x, np.abs(steps), box)
        )
        return self._assemble(parabola(*first, *second)[0], len(x))

    def error(self) -> float:
        """The relative error of the Jacobian."""
        return self.precision ** _ACCURACY[self.scheme]

    def refine(self) -> bool:
        """Turn from forward to central differences; False if that is already done."""
        if self.scheme != "2-point":
            return False
        self.scheme = "3-point"
        return True

    def _steps(self, x: Array) -> Array:
        own = self.scales.difference_steps(x, self.precision ** _POWERS[self.scheme])
        if self.absolute is None and self.relative is None:
            return own
        chosen = self.absolute if self.relative is None else self.relative * x
        return np.where(x + chosen == x, own, chosen)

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
    """The Jacobian of a fit, which has no gradient to learn the scales from before it is taken."""

    _checked: Array | None = None  # the scales whose steps are known to show

    def __call__(self, evaluate: Evaluate, x: Array, values: Array) -> Matrix:
        jacobian = super().__call__(evaluate, x, values)
        adaptive = self.absolute is None and self.relative is None and self.scheme != "cs"
        if adaptive and self.scales.typical is not self._checked:
            while self._lengthen_lost_steps(jacobian, x, values):
                jacobian = super().__call__(evaluate, x, values)
            self._checked = self.scales.typical
        return jacobian

    def _lengthen_lost_steps(self, jacobian: Matrix, x: Array, values: Array) -> bool:
        """Give a larger scale to small variables that hardly move the function; True if lost.

        A variable in small units has a column that is large in proportion. One with no such
        column merely starts near zero, and its step would drown in rounding.
        """
        typical = self.scales.typical
        if not (smallest(typical) < _SMALL and len(values)):
            return False
        magnitude = abs(jacobian)
        terms = np.abs(values) + magnitude @ self.scales.magnitudes(x)
        weights = np.divide(1, terms, out=np.zeros(len(terms)), where=terms > 0)
        # The share of the rows' terms that each variable makes up over its scale.
        share = (magnitude.T @ weights) * typical
        faint = (typical < _SMALL) & (share < _FAINT)
        if self.box is not None:
            faint &= ~self.box.fixed
        longer = np.minimum(typical * 10 * _FAINT / np.maximum(share, _LOST / 10), 1.0)
        self.scales.typical = np.where(faint, longer, typical)
        return bool((share[faint] < _LOST).any())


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
