"""Score solvers on CUTEst problems. docs/benchmarks.md explains the columns."""

from __future__ import annotations

import argparse
import csv
import importlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from problems import Problem
from solvers import LIBRARIES, Settings, applies, run
from verdict import Measures, Verdict, judge, measure

from optkit.analysis.profiles import plot_profile

Row = dict[str, Any]
Runs = dict[str, Row]

CLASSES = ("unconstrained", "bound", "constrained")
COUNTS = ("nf", "ng", "nh", "nc")
FIELDS = ["name", "class", "solver", "success", "timeout", *Measures._fields, *COUNTS]
FIELDS += [*Verdict._fields, "exception", "message"]


def read(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def judged(row: Row, f_ref: str) -> Row:
    """Recompute the verdict from the measures, so stored runs follow the current rules."""
    measures = Measures(*(float(row[key]) for key in Measures._fields))
    verdict = judge(measures, float(f_ref), bool(int(row["success"])))
    numbers = {key: int(row[key]) for key in ("success", "timeout", *COUNTS)}
    return row | numbers | {key: int(value) for key, value in verdict._asdict().items()}


def run_all(entries: list[Row], solvers: list[str], settings: Settings) -> Iterator[Row]:
    for entry in entries:
        if not (suitable := [s for s in solvers if applies(s, entry["class"])]):
            continue
        problem = posed = Problem(entry["name"])
        if settings.shift_x or settings.scale_x:
            posed = Problem(entry["name"], settings.shift_x, settings.scale_x)
        for solver in suitable:
            out = run(posed, solver, settings)
            if out.x is not None:
                out.x = (out.x - posed.origin) / posed.unit
            row: Row = {"name": entry["name"], "class": entry["class"], "solver": solver}
            row |= {"success": out.success, "timeout": out.timeout}
            row |= measure(problem, out.x)._asdict() | {key: out.calls[key] for key in COUNTS}
            for key, text in (("exception", out.exception), ("message", out.message)):
                row[key] = " ".join(text.split())[:100]
            yield judged(row, entry["f_ref"])


def write(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8", buffering=1) as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def cost(row: Row) -> int:
    return max(1, int(row["nf"] + row["ng"]))


def best_of(solvers: Iterable[Runs]) -> Runs:
    """Per problem, the cheapest run among those with the best verdict."""
    rows = [row for runs in solvers for row in runs.values()]
    rows.sort(key=lambda r: (r["solved"], r["solved_loose"], r["at_ref"], -cost(r)))
    return {row["name"]: row for row in rows}


def by_solver(rows: list[Row]) -> dict[str, Runs]:
    table: dict[str, Runs] = {}
    for row in rows:
        table.setdefault(row["solver"], {})[row["name"]] = row
    scipy = [runs for name, runs in table.items() if name.startswith("scipy:")]
    peers = [runs for name, runs in table.items() if not name.startswith("optkit:")]
    if len(scipy) > 1:
        table["best-scipy"] = best_of(scipy)
    if len(peers) > max(1, len(scipy)):
        table["best-peer"] = best_of(peers)
    return table


def print_table(table: dict[str, Runs]) -> None:
    titles = ("runs", "solved", "loose", "at_ref", "false_ok", "false_ko", "timeout", "raised")
    print(f"{'solver':<22}" + "".join(f"{title:>9}" for title in (*titles, "med_f+g")))
    for solver, runs in table.items():
        keys = (*Verdict._fields, "timeout", "exception")
        cells = [len(runs), *(sum(bool(row[key]) for row in runs.values()) for key in keys)]
        costs = [cost(row) for row in runs.values() if row["solved"]]
        shown: list[object] = [*cells, f"{median(costs):g}" if costs else "-"]
        if solver.startswith("best-"):
            shown[4:8] = "----"
        print(f"{solver:<22}" + "".join(f"{cell:>9}" for cell in shown))


def print_comparison(table: dict[str, Runs], first: str, second: str) -> None:
    a, b = ({k: r for k, r in table.get(s, {}).items() if r["solved"]} for s in (first, second))
    if both := a.keys() & b.keys():
        ratio = geometric_mean(cost(a[name]) / cost(b[name]) for name in both)
        print(f"{first} / {second}: f+g ratio {ratio:.2f} on the {len(both)} both solved;", end=" ")
        print(f"only first {len(a) - len(both)}, only second {len(b) - len(both)}")
    else:
        print(f"{first} / {second}: no problem solved by both")


def draw_profile(rows: list[Row], path: Path) -> None:
    table = {name: runs for name, runs in by_solver(rows).items() if not name.startswith("best-")}
    names = sorted({row["name"] for row in rows})
    solved = [{k: cost(r) for k, r in runs.items() if r["solved"]} for runs in table.values()]
    costs = np.array([[own.get(name, np.inf) for name in names] for own in solved])
    ratios = costs / np.nan_to_num(costs.min(axis=0), posinf=1.0)
    ax = plot_profile(dict(zip(table, ratios, strict=True)), "calls of f and its gradient")
    ax.figure.savefig(path, dpi=80)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--set", type=Path, default=Path(__file__).with_name("problems.csv"), help="problem list")
    add("--profile", type=Path, metavar="PNG", help="draw a performance profile")
    add("--solver", action="append", default=[], help="scipy:METHOD, optkit:METHOD or ipopt")
    add("--out", type=Path, default=Path("results.csv"), help="where the new runs are written")
    add("--load", type=Path, action="append", default=[], help="stored runs to show as well")
    add("--compare", nargs=2, action="append", default=[], metavar=("A", "B"))
    add("--class", dest="classes", action="append", choices=CLASSES, help="only this class")
    add("--limit", type=int, metavar="N", help="only the first N problems of each class")
    add("--seconds", type=float, default=Settings.seconds, help="CPU time allowed per run")
    add("--no-jac", action="store_true", help="withhold all derivatives")
    add("--no-hess", action="store_true", help="withhold second derivatives")
    add("--perturb", type=int, metavar="SEED", help="move the start point by up to 10%%")
    add("--scale-f", type=float, default=1.0, metavar="C", help="multiply the objective by C")
    add("--shift-x", type=float, default=0.0, metavar="C", help="add C to half of the variables")
    add("--scale-x", type=float, default=0.0, metavar="D", help="units of 10^-D to 10^D for each")
    add("--dicts", action="store_true", help="pass the constraints as vector-valued dicts")
    args = parser.parse_args()
    if not (args.solver or args.load):
        parser.error("give --solver or --load")
    if args.seconds <= 0 or args.scale_f <= 0:
        parser.error("--seconds and --scale-f must be positive")
    if args.solver and args.out.resolve() in [p.resolve() for p in (args.set, *args.load)]:
        parser.error("--out would overwrite an input file")
    for solver in args.solver:
        library, _, method = solver.partition(":")
        if library in LIBRARIES and method:
            importlib.import_module(LIBRARIES[library])
        elif solver != "ipopt":
            parser.error(f"unknown solver {solver!r}")
        elif args.no_jac:
            parser.error("ipopt cannot run with --no-jac")
    return args


def main() -> None:
    args = parse_arguments()
    listed, classes = read(args.set), args.classes or CLASSES
    entries = [e for c in classes for e in [e for e in listed if e["class"] == c][: args.limit]]
    paths = list(args.load)
    if args.solver:
        posing = args.scale_f, args.shift_x, args.scale_x, args.dicts
        settings = Settings(args.seconds, not args.no_jac, not args.no_hess, args.perturb, *posing)
        write(args.out, run_all(entries, args.solver, settings))
        paths.append(args.out)
    f_ref = {entry["name"]: entry["f_ref"] for entry in entries}
    rows = [judged(r, f_ref[r["name"]]) for p in paths for r in read(p) if r["name"] in f_ref]
    for name in classes:
        if table := by_solver([row for row in rows if row["class"] == name]):
            print(f"\n{name}")
            print_table(table)
            for first, second in args.compare:
                print_comparison(table, first, second)
    if args.profile:
        draw_profile(rows, args.profile)


if __name__ == "__main__":
    main()
