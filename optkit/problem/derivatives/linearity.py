"""Keeping the differenced slopes of constraints for as long as their values show them linear."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array, Matrix
from optkit.linalg.vectors import largest, scattered
from optkit.problem.derivatives.differences import forward_targets

SLOPE_ERROR = 1e-5  # relative: the most that differences of a linear function should be off
# A value may be off by this share of its visible terms, since others may have cancelled.
_ROUNDING = 30 * EPS


def misfit(J: Matrix, x0: Array, values0: Any, x: Array, values: Any, error: float) -> Any:
    """How far values miss what slopes predict, beyond rounding and their relative `error`."""
    # Without an allowance for that, the rounding of each column shows in full.
    s, rounding = x - x0, _ROUNDING * (1.0 if error else math.sqrt(len(x)))
    miss = np.abs(values - values0 - J.dot(s)) - rounding * np.abs(values)
    return miss - abs(J).dot(error * np.abs(s) + rounding * np.abs(x))


class LinearRows:
    """The last Jacobian, and the differenced blocks whose values it has predicted at every step.

    Values confirm it only along the steps that are taken: x·y looks linear while y stays where it
    is. So before anything rests on it, `confirm` tries a direction that moves all variables.

    Attributes
    ----------
    blocks : list of Block
        Those that may be linear.
    J : matrix or None
        The Jacobian of all rows at `x`, which is None while it is an earlier run's.
    reused : bool
        Whether the slopes of the blocks were measured elsewhere than at x.
    """

    def __init__(self, blocks: list[Any], J: Matrix = None) -> None:
        self.blocks, self.J, self.reused = blocks, J, False
        self.x: Any = None

    def keep(self, x: Array, values: Array, J: Matrix) -> None:
        """Take the Jacobian at a point."""
        self.x, self.values, self.J = x, values, J

    def known_at(self, x: Array, values: Array) -> list[Any]:
        """The blocks whose rows of J still hold at a point."""
        if self.J is None or (x is self.x and not self.reused):
            return []
        if self.x is None:  # a block that has changed since that run may be linear all the same
            return self.confirm(x, values, self.blocks)
        self.blocks, self.reused = self._predicted(x, values, self.blocks, SLOPE_ERROR), True
        return self.blocks

    def confirm(
        self, x: Array, values: Array, blocks: list[Any], first: Callable[..., Any] | None = None
    ) -> list[Any]:
        """Those of some blocks that J predicts at a probe near x, where `first` is called."""
        differences, there = blocks[0].differences, values.copy()
        probe = forward_targets(
            x, differences.forward_steps(x) * scattered(len(x)), differences.box
        )
        if first is not None:
            first([probe.copy()], 1)
        for block in blocks:
            there[block.rows] = block.values(probe)
        self.x, self.values = x, values
        return self._predicted(probe, there, blocks, 0.0)

    def _predicted(self, x: Array, values: Array, blocks: list[Any], error: float) -> list[Any]:
        excess = misfit(self.J, self.x, self.values, x, values, error)
        if largest(excess) <= 0:
            return blocks
        return [block for block in blocks if largest(excess[block.rows]) <= 0]
