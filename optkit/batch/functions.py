"""The caller's functions, evaluated for any of the problems, and the check of their axes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextvars import copy_context
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeWarning

from optkit.arrays import EPS, Array, as_floats, describe, retain_pages
from optkit.batch.inputs import AXES, Block
from optkit.errors import warn
from optkit.problem.returns import nan_if_masked
from optkit.problem.scales import first_sizes
from optkit.problem.squares import SumOfSquares

Indices: TypeAlias = NDArray[np.intp]
Arguments: TypeAlias = list[Any]

# One call takes arrays of about this many numbers, so that its temporaries stay in the cache; but
# no fewer problems than pay for the overhead of a call, nor more than suit data that it hides.
_CHUNK, _NARROWEST, _WIDEST = 2**16, 256, 4096
# A problem's value may depend on its company by this share, as that of an adaptive integrator does.
_ALIKE = 1e-6
_ABOUT_SHAPES = re.compile("broadcast|shape|dimension|length-1|ambiguous|unpack|for axis")
_CURE = "Reduce with axis=0 only, and pass in args all that differs between the problems."


class Functions:
    """What all problems share: the functions, and the arguments that are not cut.

    Attributes
    ----------
    m, eps
        The number of a fit's residuals and the epsilon of the output, as `check_axes` finds them.
    """

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], batch: Block) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable; got {describe(fun)}.")
        self.is_fit = isinstance(fun, SumOfSquares)
        if self.is_fit:
            if jac:
                raise ValueError("Pass a fit's Jacobian as SumOfSquares(residuals, jac).")
            fun, jac = fun.residuals, fun._jac or fun._library
        if not (callable(jac) or jac in (None, False, True, "2-point", "3-point")):
            raise ValueError(f"In a batch jac must be callable, True or None; got {describe(jac)}.")
        self.fun = fun
        self.jac: Any = jac if callable(jac) or jac is True else None
        self.shared = [None if i in batch.data else arg for i, arg in enumerate(args)]
        self.m, self.eps = 0, EPS
        # With one problem, its data cannot be told from shared columns, and so cannot be repeated.
        self.single = batch.k == 1

    def arguments(self, data: dict[int, Any]) -> Arguments:
        """`args`, with these arrays in place of those that are cut."""
        return [data.get(i, shared) for i, shared in enumerate(self.shared)]

    def numbers_per_problem(self, block: Block) -> int:
        """The size of a problem's largest array."""
        arrays = [a for a in self.arguments(block.data) if isinstance(a, np.ndarray)]
        return max(self.m, block.n, *(math.prod(array.shape[:-1]) for array in arrays))

    def output(self, x: Array, args: Arguments) -> Array:
        """f, or the residuals of a fit; not for jac=True."""
        return self._shaped(self.fun(x.copy(), *args), "residuals" if self.is_fit else "fun", x[0])

    def derivative(self, x: Array, args: Arguments) -> Array:
        """The gradient or the Jacobian, if `jac` is a function."""
        return self._shaped(self.jac(x.copy(), *args), "jac", x)

    def outputs(self, x: Array, args: Arguments) -> list[Array]:
        """The output, followed by its derivative if that is given."""
        if self.jac is not True:
            return [self.output(x, args), *([self.derivative(x, args)] if self.jac else [])]
        pair = self.fun(x.copy(), *args)
        if not (isinstance(pair, (tuple, list)) and len(pair) == 2):
            raise ValueError(f"With jac=True, fun must return (f, gradient); got {describe(pair)}.")
        return [self._shaped(pair[0], "fun", x[0]), self._shaped(pair[1], "jac", x)]

    def objective(self, x: Array, args: Arguments) -> Array:
        """f as the first row, with any given gradient below it."""
        outputs = self.outputs(x, args)
        if not self.is_fit:
            return outputs[0][None] if self.jac is None else np.vstack(outputs)
        r = outputs[0]
        gradient = [np.einsum("mij,mj->ij", J, r) for J in outputs[1:]]
        return np.vstack([np.einsum("mj,mj->j", r, r) / 2, *gradient])

    def _shaped(self, returned: Any, name: str, like: Array) -> Array:
        """What a function has returned, with an axis of m before those of `like` for a fit."""
        array = np.asarray(nan_if_masked(returned))
        if array.shape[-like.ndim :] != like.shape or (array.ndim > like.ndim) != self.is_fit:
            wanted = f"(m, {', '.join(map(str, like.shape))})" if self.is_fit else like.shape
            raise ValueError(f"{name} must return shape {wanted}; got shape {array.shape}")
        if self.is_fit:  # the residuals may have several axes, as those of a patch of pixels do
            array = array.reshape(self.m or -1, *like.shape)
        return array if array.dtype.kind == "f" else as_floats(array, f"What {name} returns")


class Evaluator:
    """Calls the functions on problems of one block, at `most` so many at a time, and counts."""

    def __init__(self, functions: Functions, block: Block, nfev: Indices, most: int | None) -> None:
        self.functions, self.nfev = functions, nfev
        # `take` would copy the whole of a strided array at every call.
        self._data = {i: np.asanyarray(array, order="C") for i, array in block.data.items()}
        width = max(_CHUNK // functions.numbers_per_problem(block), _NARROWEST)
        self._width = 1 if functions.single else min(width, _WIDEST, most or width)
        retain_pages(32 * _CHUNK)
        # The engines run with NumPy's warnings off, the functions under the caller's settings.
        self.call: Callable[..., Array] = copy_context().run

    def arguments(self, ids: Indices) -> Arguments:
        """`args` for these problems."""
        return self.functions.arguments({i: a.take(ids, -1) for i, a in self._data.items()})

    def chunks(self, count: int) -> Iterator[slice]:
        """Slices of about equal length, each narrow enough for one call."""
        width = math.ceil(count / math.ceil(count / self._width)) if count else 1
        return (slice(first, first + width) for first in range(0, count, width))

    def each(
        self, function: Callable[..., Array], points: Array, ids: Indices, args: Any = None
    ) -> Iterator[Array]:
        """A function at each of p points of some problems, given as (p, n, j) for one chunk.

        Where j is small, as it is at the end of every run, all take one call.
        """
        p, n, j = points.shape
        if p > 1 and p * j <= self._width:
            x = points.transpose(1, 0, 2).reshape(n, p * j)
            joined = self.call(function, x, self.arguments(np.concatenate([ids] * p)))
            return (joined[..., i * j : (i + 1) * j] for i in range(p))
        args = self.arguments(ids) if args is None else args
        return (self.call(function, x, args) for x in points)

    def objective(self, points: Array, ids: Indices) -> Array:
        """`Functions.objective` at points of shape (p, n, j), for any number of problems."""
        (p, n, j), objective = points.shape, self.functions.objective
        values = np.empty((p, 1 + n if self.functions.jac else 1, j))
        for chunk in self.chunks(j):
            for i, returned in enumerate(self.each(objective, points[..., chunk], ids[chunk])):
                values[i, :, chunk] = returned
        self.nfev[ids] += p
        return values


def check_axes(functions: Functions, batch: Block, most: int) -> None:
    """Raise ValueError unless a problem gives the same alone as among others; note m and eps."""
    # Only the first block is sampled, lest a later problem raise before anything has been solved.
    if not len(usable := np.flatnonzero(np.isfinite(batch.x0).all(axis=0))[:most]):
        return
    chosen = usable[:: math.ceil(len(usable) / 4)]
    sample = batch[chosen if functions.single else np.concatenate([chosen, chosen])]
    # A second, displaced copy of each shows how much its value varies, and reveals a sum over the
    # problems even where they all start at zero.
    moved = sample.x0[:, len(chosen) :]
    moved += first_sizes(moved) / 20
    together = _outputs_of(functions, sample)
    if min(functions.m, batch.n, len(batch.data)) > 1:  # a fit with times and data
        _warn_of_cut_vectors(batch, *np.hsplit(together[0], 2))
    undefined = np.isnan(together[0]).reshape(-1, sample.k).sum(axis=0)[: len(chosen)]
    for i in [] if functions.single else np.argsort(undefined, kind="stable")[:2]:
        alone = _outputs_of(functions, sample[[i]])
        for name, one, all_ in zip(("fun", "jac"), alone, together, strict=False):
            own = all_[..., [i, i + len(chosen)]]
            size = np.abs(own).max(initial=0.0, where=np.isfinite(own))
            tolerance = max(_ALIKE, math.sqrt(functions.eps)) * size
            if np.allclose(one, own[..., :1], 0.0, tolerance, equal_nan=True):
                continue
            if np.array_equal(alone[0], _outputs_of(functions, sample[[i]])[0], equal_nan=True):
                raise ValueError(  # and the function is not merely random
                    f"{name} mixes the problems: for problem {chosen[i]} it gives one result"
                    f" alone, with x of shape {(batch.n, 1)}, and another with x of shape"
                    f" {sample.x0.shape}. {_CURE} {AXES}"
                )


@np.errstate(all="ignore")
def _warn_of_cut_vectors(batch: Block, residuals: Array, displaced: Array) -> None:
    """Times of shape (m,) pass for data if m is taken for k. They leave the model one value."""
    change, cut = displaced - residuals, [i for i, array in batch.data.items() if array.ndim == 1]
    if cut and change.any() and (np.ptp(change, axis=0) <= _ALIKE * np.abs(change[0])).all():
        warn(
            f"args[{cut[0]}] of shape ({batch.k},) is read as one number for each problem, and the"
            f" model is the same in all {len(change)} residuals. {AXES}",
            OptimizeWarning,
        )


@np.errstate(all="ignore")
def _outputs_of(functions: Functions, sample: Block) -> list[Array]:
    x, args = sample.start(), functions.arguments(sample.data)
    try:
        outputs = functions.outputs(x, args)
    except (ValueError, TypeError, IndexError) as error:
        if not _ABOUT_SHAPES.search(str(error)):
            raise
        shapes = ", ".join(str(getattr(arg, "shape", type(arg).__name__)) for arg in args)
        raise ValueError(
            f"A trial call for {sample.k} of the problems, with x of shape {x.shape} and args of"
            f" shapes [{shapes}], failed: {str(error).rstrip(' .')}. {_CURE} {AXES}"
        ) from error
    functions.m = len(outputs[0]) if functions.is_fit else 0
    functions.eps = max(float(np.finfo(outputs[0].dtype).eps), EPS)
    return [output.astype(float) for output in outputs]
