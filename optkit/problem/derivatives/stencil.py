"""Differences of the constraints at the points where f is being differenced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import idamax

from optkit.arrays import Array
from optkit.linalg.vectors import is_finite
from optkit.problem.derivatives.differences import parabola


class Stencil:
    """Some functions' values at each probe of f round x; a probe moves one variable.

    Each function is called right after f, so a simulation that they share runs once for a probe.
    """

    def __init__(self, x: Array, functions: Sequence[Callable[[Array], Any]]) -> None:
        self.x = x
        self.variables: list[int] = []
        self.steps: list[float] = []
        self.columns: list[tuple[Any, list[Any]]] = [(function, []) for function in functions]

    def follow(self, probes: Iterable[Array]) -> Iterator[Array]:
        """Hand each probe on to f, and call the functions there before the next."""
        for probe in probes:
            yield probe.copy()
            for function, values in self.columns:
                values.append(function(probe.copy()))
            probe -= self.x
            self.variables.append(j := idamax(probe))
            self.steps.append(probe.item(j))

    def jacobian(self, k: int, centre: Array, free: list[int], central: bool) -> Array | None:
        """The free columns of the k-th Jacobian; None if the probes cannot give them all."""
        steps = np.array(self.steps)
        rises = (np.array(self.columns[k][1]).reshape(len(steps), len(centre)) - centre).T
        if self.variables == free and not central:
            slopes = rises / steps
        elif (pairs := self._last_pairs(free, central)) is not None:
            a, b = pairs
            curved = parabola(steps[a], rises[:, a], steps[b], rises[:, b])[0]
            slopes = np.where(a == b, rises[:, a] / steps[a], curved)
        else:
            return None
        return slopes if is_finite(slopes.ravel()) else None

    def _last_pairs(self, free: list[int], central: bool) -> Any:
        """Each variable's last two probes; a single one counts twice, unless two are needed."""
        taken: dict[int, list[int]] = {j: [] for j in free}
        for probe, j in enumerate(self.variables):
            taken.setdefault(j, []).append(probe)
        if any(len(taken[j]) <= central for j in free):
            return None
        return np.array([(taken[j][-2:][0], taken[j][-1]) for j in free]).T
