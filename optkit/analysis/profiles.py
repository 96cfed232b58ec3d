"""Several methods on many problems."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.analysis.comparison import Comparison, read_arguments, read_choices
from optkit.analysis.plots import new_axes
from optkit.analysis.runs import run_all, run_method
from optkit.analysis.tables import Table
from optkit.arrays import Array
from optkit.problem.workers import Bound

_TOLERANCE = 1e-6


class Benchmark(Table):
    """The comparison on each problem, by its name."""

    def __init__(self, comparisons: dict[str, Comparison], known: dict[str, float]) -> None:
        self._comparisons, self._known = comparisons, known
        self._labels = list(next(iter(comparisons.values())))

    def __getitem__(self, problem: str) -> Comparison:
        return self._comparisons[problem]

    def _solves(self, problem: str, label: str) -> bool:
        comparison = self[problem]
        if (
            any(run.reason == "unbounded" for run in comparison.values())
            and not comparison.best.success
        ):
            return False
        result, best = comparison[label], min(comparison.best.fun, self._known[problem])
        return bool(result.feasible and result.fun <= best + _TOLERANCE * max(1.0, abs(best)))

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
            rows.append(row | {"time": float(sum(run.time for run in ran))})
        return rows


def plot_profile(ratios: Mapping[str, Array], cost: str, ax: Any = None) -> Any:
    """Draw the share of problems that each method solves within a factor of the least cost."""
    ax = new_axes(ax)
    end = 1.5 * max(np.max(own, initial=2.0, where=own < np.inf) for own in ratios.values())
    for label, own in ratios.items():
        factors = np.concatenate(([1.0], np.sort(own[own < np.inf]), [end]))
        ax.step(factors, (own <= factors[:, None]).mean(axis=1), where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{cost}, as a multiple of the least")
    ax.legend(loc="lower right")
    return ax


def benchmark(
    problems: Any, methods: Any, *, executor: Any = None, progress: bool = False
) -> Benchmark:
    """Run several methods on many problems.

    A run solves its problem if it ends feasible and within 1e-6·max(1, |f|) of the least f that is
    known: any method's, or a test problem's `f_min`.

    Parameters
    ----------
    problems : mapping or sequence
        Each problem is a dict of arguments for `minimize`, such as those of `optkit.testproblems`.
    methods, executor, progress
        As in `compare`.

    Returns
    -------
    benchmark
        It prints as a table, and has ``solved``, ``profile(cost)``, ``plot(cost, ax)``,
        ``to_pandas()``, and the comparison on each problem as ``[name]``.

    Examples
    --------
    >>> from optkit import benchmark, testproblems
    >>> benchmark([testproblems.get("beale"), testproblems.get("wood")], ["BFGS"]).solved
    {'BFGS': 2}
    """
    if not isinstance(problems, Mapping):
        listed = list(problems)
        names = [getattr(problem, "name", str(k)) for k, problem in enumerate(listed)]
        labels = [f"{name} #{k}" if names.count(name) > 1 else name for k, name in enumerate(names)]
        problems = dict(zip(labels, listed, strict=True))
    if not problems:
        raise ValueError("problems is empty.")
    calls = {name: read_arguments(problem) for name, problem in problems.items()}
    known = {name: getattr(problem, "f_min", math.inf) for name, problem in problems.items()}
    choices = read_choices(methods)

    def summarise(results: list[OptimizeResult]) -> Benchmark:
        each = iter(results)
        tables = {name: Comparison({label: next(each) for label in choices}) for name in calls}
        return Benchmark(tables, known)

    items = [(name, choice) for name in calls for choice in choices.values()]
    return run_all(Bound(_run_one, (calls,)), items, summarise, executor, progress)


def _run_one(item: tuple[str, dict[str, Any]], calls: dict[str, Any]) -> OptimizeResult:
    call = calls[item[0]]
    options = {"history": False} | dict(call.get("options") or {})
    return run_method(item[1], call | {"options": options})
