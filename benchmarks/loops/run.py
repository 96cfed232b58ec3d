"""Programs that call minimize in a loop, each side feeding on its own previous answers.

fault: a solve that warns, fails where the program expects success, breaks a limit, or (in a sample)
lies more than the slack above a tight polish of its own subproblem; an exception; or a program's
outcome more than its slack from that of a run on tight solves.
regression: a fault of the module's that SciPy does not have on the same call, or in the outcome.
Pairs read SciPy, then the module. calls (module / SciPy: objective, jac and constraints) and speed
(SciPy / module, CPU time within minimize) are for whole programs. own is the time per solve outside
the program's functions. limit is the speed of a solver that costs nothing, at SciPy's calls.
A family has no ratios if either side raises, or if a quarter of SciPy's solves have faults.
An exception from the module always makes the exit status 1.
"""

import argparse
import gc
import importlib
import math
import runpy
import statistics
import sys
import warnings
import zlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import optimize

# isort: split
from loops import FAMILIES, Meter, Minimize, Outcome


class Side(NamedTuple):
    meter: Meter
    outcome: Outcome | None
    error: str


class Row(NamedTuple):
    """One family. Each pair holds SciPy's figure and then the module's."""

    name: str
    solves: int
    faults: tuple[int, int]
    regressions: int
    raised: bool
    calls: tuple[float, float]  # per solve, like the times
    own: tuple[float, float]
    ratio: float
    speed: float
    limit: float
    notes: list[str]


def attempt(module: ModuleType, name: str, seed: list[int], every: int, warm: str | None) -> Side:
    spec = FAMILIES[name]
    meter = Meter(module, spec, every, warm)
    gc.collect()
    try:
        return Side(meter, spec.program(meter, np.random.default_rng(seed)), "")
    except Exception as error:
        return Side(meter, None, f"raised {error!r}")


def compare(module: ModuleType, name: str, seed: list[int], args: argparse.Namespace) -> list[Side]:
    """Run one program on both sides. Each side's fastest pass gives its times."""
    setups = (optimize, None), (module, args.warm)
    sides = [attempt(who, name, seed, args.every, warm) for who, warm in setups]
    ends = [side.error for side in sides]
    if any(side.outcome for side in sides):
        reference = FAMILIES[name].program(Minimize(), np.random.default_rng(seed))
        for k, side in enumerate(sides):
            if side.outcome and (excess := side.outcome.excess(reference)) > 1:
                ends[k] = f"the outcome is {excess:.3g} slacks off"
    for side, end in zip(sides, ends, strict=True):
        side.meter.faults += [end] if end else []
    if ends[1] and not ends[0]:
        sides[1].meter.regressions.append(ends[1])
    for _ in range(args.passes - 1):
        for (who, warm), (meter, _, _) in zip(setups, sides, strict=True):
            again = attempt(who, name, seed, 0, warm).meter
            if again.seconds < meter.seconds:
                meter.seconds, meter.in_functions = again.seconds, again.in_functions
    return sides


def measure(module: ModuleType, name: str, args: argparse.Namespace) -> Row:
    pairs = [
        compare(module, name, [args.seed, zlib.crc32(name.encode()), k], args)
        for k in range(args.instances)
    ]
    meters = [[pair[k].meter for pair in pairs] for k in range(2)]
    solves, calls, seconds, inside = (
        np.array([sum(getattr(meter, what) for meter in side) for side in meters], dtype=float)
        for what in ("solves", "calls", "seconds", "in_functions")
    )
    faults = tuple(sum(len(meter.faults) for meter in side) for side in meters)
    if 4 * faults[0] > solves[0] or any(side.error for pair in pairs for side in pair):
        calls[:] = seconds[:] = math.nan
    notes = [
        f"program {k} {who}: {note}"
        for k, pair in enumerate(pairs)
        for who, side in zip(("scipy", args.module), pair, strict=True)
        for note in side.meter.faults
    ]
    return Row(
        name,
        int(solves[0]),
        faults,
        sum(len(meter.regressions) for meter in meters[1]),
        any(pair[1].error for pair in pairs),
        tuple(calls / solves),
        tuple(1e6 * (seconds - inside) / solves),
        calls[1] / calls[0],
        seconds[0] / seconds[1],
        seconds[0] / inside[0],
        notes,
    )


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--families", default=str(Path(__file__).with_name("families.py")), metavar="FILE")
    add("--seed", type=int, default=0)
    add("--instances", type=int, default=1, help="programs from each family")
    add("--passes", type=int, default=2, help="time each program this often, and keep the least")
    add("--every", type=int, default=3, help="compare one solve in so many with a reference")
    add("--only", action="append", metavar="NAME", help="run this family; may be repeated")
    add("--warm", metavar="OPTION", help="give the module its previous result, as this option")
    add("--regressions", type=int, default=math.inf, help="most regressions allowed")
    add("--calls", type=float, default=math.inf, help="largest geometric-mean ratio of calls")
    add("--worst", type=float, default=math.inf, help="largest ratio of calls in any one row")
    add("--speed", type=float, default=0.0, help="least geometric-mean speed-up allowed")
    add("--slowest", type=float, default=0.0, help="least speed-up in any one row")
    add("--module", default="optkit", help="where minimize and minimize_scalar come from")
    add("--verbose", action="store_true", help="describe each fault")
    args = parser.parse_args()
    runpy.run_path(args.families)
    if unknown := set(args.only or ()) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    return args


def main() -> int:
    args = arguments()
    module = importlib.import_module(args.module)
    warnings.simplefilter("ignore")
    rows = []
    print(
        f"{'family':<23}{'call':<26}{'solves':>6}{'faults':>8}{'regress':>8}{'calls/solve':>12}"
        f"{'own µs':>12}{'calls':>7}{'speed':>7}{'limit':>7}"
    )
    for name in args.only or FAMILIES:
        rows.append(row := measure(module, name, args))
        print(
            f"{name:<23}{FAMILIES[name].label:<26}{row.solves:>6}{row.faults[0]:>4}"
            f"{row.faults[1]:>4}{row.regressions:>8}{row.calls[0]:>6.0f}{row.calls[1]:>6.0f}"
            f"{row.own[0]:>6.0f}{row.own[1]:>6.0f}{row.ratio:>7.2f}{row.speed:>7.2f}"
            f"{row.limit:>7.1f}",
            flush=True,
        )
        for note in row.notes if args.verbose else ():
            print(f"    {note[:110]}")
    whole = [row for row in rows if not math.isnan(row.ratio)] or rows
    calls, speed, limit = (
        statistics.geometric_mean(getattr(row, what) for row in whole)
        for what in ("ratio", "speed", "limit")
    )
    worst, slowest = max(whole, key=lambda row: row.ratio), min(whole, key=lambda row: row.speed)
    lost = sum(row.regressions for row in rows)
    print(
        f"TOTAL {sum(row.solves for row in rows)} solves (SciPy, {args.module}): faults "
        f"{sum(row.faults[0] for row in rows)} {sum(row.faults[1] for row in rows)}; "
        f"regressions {lost}; calls {calls:.2f}; speed-up {speed:.2f}; limit {limit:.1f}; "
        f"worst calls {worst.ratio:.2f} ({worst.name}); "
        f"slowest {slowest.speed:.2f} ({slowest.name})"
    )
    met = (
        not any(row.raised for row in rows)
        and lost <= args.regressions
        and calls <= args.calls
        and worst.ratio <= args.worst
        and speed >= args.speed
        and slowest.speed >= args.slowest
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
