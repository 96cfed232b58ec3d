"""What one run hands to the next through its result: the option `warm_start`.

It travels beside the result's fields, so that the result prints and copies its keys as SciPy's
does. It holds none of the caller's functions, only arrays that nothing changes afterwards.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.arrays import describe
from optkit.errors import InputError

_LEARNT = "_learnt"


def attach(result: OptimizeResult, learnt: dict[str, Any]) -> None:
    """Let a result carry what its run has learnt, unless that was on the way to infinity."""
    if result.get("reason") != "unbounded":
        vars(result)[_LEARNT] = learnt


def carrying(learnt: Mapping[str, Any]) -> OptimizeResult:
    """A result with nothing but that, for a method that passes its warm start on to another."""
    attach(result := OptimizeResult(x=None), dict(learnt))
    return result


def earlier_result(name: str, value: Any) -> dict[str, Any]:
    """Accept a result, of any method or of SciPy's, and return what it has to hand on."""
    if not (isinstance(value, (dict, Mapping)) and "x" in value):
        raise InputError(
            f"The option {name} must be an earlier result or None; got {describe(value)}."
        )
    return getattr(value, "__dict__", {}).get(_LEARNT) or {"n": np.size(value["x"])}


def inherited(earlier: Mapping[str, Any] | None, n: int) -> Mapping[str, Any]:
    """What a run of n variables takes over; nothing from a result that tells only its size."""
    if earlier is not None and earlier["n"] != n:
        raise ValueError(
            f"The option warm_start is a result for {earlier['n']} variables, but x0 has {n};"
            " pass None for a cold start."
        )
    return earlier if earlier and len(earlier) > 1 else {}
