"""Several methods on many problems."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.analysis.comparison import Comparison, read_arguments, read_choices
from optkit.analysis.measuring import problem_from, run_method
from optkit.analysis.plots import add_legend, new_axes
from optkit.analysis.runs import options_of, rank, run_all, runner
from optkit.analysis.tables import Table
from optkit.arrays import Array, describe
from optkit.testproblems import get as named_problem

_TOLERANCE = 1e-6  # the gap that counts as closed, relative to the size of f
_AS_ZERO = 1e-8  # beside the descent to it, an f this small counts as zero
_ROUNDING = 1e-14


class Benchmark(Table):
    """The comparison on each problem, by its name."""

    def __init__(self, comparisons: dict[str, Comparison], least: dict[str, float]) -> None:
        self._comparisons, self._least = comparisons, least
        self._labels = list(next(iter(comparisons.values())))

    def __getitem__(self, problem: str) -> Comparison:
        return self._comparisons[problem]

    def _solves(self, problem: str, label: str) -> bool:
        return _reaches(self[problem][label], self._least[problem])

    @property
    def solved(self) -> dict[str, int]:
        """How many problems each method solved."""
        problems = self._comparisons
        return {label: sum(self._solves(p, label) for p in problems) for label in self._labels}

    def profile(self, cost: str = "evaluations") -> dict[str, Array]:
        """For each method its cost on each problem over the least of any method; inf if unsolved.

        The cost is ``"evaluations"`` (of f and the gradient), ``"iterations"`` or ``"time"``.
        """
        fields = {"evaluations": ("nfev", "njev"), "iterations": ("nit",), "time": ("time",)}
        if cost not in fields:
            raise ValueError(f"cost must be one of {', '.join(fields)}; got {cost!r}.")
        costs = np.full((len(self._labels), len(self._comparisons)), np.inf)
        for i, label in enumerate(self._labels):
            for j, (problem, comparison) in enumerate(self._comparisons.items()):
                if self._solves(problem, label):
                    costs[i, j] = sum(comparison[label].get(f, 0) for f in fields[cost]) or 1
        least = costs.min(axis=0)
        return dict(zip(self._labels, costs / np.where(least < np.inf, least, 1.0), strict=True))

    def plot(self, cost: str = "evaluations", ax: Any = None) -> Any:
        """Draw the performance profile of Dolan and Moré, and return the Axes."""
        return plot_profile(self.profile(cost), cost, ax)

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for label, solved in self.solved.items():
            runs = [comparison[label] for comparison in self._comparisons.values()]
            ran = [run for run in runs if run.x is not None]
            counts = {count: sum(run.get(count, 0) for run in ran) for count in ("nfev", "njev")}
            row = {"method": label, "solved": solved, "ran": len(ran), "of": len(runs)} | counts
            note = next((run.message for run in runs if run.x is None), "")
            rows.append(row | {"time": float(sum(run.time for run in ran)), "note": note})
        return rows


def _reaches(run: OptimizeResult, least: float) -> bool:
    """Whether a run ended feasible and at the least f, in whatever units f has."""
    if not (run.feasible and math.isfinite(least)):
        return False
    # A constant added to f must not widen the tolerance, and a minimum of zero must not close it.
    size, zero = min(abs(least), run.descent), _AS_ZERO * run.descent
    allowed = zero if abs(least) <= zero else _TOLERANCE * size
    return bool(run.fun - least <= max(allowed, _ROUNDING * abs(least)))


def _least_f(comparison: Comparison, known: float | None, check: OptimizeResult | None) -> float:
    """The f that a run must reach; NaN if nothing shows that any f is a minimum."""
    runs = [*comparison.values(), *([] if check is None else [check])]
    best = min(runs, key=rank)
    if known is not None:
        return min(known, best.fun) if best.feasible else known
    if check is None or check.x is None or check.reason == "unbounded":
        return math.nan
    return best.fun if any(run.success and _reaches(run, best.fun) for run in runs) else math.nan


def plot_profile(ratios: Mapping[str, Array], cost: str, ax: Any = None) -> Any:
    """Draw the share of problems that each method solves within a factor of the least cost."""
    ax, lines = new_axes(ax), []
    end = 1.5 * max(np.max(own, initial=2.0, where=own < np.inf) for own in ratios.values())
    for label, own in ratios.items():
        factors = np.concatenate(([1.0], np.sort(own[own < np.inf]), [end]))
        shares = (own <= factors[:, None]).mean(axis=1)
        lines += ax.step(factors, shares, where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{cost}, as a multiple of the least")
    add_legend(ax, lines, loc="lower right")
    return ax


def benchmark(
    problems: Any,
    methods: Any,
    *,
    safeguards: bool = True,
    executor: Any = None,
    progress: bool = False,
) -> Benchmark:
    """Run several methods on many problems.

    A run solves its problem if it ends feasible and at the least f, to within 1e-6 of |f| or of
    its own descent if that is less (1e-8 of the descent where the least f is zero). The least f is
    a test problem's `f_min`. For any other problem ``auto`` is run on from the best point found,
    uncounted, and the least f counts only if some run converged there.

    Parameters
    ----------
    problems : mapping or sequence
        Each problem is a dict of arguments for `minimize`, or a name from `optkit.testproblems`.
    methods, safeguards, executor, progress
        As in `compare`.

    Returns
    -------
    benchmark
        It prints as a table, and has ``solved``, ``profile(cost)``, ``plot(cost, ax)``,
        ``to_pandas()``, and the comparison on each problem as ``[name]``.

    Examples
    --------
    >>> from optkit import benchmark
    >>> benchmark(["beale", "wood"], ["BFGS"]).solved
    {'BFGS': 2}
    """
    problems, choices = _read_problems(problems), read_choices(methods, safeguards)
    calls = {name: read_arguments(problem) for name, problem in problems.items()}
    known = {name: getattr(problem, "f_min", None) for name, problem in problems.items()}
    run = runner(partial(_run_one, calls=calls), executor, [*calls.values(), *choices.values()])

    def tabulate(results: list[OptimizeResult]) -> dict[str, Comparison]:
        each = iter(results)
        return {name: Comparison({label: next(each) for label in choices}) for name in calls}

    def unchecked(results: list[OptimizeResult]) -> Benchmark:
        return _scored(tabulate(results), known, {})

    items = [(name, choice, None) for name in calls for choice in choices.values()]
    tables = run_all(run, items, unchecked, progress)._comparisons
    doubtful = [name for name in calls if known[name] is None and tables[name].best.feasible]
    return run_all(
        run,
        [(name, {"method": "auto"}, tables[name].best.x) for name in doubtful],
        lambda checks: _scored(tables, known, dict(zip(doubtful, checks, strict=True))),
        progress and bool(doubtful),
    )


def _scored(
    tables: dict[str, Comparison], known: dict[str, Any], checks: dict[str, OptimizeResult]
) -> Benchmark:
    least = {name: _least_f(table, known[name], checks.get(name)) for name, table in tables.items()}
    return Benchmark(tables, least)


def _read_problems(problems: Any) -> dict[str, Mapping[str, Any]]:
    """Each problem by its label: the caller's, or else its name or its position."""
    if isinstance(problems, str) or (isinstance(problems, Mapping) and "fun" in problems):
        problems = [problems]
    if isinstance(problems, Mapping):
        labels, listed = list(problems), [_read_problem(given) for given in problems.values()]
    else:
        listed = [_read_problem(given) for given in problems]
        names = [getattr(problem, "name", str(k)) for k, problem in enumerate(listed)]
        labels = [f"{name} #{k}" if names.count(name) > 1 else name for k, name in enumerate(names)]
    if not listed:
        raise ValueError("problems is empty.")
    return dict(zip(labels, listed, strict=True))


def _read_problem(given: Any) -> Mapping[str, Any]:
    if isinstance(given, str):
        return named_problem(given)
    if not (isinstance(given, Mapping) and {"fun", "x0"} <= given.keys()):
        raise TypeError(
            "Each of problems must be a dict with fun and x0, or a name from"
            f" optkit.testproblems; got {describe(given)}."
        )
    return given


def _run_one(item: tuple[str, dict[str, Any], Any], calls: dict[str, Any]) -> OptimizeResult:
    """Run a method on a problem; or, given a point, check whether f can be lowered from there."""
    name, choice, point = item
    call = calls[name]
    options = options_of(call)
    changes = {}
    if point is not None:
        # The limits and tolerances that may have cut the runs short must not bind the check.
        changes = {"x0": point, "tol": None, "callback": None}
        options = {"maxtime": options.get("maxtime")}
    result = run_method(choice, call | changes | {"options": {"history": False} | options})
    if result.feasible:
        result["descent"] = _descent(call, np.asarray(result.x, float))
    return result


@np.errstate(all="ignore")
def _descent(call: Mapping[str, Any], x: Array) -> float:
    """How much f changes from the start to x, over no more than the size of each variable.

    From a start that is far away, any point would look like the minimum beside the whole descent.
    """
    problem = problem_from(call, call["x0"])
    end = x if problem.box is None else problem.box.project(x)
    x_scale = np.maximum(np.abs(end), 1.0)
    start = np.clip(problem.x0, end - x_scale, end + x_scale)
    change = abs(problem.at(start).f - problem.at(end).f)
    return change if math.isfinite(change) else 0.0
