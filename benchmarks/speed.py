"""Time optkit.minimize beside scipy.optimize.minimize on identical calls.

Both get the same functions, starts and tolerances, and run in turn in one process on one
BLAS thread, timed in CPU seconds.
A case counts only if optkit's answer is feasible and as good as SciPy's.
"limit" is the ratio that a solver with no cost of its own and SciPy's evaluations would reach.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import importlib
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

Call = dict[str, Any]
Rng = np.random.Generator


def valleys(n: int, rng: Rng) -> Call:
    """n/2 independent Rosenbrock valleys: one minimum, cheap derivatives."""

    def fun(x):
        t, u = x[1::2] - x[::2] ** 2, 1 - x[::2]
        return 100 * t @ t + u @ u

    def jac(x):
        a, g = x[::2], np.empty(n)
        t = x[1::2] - a * a
        g[::2], g[1::2] = -400 * a * t - 2 * (1 - a), 200 * t
        return g

    return {"fun": fun, "jac": jac, "x0": np.tile([-1.2, 1], n // 2) + rng.normal(0, 0.1, n)}


def springs(n: int, rng: Rng) -> Call:
    """A convex chain of stiffening springs, each node pulled toward its own rest point."""
    rest, weight = rng.normal(0, 1, n), 10 ** rng.uniform(-1.5, 0.5, n)

    def spread(diagonal, links):
        diagonal[1:] += links
        diagonal[:-1] -= links
        return diagonal

    def fun(x):
        d, r = (x[1:] - x[:-1]) ** 2, x - rest
        return 0.5 * (weight @ (r * r) + d.sum()) + 0.25 * d @ d

    def jac(x):
        d = x[1:] - x[:-1]
        return spread(weight * (x - rest), d + d * d * d)

    def hessp(x, p):
        return spread(weight * p, (1 + 3 * (x[1:] - x[:-1]) ** 2) * (p[1:] - p[:-1]))

    def hess(x):
        k, h = 1 + 3 * (x[1:] - x[:-1]) ** 2, np.zeros((n, n))
        h.flat[:: n + 1] = weight + np.append(k, 0) + np.append(0, k)
        h.flat[1 :: n + 1] = h.flat[n :: n + 1] = -k
        return h

    return {"fun": fun, "jac": jac, "hess": hess, "hessp": hessp, "x0": rng.normal(0, 2, n)}


def boxed_springs(n: int, rng: Rng) -> Call:
    """The chain in a box that about half of its nodes end up touching."""
    call = springs(n, rng)
    return call | {"x0": call["x0"].clip(-0.2, 0.2), "bounds": Bounds(-0.2, 0.2)}


def portfolio(n: int, rng: Rng) -> Call:
    """Mean-variance weights: one budget row, most bounds active."""
    factors, mean = rng.normal(0, 1, (n, 8)), rng.uniform(0, 1, n)
    h = factors @ factors.T / 4 + np.diag(rng.uniform(0.2, 2, n))
    return {
        "fun": lambda w: 0.5 * w @ h @ w - mean @ w,
        "jac": lambda w: h @ w - mean,
        "hess": lambda w: h,
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0, 0.2),
        "constraints": [LinearConstraint(np.ones((1, n)), 1, 1)],
    }


def hs71(n: int, rng: Rng) -> Call:
    """Hock-Schittkowski 71, with no derivatives: the typical small call."""
    return {
        "fun": lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        "x0": np.array([1.2, 4.8, 4.8, 1.2]) + rng.uniform(-0.2, 0.2, n),
        "bounds": Bounds(1, 5),
        "constraints": [
            NonlinearConstraint(lambda x: x[0] * x[1] * x[2] * x[3], 25, np.inf),
            NonlinearConstraint(lambda x: x @ x, 40, 40),
        ],
    }


def control(n: int, rng: Rng) -> Call:
    """Steer y' = u - y^3 along a wave with |u| <= 2; x = (y, u), sparse derivatives."""
    m = n // 2
    dt = 10 / m
    goal = np.append(1.5 * np.sin(dt * np.arange(m) + rng.uniform(0, 1)), np.zeros(m))
    w = np.repeat([1.0, 0.1], m)
    linear = sp.hstack([sp.eye_array(m) - sp.eye_array(m, k=-1), -dt * sp.eye_array(m)]).tocsr()
    dynamics = NonlinearConstraint(
        lambda x: linear @ x + dt * x[:m] ** 3,
        0,
        0,
        jac=lambda x: linear + sp.diags_array(3 * dt * x[:m] ** 2, shape=(m, n)),
        hess=lambda x, v: sp.diags_array(np.append(6 * dt * x[:m] * v, np.zeros(m))),
    )
    reach = np.repeat([np.inf, 2.0], m)
    return {
        "fun": lambda x: 0.5 * w @ (x - goal) ** 2,
        "jac": lambda x: w * (x - goal),
        "hess": lambda x: sp.diags_array(w),
        "x0": np.zeros(n),
        "bounds": Bounds(-reach, reach),
        "constraints": [dynamics],
    }


class Case(NamedTuple):
    method: str
    problem: Callable[[int, Rng], Call]
    n: int
    derivatives: str
    options: dict[str, float]
    target: float


GTOL = {"gtol": 1e-5}
LBFGS = {"gtol": 1e-4, "ftol": 1e-14}
SQP = {"ftol": 1e-9, "maxiter": 500}
CASES = {
    "descent": [
        Case("BFGS", valleys, 2, "jac", GTOL, 2.4),
        Case("BFGS", valleys, 20, "jac", GTOL, 6),
        Case("BFGS", springs, 200, "jac", GTOL, 40),
        Case("BFGS", springs, 800, "jac", {"gtol": 1e-3}, 300),
        Case("BFGS", springs, 30, "", {"gtol": 1e-4}, 5),
        Case("L-BFGS-B", valleys, 10, "jac", LBFGS, 1.4),
        Case("L-BFGS-B", springs, 1_000, "jac", LBFGS, 1.7),
        Case("L-BFGS-B", springs, 100_000, "jac", LBFGS, 2.5),
        Case("L-BFGS-B", boxed_springs, 20, "jac", LBFGS, 1.25),
        Case("L-BFGS-B", boxed_springs, 100_000, "jac", LBFGS, 5),
        Case("L-BFGS-B", springs, 30, "", LBFGS, 2),
        Case("CG", springs, 100, "jac", GTOL, 2),
        Case("TNC", boxed_springs, 2_000, "jac", {"gtol": 1e-4, "maxfun": 100_000}, 40),
        Case("Newton-CG", springs, 100, "jac hessp", {"xtol": 1e-7}, 1.3),
        Case("trust-ncg", springs, 100, "jac hessp", GTOL, 1.3),
        Case("trust-krylov", springs, 100, "jac hessp", GTOL, 1.3),
        Case("dogleg", springs, 20, "jac hess", GTOL, 1.5),
        Case("trust-exact", springs, 20, "jac hess", GTOL, 2.5),
        Case("trust-exact", springs, 500, "jac hess", GTOL, 2.2),
        Case("Nelder-Mead", springs, 5, "", {"xatol": 1e-5, "fatol": 1e-9, "maxfev": 9999}, 1.5),
        Case("Powell", springs, 5, "", {"xtol": 1e-5, "ftol": 1e-9}, 1.5),
    ],
    "constrained": [
        Case("SLSQP", hs71, 4, "", SQP, 1.5),
        Case("SLSQP", portfolio, 100, "jac", SQP, 5),
        Case("SLSQP", portfolio, 400, "jac", SQP, 30),
        Case("trust-constr", hs71, 4, "", {"gtol": 1e-6}, 60),
        Case("trust-constr", portfolio, 200, "jac hess", {"gtol": 1e-8}, 40),
        Case("trust-constr", control, 4_000, "jac hess", {"gtol": 1e-8}, 25),
    ],
}


def build(case: Case, rng: Rng) -> Call:
    call = case.problem(case.n, rng)
    withheld = {"jac", "hess", "hessp"} - set(case.derivatives.split())
    kept = {key: value for key, value in call.items() if key not in withheld}
    return kept | {"method": case.method, "options": case.options}


def violation(call: Call, x: np.ndarray) -> float:
    rows = [(call["bounds"], x)] if "bounds" in call else []
    for c in call.get("constraints", ()):
        rows.append((c, c.A @ x if isinstance(c, LinearConstraint) else c.fun(x)))
    return max((np.maximum(c.lb - v, v - c.ub).max() for c, v in rows), default=0.0)


def timed(minimize: Callable, call: Call) -> tuple[float, Any]:
    fresh = call | {"x0": call["x0"].copy(), "options": dict(call["options"])}
    start = time.process_time()
    result = minimize(**fresh)
    return time.process_time() - start, result


def time_in_objective(call: Call) -> float:
    """Seconds that SciPy's run spends in the objective and its derivatives."""
    spent = []

    def clocked(function, *args):
        start = time.process_time()
        value = function(*args)
        spent.append(time.process_time() - start)
        return value

    names = call.keys() & {"fun", "jac", "hess", "hessp"}
    timed(scipy.optimize.minimize, call | {k: partial(clocked, call[k]) for k in names})
    return sum(spent)


def measure(case: Case, minimize: Callable, seed: int) -> tuple[float, float, float, bool]:
    """Seconds for SciPy, for optkit and in the objective, and whether every answer held."""
    theirs = ours = floor = 0.0
    right = True
    for instance in range(5):
        call = build(case, np.random.default_rng([seed, instance]))
        a, b = [], []
        while len(a) < 9 and sum(a) + sum(b) < 0.3:
            seconds, reference = timed(scipy.optimize.minimize, call)
            a.append(seconds)
            seconds, result = timed(minimize, call)
            b.append(seconds)
        theirs, ours = theirs + min(a), ours + min(b)
        floor += min(time_in_objective(call) for _ in a[:3])
        slack = 1e-6 * max(1, abs(reference.fun))
        right &= bool(result.success) and violation(call, result.x) <= 1e-6
        right &= bool(call["fun"](result.x) <= reference.fun + slack)
        if theirs > 1:
            break
    return theirs, ours, floor, right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=CASES, help="default: all")
    parser.add_argument("--method", help="only this method's cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--module", default="optkit", help="scipy.optimize is the control")
    args = parser.parse_args()
    minimize = importlib.import_module(args.module).minimize
    warnings.simplefilter("ignore")
    cases = [c for group, cs in CASES.items() if args.group in (None, group) for c in cs]
    ratios, met = [], 0
    print(f"{'case':48}{'SciPy ms':>10}{'ours ms':>10}{'ratio':>8}{'target':>8}{'limit':>8}")
    for case in (c for c in cases if args.method in (None, c.method)):
        theirs, ours, floor, right = measure(case, minimize, args.seed)
        ratios.append(theirs / ours)
        verdict = "WRONG ANSWER" if not right else "short" if ratios[-1] < case.target else ""
        met += not verdict
        label = f"{case.method} {case.problem.__name__} n={case.n} {case.derivatives or 'f only'}"
        print(
            f"{label:48}{theirs * 1e3:10.1f}{ours * 1e3:10.1f}"
            f"{ratios[-1]:8.2f}{case.target:8.1f}{theirs / floor:8.1f}  {verdict}",
            flush=True,
        )
    mean = statistics.geometric_mean(ratios)
    print(
        f"{met} of {len(ratios)} targets met; geometric mean {mean:.2f}x,"
        f" median {statistics.median(ratios):.2f}x, least {min(ratios):.2f}x"
    )
    return int(met < len(ratios))


if __name__ == "__main__":
    sys.exit(main())
