"""Several methods on one problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from optkit.analysis.measuring import run_method, why_unsuitable, with_derivative_functions
from optkit.analysis.plots import plot
from optkit.analysis.runs import options_of, rank, run_all, runner
from optkit.analysis.tables import Table
from optkit.api import methods as registered
from optkit.arrays import describe
from optkit.core.build import STRUCTURES
from optkit.core.call import PREFIX, Call
from optkit.core.interventions import NOTABLE
from optkit.core.registry import lookup
from optkit.problem.blocks import listed
from optkit.problem.structured import Structured


class Comparison(Table, Mapping[str, OptimizeResult]):
    """The result of each method, by its label."""

    def __init__(self, results: Mapping[str, OptimizeResult]) -> None:
        self._results = dict(results)

    def __getitem__(self, label: str) -> OptimizeResult:
        folded = {known.lower(): result for known, result in self._results.items()}
        return self._results[label] if label in self._results else folded[str(label).lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def best(self) -> OptimizeResult:
        """The feasible result with the least f, or else the least infeasible one."""
        return min(self.values(), key=rank)

    def plot(self, **keywords: Any) -> Any:
        """Draw the runs; the keywords are those of `optkit.plot`."""
        return plot(self, **keywords)

    def _rows(self) -> list[dict[str, Any]]:
        best = float(self.best.fun)
        return [
            {
                "method": label,
                "reason": result.reason,
                "f": float(result.fun),
                "gap": float(result.fun) - best if math.isfinite(result.fun) else math.nan,
                "optimality": float(result.optimality),
                "violation": float(result.constr_violation),
                **{count: result.get(count) for count in ("nit", "nfev", "njev", "nhev")},
                "time": result.time,
                "note": _note(result),
            }
            for label, result in self.items()
        ]


def _note(result: OptimizeResult) -> str:
    """Why there was no run, or what did some of the work for the method."""
    if result.x is None:
        return result.message
    counts = result.get("interventions", {})
    return ", ".join(f"{name} ({counts[name]})" for name in sorted(NOTABLE) if counts.get(name))


def compare(
    fun: Callable[..., Any],
    x0: Any,
    methods: Any = None,
    *,
    safeguards: bool = True,
    executor: Any = None,
    progress: bool = False,
    **minimize_arguments: Any,
) -> Comparison:
    """Run several methods on one problem.

    Each method gets only the derivatives that it can use. One that raises, or cannot take the
    problem, has the reason ``"error"`` or ``"unsuitable"`` and a message that says why.

    Parameters
    ----------
    fun, x0, **minimize_arguments
        As in `minimize`.
    methods : sequence of str, or mapping, optional
        Names, ``"scipy:NAME"`` included; or a mapping from labels to a name, a pair
        ``(name, options)`` or a dict ``{"method": name, "options": options}``. The default is
        every method that suits the problem.
    safeguards : bool, optional
        False runs the textbook's iterations, by setting the option of this name for each of
        optkit's methods that does not set it in `methods`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    comparison
        A mapping from labels to results that prints as a table, with ``best``, ``to_pandas()``
        and ``plot()``. ``optimality`` and ``constr_violation`` are measured afresh, in one way for
        all, and each result also has ``time`` and ``feasible``. The table's ``note`` counts the
        interventions that borrowed another method's step or changed the metric.

    Examples
    --------
    >>> from optkit import compare
    >>> table = compare(lambda x: (x[0] - 1) ** 2, [0.0], ["BFGS", "scipy:BFGS", "linear-cg"])
    >>> [result.reason for result in table.values()]
    ['converged', 'converged', 'error']
    """
    arguments = read_arguments({"fun": fun, "x0": x0} | minimize_arguments)
    choices = read_choices(_suitable(arguments) if methods is None else methods, safeguards)
    return run_all(
        runner(partial(run_method, arguments=arguments), executor, [arguments, *choices.values()]),
        list(choices.values()),
        lambda results: Comparison(dict(zip(choices, results, strict=True))),
        progress,
    )


def read_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that describe a problem; any other is an error now, not in every run."""
    if unknown := arguments.keys() - set(Call._fields):
        raise TypeError(f"A problem takes the arguments of minimize but method; got {unknown}.")
    # An iterator would serve the first run only.
    return {k: list(v) if isinstance(v, Iterator) else v for k, v in arguments.items()}


def read_choices(methods: Any, safeguards: bool) -> dict[str, dict[str, Any]]:
    """For each label, the method and the options that it stands for."""
    if not isinstance(methods, Mapping):
        methods = {name: name for name in ([methods] if isinstance(methods, str) else methods)}
    choices = {}
    for label, given in methods.items():
        choice = given if isinstance(given, Mapping) else {"method": given}
        if isinstance(given, (tuple, list)):
            choice = dict(zip(("method", "options"), given, strict=False))
        if not isinstance(choice.get("method"), str):
            raise TypeError(f"methods[{label!r}] must name a method; got {describe(given)}.")
        textbook = not (safeguards or choice["method"].lower().startswith(PREFIX))
        options = ({"safeguards": False} if textbook else {}) | options_of(choice)
        choices[str(label)] = {**choice, "options": options}
    if not choices:
        raise ValueError("methods is empty.")
    return choices


def _suitable(arguments: Mapping[str, Any]) -> list[str]:
    """One name for each algorithm that can take the problem as it is given."""
    arguments = with_derivative_functions(arguments)
    fun, jac, n = arguments["fun"], arguments["jac"], np.size(arguments["x0"])
    have = {need for need, (kind, _) in STRUCTURES.items() if isinstance(fun, kind)}
    have |= set(options_of(arguments))
    have |= {name for name in ("hess", "bounds") if arguments.get(name) is not None}
    have |= {"jac"} if callable(jac) or jac is True else set()
    have |= {"jac", "hess"} if isinstance(fun, Structured) else set()
    rows = listed(arguments.get("constraints"))
    chosen: dict[type, str] = {}
    for name, info in registered().items():
        solver = lookup(name).solver
        too_large = n > 2000 and (solver.large_scale_method or "jac" not in info.supports)
        if solver.linear_only and not all(isinstance(c, LinearConstraint) for c in rows):
            continue
        fits = info.needs <= have and why_unsuitable(name, arguments) is None and not too_large
        # Of two names for one class, SciPy's is the better known.
        if fits and (solver not in chosen or not name.islower()):
            chosen[solver] = name
    return list(chosen.values())
