"""What the older functions share."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.compat.originals import ORIGINALS

Function: TypeAlias = Callable[..., Any]
Minimizer: TypeAlias = Callable[..., OptimizeResult]
P = ParamSpec("P")


class Spelling(NamedTuple):
    """An older function, and the entry point of optkit's on which it rests."""

    body: Function
    signature: inspect.Signature
    entry_point: Minimizer

    def call(self, run: Minimizer, /, *args: Any, **keywords: Any) -> Any:
        """Call the function, with `run` in the place of its entry point."""
        return self.body(run, **self.signature.bind(*args, **keywords).arguments)


SPELLINGS: dict[str, Spelling] = {}


def spelling_of(
    entry_point: Minimizer,
) -> Callable[[Callable[Concatenate[Minimizer, P], Any]], Callable[P, Any]]:
    """Make a function public by passing it the entry point as its first argument.

    A patch passes another, which forces a method or keeps a tally.
    """

    def publish(body: Function) -> Function:
        # Only what the installed SciPy has, since a parameter that it drops moves the later ones.
        own, theirs = (inspect.signature(f).parameters for f in (body, ORIGINALS[body.__name__]))
        signature = inspect.Signature([own[name] for name in own if name in theirs])
        spelling = SPELLINGS[body.__name__] = Spelling(body, signature, entry_point)

        @wraps(body)
        def public(*args: Any, **keywords: Any) -> Any:
            return spelling.call(entry_point, *args, **keywords)

        public.__signature__ = signature  # type: ignore[attr-defined]
        return public

    return publish


def unpacked(args: Any) -> tuple[Any, ...]:
    """The extra arguments: unlike `minimize`, the older functions unpack a list or an array."""
    return () if args is None else tuple(args) if isinstance(args, Iterable) else (args,)


def flag(result: OptimizeResult, stopped: int) -> int:
    """The status, or `stopped` after a callback's stop: only `minimize` has 99 for that."""
    return stopped if result.reason == "callback" else result.status


def solve(
    run: Minimizer, method: str, fun: Any, x0: Any, args: Any, options: dict[str, Any], **rest: Any
) -> OptimizeResult:
    """Run a method from an x0 of any shape, with the options that the caller has set."""
    given = {name: value for name, value in options.items() if value is not None}
    return run(fun, np.ravel(x0), unpacked(args), method, options=given, **rest)
