"""compare, benchmark, multistart, plot and estimate_rate, here and on executors."""

import io
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context, parent_process

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

from optkit import (
    Solver,
    SumOfSquares,
    benchmark,
    compare,
    estimate_rate,
    make_solver,
    minimize,
    multistart,
    plot,
    register,
    testproblems,
)
from optkit.analysis.measuring import measure
from optkit.core import registry

STARTS = np.linspace(-3, 3, 12).reshape(6, 2)


class Cargo:
    """Large data that counts how often the process that it is in has unpacked it."""

    unpacked = 0

    def __init__(self):
        self.data, self.packed = np.zeros(50_000), 0

    def __getstate__(self):
        self.packed += 1
        return vars(self)

    def __setstate__(self, state):
        vars(self).update(state)
        Cargo.unpacked += 1


def wells(x, cargo=None):
    assert cargo is None or parent_process() is None or Cargo.unpacked <= 1
    return np.sum((x * x - 1) ** 2) + x.sum() / 4


def deadly(x, marker):
    """Ends the worker process that it runs in at the fourth start: once, if given a marker."""
    if x[0] == STARTS[3, 0] and not (marker and os.path.exists(marker)):
        if marker:
            open(marker, "x").close()
        time.sleep(0.3)
        os._exit(1)
    return wells(x)


class Awkward(Exception):
    """Pickles, but cannot be loaded: its args are not those of its __init__."""

    def __init__(self, what, code):
        super().__init__(f"{what} failed")
        self.code = code


class Locked(Awkward):
    """Does not pickle."""

    def __init__(self, what, code):
        super().__init__(what, code)
        self.lock = threading.Lock()


class Reworded(Awkward):
    """Loads, but with another message."""

    def __init__(self, what, code=0):
        super().__init__(what, code)


def raising(x, kind):
    if x[0] > STARTS[-2, 0]:
        raise kind("the model", 7)
    return wells(x)


class SmallSteps(Solver):
    """Registered only by the tests that use it, so that importing this file does not do it."""

    supports = frozenset({"jac"})

    def step(self):
        self.x = self.x - 0.02 * self.jac

    def converged(self):
        return abs(self.jac).max() < 1e-4


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_ENTRIES", dict(registry._ENTRIES))


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        yield executor


def test_compare_gives_each_method_what_it_can_use():
    chosen = {
        "bfgs": "bfgs",
        "theirs": "scipy:BFGS",
        "<simplex>": ("Nelder-Mead", {"maxiter": 5}),
        "exact": {"method": "trust-exact"},
        "typo": "bfsg",
    }
    table = compare(
        lambda x: (rosen(x), rosen_der(x)), [-1.2, 1], chosen, jac=True, hess=rosen_hess
    )
    assert [r.reason for r in table.values()] == ["converged"] * 2 + [
        "maxiter",
        "converged",
        "error",
    ]
    assert "Did you mean 'BFGS'" in repr(table)
    assert table.best.fun == min(table[label].fun for label in ("BFGS", "theirs", "exact"))
    assert table["<simplex>"].optimality == abs(rosen_der(table["<simplex>"].x)).max()
    assert "&lt;simplex&gt;" in table._repr_html_()
    assert table.to_pandas().loc["exact", "nhev"] == table["exact"].nhev
    assert pickle.loads(pickle.dumps(table)).best.fun == table.best.fun


def test_compare_prefers_a_feasible_result_and_skips_what_cannot_take_the_problem():
    chosen = {"early": ("quadratic-penalty", {"maxiter": 1}), "sqp": "sqp", "BFGS": "BFGS"}
    table = compare(**testproblems.get("hs14"), methods=chosen)
    assert table["early"].fun < table["sqp"].fun
    assert table.best is table["sqp"]
    assert table["sqp"].optimality < 1e-6
    assert table["BFGS"].reason == "unsuitable"
    everything = compare(**testproblems.get("hs14"))
    assert "SLSQP" in everything
    assert all(result.success for name, result in everything.items() if "COBY" not in name)


@pytest.mark.parametrize("with_jacobian", [False, True])
def test_scipys_rows_get_a_structured_objectives_derivatives(with_jacobian):
    calls = []

    def residuals(x, centre):
        calls.append(x)
        return np.array([10 * (x[1] - x[0] ** 2), centre - x[0]])

    jac = (lambda x, _: [[-20 * x[0], 10], [-1, 0]]) if with_jacobian else None
    for name in ("BFGS", "Newton-CG", "dogleg", "trust-exact", "trust-ncg", "trust-krylov"):
        calls.clear()
        fit = SumOfSquares(residuals, jac)
        result = compare(fit, [-1.2, 1], [f"scipy:{name}"], args=(1,)).best
        assert_allclose(result.x, 1, atol=1e-3, err_msg=result.message)
        in_all = len(calls)
        measure({"fun": fit, "args": (1,)}, result.x)
        assert with_jacobian or result.nfev == in_all - (len(calls) - in_all)  # less the measure's


def test_safeguards_can_be_turned_off_and_the_note_shows_those_that_acted():
    problem = {"fun": lambda x: x[0] * x[1] + np.sum(x**4), "x0": [0, 0]}  # a saddle
    problem["jac"] = lambda x: x[::-1] + 4 * x**3
    chosen = {"plain": "BFGS", "guarded": ("BFGS", {"safeguards": True}), "theirs": "scipy:BFGS"}
    table = compare(**problem, methods=chosen, safeguards=False)
    assert table["plain"].fun == table["theirs"].fun == 0 > table["guarded"].fun
    assert table.to_pandas().note.tolist() == ["", "saddle escape (1)", ""]
    assert benchmark(problem, chosen).solved == {"plain": 1, "guarded": 1, "theirs": 0}
    assert benchmark(problem, chosen, safeguards=False).solved["plain"] == 0
    table["guarded"].interventions.update({"restart": 4, "rescaling": 2})
    assert repr(table).splitlines()[2].endswith("  rescaling (2), saddle escape (1)")


def test_benchmark_counts_and_profiles():
    problems = [testproblems.get(name) for name in ("beale", "wood", "hs4")]
    table = benchmark(problems, {"newton": "newton", "short": ("BFGS", {"maxiter": 2})})
    assert table.solved == {"newton": 3, "short": 0}
    assert_array_equal(table.profile()["newton"], 1)
    assert len(table.plot(ax=Figure().subplots()).lines) == 2


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e12, 0), (1, 1e7)])
def test_what_benchmark_counts_as_solved_does_not_depend_on_units(unit, offset):
    problem = {"fun": lambda x: unit * rosen(x) + offset, "x0": [-1.2, 1]}
    problem["jac"] = lambda x: unit * rosen_der(x)
    chosen = {"whole": "BFGS", "short": ("BFGS", {"maxiter": 20})}
    assert benchmark([problem], chosen).solved == {"whole": 1, "short": 0}


@pytest.mark.parametrize(
    ("problem", "method", "solved"),
    [
        ({}, "scipy:BFGS", 1),
        ({"x0": [1, 1]}, "BFGS", 1),
        ({"fun": lambda x: abs(x - 2).sum() + 1}, "Nelder-Mead", 1),
        ({"fun": lambda x: 1e-9 * rosen(x)}, "scipy:BFGS", 0),
        ({"options": {"maxiter": 1}}, "BFGS", 0),
        ({"tol": 10}, "BFGS", 0),
        ({"x0": [-300, 100], "options": {"maxiter": 30}}, "BFGS", 0),
        ({"fun": lambda x: x[0] + x[1] ** 2}, "BFGS", 0),
    ],
)
def test_a_lone_method_needs_evidence_to_count_as_solved(problem, method, solved):
    problem = {"fun": rosen, "x0": [-1.2, 1]} | problem
    assert benchmark([problem], [method]).solved == {method: solved}


def test_benchmark_takes_names_and_says_why_a_method_did_not_run():
    table = benchmark(["beale", "Wood"], ["BFGS", "bfsg"])
    assert table.solved == {"BFGS": 2, "bfsg": 0}
    assert table["wood"].best.success
    assert "Did you mean 'BFGS'" in repr(table)
    with pytest.raises(ValueError, match="Did you mean 'beale'"):
        benchmark(["beal"], ["BFGS"])
    with pytest.raises(TypeError, match="fun and x0"):
        benchmark([rosen], ["BFGS"])


@pytest.mark.parametrize("keywords", [{}, {"against": "time", "measure": "step"}, {"fun": rosen}])
def test_plot_draws_one_line_for_each_run(keywords):
    table, ax = compare(rosen, [-1.2, 1], ["BFGS", "scipy:CG"]), Figure().subplots()
    assert table.plot(ax=ax, **keywords) is ax
    assert [len(line.get_xdata()) for line in ax.lines] == [r.nit + 1 for r in table.values()]
    with pytest.raises(ValueError, match="history"):
        plot(minimize(rosen, [0, 0]))


@pytest.mark.parametrize("wild", [[40, -900], [np.inf, np.nan]])
def test_a_wild_iterate_does_not_set_the_frame_of_the_paths(wild):
    result = minimize(rosen, [-1.2, 1], options={"history": True})
    result.history[2].x = np.array(wild, float)
    ax = plot(result, fun=rosen, ax=Figure().subplots())
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert -2 < left < -1.2 and 1 < right < 2
    assert -1 < bottom < 0 and 1 < top < 2


@pytest.mark.parametrize("label", ["_baseline", "$5 at 10% and $6", r"$\nonsense$"])
def test_labels_stay_plain_text_in_legends(label):
    chosen, figure = {label: "BFGS", "two\nlines": "CG"}, Figure()
    tables = compare(rosen, [0, 0], chosen), benchmark(["beale"], chosen)
    for table, ax in zip(tables, figure.subplots(2), strict=True):
        ax.axhline(0.5, label="$f^*$")
        table.plot(ax=ax)
        texts = table.plot(ax=ax).get_legend().get_texts()
        assert [text.get_text() for text in texts] == ["$f^*$", *[label, "two lines"] * 2]
        assert [text.get_parse_math() for text in texts] == [True] + [False] * 4
    figure.savefig(io.BytesIO(), dpi=20)


def test_a_table_has_one_line_for_each_method():
    def broken(x):
        raise ValueError("first line\r\n\tsecond line\x1b")

    chosen = {"two\nlines": "BFGS", "CG": "CG"}
    for table in compare(broken, [0], chosen), benchmark({"fun": broken, "x0": [0]}, chosen):
        _, first, second = repr(table).splitlines()
        assert first.startswith("two lines") and second.endswith("first line second line")


def test_multistart_draws_within_the_bounds_and_repeats():
    first, second = (multistart(wells, 8, bounds=[(-2, 2)] * 2, rng=1) for _ in range(2))
    assert_allclose(first.x, -1.03, atol=1e-2)
    assert_array_equal(first.starts, second.starts)
    assert sorted(np.floor((first.starts[:, 0] + 2) * 2)) == list(range(8))


@pytest.mark.undisturbed
def test_executors_give_the_serial_results_and_get_large_args_once(pool):
    serial = multistart(wells, STARTS)
    with ThreadPoolExecutor(2) as threads:
        for executor in (threads, pool):
            other = multistart(wells, STARTS, args=(Cargo(),), executor=executor)
            assert_array_equal([r.x for r in other.results], [r.x for r in serial.results])
    assert (
        compare(rosen, [0, 0], ["CG"], executor=pool).best.fun
        == minimize(rosen, [0, 0], method="CG").fun
    )
    assert_array_equal(
        minimize(rosen, [0, 0], options={"workers": pool}).x, minimize(rosen, [0, 0]).x
    )
    with pytest.raises(TypeError, match="pickle"):
        multistart(lambda x: x @ x, STARTS, executor=pool)


@pytest.mark.parametrize("kind", [Awkward, Locked, Reworded])
def test_an_exception_that_does_not_survive_pickling_arrives_and_spares_the_pool(pool, kind):
    runs = multistart(raising, STARTS[[5, 0, 0]], args=(kind,), method="CG", executor=pool).results
    assert runs[0].message == f"{kind.__name__}: the model failed"
    assert runs[1].success and runs[2].success
    for workers in (pool, pool.map):
        with pytest.raises(kind, match=r"^the model failed$") as caught:
            minimize(raising, STARTS[-2], (kind,), options={"workers": workers})
        assert caught.value.code == 7
        assert "in raising" in str(caught.value.__cause__)


@pytest.mark.undisturbed
def test_spawned_workers_know_a_registered_solver(pool, own_registry):
    for name in ("for-compare", "for-benchmark", "for-multistart", "as-inner"):
        register(name)(SmallSteps)
    problem = {"fun": wells, "x0": [2, 2]}
    assert compare(**problem, methods=["For_Compare"], executor=pool).best.success
    assert benchmark([problem], ["for-benchmark"], executor=pool).solved == {"for-benchmark": 1}
    assert multistart(wells, STARTS[:2], method="for-multistart", executor=pool).success
    outer = {"outer": ("augmented-lagrangian", {"inner": "as-inner", "maxiter": 1})}
    problem["constraints"] = LinearConstraint([1, -1], 0, 0)
    there, here = (compare(**problem, methods=outer, executor=e).best for e in (pool, None))
    assert_array_equal(there.x, here.x)
    assert here.x is not None


def test_a_problem_pickles_without_its_executor(pool):
    for workers in (pool, pool.map, lambda task, points: map(task, points)):
        solver = make_solver(rosen, [0, 0], options={"workers": workers})
        copy = pickle.loads(pickle.dumps(solver.problem))
        assert_array_equal(copy.at(np.ones(2) / 2).g, solver.gradient([0.5, 0.5]))


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP", "trust-constr", "auto"])
def test_a_solver_pickles_without_its_executor(pool, method):
    solver = make_solver(wells, [2, 3], method=method, options={"workers": pool})
    solver.step()
    assert_array_equal(pickle.loads(pickle.dumps(solver)).run().x, solver.run().x)


def test_a_pool_whose_worker_dies_keeps_the_finished_runs():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        best = multistart(deadly, STARTS, args=(None,), executor=executor)
    assert [result.reason for result in best.results] == ["converged"] * 3 + ["error"] * 3


@pytest.fixture
def client():
    import dask
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),  # restarts are slow
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore")
def test_dask_workers_know_a_solver_that_no_module_has(client, own_registry):
    @register("smaller-steps")
    class SmallerSteps(SmallSteps):
        def step(self):
            self.x = self.x - 0.01 * self.jac

    there, here = (compare(wells, [2], ["smaller-steps"], executor=e).best for e in (client, None))
    assert there.success and there.nit == here.nit


@pytest.mark.filterwarnings("ignore")
@pytest.mark.undisturbed
def test_a_dask_cluster_that_loses_a_worker(client, tmp_path):
    marker = tmp_path / "ended"
    best = multistart(deadly, STARTS, args=(str(marker),), executor=client)
    assert marker.exists()
    assert_array_equal(
        [r.x for r in best.results], [r.x for r in multistart(wells, STARTS).results]
    )


@pytest.mark.filterwarnings("ignore")
def test_a_start_that_always_ends_its_dask_worker_costs_no_other(client):
    best = multistart(deadly, STARTS, args=(None,), executor=client)
    assert [r.reason for r in best.results] == ["converged"] * 3 + ["error"] + ["converged"] * 2
    assert "KilledWorker" in best.results[3].message


@pytest.mark.filterwarnings("ignore")
def test_dask_gets_large_args_once_and_keeps_them_when_all_workers_restart(client):
    cargo, options = Cargo(), {"maxiter": 3}
    solver = make_solver(wells, [2, 3], (cargo,), options=options | {"workers": client})
    solver.step()
    client.restart_workers(list(client.nthreads()))
    assert_array_equal(solver.run().x, minimize(wells, [2, 3], options=options).x)
    assert cargo.packed == 1


def test_errors_are_recorded_and_ctrl_c_keeps_finished_work():
    def fun(x):
        if x[0] in (STARTS[1, 0], STARTS[3, 0]):
            raise KeyboardInterrupt if x[0] > 0 else ZeroDivisionError
        return wells(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(fun, STARTS)
    reasons = [result.reason for result in caught.value.optkit_result.results]
    assert reasons == ["converged", "error", "converged"] + ["unfinished"] * 3


def test_progress_bars_and_a_missing_extra(capsys, monkeypatch):
    minimize(rosen, [0, 0], options={"progress": True})
    multistart(wells, STARTS, progress=True)
    shown = capsys.readouterr().err
    assert "optimality=" in shown
    assert "6/6" in shown
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        minimize(rosen, [0, 0], options={"progress": True})


@pytest.mark.parametrize(
    ("errors", "kind", "order", "factor"),
    [
        (1 / np.arange(1, 100), "sublinear", 1, 1),
        (1 / np.arange(1, 20) ** 2, "sublinear", 1, 0.87),
        (0.99 ** np.arange(50), "linear", 1, 0.99),
        (0.5 ** np.arange(90) + 1e-13, "linear", 1, 0.5),
        (0.6 ** np.arange(40) * np.tile([1, 0.7], 20), "linear", 1, 0.6),
        (0.5 ** (1.618 ** np.arange(8)), "superlinear", 1.618, 1),
        ([*(0.2 * 0.5 ** (2 ** np.arange(6))), 1e-17, 0], "quadratic", 2, 5),
    ],
)
def test_estimate_rate(errors, kind, order, factor):
    rate = estimate_rate(errors)
    assert rate.kind == kind
    assert (rate.order, rate.factor) == pytest.approx((order, factor), rel=0.05)


@pytest.mark.parametrize(
    ("order", "text"), [(2, "quadratic: order 2.00"), (3, "faster than quadratic: order 3.00")]
)
def test_a_rate_prints_a_name_that_suits_its_order(order, text):
    assert str(estimate_rate([0.5**order**k for k in range(5)])).startswith(text)
