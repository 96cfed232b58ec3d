"""What a family is made of: the Batch, the Job for one of its problems, and the verdicts."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

Rng = np.random.Generator
Array = np.ndarray


@dataclass
class Batch:
    """The arguments of minimize_batch, with the problems along the last axis of every array."""

    fun: Callable  # For a fit, the residuals.
    x0: ArrayLike
    args: tuple
    truth: Array  # Where each reference solve starts. No solver under test sees it.
    scale: ArrayLike  # The natural size of each variable, (n, 1) or (n, k). Nor this.
    slack: ArrayLike = 0.01  # How far above the least f an answer may be, for all or for each.
    rel: float = 0.0  # The share of the least f that is added to the slack.
    bounds: Sequence[tuple] | None = None
    jac: Callable | None = None
    model: Callable | None = None  # For a fit, curve_fit's model(t, *p); args is then (t, y).
    single: Callable | None = None  # The objective for one problem, if a user would write another.

    def values(self, x: Array) -> Array:
        """The objective of every problem, each at its column of x."""
        f = self.fun(x, *self.args)
        return 0.5 * np.sum(f**2, axis=0) if self.model else f

    def blank(self) -> Array:
        """Which problems have nothing but NaN for data. The data are the last of args."""
        return self._wholly(np.isnan)

    def hopeless(self) -> Array:
        """Which problems have nothing but NaN, or nothing but zeros."""
        return self.blank() | self._wholly(np.logical_not)

    def _wholly(self, test: Callable) -> Array:
        k = self.truth.shape[1]
        return test(self.args[-1]).reshape(-1, k).all(axis=0) if self.args else np.zeros(k, bool)


class Job(NamedTuple):
    """One problem of a batch, as a loop over SciPy sees it. For a fit, fun is half the squares."""

    fun: Callable
    x0: Array
    args: tuple
    low: Array
    high: Array
    truth: Array
    scale: Array
    slack: float
    batch: Batch


class Family(NamedTuple):
    make: Callable[[Rng, int], Batch]
    several: bool


FAMILIES: dict[str, Family] = {}


def family(*, several: bool = False) -> Callable:
    """Register a family. `several`: its problems have several minima, and any of them will do."""

    def register(make: Callable[[Rng, int], Batch]) -> Callable[[Rng, int], Batch]:
        FAMILIES[make.__name__] = Family(make, several)
        return make

    return register


# --- One problem of a batch ---


def column(a: Any, i: int) -> Any:
    """Problem i's part of an array whose last axis has an entry for each problem, or one in all."""
    return np.take(a, min(i, np.shape(a)[-1] - 1), axis=-1) if np.ndim(a) else a


def box(batch: Batch) -> tuple[Array, Array]:
    """The lower and the upper bounds, each of shape (n, k)."""
    low, high = np.full(batch.truth.shape, -np.inf), np.full(batch.truth.shape, np.inf)
    for row, (a, b) in enumerate(batch.bounds or ()):
        low[row], high[row] = -np.inf if a is None else a, np.inf if b is None else b
    return low, high


def jobs_of(batch: Batch, indices: Sequence[int] | Array) -> list[Job]:
    (low, high), model = box(batch), batch.model
    x0 = np.array(batch.x0, dtype=float).reshape(len(low), -1)
    fun = batch.single or batch.fun
    if model:

        def fun(p: Array, t: Array, y: Array) -> float:
            return 0.5 * np.sum((model(t, *p) - y) ** 2)

    return [
        Job(
            fun,
            column(x0, i),
            tuple(column(a, i) for a in batch.args),
            low[:, i],
            high[:, i],
            batch.truth[:, i],
            column(batch.scale, i),
            float(column(batch.slack, i)),
            batch,
        )
        for i in indices
    ]


# --- Verdicts ---


def value(job: Job, x: Array) -> float:
    """The objective at x, or infinity where it is undefined."""
    with contextlib.suppress(ArithmeticError, ValueError):
        f = float(job.fun(x, *job.args))
        return f if math.isfinite(f) else math.inf
    return math.inf


def slack_at(job: Job, f: float) -> float:
    return job.slack + job.batch.rel * abs(f)


def polish(job: Job, x: Array) -> Array:
    """Descend tightly with SciPy in scaled variables, by short stages so as to keep the basin."""
    x = np.clip(x, job.low, job.high)
    for _ in range(40):
        start, before = x, value(job, x)

        def rise(z: Array, start: Array = start, base: float = before) -> float:
            return min((value(job, start + job.scale * z) - base) / slack_at(job, base) / 1e3, 1e9)

        near = optimize.Bounds(
            np.fmax((job.low - x) / job.scale, -0.4), np.fmin((job.high - x) / job.scale, 0.4)
        )
        found = optimize.minimize(
            rise,
            0 * x,
            method="SLSQP",
            jac="3-point",
            bounds=near,
            options={"ftol": 1e-9, "maxiter": 200},
        )
        x = np.clip(start + job.scale * found.x, job.low, job.high)
        if not value(job, x) < before - 1e-2 * slack_at(job, before):
            return x if value(job, x) < before else start
    return x


def reference(job: Job) -> float:
    """The least f, by a polish from the truth."""
    if (least := value(job, polish(job, job.truth))) == math.inf:
        raise RuntimeError("the reference solve failed")
    return least


def verdict(job: Job, least: float, several: bool, x: Array, success: bool) -> tuple[bool, bool]:
    """Whether an answer is good, and whether it is a false success."""
    if not success:
        return False, False
    f, slack = value(job, x), slack_at(job, least)
    if f == math.inf or not np.all((job.low <= x) & (x <= job.high)):
        return False, True
    if f <= least + slack:
        return True, False
    # The nudge rolls off a saddle. From a true minimum, unlike a plateau, the polish comes back.
    nudge = 0.01 * np.random.default_rng(0).uniform(-1, 1, x.size)
    polished = polish(job, x + job.scale * nudge)
    gain = (f - value(job, polished)) / slack
    if several:
        return gain <= 1, gain > 100
    minimum = gain <= 1 and np.max(np.abs(polished - x) / job.scale) < 5e-3
    return False, f > least + 100 * slack and not minimum


# --- Building batches ---


def spread(rng: Rng, low: float, high: float, k: int) -> Array:
    """k values between low and high, evenly in the logarithm."""
    return np.exp(rng.uniform(math.log(low), math.log(high), k))


def spoil(rng: Rng, data: Array) -> Array:
    """The data, with one problem in 200 masked by NaN and as many left at zero."""
    data, k = np.array(data, dtype=float), data.shape[-1]
    chosen = rng.choice(k, 2 * max(1, k // 200), replace=False)
    data[..., chosen[::2]], data[..., chosen[1::2]] = np.nan, 0
    return data


def fit(
    model: Callable,
    t: Array,
    y: Array,
    x0: ArrayLike,
    truth: Array,
    *,
    scale: ArrayLike | None = None,
    bounds: Sequence[tuple] | None = None,
    slack: float = 0.0,
) -> Batch:
    """Least squares of model(t, *p) against y. An answer may be 1e-3 above the least f."""

    def residuals(p: Array, t: Array, y: Array) -> Array:
        return model(t, *p) - y

    return Batch(
        residuals,
        x0,
        (t, y),
        truth,
        np.abs(truth) if scale is None else scale,
        slack,
        1e-3,
        bounds,
        model=model,
    )
