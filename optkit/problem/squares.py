"""Sums of squares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix, as_dense, as_floats, as_matrix, as_vector, describe
from optkit.linalg.vectors import dot
from optkit.problem.blocks import Setting
from optkit.problem.derivatives.jacobians import DifferencedJacobian
from optkit.problem.objective import Objective, Recent
from optkit.problem.structured import Structured
from optkit.problem.workers import Bound


class SumOfSquares(Structured):
    """The objective ‖r(x)‖²/2, for fitting.

    Every method takes it, and ``gauss-newton`` and ``levenberg-marquardt`` need it.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns the m residuals.
    jac : callable, optional
        ``jac(x, *args)`` returns their Jacobian, of shape (m, n), dense or sparse. The default is
        differences.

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
        self, residuals: Callable[..., Any], jac: Callable[..., Any] | None = None
    ) -> None:
        if not (callable(residuals) and (jac is None or callable(jac))):
            wrong = jac if callable(residuals) else residuals
            raise TypeError(f"residuals and jac must be callable; got {describe(wrong)}.")
        self.residuals = residuals
        self._jac = jac

    def __call__(self, x: Any, *args: Any) -> Any:
        r = np.ravel(self.residuals(np.array(x), *args))
        with np.errstate(all="ignore"):
            return r @ r / 2

    def _gradient(self, x: Array, *args: Any) -> Array:
        assert self._jac is not None
        r = as_floats(self.residuals(np.array(x), *args), "residuals(x)").ravel()
        return as_matrix(self._jac(np.array(x), *args), (len(r), len(x)), "jac(x)").T @ r

    def derivatives(self) -> dict[str, Any]:
        return {"jac": self._gradient} if self._jac else {}

    def objective(self, plain: Objective, setting: Setting) -> Objective:
        return ResidualObjective(self, plain, setting)


class ResidualObjective(Objective):
    """A sum of squares that keeps the residuals and the Jacobian behind f and its gradient."""

    def __init__(self, fit: SumOfSquares, plain: Objective, setting: Setting) -> None:
        super().__init__(fit, None, plain.args, plain.budget, plain.workers)
        self.fit, self.precision = fit, plain.precision
        self.m: int | None = None
        self._residuals, self._jacobians = Recent(), Recent()
        if fit._jac is None:
            x0, box, _, scheme, absolute, relative = setting
            self.differences = DifferencedJacobian(scheme, x0, box, absolute, relative)

    def evaluate(self, x: Array) -> tuple[float, Array | None]:
        r = self.residuals(x)
        return self.noted(dot(r, r) / 2), None

    def gradient(self, x: Array, f: float | None) -> Array:
        self._jacobians.forget(x)  # differences may have turned central since
        return self.residuals(x) @ self.jacobian(x)

    def residuals(self, x: Array) -> Array:
        """r(x), evaluated unless x is one of the last few points."""
        if (r := self._residuals.get(x)) is None:
            r = self._residuals.put(x, self._all([x.copy()], 1)[0])
        return r

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian, dense or CSR, evaluated unless x is one of the last few points."""
        if (J := self._jacobians.get(x)) is not None:
            return J
        r, budget = self.residuals(x), self.budget
        if self.differences is not None:
            self.differences.precision = self.precision.coarseness()
            J = self.differences(self._all, x, r)
        else:
            returned = budget.call(self.fit._jac, x.copy(), *self.args)  # type: ignore[arg-type]
            J = as_matrix(returned, (len(r), len(x)), "The Jacobian of the residuals")
        budget.njev += 1
        self._residuals.put(x, r)
        return self._jacobians.put(x, J if sp.issparse(J) else as_dense(J))

    def _all(self, points: Iterable[Array], count: int) -> Array:
        returned = self.call_at(Bound(self.fit.residuals, self.args), points, count)
        return np.array([self._checked(np.ravel(r)) for r in returned])

    def _checked(self, r: np.ndarray) -> Array:
        if r.dtype.kind == "c" and self.differences and self.differences.scheme == "cs":
            return r
        self.note_precision(r)
        self.m = len(r) if self.m is None else self.m
        return as_vector(r, self.m, "residuals(x)")
