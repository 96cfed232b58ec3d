"""The option `vectorized`: many points in one call of the caller's function."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from optkit.arrays import EPS, FLOAT, Array, describe
from optkit.errors import InputError
from optkit.problem.budget import Budget
from optkit.problem.returns import Probe

_ENTRIES = 2**20  # the most in one batch: 8 MB
# A batch may add up its terms in another order than a single call, and the terms may cancel.
_ROUNDING = 1e3
# A function that mixes its columns errs by about as much as their values differ.
_SHARE_OF_SPREAD = 1e-2


class Batches:
    """Calls a function on the columns of (n, k) arrays, and checks the first answer.

    Attributes
    ----------
    checked : bool
        Whether a batch has agreed with a single call, which costs one evaluation.
    """

    def __init__(self, budget: Budget, n: int) -> None:
        self.budget, self.n = budget, n
        self.checked = False

    def map(self, probe: Probe, points: Iterable[Array], count: int) -> list[Any]:
        """What the function returns for each point."""
        points = iter(points)
        returned: list[Any] = []
        size = min(count, max(_ENTRIES // self.n, 2))
        if size == self.n and not self.checked:
            size -= 1  # in a square batch, data that broadcast along the wrong axis would fit
        while block := list(islice(points, size)):
            returned.extend(self._batch(probe, block))
        return returned

    def _batch(self, probe: Probe, block: list[Array]) -> Iterable[Any]:
        # Each column is contiguous, so that sums over it round as they do for a single point.
        columns = np.concatenate(block).reshape(-1, self.n).T
        self.budget.nfev += len(block)
        try:
            returned = probe.function(columns, *probe.args)
        except Exception as error:
            if self.checked and not probe.domain_errors.cover(error, columns):
                raise
            singles = self._singly(probe, block)
            if self.checked or any(value is probe.undefined for value in singles):
                return singles
            raise self._refusal(block, f"raised {type(error).__name__}: {error}") from error
        values = self._rows(returned, np.shape(probe.undefined), block)
        if not self.checked:
            self._compare(values, self._singly(probe, block[-1:])[0], block)
        return values.tolist() if values.ndim == 1 and values.dtype is FLOAT else values

    def _singly(self, probe: Probe, block: list[Array]) -> list[Any]:
        self.budget.check(len(block))
        self.budget.nfev += len(block)
        return [probe(x) for x in block]

    def _rows(self, returned: Any, shape: tuple[int, ...], block: list[Array]) -> np.ndarray:
        """One value of the given shape for each point."""
        try:
            array = np.array(returned)
        except ValueError:  # ragged
            array = np.array(None)
        k, m = len(block), math.prod(shape)
        fits = array.size == m * k and k in (array.shape[-1:] if m > 1 else array.shape)
        if not (fits and array.dtype.kind in "fiubc"):
            raise self._refusal(block, f"returned {describe(returned)}, not shape {(*shape, k)}")
        return array.reshape(m, k).T.reshape(k, *shape)

    @np.errstate(all="ignore")
    def _compare(self, values: np.ndarray, returned: Any, block: list[Array]) -> None:
        single, last = np.ravel(returned), np.ravel(values[-1])
        eps = np.finfo(values.dtype).eps if values.dtype.kind in "fc" else EPS
        size = np.abs(single).max(initial=1.0, where=np.isfinite(single))
        spreads = np.abs(values - values[-1])
        spread = spreads.max(initial=0.0, where=np.isfinite(spreads))
        agrees = np.abs(last - single) <= _ROUNDING * eps * size + _SHARE_OF_SPREAD * spread
        agrees |= ~np.isfinite(single) & ~np.isfinite(last)
        if not agrees.all():
            i = agrees.argmin()
            raise self._refusal(block, f"gave {last[i]} for a point that alone gives {single[i]}")
        self.checked = True

    def _refusal(self, block: list[Array], what: str) -> InputError:
        return InputError(
            "With the option vectorized, the function must take k points as the columns of an"
            f" (n, k) array and treat each on its own. For shape {(self.n, len(block))} it"
            f" {what}. Reduce along axis=0, or leave the option out."
        )
