"""Objectives that carry their own derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, Matrix, as_floats, as_matrix
from optkit.linalg.operands import need_finite
from optkit.problem.derivatives.differences import Setting
from optkit.problem.objective import Objective


class Structured:
    """A callable objective that gives every method its derivatives for free."""

    def derivatives(self) -> dict[str, Any]:
        """What to use for `jac`, `hess` and `hessp` where the caller passes none."""
        return {}

    def differentiated(self, library: str | None) -> Structured:
        """The objective for one run, with the first derivatives that it lacks from a library."""
        return self

    def formula(self) -> Callable[..., Any] | None:
        """f in a form that a library can differentiate; None if the Hessian is known anyway."""
        return None

    def objective(self, plain: Objective, setting: Setting) -> Objective:
        """What evaluates the structure within one problem, in place of the plain objective."""
        return plain

    def check_size(self, n: int) -> None:
        """Raise ValueError unless the objective takes n variables."""


class Quadratic(Structured):
    """The objective x'Qx/2 + q'x + c.

    Parameters
    ----------
    Q : array_like, sparse matrix or LinearOperator, shape (n, n)
        A matrix is copied, and only its symmetric part matters. An operator must be symmetric.
    q : array_like, shape (n,)
    c : float, optional

    Examples
    --------
    >>> from optkit import Quadratic, minimize
    >>> bowl = Quadratic([[2, 0], [0, 4]], [-2, -8])
    >>> minimize(bowl, [0, 0]).x.round(3)
    array([1., 2.])
    """

    def __init__(self, Q: Any, q: Any, c: float = 0.0) -> None:
        self.q = as_floats(q, "q").ravel()
        self.c = float(c)
        n = len(self.q)
        self.Q: Matrix = as_matrix(Q, (n, n), f"Q, for a q of {n} entries,")
        if not isinstance(self.Q, LinearOperator):
            self.Q = need_finite((self.Q + self.Q.T) / 2, "Q")
        if not (np.isfinite(self.q).all() and np.isfinite(self.c)):
            raise ValueError("q and c must be finite; they hold NaN or inf.")

    @np.errstate(all="ignore")
    def __call__(self, x: Any) -> float:
        x = np.asarray(x)
        return x @ (0.5 * (self.Q @ x) + self.q) + self.c

    @np.errstate(all="ignore")
    def jac(self, x: Any) -> Array:
        """The gradient Qx + q."""
        return self.Q @ np.asarray(x) + self.q

    def hess(self, x: Any) -> Matrix:
        """The Hessian Q."""
        return self.Q

    def derivatives(self) -> dict[str, Any]:
        return {"jac": self.jac, "hess": self.hess}

    def objective(self, plain: Objective, setting: Setting) -> Objective:
        plain.has_state = plain.paired = False
        return plain

    def check_size(self, n: int) -> None:
        if n != len(self.q):
            raise ValueError(f"x0 must have the {len(self.q)} entries of the Quadratic; got {n}.")
