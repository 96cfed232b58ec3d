"""The promises that every run keeps, on random calls of all methods.

Each call is run once and checked. It is then run in one other way (by hand, pickled, interrupted,
vectorized, ...), which must agree with the first.
"""

import pickle
import traceback
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from every_method import METHODS
from last_bits import but_for_last_bit
from random_calls import Case, Interruption, pick

import optkit
from optkit import SolverStopped

SEED, CALLS_OF_EACH = 0, 6


def require(holds, promise, evidence=""):
    assert holds, f"{promise}: {evidence}"


@np.errstate(all="ignore")
def check_result(case, result, start_cost):
    """The promises that every result keeps."""
    options, calls, x = case.call["options"], case.watch.calls, result.x
    require(case.watch.outside is None, "evaluated outside the bounds", case.watch.outside)
    require(np.isfinite(x).all(), "x is not finite", x)
    require(result.success == (result.reason == "converged"), "success disagrees with reason")
    start_cost += 8 * case.n * (result.nit == 0)  # the start's gradient may come late
    require(result.nfev <= max(options["maxfev"], start_cost), "maxfev exceeded", result.nfev)
    most = max(options["maxiter"], case.method == "L-BFGS-B")  # SciPy's always does one
    require(result.nit <= most, "maxiter exceeded", result.nit)
    if case.kind == "plain":
        counts = result.nfev, calls["fun"]
        require(counts[0] == counts[1], "nfev is not the true count", counts)
        if callable(case.call.get("jac")) and "njev" in result:
            counts = result.njev, calls["jac"]
            require(counts[0] == counts[1], "njev is not the true count", counts)
        value = case.f.exact(x)
        extra = case.penalty * np.abs(x).sum()
        close = abs(result.fun - value - extra) <= 1e-12 * (abs(value) + extra) * bool(extra)
        values = result.fun, value + extra
        require(close or values[0] == but_for_last_bit(values[1]), "fun is not f(x)", values)
    if result.success:
        require(np.isfinite(result.fun), "success at a value that is not finite", result.fun)
        slack = 1e-6 * case.length * ("bounds" not in case.info.supports)
        inside = np.all((case.low - slack <= x) & (x <= case.high + slack))
        require(inside, "success outside the bounds", x)
        worst = max((rows.violation(x) for rows in case.rows), default=0)
        require(case.tuned or worst <= 1e-5, "success at an infeasible point", worst)
    repr(result), pickle.loads(pickle.dumps(result))


def check_same(first, second, promise, costs=True):
    costs = ("nit", "nfev") if costs and abs(first.nfev - second.nfev) > 1 and first.nit else ()
    for field in ("x", "fun", "reason", *costs):
        a, b = first[field], second[field]
        same = a == b if isinstance(a, str) else np.array_equal(a, b, equal_nan=True)
        require(same, promise, f"{field}: {a} and then {b}")


def check_as_good(case, first, second, promise):
    """For runs that may take another path: a sound problem is still solved."""
    if case.smooth and first.success and second.reason not in ("maxiter", "maxfev"):
        slack = 1e-4 * (abs(first.fun - case.f.offset) + case.f.unit)
        evidence = f"{first.reason} at {first.fun} and then {second.reason} at {second.fun}"
        require(second.success and second.fun <= first.fun + slack, promise, evidence)


def by_hand(case, first):
    solver = case.solver()
    with suppress(SolverStopped):
        while not solver.converged():
            solver.step()
            solver.result()
    check_same(first, solver.result(), "stepping by hand changes the result")


def pickled(case, first):
    solver = case.solver()
    with suppress(SolverStopped):
        for _ in range(min(case.rng.integers(first.nit + 1), 20)):
            solver.step()
            solver = pickle.loads(pickle.dumps(solver))
    check_same(first, solver.run(), "pickling changes the result")


def interrupted(case, first):
    solver = case.solver()
    spent = case.watch.calls["fun"]
    if case.kind != "plain" or first.nfev <= spent:
        return
    case.watch.raise_at = case.rng.integers(spent, first.nfev) + 1
    try:
        solver.run()
    except Interruption as error:
        require(hasattr(error, "optkit_result"), "an exception carries no result")
        check_result(case, error.optkit_result, spent)
    else:
        pytest.fail(f"an exception was swallowed at call {case.watch.raise_at}")
    second = solver.run()
    check_result(case, second, spent)
    check_as_good(case, first, second, "resuming after an exception spoils the result")


def paused(case, first):
    turns = iter([False] * int(case.rng.integers(first.nit + 1)) + [True])

    def callback(x, *_):
        if next(turns, False):
            raise StopIteration

    case.call["callback"] = callback
    solver = case.solver()
    solver.run()
    second = solver.run()
    if case.method == "COBYQA":  # its callback can stop it within an iteration
        check_as_good(case, first, second, "resuming after a callback spoils the result")
    else:
        check_same(first, second, "resuming after a callback changes the result")


def vectorized(case, first):
    if case.kind == "plain":
        solver = case.solver(vectorized=True)
        spent = case.watch.calls["fun"]
        check_result(case, second := solver.run(), spent)
        check_as_good(case, first, second, "vectorized spoils the result")


def with_workers(case, first):
    second = case.solver(workers=map).run()
    if case.method == "auto":  # it may choose another method
        check_as_good(case, first, second, "workers spoil the result")
    elif first.reason != "maxfev":  # a batch that does not fit is not begun
        check_same(first, second, "workers change the result", costs=False)


def overwritten(case, first):
    case.watch.scribble = True
    check_same(first, case.solver().run(), "a function that overwrites x changes the result")


def strict(case, first):
    with np.errstate(all="raise"):
        second = case.solver().run()
    check_same(first, second, "NumPy's error state changes the result")


def timed(case, first):
    solver = case.solver(maxtime=0.05)
    spent = case.watch.calls["fun"]
    if case.kind == "plain" and first.nfev > spent:
        case.watch.sleep_at = case.rng.integers(spent, first.nfev) + 1
        late = solver.run().nfev - case.watch.sleep_at
        require(late <= 4 * case.n + 2, "maxtime exceeded", f"{late} calls after the limit")


VARIANTS = (
    *(by_hand, pickled, interrupted, paused),
    *(vectorized, with_workers, overwritten, strict, timed),
)


def is_refusal(error):
    """Whether optkit itself raised this, to name bad input."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = "optkit" in Path(last.filename).parts and (last.line or "").startswith("raise")
    return ours and isinstance(error, (ValueError, TypeError))


@pytest.mark.timeout(60)
@pytest.mark.filterwarnings(
    "ignore::scipy.optimize.OptimizeWarning", "ignore:Method :RuntimeWarning", "ignore:COBYLA"
)
@pytest.mark.parametrize("index", range(CALLS_OF_EACH * len(METHODS)))
def test_a_random_call(index, capfd):
    case = Case(SEED, index)
    before = case.data()
    try:
        solver = optkit.make_solver(**case.call)
    except (ValueError, TypeError) as error:
        assert is_refusal(error), case
        return
    start_cost = solver.result().nfev
    first = solver.run()
    check_result(case, first, start_cost)
    require(case.data() == before, "the caller's data was changed")
    pick(case.rng, VARIANTS)(Case(SEED, index), first)
    require(not capfd.readouterr().out, "output without disp")
