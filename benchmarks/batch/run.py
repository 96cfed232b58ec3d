"""Many small problems in one call of minimize_batch, beside a Python loop over SciPy.

The call is module.minimize_batch(fun, x0, args=args, jac=jac, bounds=bounds), with the problems
along the last axis of every array. A fit passes module.SumOfSquares(residuals) as fun.

The module solves the whole batch, hopeless problems included. SciPy solves a sample of the others
one by one: by minimize, and a fit also by curve_fit. Answers are judged on that sample.

good: success, within the bounds, and within the job's slack of its reference.
false: success, though out of bounds, or 100 slacks too high and at no local minimum. A success on
    data that are all NaN counts too, anywhere in the batch.
regression: either of SciPy's loops is good and the module is not.
astray: the share of the whole batch that failed, or ended above the f of the true parameters.
speed: problems a second of the module over those of SciPy's faster loop. A loop that is good less
    than half as often as the other does not count as faster: it has only given up sooner.
Pairs of counts read SciPy's faster loop, then the module.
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
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

# isort: split
from jobs import FAMILIES, Array, Batch, Job, box, jobs_of, reference, slack_at, value, verdict

CAP = 60.0  # CPU seconds for one call of minimize_batch
FIELDS = ("fun", "success", "status", "reason", "nit", "nfev")  # each of shape (k,)

Answer = tuple[Array, bool]


class OutOfTime(BaseException):
    """Not an Exception, so that a solver which guards the objective cannot swallow it."""


class Outcome(NamedTuple):
    name: str
    good: Array  # One flag for each job of the sample.
    false: int
    rate: float  # Problems a second.


class Row(NamedTuple):
    family: str
    scipy: Outcome
    module: Outcome
    regressions: int
    astray: float
    speed: float


# --- SciPy's loops ---


def by_minimize(job: Job) -> Answer:
    bounds = job.batch.bounds and list(zip(job.low, job.high, strict=True))
    result = optimize.minimize(job.fun, job.x0, args=job.args, jac=job.batch.jac, bounds=bounds)
    return result.x, bool(result.success)


def by_curve_fit(job: Job) -> Answer:
    bounds = (job.low, job.high) if job.batch.bounds else (-np.inf, np.inf)
    return optimize.curve_fit(job.batch.model, *job.args, job.x0, bounds=bounds)[0], True


def loop(solve: Callable[[Job], Answer], jobs: list[Job]) -> tuple[list[Answer], float]:
    """The answers, and the problems solved in a second."""

    def guarded(job: Job) -> Answer:
        try:
            return solve(job)
        except (ArithmeticError, RuntimeError, ValueError):
            return job.x0, False

    answers, seconds = fastest(lambda: [guarded(job) for job in jobs])
    return answers, len(jobs) / seconds


def fastest(work: Callable[[], Any]) -> tuple[Any, float]:
    """What `work` returns, and its least CPU time in up to five runs or half a second."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.process_time()
        returned = work()
        times.append(time.process_time() - start)
    return returned, max(min(times), 1e-6)


# --- The module ---


def attempt(module: ModuleType, batch: Batch, watch: Callable[[Array], None] | None = None) -> Any:
    """One call of minimize_batch. `watch` sees every array of points."""
    start = time.process_time()

    def fun(x: Array, *args: Any) -> Array:
        if time.process_time() - start > CAP:
            raise OutOfTime
        if watch:
            watch(x)
        return batch.fun(x, *args)

    return module.minimize_batch(
        module.SumOfSquares(fun) if batch.model else fun,
        batch.x0,
        args=batch.args,
        jac=batch.jac,
        bounds=batch.bounds,
    )


def check_manners(module: ModuleType, batch: Batch) -> None:
    """Raise ValueError unless a call keeps to the interface. It also warms the module up."""
    (n, k), (low, high), kept = batch.truth.shape, box(batch), copy.deepcopy(batch)
    low, high = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)

    def watch(x: Array) -> None:
        if x.ndim != 2 or len(x) != n or not x.size:
            raise ValueError(f"fun got points of shape {x.shape}")
        if np.any((x < low) | (x > high)):
            raise ValueError("fun got a point out of bounds")

    result = attempt(module, batch, watch)
    for field, shape in {"x": (n, k), **dict.fromkeys(FIELDS, (k,))}.items():
        if np.shape(getattr(result, field)) != shape:
            raise ValueError(f"{field} does not have shape {shape}")
    for old, new in zip((kept.x0, *kept.args), (batch.x0, *batch.args), strict=True):
        if not np.array_equal(old, new, equal_nan=True):
            raise ValueError("x0 or args was changed")
    if not np.array_equal(result.success, result.reason == "converged"):
        raise ValueError("success and reason disagree")
    ended = result.success & ~batch.hopeless()
    f = batch.values(result.x)[ended]
    if not np.allclose(result.fun[ended], f, rtol=1e-6, atol=1e-9 * np.median(np.abs(f))):
        raise ValueError("fun is not the objective at x")


def share_astray(batch: Batch, several: bool, result: Any) -> float:
    ceiling = batch.values(np.clip(batch.truth, *box(batch)))
    ceiling = ceiling + batch.slack + batch.rel * np.abs(ceiling)
    fine = result.success & (several | (batch.values(result.x) <= ceiling))
    return float(np.mean(~fine[~batch.hopeless()]))


# --- The table ---


def measure(module: ModuleType, name: str, args: argparse.Namespace) -> Row:
    make, several = FAMILIES[name]
    rng = np.random.default_rng([args.seed, zlib.crc32(name.encode())])
    batch = make(rng, args.size)
    sample = rng.permutation(np.flatnonzero(~batch.hopeless()))[: args.sample]
    jobs = jobs_of(batch, sample)
    leasts = [reference(job) for job in jobs]

    def judge(who: str, answers: list[Answer], rate: float, false: int = 0) -> Outcome:
        good, wrong = np.transpose(
            [
                verdict(job, least, several, *answer)
                for job, least, answer in zip(jobs, leasts, answers, strict=True)
            ]
        )
        return Outcome(who, good, false + int(wrong.sum()), rate)

    loops = {"minimize": by_minimize} | ({"curve_fit": by_curve_fit} if batch.model else {})
    theirs = [judge(who, *loop(solve, jobs)) for who, solve in loops.items()]
    try:
        check_manners(module, make(rng, 50))
        result, seconds = fastest(lambda: attempt(module, batch))
        ours = judge(
            args.module,
            [(result.x[:, i], bool(result.success[i])) for i in sample],
            args.size / seconds,
            int(result.success[batch.blank()].sum()),
        )
        astray = share_astray(batch, several, result)
    except (Exception, OutOfTime) as error:
        print(f"    {name}: {args.module} raised {error!r}")
        ours, astray = Outcome(args.module, np.zeros(len(jobs), bool), 0, math.nan), 1.0
    lost = np.any([side.good for side in theirs], axis=0) & ~ours.good
    for i, job, least, good in zip(sample, jobs, leasts, ours.good, strict=True):
        if good and not several and value(job, result.x[:, i]) < least - slack_at(job, least):
            print(f"    {name}, problem {i}: the reference was beaten by more than the slack")
        if args.verbose and not good and not math.isnan(ours.rate):
            print(
                f"    {name}, problem {i}: {result.reason[i]} at {result.x[:, i]}, "
                f"f = {result.fun[i]:.6g} against {least:.6g}"
            )
    most = max(side.good.sum() for side in theirs)
    rival = max((side for side in theirs if 2 * side.good.sum() >= most), key=lambda o: o.rate)
    return Row(name, rival, ours, int(lost.sum()), astray, ours.rate / rival.rate)


def pairs(rows: list[Row]) -> tuple[str, str]:
    """Good and false, for SciPy and then the module."""
    sides = [row.scipy for row in rows], [row.module for row in rows]
    return (
        " ".join(f"{sum(int(o.good.sum()) for o in side):>3}" for side in sides),
        " ".join(f"{sum(o.false for o in side):>2}" for side in sides),
    )


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--families", default=str(Path(__file__).with_name("families.py")), metavar="FILE")
    add("--seed", type=int, default=0)
    add("--size", type=int, default=10_000, help="problems in each batch, at least 10")
    add("--sample", type=int, default=100, help="problems that SciPy solves and that are judged")
    add("--only", action="append", metavar="NAME", help="run this family; may be repeated")
    add("--regressions", type=int, default=math.inf, help="most regressions allowed")
    add("--false", type=int, default=math.inf, help="most false successes allowed")
    add("--astray", type=float, default=100, help="largest percentage astray in any one row")
    add("--speed", type=float, default=0, help="least geometric-mean speed-up allowed")
    add("--worst", type=float, default=0, help="least speed-up allowed in any one row")
    add("--module", default="optkit", help="where minimize_batch and SumOfSquares come from")
    add("--verbose", action="store_true", help="describe each job on which the module is not good")
    args = parser.parse_args()
    runpy.run_path(args.families)
    if unknown := set(args.only or ()) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    if args.size < 10 or args.sample < 1:
        parser.error("--size must be at least 10, and --sample at least 1")
    return args


def main() -> int:
    args = arguments()
    module = importlib.import_module(args.module)
    warnings.simplefilter("ignore")
    rows = []
    print(
        f"{'family (* several minima)':<30}{'SciPy':<10}{'good':>8}{'false':>7}  regress  astray"
        f"{'SciPy/s':>9}{'module/s':>10}{'speed':>7}"
    )
    for name in args.only or FAMILIES:
        rows.append(row := measure(module, name, args))
        good, false = pairs([row])
        print(
            f"{name + ' ' + '*' * FAMILIES[name].several:<30}{row.scipy.name:<10}{good:>8}"
            f"{false:>7}{row.regressions:>9}{row.astray:>8.2%}{row.scipy.rate:>9.0f}"
            f"{row.module.rate:>10.0f}{row.speed:>7.1f}",
            flush=True,
        )
    (good, false), lost = pairs(rows), sum(row.regressions for row in rows)
    speed = math.exp(statistics.fmean(math.log(row.speed) for row in rows))  # NaN if one raised
    slowest, astray = min(rows, key=lambda row: row.speed), max(row.astray for row in rows)
    print(
        f"TOTAL {sum(row.module.good.size for row in rows)} judged of {len(rows) * args.size} "
        f"(SciPy, {args.module}): good {good}; false {false}; regressions {lost}; "
        f"most astray {astray:.2%}; speed-up {speed:.1f}; "
        f"worst speed-up {slowest.speed:.1f} ({slowest.family})"
    )
    met = (
        lost <= args.regressions
        and sum(row.module.false for row in rows) <= args.false
        and 100 * astray <= args.astray
        and speed >= args.speed
        and slowest.speed >= args.worst
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
