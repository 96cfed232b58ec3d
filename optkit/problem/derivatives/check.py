"""Checking the caller's derivatives against differences."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optkit.arrays import Array, as_dense, row_maxima
from optkit.linalg.vectors import scattered
from optkit.problem.derivatives.automatic import is_library
from optkit.problem.derivatives.differences import (
    Evaluate,
    central_targets,
    forward_targets,
    parabola,
    rises,
)
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.structured import Structured

_SHOWN = 5
_RTOL = 1e-4
_SHRINK = 1e-2
_RATIOS = [_SHRINK**k for k in range(1, 5)]  # the steps, as shares of each variable's scale
_MOST_SHRINKS = 5  # each is a hundredfold, and then hardly a digit of x is left to move
_OF_DIFFERENCES = 0.55  # of the digits of a value: central differences keep at least this share
_FLAT = 1e-9  # of the mean slope nearby: at a minimum, rounding leaves a slope that is not 0


class WrongEntry(NamedTuple):
    """One entry of a derivative that disagrees with differences."""

    name: str
    given: float
    estimate: float

    def __str__(self) -> str:
        return f"{self.name} is {self.given:.6g}, but differences give {self.estimate:.6g}"


class DerivativeReport:
    """What `check_derivatives` found.

    Attributes
    ----------
    ok : bool
        Whether every entry agrees with differences.
    wrong : list
        The entries that do not, each with a ``name`` such as ``"jac[2]"``, the value ``given``
        and the ``estimate``.
    """

    def __init__(self, wrong: list[WrongEntry]) -> None:
        self.wrong = wrong
        self.ok = not wrong

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return "The derivatives agree with differences."
        more = len(self.wrong) - _SHOWN
        tail = f"; and {more} more entries." if more > 0 else "."
        return "Wrong derivatives: " + "; ".join(map(str, self.wrong[:_SHOWN])) + tail


def check_derivatives(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
) -> DerivativeReport:
    """Compare derivatives with central differences at x, and name the entries that are wrong.

    Each entry is differenced with steps of several lengths and counts as wrong only if it
    disagrees with all of them by more than their own error, so the units do not matter.

    Parameters
    ----------
    fun, args, jac, hess, hessp, constraints
        As in `minimize`. Every derivative that is given as a function is checked. A constraint's
        ``hess(x, v)`` is checked for one v, which gives its rows about equal weight.
    x : array_like
        Where to check. Avoid special points such as zero, where mistakes often vanish.
    bounds : sequence or Bounds, optional
        The differences stay inside them.

    Returns
    -------
    report
        With ``ok``, and ``wrong``: the entries that disagree, each with ``name``, ``given`` and
        ``estimate``. It prints as a sentence.

    Examples
    --------
    >>> from optkit import check_derivatives
    >>> report = check_derivatives(lambda x: x @ x, [1, 2], jac=lambda x: [2 * x[0], x[1]])
    >>> report.ok
    False
    >>> report
    Wrong derivatives: jac[1] is 2, but differences give 4.
    """
    if is_library(hess) or is_library(hessp):
        raise ValueError("Automatic derivatives need no check; pass only those that you wrote.")
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Structured) and jac is None:
        jac = fun.derivatives().get("jac")
    problem = Problem(fun, x, args, jac, hess, hessp, bounds, constraints)
    if not (callable(jac) or jac is True or callable(hess) or hessp or problem.constrained):
        raise ValueError("There is nothing to check: pass jac, hess, hessp or constraints.")
    with np.errstate(all="ignore"):
        point = problem.at(problem.x0)
        if not np.isfinite(point.f):
            raise ValueError(f"Derivatives cannot be checked where fun is {point.f}.")
        return check_point(point)


def check_point(point: Point, most: int | None = None) -> DerivativeReport:
    """Check every given derivative at a point, along at most `most` of the variables."""
    problem, objective = point.problem, point.problem.objective
    variables = _variables(point, most)
    wrong: list[WrongEntry] = []
    if objective.differences is None:
        noise: Any = objective.precision.noise(point.f)
        wrong += _compare(
            point, variables, objective.values, point.f, noise, point.g[variables], "jac[{column}]"
        )
    if problem.hessian.given and problem.hessian.exact and not wrong and most is None:
        wrong += _check_hessian(point, variables)
    for block, rows in zip(problem.constraints.blocks, problem.constraints.slices, strict=True):
        before = len(wrong)
        if block.jac:
            given = as_dense(point.J[rows][:, variables]).T
            values, name = point.c[rows], "jac[{row}, {column}] of " + block.name
            noise = 2 * objective.precision.relative * np.abs(values)
            evaluate = _each(partial(_after_fun, problem, block))
            wrong += _compare(point, variables, evaluate, values, noise, given, name)
        if callable(block.hess) and len(wrong) == before and most is None:
            wrong += _check_block_hessian(point, variables, block, point.c[rows])
    return DerivativeReport(wrong)


def _variables(point: Point, most: int | None) -> Any:
    """The variables that can move; of too many, the steepest and a scattered sample."""
    domain, n = point.problem.domain, len(point.x)
    variables = np.arange(n) if domain is None else np.flatnonzero(~domain.fixed)
    if most is None or len(variables) <= most:
        return variables
    steepest = np.argsort(-np.abs(point.g[variables]))[: most // 2]
    sample = np.argsort(scattered(len(variables)))[: most // 2]
    return variables[np.union1d(steepest, sample)]


def _each(function: Callable[[Array], Array]) -> Evaluate:
    def evaluate(points: Iterable[Array], count: int) -> Array:
        return np.array([function(x) for x in points])

    return evaluate


def _after_fun(problem: Problem, block: Any, x: Array) -> Array:
    """A block's values. Read without a call of fun, those of a simulation would look constant."""
    problem.objective.visit(x)
    return block.values(x)


def _check_hessian(point: Point, variables: Any) -> list[WrongEntry]:
    objective = point.problem.objective
    exact_gradient = objective.differences is None
    point.problem.sharpen()
    g = point.redone().g
    error = objective.precision.relative ** (1 if exact_gradient else _OF_DIFFERENCES)
    sizes = point.problem.scales.x_scale(point.x)
    noise = 2 * error * (np.abs(g) + (0 if exact_gradient else abs(point.f) / sizes))
    given = as_dense(point.hessian)[:, variables].T
    evaluate = _each(lambda x: objective.gradient(x, None))
    return _compare(point, variables, evaluate, g, noise, given, "hess[{row}, {column}]")


def _check_block_hessian(point: Point, variables: Any, block: Any, c: Array) -> list[WrongEntry]:
    x, sizes, exact = point.x, point.problem.scales.x_scale(point.x), block.differences is None
    block.refine()
    J = block.jacobian(x, c)
    # Weights that are not 1 show a v that is ignored; scaled ones, a mistake in a small row.
    slopes = row_maxima(J, sizes)
    v = np.linspace(2, 3, len(c)) * np.where(slopes > 0, slopes.max(initial=0.0) / slopes, 1.0)
    error = point.problem.precision.relative ** (1 if exact else _OF_DIFFERENCES)
    noise = 2 * error * (v @ abs(J) + (0 if exact else v @ np.abs(c) / sizes))
    given = as_dense(block.hessian(x, v))[:, variables].T
    evaluate = _each(lambda z: v @ block.jacobian(z, c if exact else block.values(z)))
    name = "hess(x, v)[{row}, {column}] of " + block.name
    return _compare(point, variables, evaluate, v @ J, noise, given, name)


def _compare(
    point: Point,
    variables: Any,
    evaluate: Evaluate,
    value: Any,
    noise: Any,
    given: Array,
    name: str,
) -> list[WrongEntry]:
    """The entries of `given`, one row for each variable, that no step length confirms."""
    if not len(variables):
        return []
    x, (sizes, slopes) = point.x, _resolving_scales(point, variables, evaluate, value, noise)
    estimates, errors = [], []
    for ratio in _RATIOS:
        sides = []
        for targets in central_targets(x, ratio * sizes, point.problem.domain):
            change = rises(evaluate, x, value, targets, variables.tolist())
            sides += [(targets - x)[variables, None], change.reshape(len(variables), -1)]
        estimates.append(parabola(*sides)[0])
        rounding = 4 * point.problem.precision.relative * (np.abs(sides[1]) + np.abs(sides[3]))
        errors.append((4 * noise + rounding) / np.abs(sides[0]))
    given = given.reshape(len(variables), -1)
    best, error = _best_estimate(np.array(estimates), np.array(errors))
    # An entry that is negligible beside the others of its row is not worth an alarm.
    scale = sizes[variables, None]
    negligible = _FLAT * np.nanmax(np.abs(best) * scale, axis=0, initial=0.0) / scale
    allowed = _RTOL * np.abs(best) + 3 * error + negligible + _FLAT * slopes
    confirmed = (np.abs(np.array(estimates) - given) <= _RTOL * np.abs(given)).any(axis=0)
    bad = ~confirmed & np.isfinite(error) & ~(np.abs(given - best) <= allowed)
    return [
        WrongEntry(name.format(row=row, column=variables[k]), given[k, row], best[k, row])
        for k, row in zip(*np.nonzero(bad), strict=True)
    ]


def _resolving_scales(
    point: Point, variables: Any, evaluate: Evaluate, value: Any, noise: Any
) -> tuple[Array, Array]:
    """Scales whose longest step leaps over no feature, and the mean slopes over that step.

    Within a feature a far shorter step changes the function far less. Beyond it, as on a date
    beside a narrow peak, it changes it about as much.
    """
    x, sizes = point.x, point.problem.scales.x_scale(point.x)

    def changes(ratio: float, chosen: Any) -> Array:
        targets = forward_targets(x, ratio * sizes, point.problem.domain)
        return np.abs(rises(evaluate, x, value, targets, chosen.tolist())).reshape(len(chosen), -1)

    longer, pending = changes(_RATIOS[0], variables), np.arange(len(variables))
    for _ in range(_MOST_SHRINKS):
        shorter = changes(_RATIOS[1], variables[pending])
        leaps = (~(shorter <= longer[pending] / 10 + 100 * noise)).any(axis=1)
        if not len(pending := pending[leaps]):
            break
        longer[pending] = shorter[leaps]
        sizes[variables[pending]] *= _SHRINK
    return sizes, np.nan_to_num(longer / (_RATIOS[0] * sizes[variables, None]), posinf=0.0)


def _best_estimate(estimates: Array, rounding: Array) -> tuple[Array, Array]:
    """For each entry the estimate that its longer neighbour confirms best, and its error."""
    errors = np.abs(np.diff(estimates, axis=0)) + rounding[1:]
    errors[np.isnan(errors)] = np.inf
    pick = errors.argmin(axis=0)[None]
    return np.take_along_axis(estimates[1:], pick, 0)[0], np.take_along_axis(errors, pick, 0)[0]
