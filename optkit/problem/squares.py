"""Sums of squares."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import FLOAT, Array, Matrix, as_dense, as_floats, as_matrix, as_vector, describe
from optkit.errors import InputError
from optkit.linalg.vectors import dot
from optkit.problem.derivatives.automatic import Automatic, is_library
from optkit.problem.derivatives.differences import Setting
from optkit.problem.derivatives.jacobians import ResidualJacobian
from optkit.problem.objective import Objective, Recent
from optkit.problem.returns import nan_if_masked, undefined_jacobian
from optkit.problem.structured import Structured


class SumOfSquares(Structured):
    """The objective ‖r(x)‖²/2, for fitting.

    Every method takes it, and ``gauss-newton`` and ``levenberg-marquardt`` need it.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns the m residuals.
    jac : callable or {"jax", "autograd"}, optional
        ``jac(x, *args)`` returns their Jacobian, of shape (m, n), dense or sparse. A library's
        name asks for automatic differentiation. The default is differences.

    Examples
    --------
    >>> import numpy as np
    >>> from optkit import SumOfSquares, minimize
    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([2.0, 1.2, 0.75, 0.44])
    >>> fit = SumOfSquares(lambda p: p[0] * np.exp(-p[1] * t) - y)
    >>> minimize(fit, [1, 1], method="levenberg-marquardt").x.round(2)
    array([2. , 0.5])
    """

    def __init__(
        self, residuals: Callable[..., Any], jac: Callable[..., Any] | str | None = None
    ) -> None:
        if not (callable(residuals) and (jac is None or callable(jac) or is_library(jac))):
            wrong = jac if callable(residuals) else residuals
            raise TypeError(
                'residuals and jac must be callable, or jac "jax" or "autograd";'
                f" got {describe(wrong)}."
            )
        self.residuals = residuals
        self._jac = jac if callable(jac) else None
        self._library = None if callable(jac) else jac

    def __call__(self, x: Any, *args: Any) -> Any:
        r = np.ravel(nan_if_masked(self.residuals(np.array(x), *args)))
        with np.errstate(all="ignore"):
            return r @ r / 2

    def _gradient(self, x: Array, *args: Any) -> Array:
        assert self._jac is not None
        r = as_floats(self.residuals(np.array(x), *args), "residuals(x)").ravel()
        return as_matrix(self._jac(np.array(x), *args), (len(r), len(x)), "jac(x)").T @ r

    def derivatives(self) -> dict[str, Any]:
        return {"jac": self._gradient} if self._jac else {}

    def differentiated(self, library: str | None) -> Structured:
        if self._jac or not (library := self._library or library):
            return self
        fit = copy.copy(self)
        fit.residuals = Automatic(library, "values", self.residuals, "the residuals")
        fit._jac = Automatic(library, "jacobian", self.residuals, "the residuals")
        return fit

    def formula(self) -> Callable[..., Any]:
        return partial(_half_square, self.residuals)

    def objective(self, plain: Objective, setting: Setting) -> Objective:
        return ResidualObjective(self, plain, setting)


def _half_square(residuals: Callable[..., Any], x: Any, *args: Any) -> Any:
    r = residuals(x, *args)
    return sum((part * part).sum() for part in (r if isinstance(r, (list, tuple)) else [r])) / 2


class ResidualObjective(Objective):
    """A sum of squares that keeps the residuals and the Jacobian behind f and its gradient."""

    def __init__(self, fit: SumOfSquares, plain: Objective, setting: Setting) -> None:
        super().__init__(fit, None, plain.args, plain.budget, plain.workers)
        self.fit, self.precision = fit, plain.precision
        self.m: int | None = None
        self._undefined = np.empty(0)
        self._residuals, self._jacobians = Recent(), Recent()
        if fit._jac is None:
            self.differences = ResidualJacobian(setting)

    def evaluate(self, x: Array) -> tuple[float, Array | None]:
        self._residuals.put(x, self._at(x))
        return self.found

    def gradient(self, x: Array, f: float | None) -> Array:
        self._jacobians.forget(x)  # differences may have turned central since
        return self.residuals(x) @ self.jacobian(x)

    def residuals(self, x: Array) -> Array:
        """r(x), evaluated unless x is one of the last few points."""
        if (r := self._residuals.get(x)) is None:
            r = self._residuals.put(x, self._at(x))
        return r

    def _at(self, x: Array) -> Array:
        budget = self.budget
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        self.latest = self._centre = None
        try:
            returned = budget.call(self.fit.residuals, x.copy(), *self.args)
        except Exception as error:
            if self.m is None or not budget.domain_errors.cover(error, x):
                raise
            returned = self._undefined
        r = self._checked(returned).real
        self.latest, self.found = x, (self.noted(dot(r, r) / 2), None)
        return r

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian, dense or CSR, evaluated unless x is one of the last few points."""
        if (J := self._jacobians.get(x)) is not None:
            return J
        r, budget = self.residuals(x), self.budget
        if self.differences is not None:
            self.differences.precision = self.precision.coarseness()
            J = self.differences(self._all, x, r)
            self.differenced_at(x)
        else:
            self.visit(x)
            try:
                J = budget.call(self.fit._jac, x.copy(), *self.args)
            except Exception as error:
                if not (budget.njev and budget.domain_errors.cover(error, x)):
                    raise
                J = undefined_jacobian(len(r), len(x))
            J = as_matrix(self._real_gradient(J), (len(r), len(x)), "The Jacobian of the residuals")
        budget.njev += 1
        self._residuals.put(x, r)
        return self._jacobians.put(x, J if sp.issparse(J) else as_dense(J))

    def _all(self, points: Iterable[Array], count: int) -> Array:
        return self.call_at(self.fit.residuals, points, count, self._checked, self._undefined)

    def _values(self, points: Iterable[Array], count: int) -> Array:
        return self.call_at(self.fit.residuals, points, count, self._value, self._undefined)

    @np.errstate(all="ignore")
    def _value(self, returned: Any) -> Any:
        r = self._checked(returned)
        return r @ r / 2

    def _checked(self, r: Any) -> Array:
        if type(r) is np.ndarray and r.dtype is FLOAT and r.shape == (self.m,):
            return r.copy()
        if self.m is None and np.ma.is_masked(r):
            raise InputError(
                "residuals(x) has masked entries at x0; return r.compressed() to leave them out."
            )
        r = np.ravel(nan_if_masked(r))
        if self.m is None:
            self.m, self._undefined = len(r), np.full(len(r), np.nan)
        elif r.dtype.kind == "c" and self.takes_complex_steps:
            return r.copy()
        r = self._real_value(r)
        self.note_precision(r)
        return as_vector(r, self.m, "residuals(x)")
