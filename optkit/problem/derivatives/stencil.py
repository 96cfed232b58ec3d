"""Differences of the constraints at the points where f is being differenced."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import idamax

from optkit.arrays import Array
from optkit.problem.derivatives.differences import parabola


class Stencil:
    """The values of some blocks of rows at each probe of f round x; a probe moves one variable.

    Each block is called right after f, so a simulation that they share runs once for a probe.
    """

    def __init__(self, x: Array, values: Array, blocks: Sequence[Any]) -> None:
        self.x, self.values = x, values
        # An index costs a single row less than a slice does.
        self._calls = [(b.probe, b.rows.start if b.size == 1 else b.rows) for b in blocks]
        self._variables: list[int] = []
        self._steps: list[float] = []
        self._table: list[Array] = []

    def follow(self, probes: Iterable[Array]) -> Iterator[Array]:
        """Hand each probe on to f, and call the blocks there before the next."""
        for probe in probes:
            yield probe.copy()
            self._table.append(values := self.values.copy())
            for function, rows in self._calls:
                values[rows] = function(probe.copy())
            probe -= self.x
            self._variables.append(j := idamax(probe))
            self._steps.append(probe.item(j))

    def jacobian(self, free: list[int], central: bool) -> Array | None:
        """The Jacobian of all rows, with zeros for other blocks; None if probes are missing."""
        if not self._table:
            return None
        steps, rises = np.array(self._steps), (np.array(self._table) - self.values).T
        if self._variables == free and not central:
            slopes = rises / steps
        elif (pairs := self._last_pairs(free, central)) is not None:
            a, b = pairs
            curved = parabola(steps[a], rises[:, a], steps[b], rises[:, b])[0]
            slopes = np.where(a == b, rises[:, a] / steps[a], curved)
        else:
            return None
        if len(free) == len(self.x):
            return slopes
        jacobian = np.zeros((len(slopes), len(self.x)))
        jacobian[:, free] = slopes
        return jacobian

    def _last_pairs(self, free: list[int], central: bool) -> Any:
        """Each variable's last two probes; a single one counts twice, unless two are needed."""
        taken: dict[int, list[int]] = {j: [] for j in free}
        for probe, j in enumerate(self._variables):
            taken.setdefault(j, []).append(probe)
        if any(len(taken[j]) <= central for j in free):
            return None
        return np.array([(taken[j][-2:][0], taken[j][-1]) for j in free]).T
