"""Evaluating one function at many points, through the option `workers`."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

from optkit.arrays import Array, describe


class Bound:
    """A function with its extra arguments, which pickles when they do."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args)


class Workers:
    """A number of processes, a map-like callable or an executor, behind one `map`."""

    def __init__(self, workers: Any) -> None:
        if isinstance(workers, Integral):
            usable = workers == -1 or int(workers) >= 1
        else:
            usable = callable(workers) or hasattr(workers, "map")
        if not usable:
            raise ValueError(
                "The option workers must be a positive integer, -1 for every core, a map-like"
                f" callable or an executor; got {describe(workers)}."
            )
        self.workers = workers
        self._pool: Any = None

    def map(self, function: Bound, points: Iterable[Array]) -> list[Any]:
        """The function's values at the points, in their order."""
        if isinstance(self.workers, Integral):
            return list(self._own_pool().map(function, points))
        return list(getattr(self.workers, "map", self.workers)(function, points))

    def close(self) -> None:
        """End the processes that were started here; the caller's own are left alone."""
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def _own_pool(self) -> Any:
        if self._pool is None:
            from concurrent.futures import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(os.cpu_count() if self.workers == -1 else self.workers)
            weakref.finalize(self, self._pool.shutdown, wait=False)
        return self._pool

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}
