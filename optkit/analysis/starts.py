"""One method from many starts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from optkit.analysis.comparison import read_arguments
from optkit.analysis.runs import rank, run_all, runner
from optkit.api import minimize
from optkit.arrays import Array, as_floats
from optkit.compat.pipelines.methods import describe_method
from optkit.problem.bounds import read_bounds
from optkit.termination.feasibility import TOLERATED


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    *,
    executor: Any = None,
    progress: bool = False,
    rng: Any = None,
    **minimize_arguments: Any,
) -> OptimizeResult:
    """Minimise from many starts, to find the lowest of several local minima.

    Parameters
    ----------
    fun, **minimize_arguments
        As in `minimize`.
    starts : array_like of shape (k, n), or int
        The starts, or how many to draw within the bounds, as a Latin hypercube.
    executor, progress
        As in `compare`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    OptimizeResult
        The best result, feasible if any is. Its field ``results`` lists all runs in the order of
        ``starts``; one that raised has the reason ``"error"``.

    Examples
    --------
    >>> from optkit import multistart
    >>> best = multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, 6, bounds=[(-2, 2)], rng=0)
    >>> best.x.round(2), len(best.results)
    (array([-1.03]), 6)
    """
    method = minimize_arguments.pop("method", None)
    if isinstance(method, str):
        describe_method(method)  # a misspelt name is an error now, not in every run
    minimize_arguments = read_arguments(minimize_arguments) | {"method": method}
    if isinstance(starts, Integral):
        points = _drawn(int(starts), minimize_arguments.get("bounds"), np.random.default_rng(rng))
    else:
        points = as_floats(starts, "starts")
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"starts must be a count or have shape (k, n); got shape {points.shape}.")
    points = points.reshape(len(points), -1)

    def summarise(results: list[OptimizeResult]) -> OptimizeResult:
        return OptimizeResult(min(results, key=rank), results=results, starts=points)

    run = runner(partial(_run_from, fun, minimize_arguments), executor, [minimize_arguments])
    return run_all(run, list(points), summarise, progress)


def _run_from(fun: Any, arguments: dict[str, Any], x0: Array) -> OptimizeResult:
    result = minimize(fun, x0, **arguments)
    within = result.success or result.constr_violation <= TOLERATED
    result["feasible"] = bool(within and np.isfinite(result.fun))
    return result


def _drawn(count: int, bounds: Any, rng: np.random.Generator) -> Array:
    if bounds is None or count < 1:
        raise ValueError("To draw starts, pass a positive count and bounds.")
    n = np.broadcast(bounds.lb, bounds.ub).size if isinstance(bounds, Bounds) else len(bounds)
    box = read_bounds(bounds, n)
    if not np.isfinite(box.upper - box.lower).all():
        raise ValueError("To draw starts, every variable needs two finite bounds.")
    cells = rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1).T
    return box.lower + (cells + rng.random((count, n))) / count * (box.upper - box.lower)
