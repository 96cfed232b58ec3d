"""Second derivatives of the objective, from any of the forms of `hess` and `hessp`."""

from __future__ import annotations

import copy
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import FLOAT, Array, Matrix, Product, as_dense, as_vector, describe
from optkit.problem.bounds import Box
from optkit.problem.derivatives.automatic import LIBRARIES
from optkit.problem.derivatives.differences import SCHEMES, Setting
from optkit.problem.derivatives.jacobians import DifferencedJacobian
from optkit.problem.derivatives.products import DifferencedProduct
from optkit.problem.objective import Objective
from optkit.problem.point import Point
from optkit.problem.returns import RealPart, read_hessian_matrix


class Hessian:
    """A source of second derivatives: a matrix or products with it, at any point.

    Attributes
    ----------
    given : bool
        Whether the caller supplied it, exactly or as an approximation of their choice.
    exact : bool
        Whether it is the true Hessian (to differencing error), not a quasi-Newton estimate.
    has_matrix : bool
        Whether `matrix` costs one call, rather than one product for each variable.
    """

    given = True
    exact = True
    has_matrix = False

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def matrix(self, point: Point) -> Matrix:
        """The Hessian, dense, sparse or an operator. `Point.hessian` caches it."""
        n = len(point.x)
        return LinearOperator((n, n), partial(_flat_product, self.product(point)), dtype=float)

    def product(self, point: Point) -> Product:
        """The function p -> Hp, which returns a new array each time."""
        return point.hessian.dot

    def dense(self, point: Point) -> Array:
        """The Hessian as a dense array, which may be the cached one: do not write to it."""
        if self.has_matrix:
            return as_dense(point.hessian)
        columns = as_dense(point.hessian)
        return (columns + columns.T) / 2


def _flat_product(product: Product, p: Array) -> Array:
    return product(np.ascontiguousarray(p, float).ravel())


class GivenMatrix(Hessian):
    """`hess(x, *args)`, or differences of the gradient once that has returned a single row."""

    has_matrix = True
    _is_usable = True

    def __init__(self, objective: Objective, hess: Callable[..., Any]) -> None:
        super().__init__(objective)
        self.hess, self._real = hess, RealPart()

    def matrix(self, point: Point) -> Matrix:
        budget, n = self.objective.budget, len(point.x)
        if self._is_usable:
            budget.nhev += 1
            returned = budget.call(self.hess, point.x.copy(), *self.objective.args)
            if (matrix := read_hessian_matrix(self._real(returned), n, "hess(x)")) is not None:
                return matrix
            self._is_usable = False
        return Differenced(self.objective, point.problem.domain, None).dense(point)

    def product(self, point: Point) -> Product:
        matrix = point.hessian
        return partial(self._apply, matrix) if isinstance(matrix, LinearOperator) else matrix.dot

    def _apply(self, operator: LinearOperator, p: Array) -> Array:
        product = self.objective.budget.call(operator.matvec, p.copy())
        return as_vector(product, len(p), "hess(x) @ p")


class GivenProducts(Hessian):
    """`hessp(x, p, *args)`."""

    def __init__(self, objective: Objective, hessp: Callable[..., Any]) -> None:
        super().__init__(objective)
        self.hessp, self._real = hessp, RealPart()

    def product(self, point: Point) -> Product:
        return partial(self._apply, point.x)

    def _apply(self, x: Array, p: Array) -> Array:
        objective = self.objective
        budget = objective.budget
        if budget.limited:
            budget.check()
        budget.nhev += 1
        Hp = budget.call(self.hessp, x.copy(), p.copy(), *objective.args)
        clean = type(Hp) is np.ndarray and Hp.dtype is FLOAT and Hp.shape == p.shape
        return Hp.copy() if clean else as_vector(self._real(Hp), len(x), "hessp(x, p)")


class Differenced(Hessian):
    """Differences of the gradient, which may itself be differenced."""

    def __init__(
        self, objective: Objective, box: Box | None, scheme: str | None, step: Any = None
    ) -> None:
        super().__init__(objective)
        self.box = box
        self.given = scheme is not None
        self.scheme = scheme or "2-point"
        self.step = step

    def product(self, point: Point) -> Product:
        steps, t = self._steps(point), None if self.step is None else float(np.min(self.step))
        return DifferencedProduct(self._gradient, point.x, steps, self.scheme, self.box, point.g, t)

    def dense(self, point: Point) -> Array:
        budget, scales = self.objective.budget, point.problem.scales
        setting = Setting(point.x, self.box, budget, self.scheme, self._steps(point), None, scales)
        columns = DifferencedJacobian(setting)(self._gradients, point.x, point.g)
        if self.box is not None:
            columns[self.box.fixed] = 0.0
        return (columns + columns.T) / 2

    def _steps(self, point: Point) -> Array:
        """How far to move each variable, given how exact the gradient is."""
        differences, sizes = self.objective.differences, point.problem.scales.x_scale(point.x)
        error = max(self.objective.precision.coarseness(), self.objective.gradient_error)
        central = differences is not None and differences.scheme == "3-point"
        if central and differences.central_steps is not None:
            # Over these steps the curvature is known to show above the noise.
            steps = differences.central_steps
            return np.maximum(steps, np.minimum(1e3 * steps, 1e-6 * sizes))
        if differences is not None and differences.scheme != "cs":
            error **= 1 / 2
        ratio = error ** (1 / 3 if self.scheme == "3-point" else 1 / 2)
        return point.problem.scales.difference_steps(point.x, ratio)

    def _gradients(self, points: Iterable[Array], count: int) -> Array:
        return np.array([self._gradient(x) for x in points])

    def _gradient(self, x: Array) -> Array:
        objective = self.objective
        if x.dtype.kind != "c":
            return objective.gradient(x, None)
        objective.budget.njev += 1
        objective.budget.nfev += objective.returns_gradient
        returned = objective.budget.call(objective.jac or objective.fun, x, *objective.args)
        return np.array(returned[1] if objective.returns_gradient else returned).ravel()


class Updated(Hessian):
    """One of SciPy's `HessianUpdateStrategy` objects, told of each point where it is asked.

    As in SciPy, the caller's own object is updated. It keeps its matrix in itself, so a run that
    finds it in use by another, as on a second thread, works on a copy.
    """

    exact = False
    has_matrix = True
    _users: ClassVar[weakref.WeakValueDictionary[int, Updated]] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self, objective: Objective, strategy: HessianUpdateStrategy) -> None:
        super().__init__(objective)
        with self._lock:
            is_free = self._users.setdefault(id(strategy), self) is self
        # The shallow copy is made at once, so the other run cannot add attributes meanwhile.
        self.strategy = strategy if is_free else copy.deepcopy(copy.copy(strategy))
        self._last: tuple[Array, Array] | None = None

    def matrix(self, point: Point) -> Matrix:
        self._catch_up(point)
        return np.array(self.strategy.get_matrix(), float)

    def product(self, point: Point) -> Product:
        self._catch_up(point)
        return self.strategy.dot

    def _catch_up(self, point: Point) -> None:
        x, g = point.x, point.g
        if self._last is None:
            self.strategy.initialize(len(x), "hess")
        elif (g != self._last[1]).any():  # the strategy warns of an unchanged gradient
            self.strategy.update(x - self._last[0], g - self._last[1])
        self._last = x, g


def read_hessian(objective: Objective, hess: Any, hessp: Any, setting: Setting) -> Hessian:
    """Pick the source of second derivatives; `hess` goes before `hessp`."""
    if hess is None and hessp is None:
        return Differenced(objective, setting.box, None, setting.absolute)
    if hessp is not None and not callable(hessp):
        raise ValueError(
            f"hessp must be a callable hessp(x, p, *args) or one of {LIBRARIES};"
            f" got {describe(hessp)}."
        )
    if isinstance(hess, HessianUpdateStrategy):
        return Updated(objective, hess)
    if callable(hess):
        return GivenMatrix(objective, hess)
    if hess is None:
        return GivenProducts(objective, hessp)
    if isinstance(hess, str) and hess in SCHEMES:
        return Differenced(objective, setting.box, hess)
    raise ValueError(
        f"`hess` must be either callable, HessianUpdateStrategy or one of {SCHEMES},"
        f" or one of {LIBRARIES}; got {describe(hess)}."
    )
