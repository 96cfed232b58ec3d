"""Sums of element functions of a few variables each."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optkit.arrays import EPS, Array, as_matrix, as_vector, describe
from optkit.problem.derivatives.automatic import Automatic
from optkit.problem.derivatives.differences import Setting, central_targets, parabola
from optkit.problem.objective import Objective, Recent
from optkit.problem.scales import first_sizes
from optkit.problem.structured import Structured


class Elements(NamedTuple):
    """Elements of one kind: row i of `indices` holds the variables of element i."""

    function: Callable[..., Any]
    indices: Any
    jac: Callable[..., Any] | None

    def values(self, rows: Array, args: tuple[Any, ...]) -> Array:
        """The value of each element, from a copy of its variables."""
        return as_vector(self.function(rows, *args), len(self.indices), "element(rows)")

    def gradients(self, x: Array, args: tuple[Any, ...]) -> Array:
        """The given gradient of each element."""
        assert self.jac is not None
        return as_matrix(self.jac(x[self.indices], *args), self.indices.shape, "jac(rows)")

    def differentiated(self, library: str) -> Elements:
        """The same elements with gradients from a library, unless they have their own."""
        if self.jac:
            return self
        # Each row belongs to one element, so the gradient of their sum holds all their gradients.
        both = Automatic(library, "value_and_gradient", partial(_sum, self.function), "element")
        values = Automatic(library, "values", self.function, "element")
        return Elements(values, self.indices, partial(_second, both))

    def scatter(self, per_element: Array, n: int) -> Array:
        """Add up one small vector for each element into a vector of all variables."""
        return np.bincount(self.indices.ravel(), per_element.ravel(), n).astype(float, copy=False)


def _sum(function: Callable[..., Any], *inputs: Any) -> Any:
    return function(*inputs).sum()


def _second(function: Callable[..., Any], *inputs: Any) -> Any:
    return function(*inputs)[1]


class PartiallySeparable(Structured):
    """A sum of many like elements, each a function of a few variables.

    Every method takes it, and ``partitioned-quasi-newton`` needs it. Sums with elements of
    several kinds are made with ``+``.

    Parameters
    ----------
    element : callable
        ``element(rows, *args)`` gets an array of shape (k, d), with the variables of one element
        in each row, and returns the k values.
    indices : array_like of int, shape (k, d)
        The variables of each element.
    jac : callable, optional
        ``jac(rows, *args)`` returns the elements' gradients, of shape (k, d). The default is
        central differences, which cost 2d calls however many variables there are.

    Examples
    --------
    >>> import numpy as np
    >>> from optkit import PartiallySeparable, minimize
    >>> links = PartiallySeparable(lambda r: (r[:, 1] - r[:, 0] - 1) ** 2, [[0, 1], [1, 2]])
    >>> anchor = PartiallySeparable(lambda r: (r[:, 0] - 1) ** 2, [[0]])
    >>> minimize(links + anchor, np.zeros(3), method="partitioned-quasi-newton").x.round(4)
    array([1., 2., 3.])
    """

    def __init__(
        self, element: Callable[..., Any], indices: Any, jac: Callable[..., Any] | None = None
    ) -> None:
        if not (callable(element) and (jac is None or callable(jac))):
            wrong = jac if callable(element) else element
            raise TypeError(f"element and jac must be callable; got {describe(wrong)}.")
        table = np.array(indices)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size or table.min() < 0:
            raise ValueError(
                "indices must be a 2-D array of integers that are not negative, with one row for"
                f" each element; got {describe(table)}."
            )
        self._kinds = [Elements(element, table.astype(np.intp), jac)]

    def __add__(self, other: PartiallySeparable) -> PartiallySeparable:
        if not isinstance(other, PartiallySeparable):
            return NotImplemented
        both = copy.copy(self)
        both._kinds = self._kinds + other._kinds
        return both

    def __call__(self, x: Any, *args: Any) -> float:
        x = np.asarray(x, float)
        values = [kind.values(x[kind.indices], args) for kind in self._kinds]
        with np.errstate(all="ignore"):
            return float(sum(part.sum() for part in values))

    def _gradient(self, x: Array, *args: Any) -> Array:
        return np.sum([kind.scatter(kind.gradients(x, args), len(x)) for kind in self._kinds], 0)

    def derivatives(self) -> dict[str, Any]:
        return {"jac": self._gradient} if all(kind.jac for kind in self._kinds) else {}

    def differentiated(self, library: str | None) -> Structured:
        if library is None:
            return self
        total = copy.copy(self)
        total._kinds = [kind.differentiated(library) for kind in self._kinds]
        return total

    def formula(self) -> Callable[..., Any]:
        return self._total

    def _total(self, x: Any, *args: Any) -> Any:
        return sum(_sum(kind.function, x[kind.indices], *args) for kind in self._kinds)

    def check_size(self, n: int) -> None:
        last = max(int(kind.indices.max()) for kind in self._kinds)
        if last >= n:
            raise ValueError(f"x0 has {n} entries, but an element uses x[{last}].")

    def objective(self, plain: Objective, setting: Setting) -> Objective:
        return ElementObjective(self, plain, setting)


class ElementObjective(Objective):
    """A partially separable sum that keeps the elements' gradients behind the whole one."""

    def __init__(self, total: PartiallySeparable, plain: Objective, setting: Setting) -> None:
        super().__init__(total, None, plain.args, plain.budget, None)
        self.kinds, self.precision = total._kinds, plain.precision
        self.box, self.x_scale = setting.box, first_sizes(setting.x0)
        # Entries of one kind share a unit, so a small one is small by accident.
        self.x_scale = np.maximum(self.x_scale, np.median(self.x_scale))
        self._gradients = Recent()

    def gradient(self, x: Array, f: float | None) -> Array:
        if f is not None and any(kind.jac for kind in self.kinds):
            self.visit(x)
        pairs = zip(self.kinds, self.element_gradients(x), strict=True)
        return np.sum([kind.scatter(part, len(x)) for kind, part in pairs], 0)

    def element_gradients(self, x: Array) -> list[Array]:
        """For each kind an array of shape (k, d), evaluated unless x is one of the last points."""
        if (known := self._gradients.get(x)) is not None:
            return known
        call = self.budget.call
        try:
            parts = [
                call(kind.gradients, x, self.args) if kind.jac else self._differenced(kind, x)
                for kind in self.kinds
            ]
        except Exception as error:
            if not self.budget.domain_errors.cover(error, x):
                raise
            parts = [np.full(kind.indices.shape, np.nan) for kind in self.kinds]
        self.budget.njev += 1
        return self._gradients.put(x, parts)

    def _differenced(self, kind: Elements, x: Array) -> Array:
        ratio = self.gradient_error**0.5 or EPS ** (1 / 3)
        steps = ratio * np.maximum(np.abs(x), self.x_scale)
        rows, budget = x[kind.indices], self.budget
        budget.check(2 * rows.shape[1] + 1)
        budget.nfev += 2 * rows.shape[1] + 1
        self.latest = None
        centre, sides = budget.call(kind.values, rows.copy(), self.args), []
        for targets in central_targets(x, steps, self.box):
            moved, rises = targets[kind.indices], np.empty(rows.shape)
            for j in range(rows.shape[1]):
                probe = rows.copy()
                probe[:, j] = moved[:, j]
                rises[:, j] = budget.call(kind.values, probe, self.args) - centre
            sides += [moved - rows, rises]
        # A large constant in the elements calls for longer steps next time.
        curvature = np.abs(sides[1] + sides[3]).mean() / ratio**2 + np.abs(sides[1]).mean() / ratio
        blur = EPS * np.abs(centre).mean() / curvature
        self.gradient_error = min(blur if blur > EPS else EPS, 1e-6) ** (2 / 3)
        return np.where(sides[0] != 0, parabola(*sides)[0], 0.0)
