"""Solving one block: in lockstep first, and then one by one whatever is left."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from optkit.api import minimize
from optkit.arrays import Array
from optkit.batch.functions import Arguments, Evaluator, Functions
from optkit.batch.inputs import Block
from optkit.batch.levenberg_marquardt import LevenbergMarquardt
from optkit.batch.plan import Plan
from optkit.batch.result import UNFINISHED, BatchResult, unsolved
from optkit.core.report import STATUS
from optkit.problem.squares import SumOfSquares


def solve_block(functions: Functions, plan: Plan, item: tuple[int, Block]) -> BatchResult:
    """The result for a block. An exception carries what there is of it as `optkit_result`."""
    first, block = item
    result = unsolved(block, functions.is_fit)
    result["first"] = first
    result.status[~np.isfinite(block.x0).all(axis=0)] = STATUS["nonfinite"]
    try:
        evaluator = Evaluator(functions, block, result.nfev, plan.options.block)
        ids = np.flatnonzero(result.status == UNFINISHED)
        if plan.engine is not None and len(ids) and time.time() < plan.deadline:
            plan.engine(evaluator, block, result, ids, plan.options).run(plan.deadline)
        for i in np.flatnonzero(result.status == UNFINISHED).tolist():
            if time.time() < plan.deadline:
                _solve_alone(evaluator, plan, block, result, i)
            else:
                result.status[i] = STATUS["maxtime"]
        if functions.is_fit:
            _add_covariances(evaluator, plan, block, result)
    except BaseException as error:
        error.optkit_result = result  # type: ignore[attr-defined]
        raise
    return result


def _solve_alone(
    evaluator: Evaluator, plan: Plan, block: Block, result: BatchResult, i: int
) -> None:
    """Run the ordinary solver from the problem's own start, so that its verdict is `minimize`'s."""
    functions, args = evaluator.functions, evaluator.arguments(np.array([i]))
    fun: Any = partial(_column, functions.output, args)
    jac: Any = functions.jac and partial(_column, functions.derivative, args)
    if functions.is_fit:
        fun, jac = SumOfSquares(fun, jac), None
    elif functions.jac is True:
        fun, jac = partial(_pair, functions, args), True
    bounds = Bounds(block.lower[:, i], block.upper[:, i]) if plan.bounded else None
    options = dict(plan.ordinary_options)
    if plan.deadline < math.inf:
        options["maxtime"] = max(plan.deadline - time.time(), 0.0)
    try:
        own = minimize(fun, block.x0[:, i], (), plan.method, jac, bounds=bounds, options=options)
    except BaseException as error:
        with suppress(Exception):  # nothing here must hide the caller's own exception
            _enter(result, i, error.optkit_result)  # type: ignore[attr-defined]
        raise
    _enter(result, i, own)


def _column(function: Any, args: Arguments, x: Array) -> Any:
    return np.array(function(x[:, None], args)[..., 0])


def _pair(functions: Functions, args: Arguments, x: Array) -> tuple[Any, ...]:
    return tuple(output[..., 0] for output in functions.outputs(x[:, None], args))


def _enter(result: BatchResult, i: int, own: OptimizeResult) -> None:
    # A method that is the caller's own function need not give a reason or counts.
    reason = own.get("reason", "converged" if own.get("success") else "stalled")
    result.status[i] = STATUS[reason]
    if reason in ("callback", "maxtime") and result.fun[i] < own.fun:
        return  # the run was cut short, and lockstep had come further
    result.x[:, i], result.fun[i] = own.x, own.fun
    result.nit[i], result.alone[i] = own.get("nit", 0), True
    result.nfev[i] += own.get("nfev", 0)
    if "covariance" in result:
        covariance = own.get("covariance")
        result.covariance[..., i] = np.nan if covariance is None else covariance


@np.errstate(all="ignore")
def _add_covariances(evaluator: Evaluator, plan: Plan, block: Block, result: BatchResult) -> None:
    """Linearise the fits that a method without covariances has solved."""
    ids = np.flatnonzero(np.isnan(result.covariance[0, 0]) & np.isfinite(result.fun))
    if len(ids):
        fits = LevenbergMarquardt(evaluator, block, result, ids, plan.options)
        fits.start()
        result.covariance[..., fits.ids] = fits.covariance()
