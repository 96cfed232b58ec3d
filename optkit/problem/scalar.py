"""A function of one variable, evaluated on floats.

`minimize_scalar` often runs in a loop on a cheap function, where setting up vectors, differences
and constraints would take longer than the search.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.problem.budget import Budget
from optkit.problem.objective import Objective
from optkit.problem.point import Point
from optkit.problem.problem import Problem


class ScalarObjective(Objective):
    """The caller's function of a number.

    Attributes
    ----------
    shape : tuple
        The shape of what it returned, which SciPy gives to the result's `x` and `fun`.
    """

    shape: tuple[int, ...] = ()

    def value(self, x: float) -> float:
        """f at x. It gets a NumPy scalar, so that dividing by zero gives inf, as under SciPy."""
        budget = self.budget
        if budget.limited:
            budget.check(1)
        budget.nfev += 1
        args = self.args
        f = (
            budget.call(self.fun, np.float64(x), *args)
            if args
            else budget.call(self.fun, np.float64(x))
        )
        if isinstance(f, float):
            return float(f)
        if self.returns_gradient:
            f = self._split(f)[0]
        if type(f) is np.ndarray:
            self.shape = f.shape
        return self._scalar(f)


class ScalarProblem(Problem):
    """A problem for the methods that use nothing but values; they keep to `interval` themselves."""

    n, constrained = 1, False
    prox = bounds = box = domain = None
    objective: ScalarObjective

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: float,
        args: tuple[Any, ...],
        returns_gradient: bool,
        interval: tuple[float, float],
    ) -> None:
        self.fun, self.x0, self.interval = fun, np.array((x0,)), interval
        self.budget = Budget()
        self.objective = ScalarObjective(fun, returns_gradient, args, self.budget, None)
        self.precision = self.objective.precision

    def at(self, x: Array) -> Point:
        return Point(self, x, self.objective.value(x.item()))
