"""The option `workers`: a function at many points, on other processes or threads."""

from __future__ import annotations

import pickle
import weakref
from collections.abc import Iterable
from contextlib import closing
from numbers import Integral
from typing import Any

from optkit.arrays import Array, describe
from optkit.errors import InputError
from optkit.problem.executors import Shipment, mapped, ship
from optkit.problem.returns import Probe


class Workers:
    """A number of processes, a map-like callable or an executor, behind one `map`."""

    def __init__(self, workers: Any) -> None:
        if isinstance(workers, Integral):
            usable = workers == -1 or int(workers) >= 1
        else:
            usable = callable(workers) or hasattr(workers, "map")
        if not usable:
            raise InputError(
                "The option workers must be a positive integer, -1 for every core, a map-like"
                f" callable or an executor; got {describe(workers)}."
            )
        self.workers = workers
        self._pool: Any = None
        self._shipments: dict[int, Shipment] = {}

    def map(self, task: Probe, points: Iterable[Array]) -> list[Any]:
        """The function's values at the points, in their order."""
        executor = self._own_pool() if isinstance(self.workers, Integral) else self.workers
        if not hasattr(executor, "submit"):
            return mapped(getattr(executor, "map", executor), task, points)
        if id(task.function) not in self._shipments:
            self._shipments[id(task.function)] = ship(executor, task)
        values = {}
        with closing(self._shipments[id(task.function)].outcomes(points)) as outcomes:
            for index, value, failure in outcomes:
                if failure is not None:
                    raise failure
                values[index] = value
        return [values[index] for index in range(len(values))]

    def close(self) -> None:
        """End the processes that were started here; the caller's own are left alone."""
        self._shipments = {}
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def _own_pool(self) -> Any:
        if self._pool is None:
            from concurrent.futures import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(None if self.workers == -1 else int(self.workers))
            weakref.finalize(self, self._pool.shutdown, wait=False)
        return self._pool

    def __getstate__(self) -> dict[str, Any]:
        return {"workers": portable(self.workers), "_pool": None, "_shipments": {}}


def read_workers(workers: Any) -> Workers | None:
    """The option `workers`, or None if it asks for one evaluation after another."""
    serial = workers is None or (isinstance(workers, Integral) and workers == 1)
    return None if serial else Workers(workers)


def portable(workers: Any) -> Any:
    """What a pickle keeps of the option workers: a pool or a client gives way to a plain `map`."""
    if hasattr(getattr(workers, "__self__", workers), "submit"):
        return map
    try:
        pickle.dumps(workers)
    except Exception:  # each kind of pool refuses in its own way
        return map
    return workers
