"""A function of one variable, evaluated on floats.

`minimize_scalar` often runs in a loop on a cheap function, where setting up vectors, differences
and constraints would take longer than the search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.problem.budget import Budget
from optkit.problem.objective import Objective
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.returns import DomainErrors
from optkit.problem.scales import Scales

_NO_START = np.array(
    (math.nan,)
)  # the caller gives none, so the first point is a trial like any other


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
        args, at = self.args, np.float64(x)
        try:
            f = budget.call(self.fun, at, *args) if args else budget.call(self.fun, at)
        except Exception as error:
            if not budget.domain_errors.cover(error, np.array((x,))):
                raise
            return math.nan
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
        domain_errors: tuple[type[Exception], ...],
    ) -> None:
        self.fun, self.x0, self.interval = fun, np.array((x0,)), interval
        self.budget = Budget()
        self.budget.domain_errors = DomainErrors(domain_errors, _NO_START)
        self.objective = ScalarObjective(fun, returns_gradient, args, self.budget, None)
        self.scales = Scales(self.x0)
        self.precision = self.objective.precision

    def at(self, x: Array) -> Point:
        return Point(self, x, self.objective.value(x.item()))
