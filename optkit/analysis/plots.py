"""Pictures of runs. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.analysis.tables import one_line
from optkit.arrays import Array
from optkit.errors import import_extra

_AXES = {"iterations": "nit", "evaluations": "nfev", "time": "time"}
_IN_VIEW = 1.5  # an iterate this many widths away from the bulk of the paths is left out of view


def new_axes(ax: Any) -> Any:
    """The given Axes, or those of a new figure."""
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def add_legend(ax: Any, lines: list[Any], **keywords: Any) -> None:
    """Draw the legend, with the labels of these lines and of optkit's earlier ones as plain text.

    Matplotlib would drop a label that starts with an underscore, and parse one with dollar signs.
    """
    for line in lines:
        line.optkit_label = one_line(line.get_label())
    ours = [line for line in ax.lines if hasattr(line, "optkit_label")]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in ours]
    labels = [handle.get_label() for handle in others] + [""] * len(ours)
    texts = ax.legend(others + ours, labels, **keywords).get_texts()
    for line, text in zip(ours, texts[len(texts) - len(ours) :], strict=True):
        text.set(text=line.optkit_label, parse_math=False, usetex=False)


def plot(
    results: Any,
    against: str = "iterations",
    *,
    measure: str = "gap",
    fun: Callable[..., Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw how runs converged, or the paths that they took.

    Parameters
    ----------
    results : OptimizeResult, or a sequence or mapping of them
        From `compare`, or from `minimize` with the option ``history``.
    against : {"iterations", "evaluations", "time"}, optional
    measure : {"gap", "fun", "optimality", "constr_violation", "step"}, optional
        The gap is the distance from the least f at which a feasible run ended.
    fun : callable, optional
        For two variables: draw the paths over the contours of this function instead. An iterate
        that is far from all the rest lies outside the view.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from optkit import minimize, plot
    >>> result = minimize(lambda x: (x @ x) ** 2, [1, 2], options={"history": True})
    >>> plot(result, "evaluations", ax=Figure().subplots()).get_xlabel()
    'evaluations of f'
    """
    runs = _labelled(results)
    measures = ("gap", "fun", "optimality", "constr_violation", "step")
    if against not in _AXES or measure not in measures:
        raise ValueError(f"against must be one of {tuple(_AXES)}, and measure one of {measures}.")
    if fun is not None and any(len(run.x) != 2 for _, run in runs):
        raise ValueError("Paths can be drawn only for two variables.")
    ax = new_axes(ax)
    drawn = len(ax.lines)
    if fun is None:
        _draw_convergence(ax, runs, against, measure)
    else:
        _draw_paths(ax, runs, fun)
    add_legend(ax, ax.lines[drawn:], fontsize="small", ncols=1 + len(runs) // 12)
    return ax


def _labelled(results: Any) -> list[tuple[str, OptimizeResult]]:
    if isinstance(results, OptimizeResult):
        results = results.get("results", [results])
    pairs = (
        results.items() if isinstance(results, Mapping) else ((r.get("solver"), r) for r in results)
    )
    runs = [(str(label), result) for label, result in pairs if result.get("history")]
    if not runs:
        raise ValueError('There is no history to draw: run with options={"history": True}.')
    return runs


def _draw_convergence(ax: Any, runs: list[Any], against: str, measure: str) -> None:
    ends = [run for _, run in runs if np.isfinite(run.fun)]
    feasible = [run for run in ends if run.get("feasible", True)]
    least = min((run.fun for run in feasible or ends), default=0)
    field = "fun" if measure == "gap" else measure
    for label, run in runs:
        values = np.array([record[field] for record in run.history])
        values = np.abs(values - least) if measure == "gap" else values
        values = values if measure == "fun" else np.where(values > 0, values, np.nan)
        ax.plot([record[_AXES[against]] for record in run.history], values, label=label)
    ax.set_yscale("linear" if measure == "fun" else "log")
    ax.set_xlabel({"evaluations": "evaluations of f", "time": "seconds"}.get(against, against))
    ax.set_ylabel({"gap": "f - least f", "fun": "f"}.get(measure, measure))
    ax.grid(alpha=0.3)


def _draw_paths(ax: Any, runs: list[Any], fun: Callable[..., Any]) -> None:
    paths = [np.array([r.x for r in run.history if np.isfinite(r.x).all()]) for _, run in runs]
    low, high = _frame(paths, [run for _, run in runs])
    xs, ys = np.linspace(low, high, 120).T
    with np.errstate(all="ignore"):
        heights = np.array([[np.asarray(fun(np.array([x, y]))).item() for x in xs] for y in ys])
    # Levels at quantiles show a narrow valley as well as the slopes around it.
    levels = np.unique(np.quantile(heights[np.isfinite(heights)], np.linspace(0.07, 0.97, 12) ** 2))
    ax.contour(xs, ys, heights, levels, colors="0.8", linewidths=0.8)
    for (label, _), path in zip(runs, paths, strict=True):
        ax.plot(*path.T, marker="o", markersize=2.5, linewidth=1, label=label)
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _frame(paths: list[Array], runs: list[OptimizeResult]) -> tuple[Array, Array]:
    """The corners of a view of the starts and the good paths, which a wild iterate leaves."""
    good = [path for path, run in zip(paths, runs, strict=True) if run.success]
    core = [path[0] for path in paths] + [path[-1] for path in good]
    for path in good or paths:
        # Rounded inward, so that even a short path leaves its extremes out.
        core.append(np.quantile(path, 0.2, axis=0, method="higher"))
        core.append(np.quantile(path, 0.8, axis=0, method="lower"))
    low, high = np.min(core, axis=0), np.max(core, axis=0)
    distance = _IN_VIEW * np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    points = np.vstack([*paths, low, high])
    near = points[((points >= low - distance) & (points <= high + distance)).all(axis=1)]
    low, high = near.min(axis=0), near.max(axis=0)
    margin = np.where(high > low, (high - low) / 8, 1.0)
    return low - margin, high + margin
