"""The starts, bounds and data of a batch, read from the caller's arguments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from optkit.arrays import Array, as_floats, describe

AXES = (
    "The k problems lie along the last axis of every array: transpose data of shape (k, m), and"
    " pass what all problems share as a column, t[:, None], or bind it with functools.partial."
)


class Block:
    """Consecutive problems of a batch, or all of them.

    Attributes
    ----------
    x0, lower, upper : ndarray, shape (n, k)
    data : dict
        The arguments that differ between the problems, by their position in `args`.
    """

    def __init__(self, x0: Array, lower: Array, upper: Array, data: dict[int, Any]) -> None:
        self.x0, self.lower, self.upper, self.data = x0, lower, upper, data
        self.n, self.k = x0.shape

    def __getitem__(self, which: Any) -> Block:
        data = {position: array[..., which] for position, array in self.data.items()}
        return Block(self.x0[:, which], self.lower[:, which], self.upper[:, which], data)

    def start(self) -> Array:
        """x0, moved inside the bounds."""
        return np.clip(self.x0, self.lower, self.upper)


def read_batch(x0: Any, args: tuple[Any, ...], bounds: Any) -> Block:
    """The whole batch. The caller's data are not copied."""
    x0 = np.atleast_1d(as_floats(x0, "x0"))
    if x0.ndim > 2 or not len(x0):
        raise ValueError(f"x0 must have shape (n, k), or (n,) for all; got shape {x0.shape}.")
    x0 = x0[:, None] if x0.ndim == 1 else x0
    lower, upper = _read_bounds(bounds, x0.shape)
    arrays = {i: np.asanyarray(a) for i, a in enumerate(args) if hasattr(a, "__array__")}
    data = {i: array for i, array in arrays.items() if array.ndim and array.shape[-1] != 1}
    shapes = {"x0": x0.shape, "the lower bounds": lower.shape, "the upper bounds": upper.shape}
    shapes |= {f"args[{i}]": array.shape for i, array in data.items()}
    k = _count_problems(shapes)
    x0, lower, upper = (np.broadcast_to(array, (len(x0), k)) for array in (x0, lower, upper))
    if (empty := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
        i, j = np.argwhere(empty)[0]
        raise ValueError(
            f"The bounds of x[{i}] in problem {j}, ({lower[i, j]:g}, {upper[i, j]:g}), leave it no"
            " value."
        )
    return Block(x0, lower, upper, data)


def _count_problems(shapes: dict[str, tuple[int, ...]]) -> int:
    unshared = {name: shape for name, shape in shapes.items() if shape[-1] != 1}
    lengths = {shape[-1] for shape in unshared.values()}
    if len(lengths) > 1:
        listed = ", ".join(f"{name} {shape}" for name, shape in unshared.items())
        raise ValueError(f"These shapes disagree on the number of problems: {listed}. {AXES}")
    return lengths.pop() if lengths else 1


def _read_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The lower and the upper bounds, each of shape (n, 1) or (n, k)."""
    n = shape[0]
    if bounds is None:
        bounds = [(None, None)]
    elif isinstance(bounds, Bounds):
        bounds = zip(*np.broadcast_arrays(bounds.lb, bounds.ub), strict=True)
    try:
        lows, highs = zip(*bounds, strict=True)
        lower, upper = _side(lows, -math.inf), _side(highs, math.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a Bounds or n pairs (low, high), whose sides are None, a number or of"
            f" shape (k,); got {describe(bounds)}."
        ) from error
    if len(lower) not in (1, n):
        raise ValueError(
            f"There are bounds for {len(lower)} variables, but x0 of shape {shape} has {n}. {AXES}"
        )
    return lower, upper


def _side(limits: tuple[Any, ...], absent: float) -> Array:
    rows = [np.atleast_1d(as_floats(absent if row is None else row, "bounds")) for row in limits]
    side = np.array(np.broadcast_arrays(*rows))
    if side.ndim != 2:
        raise ValueError(f"A side has shape {side.shape[1:]}.")
    side[np.isnan(side)] = absent
    return side
