"""Keeping a differenced Jacobian for as long as the function's values show that it is linear."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import Array, Matrix
from optkit.linalg.vectors import largest, scattered
from optkit.problem.derivatives.differences import forward_targets
from optkit.problem.derivatives.jacobians import DifferencedJacobian

# A value may be off by this many roundings of its visible terms, since others may have cancelled.
_ROUNDINGS = 30.0
SLOPE_ERROR = 1e-5  # relative: the most that differences of a linear function should be off


class KeptJacobian:
    """The last Jacobian that forward differences gave for one function.

    Values confirm it only along the steps that are taken: x·y looks linear while y stays where it
    is. So before anything rests on it, `is_confirmed` tries a direction that moves all variables.

    Attributes
    ----------
    J : matrix or None
    x : ndarray or None
        Where it was last measured; None if it comes from an earlier run.
    linear : bool or None
        Whether the values have agreed with it; None before they could.
    """

    def __init__(self, differences: DifferencedJacobian, J: Matrix = None) -> None:
        self.differences, self.J = differences, J
        self.x: Any = None
        self.linear: bool | None = None

    def keep(self, x: Array, values: Array, J: Matrix) -> None:
        """Take a Jacobian that has just been measured."""
        self.x, self.values, self.J = x, values, J

    def serves(self, x: Array, values: Array) -> bool:
        """Whether it has foretold the values at another point."""
        if self.x is None or x is self.x:
            return False
        self.linear = self._foretells(x, values, SLOPE_ERROR, 1.0)
        return self.linear

    def probe(self, x: Array) -> Array:
        """A point a difference step from x, in a direction that no structure shares."""
        steps = self.differences.forward_steps(x) * scattered(len(x))
        return forward_targets(x, steps, self.differences.box)

    def is_confirmed(self, x: Array, values: Array, probe: Array, there: Array) -> bool:
        """Whether it foretells the values `there` at a probe; then it counts as measured at x."""
        self.keep(x, values, self.J)
        self.linear = self._foretells(probe, there, 0.0, math.sqrt(len(x))) or None
        return bool(self.linear)

    def _foretells(self, x: Array, values: Array, error: float, roundings: float) -> bool:
        s, rounding = x - self.x, roundings * _ROUNDINGS * self.differences.precision
        allowed = abs(self.J).dot(error * np.abs(s) + rounding * np.abs(x))
        miss = np.abs(values - self.values - self.J.dot(s)) - rounding * np.abs(values)
        return largest(miss - allowed) <= 0
