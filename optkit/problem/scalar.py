"""A function of one variable, as the methods that work on floats or on vectors call it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.problem.budget import Budget
from optkit.problem.objective import Objective
from optkit.problem.precision import Precision
from optkit.problem.returns import DomainErrors

_NO_START = np.array((math.nan,))  # the caller gives none, so the first point is a trial too


class OfNumber:
    """A function of a number, called with a vector of one entry.

    Attributes
    ----------
    shape : tuple
        The shape of what it returned, which SciPy gives to the result's `x` and `fun`.
    """

    shape: tuple[int, ...] = ()

    def __init__(
        self,
        function: Callable[..., Any],
        domain_errors: tuple[type[Exception], ...] = (),
        undefined: Any = math.nan,
    ) -> None:
        self.function, self.domain_errors, self.undefined = function, domain_errors, undefined

    def __call__(self, x: Array, *args: Any) -> Any:
        try:
            returned = self.function(x[0], *args)
        except self.domain_errors:
            return self.undefined
        if type(returned) is np.ndarray:
            self.shape = returned.shape
        return returned


class ScalarObjective:
    """A function of a number, called with a float and with no limits; `shape` is as above."""

    shape: tuple[int, ...] = ()
    nfev = 0

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        domain_errors: tuple[type[Exception], ...],
    ) -> None:
        self.fun, self.args, self.domain_errors = fun, args, domain_errors
        self.precision = Precision()

    @cached_property
    def _reader(self) -> Objective:
        """What converts any value but a float. Making it would take a tenth of a short search."""
        reader = Objective(self.fun, None, self.args, Budget(), None)
        reader.precision = self.precision
        return reader

    def value(self, x: float) -> float:
        """f at x. It gets a NumPy scalar, so that dividing by zero gives inf, as under SciPy."""
        self.nfev += 1
        try:
            f = self.fun(np.float64(x), *self.args) if self.args else self.fun(np.float64(x))
        except Exception as error:
            if not DomainErrors(self.domain_errors, _NO_START).cover(error, np.array((x,))):
                raise
            return math.nan
        if isinstance(f, float):
            return float(f)
        if type(f) is np.ndarray:
            self.shape = f.shape
        return self._reader._scalar(f)
