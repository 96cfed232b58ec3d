"""How optkit tells its caller that something is wrong."""

from __future__ import annotations

import importlib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType
from typing import Literal

Reason = Literal[
    "converged",
    "maxiter",
    "maxfev",
    "maxtime",
    "callback",
    "stalled",
    "infeasible",
    "unbounded",
    "nonfinite",
    "bad-derivative",
]


class SolverStopped(Exception):
    """Raised by `Solver.step` when no further iteration is possible.

    Parameters
    ----------
    reason : str
        The word that becomes the result's ``reason``, such as ``"stalled"``.
    message : str
        What was measured, or what failed and what to try.
    test : str, optional
        The tolerance that was met, for a method that has several.

    Examples
    --------
    >>> from optkit import SolverStopped, make_solver
    >>> solver = make_solver(lambda x: x @ x, [1.0, 2.0], options={"maxiter": 0})
    >>> try:
    ...     solver.step()
    ... except SolverStopped as stop:
    ...     print(stop.reason)
    maxiter
    """

    # Set once the stop has left its solver, so that a solver whose objective steps another
    # solver does not take the inner stop for its own.
    _delivered = False

    def __init__(self, reason: Reason = "stalled", message: str = "", test: str = "") -> None:
        super().__init__(reason, message, test)
        self.reason = reason
        self.message = message or f"The run ended with the reason {reason!r}."
        self.test = test

    def __str__(self) -> str:
        return self.message


class InputError(TypeError, ValueError):
    """Input that cannot be used. SciPy raises either kind for it, and callers catch either."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known name nearest to `name`, or ""."""
    from difflib import get_close_matches

    spellings = {word.lower(): word for word in known}
    close = get_close_matches(str(name).lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def outside_caller() -> tuple[FrameType, int]:
    """The innermost frame outside optkit, and its level counted from the function that asks."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "optkit":
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside optkit."""
    warnings.warn(message, category, stacklevel=outside_caller()[1])


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install optkit with its"
            f' extra, as in `pip install ".[{extra}]"` in a clone.'
        ) from error
