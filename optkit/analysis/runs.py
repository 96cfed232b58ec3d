"""Many runs, here or on an executor, and the records of those that gave no point."""

from __future__ import annotations

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.core.registry import Entry, adopt, entries, key
from optkit.errors import import_extra
from optkit.problem.executors import Outcomes, Task, ship

Summary = TypeVar("Summary")
Runner: TypeAlias = Callable[[Sequence[Any]], Outcomes]


def failure(reason: str, message: str) -> OptimizeResult:
    """The record of a run that gave no point."""
    measures = dict.fromkeys(("fun", "optimality", "constr_violation", "time"), math.nan)
    return OptimizeResult(
        x=None, success=False, feasible=False, reason=reason, message=message, **measures
    )


def raised(error: BaseException) -> OptimizeResult:
    """The record of a run that ended with an exception."""
    return failure("error", f"{type(error).__name__}: {error}")


def rank(result: OptimizeResult) -> tuple[bool, float, float]:
    """Lower is better: feasible results by f, then the others by their violation."""
    infeasibility = 0.0 if result.feasible else result.constr_violation
    numbers = np.nan_to_num([infeasibility, result.fun], nan=np.inf, posinf=np.inf)
    return not result.feasible, numbers[0], numbers[1]


def runner(task: Task, executor: Any, calls: Iterable[Mapping[str, Any]]) -> Runner:
    """What runs the task on a sequence of items, here or on the executor.

    `calls` hold the methods and options that it will use; an option may name an inner method.
    """
    if executor is None:
        return partial(_here, task)
    words = [w for call in calls for w in (call.get("method"), *options_of(call).values())]
    names = {key(word) for word in words if isinstance(word, str)}
    named = [entry for entry in entries() if key(entry.name) in names]
    return ship(executor, _WithMethods(task, named)).outcomes


def options_of(call: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the options among some arguments of `minimize`."""
    return dict(call.get("options") or {})


class _WithMethods:
    """A task whose copies register some methods first: a new process knows only optkit's own."""

    def __init__(self, task: Task, named: list[Entry]) -> None:
        self.task = task
        self.packed: list[bytes] = []
        self.registered = True
        # Dask brings cloudpickle, which also knows the classes of a script or a notebook.
        dumps = sys.modules.get("cloudpickle", pickle).dumps
        for entry in named:
            with suppress(Exception):  # a forked worker has even a class that does not pickle
                self.packed.append(dumps(entry))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"registered": False}

    def __call__(self, item: Any) -> Any:
        for packed in [] if self.registered else self.packed:
            with suppress(Exception):  # only that method's runs fail, with "Unknown solver"
                adopt(pickle.loads(packed))
        self.registered = True
        return self.task(item)


def run_all(
    run: Runner,
    items: Sequence[Any],
    summarise: Callable[[list[OptimizeResult]], Summary],
    progress: bool,
) -> Summary:
    """Summarise the result for each item. Ctrl-C carries the summary of those finished."""
    results = [failure("unfinished", "The run was interrupted.") for _ in items]
    bar = import_extra("tqdm.auto", "progress").tqdm(total=len(items)) if progress else None
    outcomes = run(items)
    try:
        for index, result, error in outcomes:
            results[index] = result if error is None else raised(error)
            if bar is not None:
                last = results[index]
                bar.set_postfix_str(f"f={last.fun:.8g}, optimality={last.optimality:.2g}", False)
                bar.update()
    except KeyboardInterrupt as interruption:
        interruption.optkit_result = summarise(results)  # type: ignore[attr-defined]
        raise
    finally:
        outcomes.close()
        if bar is not None:
            bar.close()
    return summarise(results)


def _here(task: Task, items: Sequence[Any]) -> Outcomes:
    for index, item in enumerate(items):
        try:
            value = task(item)
        except Exception as error:
            yield index, None, error
        else:
            yield index, value, None
