"""A point with everything that is known at it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import Array, Matrix
from optkit.linalg.vectors import is_finite


class Point:
    """x and f(x). Derivatives and constraints are evaluated when first read, then kept.

    The arrays are shared with whoever holds the point, so nothing may write to them.
    """

    __slots__ = ("_J", "_c", "_g", "_hessian", "_inside", "f", "problem", "x")

    def __init__(self, problem: Any, x: Array, f: float, g: Array | None = None) -> None:
        self.problem = problem  # the `Problem` that made it
        self.x = x
        self.f = f
        self._g = g
        self._c: Array | None = None
        self._hessian: Matrix = None
        self._J: Matrix = None
        self._inside: bool | None = None

    @property
    def g(self) -> Array:
        """The gradient of f."""
        if self._g is None:
            problem = self.problem
            if problem.budget.closed:
                problem.budget.check_open()
            if problem.shares_stencil and self._J is None and math.isfinite(self.f):
                self._g, self._J = problem.constraints.with_gradient(self.x, self.f, self.c)
            else:
                self._g = problem.objective.gradient(self.x, self.f)
        return self._g

    @property
    def hessian(self) -> Matrix:
        """The Hessian of f: dense, sparse or an operator."""
        if self._hessian is None:
            self.problem.budget.check_open()
            self._hessian = self.problem.hessian.matrix(self)
        return self._hessian

    @property
    def c(self) -> Array:
        """The values of all constraint rows."""
        if self._c is None:
            self.problem.budget.check_open()
            self._c = self.problem.constraints.values(self.x)
        return self._c

    @property
    def J(self) -> Matrix:
        """The Jacobian of all constraint rows: dense, or CSR if ``constraints.sparse``."""
        if self._J is None and self.problem.constraints.differenced and math.isfinite(self.f):
            _ = self.g  # differences of the rows either come with it, or may move the model
        if self._J is None:
            self.problem.budget.check_open()
            self._J = self.problem.constraints.jacobian(self.x, self.c)
        return self._J

    @property
    def inside(self) -> bool:
        """Whether x satisfies exactly all bounds that were passed."""
        if self._inside is None:
            self._inside = self.problem.bounds is None or self.problem.bounds.contains(self.x)
        return self._inside

    @property
    def has_gradient(self) -> bool:
        """Whether `g` can be read without calling the caller's functions."""
        return self._g is not None

    @property
    def has_jacobian(self) -> bool:
        """Whether `J` can be read without calling the caller's functions."""
        return self._J is not None or self.problem.constraints.all_linear

    def has_derivatives(self) -> bool:
        """Evaluate the first derivatives, and say whether they are finite."""
        if not is_finite(self.g):
            return False
        if not self.problem.constrained:
            return True
        return is_finite(self.J.ravel() if isinstance(self.J, np.ndarray) else self.J.data)

    def is_usable(self) -> bool:
        """Whether f, the constraints and their first derivatives are all finite."""
        return math.isfinite(self.f) and is_finite(self.c) and self.has_derivatives()

    def take_gradient(self, other: Point) -> None:
        """Take the gradient of another point, as f is linear."""
        self._g = other.g

    def take_differences(self, near: Point) -> None:
        """Take the differenced derivatives of a point that is too near for them to change."""
        problem = self.problem
        if problem.objective.differences is not None:
            self._g = near.g
        if not any(block.jac for block in problem.constraints.blocks):
            self._J = near.J

    def redone(self) -> Point:
        """The same point with its differenced derivatives forgotten."""
        differenced = self.problem.objective.differences is not None
        point = Point(self.problem, self.x, self.f, None if differenced else self._g)
        point._c = self._c
        return point
