"""The counts of calls of the caller's functions, and the limits on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import copy_context
from time import perf_counter
from typing import Any

from optkit.errors import SolverStopped
from optkit.problem.returns import DomainErrors


class _ReentrantContext:
    """A copy of the current context, whose `run` may be called from within itself."""

    def __init__(self) -> None:
        self._context, self._entered = copy_context(), False

    def run(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        if self._entered:
            return function(*args, **keywords)
        self._entered = True
        try:
            return self._context.run(function, *args, **keywords)
        finally:
            self._entered = False


class Budget:
    """Counts of evaluations, the limits on them, and the context that they run in.

    Solvers work with NumPy's floating-point warnings off. NumPy keeps that switch in a context
    variable, so ``budget.call(function, *args)`` runs the caller's code under the caller's own
    settings at no cost per call.

    Attributes
    ----------
    idle_since : float or None
        When the clock was stopped, if it is.
    domain_errors : DomainErrors
        What to make of an exception from the caller's functions.
    """

    idle_since: float | None = None
    domain_errors = DomainErrors()
    _reentrant = False

    def __init__(self) -> None:
        self.nfev = self.njev = self.nhev = 0
        self.maxfev = self.maxtime = math.inf
        self.started = perf_counter()
        self.limited = False
        self.closed = self.entered = False
        self.adopt_context()

    def adopt_context(self) -> None:
        """Run the caller's functions under the settings that are in force now."""
        self.call: Callable[..., Any] = (
            _ReentrantContext() if self._reentrant else copy_context()
        ).run

    def allow_reentry(self) -> None:
        """Let a function that is being called, such as a callback, ask for evaluations."""
        self._reentrant = True
        self.adopt_context()

    def limit(self, maxfev: float | None, maxtime: float | None) -> None:
        """Set the most calls of the objective and the most seconds; None is no limit."""
        self.maxfev = math.inf if maxfev is None else maxfev
        self.maxtime = math.inf if maxtime is None else maxtime
        self.limited = min(self.maxfev, self.maxtime) < math.inf

    @property
    def seconds(self) -> float:
        """The time since the problem was set up, less any pauses."""
        return (self.idle_since or perf_counter()) - self.started

    def pause(self) -> None:
        """Stop the clock, while the solver waits for its caller."""
        self.idle_since = perf_counter()

    def resume(self) -> None:
        """Let the clock run on from where it stopped."""
        self.started, self.idle_since = perf_counter() - self.seconds, None

    def check(self, evaluations: int = 0) -> None:
        """Raise `SolverStopped` if time is up or that many more evaluations are too many."""
        if evaluations and self.nfev + evaluations > self.maxfev:
            message = f"The limit of {self.maxfev:g} evaluations was reached; raise maxfev."
            raise SolverStopped("maxfev", message)
        if self.maxtime < math.inf and self.seconds >= self.maxtime:
            message = f"The limit of {self.maxtime:g} seconds was reached; raise maxtime."
            raise SolverStopped("maxtime", message)

    def check_open(self) -> None:
        """Refuse to evaluate while a result is being saved after an exception."""
        if self.closed:
            raise SolverStopped("callback", "The run was interrupted.")

    def __getstate__(self) -> dict[str, Any]:
        # Neither a context nor a clock reading means anything in another process.
        return vars(self) | {"call": None, "entered": False, "started": self.seconds}

    def __setstate__(self, state: dict[str, Any]) -> None:
        now = perf_counter()
        vars(self).update(state, started=now - state["started"], idle_since=now)
        self.adopt_context()
