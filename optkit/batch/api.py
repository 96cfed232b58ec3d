"""The entry point for many problems: read the arguments, run the blocks, join their results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from optkit.analysis.runs import runner
from optkit.batch.blocks import solve_block
from optkit.batch.functions import Functions, check_axes
from optkit.batch.inputs import read_batch
from optkit.batch.plan import Plan
from optkit.batch.result import BatchResult, completed, unsolved
from optkit.errors import import_extra


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    bounds: Any = None,
    options: Mapping[str, Any] | None = None,
    *,
    executor: Any = None,
    progress: bool = False,
) -> OptimizeResult:
    """Minimise k independent problems of n variables, which lie along the last axis of every array.

    The problems advance in lockstep, so that NumPy works across them. One that lockstep cannot
    finish or certify, as at a kink or a saddle, is solved alone by `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gets x of shape (n, j), for any j of the problems, in any order and
        perhaps repeated, and returns shape (j,). The residuals of a `SumOfSquares` have shape
        (m, j), and their Jacobian (m, n, j).
    x0 : array_like, shape (n, k) or (n,)
        A start for each problem, or one for all.
    args : tuple, optional
        An array whose last axis has length k is cut to match x. Scalars, other objects and arrays
        whose last axis has length 1 are shared.
    method : str, optional
        ``"levenberg-marquardt"``, the default for a `SumOfSquares`, and ``"BFGS"``, the default
        otherwise, run in lockstep, both with bounds. Any other method of `minimize` solves the
        problems one by one, and so does the default above 20 variables.
    jac : callable or True, optional
        The gradient, of shape (n, j); True if `fun` returns it after the value.
    bounds : Bounds or sequence of (low, high), optional
        Each side of a pair is None, a number or of shape (k,).
    options : dict, optional
        ``rtol`` and ``maxiter`` apply to each problem, and ``maxtime`` to the whole call. ``block``
        is the number of problems that are solved together. The method's other options apply only
        one by one.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the blocks run. Each task is sent only its own slice of the data.
    progress : bool, optional
        Show a bar that advances with each block; needs the extra ``progress``.

    Returns
    -------
    OptimizeResult
        ``x`` of shape (n, k); ``fun``, ``success``, ``status``, ``reason``, ``nit``, ``nfev`` and
        ``alone`` (whether `minimize` gave the answer) of shape (k,); and for a fit ``covariance``,
        of shape (n, n, k). It prints as a summary.

    Notes
    -----
    An exception from one of the functions, or Ctrl-C, propagates with all that has been solved as
    its attribute ``optkit_result``. The other problems have the reason ``"callback"`` there.

    Examples
    --------
    >>> import numpy as np
    >>> from optkit import SumOfSquares, minimize_batch
    >>> t = np.linspace(0, 3, 8)[:, None]
    >>> y = 2 * np.exp(-t * [0.5, 1.0, np.nan])
    >>> fit = SumOfSquares(lambda p, t, y: p[0] * np.exp(-p[1] * t) - y)
    >>> result = minimize_batch(fit, [1, 1], args=(t, y))
    >>> result.x[1, :2].round(3), result.reason.tolist()
    (array([0.5, 1. ]), ['converged', 'converged', 'nonfinite'])
    """
    args = args if isinstance(args, tuple) else (args,)
    batch = read_batch(x0, args, bounds)
    functions = Functions(fun, jac, args, batch)
    plan = Plan(method, options, functions.is_fit, batch.n, bounds is not None)
    result = unsolved(batch, functions.is_fit)
    try:
        with ExitStack() as stack:
            if progress := progress or plan.options.progress:
                bar = stack.enter_context(import_extra("tqdm.auto", "progress").tqdm(total=batch.k))
            check_axes(functions, batch, plan.most)
            size = plan.block_size(functions, batch, executor)
            calls = [{"method": plan.method, "options": plan.ordinary_options}]
            run = runner(partial(solve_block, functions, plan), executor, calls)
            blocks = [(first, batch[first : first + size]) for first in range(0, batch.k, size)]
            for _, part, error in stack.enter_context(closing(run(blocks))):
                if error is not None:
                    raise error
                _join(result, part)
                if progress:
                    bar.update(len(part.fun))
    except BaseException as error:
        if isinstance(part := getattr(error, "optkit_result", None), BatchResult):
            _join(result, part)
        error.optkit_result = completed(result, plan.name)  # type: ignore[attr-defined]
        raise
    completed(result, plan.name)
    if plan.options.disp:
        print(result)
    return result


def _join(result: BatchResult, part: BatchResult) -> None:
    if "first" in part:  # and so not the result of a batch inside the caller's function
        place = slice(part.first, part.first + len(part.fun))
        for name, array in result.items():
            array[..., place] = part[name]
