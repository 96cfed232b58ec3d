"""Running one function on many items elsewhere, with the data that they share sent once."""

from __future__ import annotations

import math
import operator
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress
from functools import partial
from time import monotonic
from typing import Any, TypeAlias

from optkit.arrays import describe

Task: TypeAlias = Callable[[Any], Any]
Outcomes: TypeAlias = Generator[tuple[int, Any, BaseException | None], None, None]

_SMALL = 2**14  # bytes that may as well go with every task
_POLL = 0.5  # seconds between looks at a Dask cluster that has gone quiet
# In a worker process: the last few shipments, by their token.
_RECEIVED: deque[tuple[bytes, Any]] = deque(maxlen=4)


class _Failure:
    """An exception as a value. It always pickles: one that does not would break a whole pool."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        from traceback import format_exception

        error = self.error
        summary = f"{type(error).__name__}: {error}"
        args = error.args if _packed(error.args) else (str(error),)
        state = {name: value for name, value in vars(error).items() if _packed(value)}
        forms = _packed(error), _packed((type(error), args, state))
        return _received_failure, (*forms, summary, "".join(format_exception(error)))


def _packed(value: Any) -> bytes:
    """The pickle of a value; empty if there is none, or none that loads."""
    # Dask brings cloudpickle, which also knows the classes of a script or a notebook.
    dumps = sys.modules.get("cloudpickle", pickle).dumps
    try:
        pickle.loads(packed := dumps(value))
    except Exception:
        return b""
    return packed


def _received_failure(whole: bytes, parts: bytes, summary: str, trace: str) -> _Failure:
    """The most faithful copy of a worker's exception that this process can make."""
    error: BaseException = RuntimeError(summary)
    with suppress(Exception):
        # Not through __init__, whose parameters need not be the exception's args.
        kind, args, state = pickle.loads(parts)
        error = kind.__new__(kind)
        error.args = args
        vars(error).update(state)
    with suppress(Exception):
        copy = pickle.loads(whole)
        error = copy if f"{type(copy).__name__}: {copy}" == summary else error
    error.__cause__ = RuntimeError(f"In the worker:\n{trace}")
    return _Failure(error)


def _attempt(task: Task, item: Any) -> Any:
    try:
        return task(item)
    except Exception as error:
        return _Failure(error)


class _NotReceived(Exception):
    """This worker has not yet been sent the shipment."""


def _run_shipped(token: bytes, packed: bytes | None, item: Any) -> Any:
    task = next((task for known, task in tuple(_RECEIVED) if known == token), None)
    if task is None:
        if packed is None:
            raise _NotReceived
        task = pickle.loads(packed)
        _RECEIVED.append((token, task))
    return task(item)


class Shipment:
    """A task bound to an executor, which is handed the task with every item."""

    window: float = math.inf  # how many items may be submitted and unfinished

    def __init__(self, executor: Any, task: Task) -> None:
        self.executor, self.task = executor, task

    def submit(self, item: Any, again: bool) -> Any:
        """The future for one item; `again` if it has been submitted before."""
        return self.executor.submit(self.task, item)

    def outcomes(self, items: Iterable[Any]) -> Outcomes:
        """(index, value, exception) for each item, as they finish."""
        return self._run(enumerate(items), again=False)

    def _run(self, numbered: Iterable[tuple[int, Any]], again: bool) -> Outcomes:
        from queue import SimpleQueue

        waiting = deque((index, item, again) for index, item in numbered)
        finished: SimpleQueue[int] = SimpleQueue()
        running: dict[int, tuple[Any, Any]] = {}
        try:
            while waiting or running:
                if waiting and len(running) < self.window:
                    index, item, again = waiting.popleft()
                    try:
                        running[index] = self.submit(item, again), item
                    except RuntimeError as error:  # the pool has broken, or has been shut down
                        yield index, None, error
                    else:
                        running[index][0].add_done_callback(lambda _, i=index: finished.put(i))
                    continue
                if (next_index := self._next_finished(finished)) is None:
                    lost = RuntimeError("The cluster has lost all its workers, and none came back.")
                    for index in [*running, *(entry[0] for entry in waiting)]:
                        yield index, None, lost
                    return
                future, item = running.pop(index := next_index)
                value, failure = _outcome(future)
                if isinstance(failure, _NotReceived):
                    waiting.appendleft((index, item, True))
                else:
                    yield index, value, failure
        finally:
            for future, _ in running.values():
                future.cancel()

    def _next_finished(self, finished: Any) -> int | None:
        """Wait for the next index on a queue; None if no more can come."""
        return finished.get()


class _PoolShipment(Shipment):
    """For a process pool, whose workers keep the task and ask for it if they have none."""

    def __init__(self, executor: Any, task: Task) -> None:
        super().__init__(executor, task)
        try:
            self._packed = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                "Functions and args that go to other processes must pickle; define functions"
                f" at the top of a module. {error}"
            ) from error
        self._token, self._sent = os.urandom(16), 0
        # Few items wait at a time, so that most are submitted after the task has arrived.
        self.window = getattr(executor, "_max_workers", math.inf)

    def submit(self, item: Any, again: bool) -> Any:
        self._sent += 1
        enclose = again or self._sent <= self.window or len(self._packed) < _SMALL
        return self.executor.submit(
            _run_shipped, self._token, self._packed if enclose else None, item
        )


class _DaskShipment(Shipment):
    """For a Dask client. The task is the result of a future, on which every item depends.

    Scattered data is gone with the workers that hold it, but the scheduler can make a result anew.
    """

    def __init__(self, executor: Any, task: Task) -> None:
        super().__init__(executor, task)
        self._task_future = self._send(_identity, self.task)
        self._had_workers = bool(executor.nthreads())
        self._no_workers_since: float | None = None

    def _next_finished(self, finished: Any) -> int | None:
        from queue import Empty

        while True:
            with suppress(Empty):
                index = finished.get(timeout=_POLL)
                self._no_workers_since = None
                return index
            if self._has_lost_workers():
                return None

    def _has_lost_workers(self) -> bool:
        """Whether the last worker has been gone for longer than Dask allows for a restart.

        The scheduler itself would wait for ever. So does this, for a cluster's first worker and
        for any that it has requested, which may be in a batch queue.
        """
        import dask

        present = bool(self.executor.nthreads())
        self._had_workers |= present
        if present or not self._had_workers or getattr(self.executor.cluster, "requested", None):
            self._no_workers_since = None
            return False
        self._no_workers_since = self._no_workers_since or monotonic()
        patience = dask.config.get("distributed.deploy.lost-worker-timeout")
        return monotonic() - self._no_workers_since > dask.utils.parse_timedelta(patience)

    def _send(self, function: Callable[..., Any], *args: Any) -> Any:
        import dask

        # The warning would advise scattering.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
            return self.executor.submit(function, *args, pure=False)

    def submit(self, item: Any, again: bool) -> Any:
        from asyncio import run_coroutine_threadsafe

        if again and self._task_future.status in ("error", "cancelled"):
            self._task_future = self._send(_identity, self.task)
        remote = self._send(operator.call, self._task_future, item)
        # A Dask future is done while its result is still on the worker, and may be lost with it.
        # This one is done when the result has arrived, so that no wait escapes `_has_lost_workers`.
        local = run_coroutine_threadsafe(self._fetch(remote), self.executor.loop.asyncio_loop)
        local.add_done_callback(lambda _: remote.release())  # which cancels unfinished work
        return local

    async def _fetch(self, remote: Any) -> Any:
        return await self.executor.gather(remote, asynchronous=True)

    def outcomes(self, items: Iterable[Any]) -> Outcomes:
        from distributed import KilledWorker

        listed, suspects = list(items), []
        with closing(super().outcomes(listed)) as together:
            for index, value, failure in together:
                if isinstance(failure, KilledWorker):
                    suspects.append(index)
                else:
                    yield index, value, failure
        # Dask blames a death on all that the worker was assigned, so each is tried on its own.
        for index in suspects:
            yield from self._run([(index, listed[index])], again=True)


def _identity(task: Task) -> Task:
    return task


def ship(executor: Any, task: Task) -> Shipment:
    """Bind a task to an executor or a Dask client, whose workers each get it once."""
    from concurrent.futures import ProcessPoolExecutor

    if not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client;"
            f" got {describe(executor)}."
        )
    task = partial(_attempt, task)
    if hasattr(executor, "scatter"):
        return _DaskShipment(executor, task)
    kind = _PoolShipment if isinstance(executor, ProcessPoolExecutor) else Shipment
    return kind(executor, task)


def count_workers(executor: Any) -> int:
    """How many tasks an executor or a Dask client runs at once, as far as it tells; 1 for None."""
    if hasattr(executor, "nthreads"):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", 1)


def mapped(map_like: Any, task: Task, items: Iterable[Any]) -> list[Any]:
    """The task's values through a `map`, which an exception that does not pickle cannot break."""
    values = []
    for value in map_like(partial(_attempt, task), items):
        if isinstance(value, _Failure):
            raise value.error
        values.append(value)
    return values


def _outcome(future: Any) -> tuple[Any, BaseException | None]:
    try:
        value = future.result()
    except Exception as error:
        return None, error
    return (None, value.error) if isinstance(value, _Failure) else (value, None)
