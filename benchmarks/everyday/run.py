"""Everyday calls of minimize, on SciPy and on a replacement for it.

good: success, feasible to 1e-6, and within the job's slack of its reference.
false: success, though infeasible beyond 1e-4, or 100 slacks too high and at no local minimum.
wrong: the answer is not right, whatever the verdict. unsure: right, but reported as a failure.
worse: on a job with tol or options and one minimum, SciPy is feasible though not good (a cap ended
its run, say), and the module ends more than a slack above it. better: more than a slack below it.
regression: SciPy is good and the module is not, or the module is worse.
Pairs of counts read SciPy, then the module.
calls (module / SciPy, objective plus jac) and speed (SciPy / module) are where both are good.
"""

import argparse
import copy
import importlib
import math
import runpy
import statistics
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize

# isort: split
from jobs import FAMILIES, Job, verdict

CAP = 3.0  # CPU seconds for one call of minimize


class OutOfTime(BaseException):
    """Not an Exception, so that a solver which guards the objective cannot swallow it."""


class Outcome(NamedTuple):
    good: bool
    false: bool
    excess: float  # (f - least) / slack; infinite if infeasible
    calls: int
    seconds: float
    note: str
    right: bool = False  # whether a success at this x would have been good
    compared: bool = False  # whether the final value counts even if the run is not good


Pair = tuple[Outcome, Outcome]


def attempt(minimize: Callable, job: Job, method: str | None, several: bool) -> Outcome:
    calls = 0

    def counted(fun: Callable) -> Callable:
        def wrapper(x: np.ndarray) -> object:
            nonlocal calls
            calls += 1
            if calls % 32 == 0 and time.process_time() - start > CAP:
                raise OutOfTime
            return fun(x)

        return wrapper

    jac = counted(job.jac) if callable(job.jac) else job.jac
    hess = job.hess if method in ("Newton-CG", "trust-constr") else None
    x0, bounds, constraints, options = copy.deepcopy(
        (job.x0, job.bounds, job.constraints, job.options)
    )
    start = time.process_time()
    try:
        result = minimize(
            counted(job.fun),
            x0,
            method=method,
            jac=jac,
            hess=hess,
            bounds=bounds,
            constraints=constraints,
            tol=job.tol,
            options=options,
        )
        if (seconds := max(time.process_time() - start, 1e-6)) > CAP:
            raise OutOfTime
    except (Exception, OutOfTime) as error:
        return Outcome(False, False, math.inf, calls, math.nan, f"raised {error!r}")
    x, note = np.array(result.x, dtype=float), f"success={result.success}: {result.message}"
    good, false, excess = verdict(job, several, x, bool(result.success))
    right = good if result.success else verdict(job, several, x, True)[0]
    compared = not several and (job.tol is not None or job.options is not None)
    return Outcome(good, false, excess, calls, seconds, note, right, compared)


def worse(a: Outcome, b: Outcome) -> bool:
    return a.compared and not a.good and not b.good and b.excess > a.excess + 1


def faults(pairs: list[Pair], side: int) -> tuple[int, int]:
    """One side's wrong answers, and its right answers that were reported as failures."""
    runs = [pair[side] for pair in pairs]
    return sum(not run.right for run in runs), sum(run.right and not run.good for run in runs)


def fault_counts(pairs: list[Pair]) -> str:
    return "wrong {0} {2}; unsure {1} {3}".format(*faults(pairs, 0), *faults(pairs, 1))


def tally(pairs: list[Pair], mean: Callable) -> tuple[str, str, int, float, float]:
    """Good, false, regressions, calls ratio and speed-up."""
    both = [(a, b) for a, b in pairs if a.good and b.good]
    return (
        f"{sum(a.good for a, _ in pairs):>2} {sum(b.good for _, b in pairs):>2}",
        f"{sum(a.false for a, _ in pairs):>2} {sum(b.false for _, b in pairs):>2}",
        sum((a.good and not b.good) or worse(a, b) for a, b in pairs),
        mean([b.calls / a.calls for a, b in both] or [math.nan]),
        mean([a.seconds / b.seconds for a, b in both] or [math.nan]),
    )


def print_row(*cells: object) -> None:
    print("{:<36}{:<13}{:>7}{:>7}{:>9}{:>7.2f}{:>7.2f}".format(*cells), flush=True)


def draw(by_method: dict[str, list[Pair]], path: Path) -> None:
    """For each method with enough runs, how many went wrong and what the others cost."""
    import matplotlib.pyplot as plt

    shown = {name: pairs for name, pairs in by_method.items() if len(pairs) >= 24}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    calls = [100 * tally(pairs, statistics.geometric_mean)[3] for pairs in shown.values()]
    for side, (label, colour) in enumerate((("SciPy", "0.7"), ("optkit", "C0"))):
        rows = np.arange(len(shown)) + 0.4 * side - 0.2
        shares = np.array([np.divide(faults(pairs, side), len(pairs)) for pairs in shown.values()])
        panels = *(100 * shares.T), calls if side else [100] * len(shown)
        for ax, values in zip(axes, panels, strict=True):
            ax.bar_label(ax.barh(rows, values, 0.4, color=colour, label=label), fmt=" %.0f%%")
    axes[0].set_yticks(range(len(shown)), [f"{name}, {len(p)} runs" for name, p in shown.items()])
    axes[0].invert_yaxis()
    axes[1].legend(loc="lower right", frameon=False)
    longest = max(ax.get_xlim()[1] for ax in axes[:2])
    titles = "Wrong answers", "Right, but reported as a failure", "Calls, where both succeed"
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xticks=[], xlim=(0, None if ax is axes[2] else 1.1 * longest))
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=80)


def method_for(job: Job, method: str | None) -> str:
    """The method that a call names, or else the one that SciPy picks."""
    return method or ("SLSQP" if job.constraints else "L-BFGS-B" if job.bounds else "BFGS")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--families", default=str(Path(__file__).with_name("families.py")), metavar="FILE")
    add("--seed", type=int, default=0)
    add("--instances", type=int, default=8, help="jobs from each family")
    add("--only", action="append", metavar="NAME", help="run this family; may be repeated")
    add("--method", help="force the module's method, such as auto")
    add("--regressions", type=int, default=math.inf, help="most regressions allowed")
    add("--false", type=int, default=math.inf, help="most false successes allowed")
    add("--calls", type=float, help="largest geometric-mean ratio of calls allowed")
    add("--worst", type=float, default=math.inf, help="largest ratio of calls in any one row")
    add("--good", type=int, default=0, help="least number of good runs")
    add("--speed", type=float, help="least geometric-mean speed-up allowed")
    add("--module", default="optkit", help="where minimize comes from")
    add("--verbose", action="store_true", help="describe each job on which the module is not good")
    add("--plot", type=Path, metavar="PNG", help="draw the failures and the calls by method")
    args = parser.parse_args()
    runpy.run_path(args.families)
    if unknown := set(args.only or ()) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    return args


def main() -> int:
    args = arguments()
    minimize = importlib.import_module(args.module).minimize
    warnings.simplefilter("ignore")
    by_method: dict[str, list[Pair]] = {}
    ratios, warm = [], set()
    print(
        f"{'family (~ rough, * several minima)':<36}{'method':<13}"
        f"{f'good/{args.instances}':>7}  false  regress  calls  speed"
    )
    for name in args.only or FAMILIES:
        make, methods, rough, several = FAMILIES[name]
        jobs = [
            make(np.random.default_rng([args.seed, zlib.crc32(name.encode()), k]))
            for k in range(args.instances)
        ]
        for method in methods:
            sides = (optimize.minimize, method), (minimize, args.method or method)
            if (kind := (method, not jobs[0].bounds, not jobs[0].constraints)) not in warm:
                warm.add(kind)  # Imports on first use are left out of the timings.
                for solver, how in sides:
                    attempt(solver, jobs[0], how, several)
            pairs = [
                tuple(attempt(solver, job, how, several) for solver, how in sides) for job in jobs
            ]
            by_method.setdefault(method_for(jobs[0], method), []).extend(pairs)
            good, false, lost, calls, speed = tally(pairs, statistics.median)
            if not math.isnan(calls):
                ratios.append((calls, f"{name}, {method or 'default'}"))
            marked = f"{name} {'~' * rough}{'*' * several}"
            print_row(marked, method or "default", good, false, lost, calls, speed)
            for k, pair in enumerate(pairs):
                if not several and min(side.excess for side in pair) < -1:
                    print(f"    job {k}: the reference was beaten by more than the slack")
                if args.verbose and not pair[1].good:
                    for who, side in zip(("scipy", args.module), pair, strict=True):
                        print(
                            f"    job {k} {who}: {side.excess:.3g} slacks over, "
                            f"{side.calls} calls, {side.note[:100]}"
                        )
    return 0 if summarise(by_method, ratios, args) else 1


def summarise(by_method: dict[str, list[Pair]], ratios: list, args: argparse.Namespace) -> bool:
    """Print the totals, and say whether they meet the limits on the command line."""
    print()
    for name, pairs in by_method.items():
        good, false, lost, calls, speed = tally(pairs, statistics.geometric_mean)
        print_row(
            f"{len(pairs)} runs; {fault_counts(pairs)}", name, good, false, lost, calls, speed
        )
    if args.plot:
        draw(by_method, args.plot)
    everything = [pair for pairs in by_method.values() for pair in pairs]
    print(
        "Medians: calls {:.2f}; speed-up {:.2f}".format(*tally(everything, statistics.median)[3:])
    )
    good, false, lost, calls, speed = tally(everything, statistics.geometric_mean)
    worst, where = max(ratios, default=(math.nan, "none"))
    if short := [(a, b) for a, b in everything if a.compared and not a.good]:
        print(
            f"SciPy is not good in {len(short)} compared runs: {args.module} is worse in "
            f"{sum(worse(a, b) for a, b in short)} (among the regressions) and better in "
            f"{sum(b.excess < a.excess - 1 for a, b in short)}"
        )
    shy = sum(a.good and not b.good and b.excess <= 1 for a, b in everything)
    print(
        f"TOTAL {len(everything)} runs (SciPy, {args.module}): good {good}; false {false}; "
        f"{fault_counts(everything)}; "
        f"regressions {lost} ({shy} at a right x); calls {calls:.2f}; speed-up {speed:.2f}; "
        f"worst calls {worst:.2f} ({where})"
    )
    return (
        lost <= args.regressions
        and sum(b.good for _, b in everything) >= args.good
        and not worst > args.worst
        and sum(b.false for _, b in everything) <= args.false
        and (args.calls is None or calls <= args.calls)
        and (args.speed is None or speed >= args.speed)
    )


if __name__ == "__main__":
    sys.exit(main())
