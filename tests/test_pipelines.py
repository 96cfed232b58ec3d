"""optkit inside other people's code."""

import importlib
import inspect
import pickle
import subprocess
import sys
import types
import warnings
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose
from scipy.optimize import minimize as imported_by_name
from scipy.optimize import rosen, rosen_der

import optkit
from optkit import as_scipy_method, patch_scipy
from optkit.compat.originals import ORIGINALS
from optkit.core.adapter import Adapter


@pytest.fixture
def ran(monkeypatch):
    """The names of optkit's methods that have run."""
    names, read = [], Adapter.read_options  # a plain scalar search runs without the loop
    monkeypatch.setattr(
        Adapter, "read_options", lambda self, call: names.append(self.name) or read(self, call)
    )
    return names


def test_the_patch_reaches_imported_names_nests_and_is_undone_after_an_error(monkeypatch):
    original, late = scipy.optimize.minimize, types.ModuleType("late")
    monkeypatch.setitem(sys.modules, "late", late)
    with pytest.raises(ZeroDivisionError), patch_scipy():
        exec("from scipy.optimize import minimize", vars(late))
        with patch_scipy(method="Powell"):
            forced = late.minimize(np.cos, 3, jac=np.sin, method="BFGS", options={"gtol": 1e-3})
            assert forced.solver == "Powell"
        assert imported_by_name(np.cos, 3).solver == "BFGS"
        assert optkit.minimize(np.cos, 3, method="scipy:CG").solver == "scipy:CG"
        raise ZeroDivisionError
    assert scipy.optimize.minimize is imported_by_name is late.minimize is original


@pytest.mark.parametrize(("method", "solver"), [(None, "BFGS"), ("Powell", "Powell")])
def test_minimize_pickles_under_the_patch(method, solver):
    original = scipy.optimize.minimize
    with patch_scipy(method):
        patched, saved = pickle.loads(pickle.dumps((scipy.optimize.minimize, original)))
    assert patched(np.cos, 3).solver == solver
    assert saved is original


def replaced():
    return {name for name, own in ORIGINALS.items() if getattr(scipy.optimize, name) is not own}


@pytest.mark.parametrize(
    ("keywords", "names"),
    [
        ({}, {"minimize"}),
        ({"functions": "fmin"}, {"fmin"}),
        ({"functions": ["brent", "minimize_scalar", "brent"]}, {"brent", "minimize_scalar"}),
        ({"functions": "all"}, set(ORIGINALS)),
    ],
)
def test_the_patch_replaces_the_functions_that_it_is_given(keywords, names):
    with patch_scipy(**keywords):
        assert replaced() == names
        for name in names:
            copy, original = pickle.loads(
                pickle.dumps((vars(scipy.optimize)[name], ORIGINALS[name]))
            )
            assert inspect.signature(copy) == inspect.signature(getattr(optkit, name))
            assert copy.__name__ == name and original is ORIGINALS[name]
    assert not replaced()


def test_a_function_that_optkit_lacks_is_refused():
    with (
        pytest.raises(ValueError, match="Did you mean 'fmin_bfgs'"),
        patch_scipy(None, ["fmin_bfg"]),
    ):
        pass
    with pytest.raises(TypeError, match="functions must be"), patch_scipy(functions=True):
        pass
    assert not replaced()


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_patches_may_end_in_any_order(order):
    """As blocks on several threads do."""
    methods = {0: "CG", 1: "TNC", 2: "SLSQP"}
    patches = [patch_scipy(methods[k], "all" if k == 1 else "minimize") for k in methods]
    for patch in patches:
        patch.__enter__()
    ran = []
    for k in order:
        ran.append((imported_by_name(np.cos, 3).solver, methods[max(methods)]))
        patches[k].__exit__(None, None, None)
        del methods[k]
    assert not replaced() and imported_by_name is ORIGINALS["minimize"]
    assert all(solver == latest for solver, latest in ran)


@pytest.mark.parametrize("forced", ["auto", "trust-constr", "Nelder-Mead", "scipy:CG"])
def test_a_forced_method_keeps_the_callback_form_of_the_named_one(forced):
    seen = []

    def with_result(intermediate_result):
        seen.append((intermediate_result.x, intermediate_result))

    def run(named, callback):
        seen.clear()
        return scipy.optimize.minimize(np.cosh, [3], method=named, callback=callback)

    with patch_scipy(forced):
        assert run("BFGS", lambda x: seen.append(x) or True).success and len(seen) > 1
        assert run("BFGS", with_result).success and len(seen) > 1
        assert run("trust-constr", lambda x, state: seen.append((x, state))).success
        assert all(state.fun == but_for_last_bit(np.cosh(state.x[0])) for _, state in seen)
        assert all(np.cosh(state.x[0]) <= np.cosh(x[0]) for x, state in seen)
        stopped = run("trust-constr", lambda x, state: True)
    assert (stopped.reason, stopped.status) == ("callback", 3)


def test_a_forced_method_answers_with_the_named_ones_status_and_limits():
    with patch_scipy("trust-constr"):  # whose own status for success is 1 or 2
        assert scipy.optimize.minimize(np.cosh, [3], method="L-BFGS-B").status == 0
    with patch_scipy("Nelder-Mead", "all"):
        assert scipy.optimize.fmin_slsqp(rosen, [0, 0], iter=3, disp=0, full_output=True)[3] == 9
        free = [(None, None)] * 2
        _, _, info = scipy.optimize.fmin_l_bfgs_b(rosen, [0, 0], rosen_der, bounds=free, maxfun=20)
    assert (info["funcalls"], info["warnflag"]) == (20, 1) and np.isnan(info["grad"]).all()


@pytest.mark.parametrize("forced", ["newton", "L-BFGS-B", "Powell"])
def test_the_older_functions_run_a_forced_method(forced, ran):
    optimize, full = scipy.optimize, {"full_output": True, "retall": True, "disp": False}
    call = (lambda x: np.cosh(x[0] - 1), [3]), lambda x: np.sinh(x - 1)
    with patch_scipy(forced, "all"):
        answers = [f(*call[0], **full) for f in (optimize.fmin, optimize.fmin_powell)]
        for function in optimize.fmin_cg, optimize.fmin_bfgs, optimize.fmin_ncg:
            answers.append(function(*call[0], call[1], **full))
        optimize.fmin_l_bfgs_b(*call[0], call[1], bounds=[(None, None)])
        assert optimize.brent(np.cosh) == pytest.approx(0, abs=1e-4)
    for x, *_, status, iterates in answers:
        assert x == pytest.approx(1, abs=1e-3) and status == 0 and iterates[0] == 3
    assert ran == [forced] * 6 + ["brent"]


@pytest.mark.parametrize(
    ("job", "method"),
    [
        ("sarimax", "L-BFGS-B"),
        ("ets", "L-BFGS-B"),
        ("mixed_lm", "BFGS"),
        ("negative_binomial", "BFGS"),
        ("t_fit", "Nelder-Mead"),
        ("boxcox", "brent"),
        ("yeojohnson", "bounded"),
    ],
)
def test_default_fits_reach_optkit_and_do_as_well(job, method, ran, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    job = getattr(importlib.import_module("clients"), job)

    def fit():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return job(np.random.default_rng(0)), {str(warning.message) for warning in caught}

    theirs, their_warnings = fit()
    with patch_scipy(functions="all"):
        ours, our_warnings = fit()
    assert method in ran
    assert ours >= theirs - 1e-8 * abs(theirs)
    assert our_warnings <= their_warnings


def test_scikit_learn(ran, rng):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.linear_model import LogisticRegression

    X = rng.normal(size=(60, 2))
    y = np.sin(X[:, 0]) + 0.3 * rng.normal(size=60)

    def fit():
        process = GaussianProcessRegressor(kernels.RBF() + kernels.WhiteKernel()).fit(X, y)
        return *LogisticRegression(tol=1e-8).fit(X, y > 0).coef_[0], *process.kernel_.theta

    with patch_scipy():
        ours = fit()
    assert_allclose(ours, fit(), rtol=1e-3)
    assert ran == ["L-BFGS-B"] * 2


def test_lmfit_and_statsmodels(ran, rng):
    import lmfit
    from statsmodels.discrete.discrete_model import Poisson

    t = np.linspace(0, 1, 50)
    model = Poisson(rng.poisson(np.exp(1 + t)), np.vander(t, 2))
    start = lmfit.create_params(rate=1.0)
    with patch_scipy():
        decay = lmfit.minimize(lambda p: np.exp(-p["rate"] * t) - np.exp(-3 * t), start, "lbfgsb")
        counts = model.fit(method="minimize", disp=False)
    assert decay.params["rate"] == pytest.approx(3, rel=1e-4)
    assert_allclose(counts.params, model.fit(disp=False).params, rtol=1e-5)
    assert ran == ["L-BFGS-B", "BFGS"]


def test_global_optimisers_take_a_wrapped_method(ran):
    def wells(x):
        return np.sum((x * x - 1) ** 2) + x.sum() / 4

    local, box = {"method": as_scipy_method("TNC")}, [(-2, 2)]
    results = [
        scipy.optimize.basinhopping(wells, [1], 10, stepsize=2, minimizer_kwargs=local, rng=0),
        scipy.optimize.dual_annealing(wells, box, maxiter=20, minimizer_kwargs=local, rng=0),
        scipy.optimize.shgo(wells, box, minimizer_kwargs={"method": as_scipy_method("SLSQP")}),
    ]
    assert_allclose([result.x[0] for result in results], -1.0299, atol=1e-3)
    assert set(ran) == {"TNC", "SLSQP"}


@pytest.mark.parametrize("library", ["autograd", "jax"])
def test_objectives_with_their_own_array_types(library):
    ad, xp = pytest.importorskip(library), pytest.importorskip(f"{library}.numpy")

    def fun(x):
        return xp.sum(xp.cosh(x - 2))

    result = optkit.minimize(fun, [0, 1], method="newton", jac=ad.grad(fun), hess=ad.hessian(fun))
    assert result.success
    assert_allclose(result.x, 2, atol=1e-3)


def test_no_optional_package_is_imported():
    code = "from optkit import *; import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {"matplotlib", "tqdm", "pandas", "dask", "sklearn"}.isdisjoint(loaded.stdout.split())


@pytest.mark.parametrize(
    ("named", "limit", "forced", "count"),
    [
        ("COBYLA", "maxiter", "BFGS", "nfev"),
        ("COBYLA", "maxiter", "COBYQA", "nfev"),
        ("TNC", "maxfun", "Powell", "nfev"),
        ("COBYQA", "maxfev", "L-BFGS-B", "nfev"),
        ("BFGS", "maxiter", "COBYLA", "nit"),
        ("SLSQP", "maxiter", "CG", "nit"),
    ],
)
def test_a_limit_counts_the_same_thing_under_a_forced_method(named, limit, forced, count):
    with patch_scipy(forced):
        result = scipy.optimize.minimize(rosen, [-1.2, 1] * 2, method=named, options={limit: 14})
    assert not result.success and 9 <= result[count] <= 14


@pytest.mark.parametrize(
    ("named", "options", "forced"),
    [
        ("TNC", {"eta": 0.5}, "trust-sr1"),
        ("TNC", {"gtol": -1, "scale": [1, 2]}, "COBYQA"),
        ("Powell", {"xtol": 0.5}, "TNC"),
        ("L-BFGS-B", {"ftol": 0.5}, "SLSQP"),
    ],
)
def test_a_forced_method_drops_an_option_that_it_reads_otherwise(named, options, forced):
    with patch_scipy(forced):
        result = scipy.optimize.minimize(rosen, [0, 0], method=named, options=options)
        assert result.nfev == scipy.optimize.minimize(rosen, [0, 0], method=named).nfev


def test_a_forced_method_keeps_an_option_that_it_reads_alike():
    with patch_scipy("CG"):
        result = scipy.optimize.minimize(rosen, [0, 0], method="BFGS", options={"gtol": 10})
    assert result.success and result.nit == 0


def test_a_patched_function_binds_as_a_method():
    with patch_scipy():

        class Model:
            fit = scipy.optimize.minimize

            def __call__(self, x):
                return rosen(x)

    assert Model().fit([0, 0]).solver == Model.fit(rosen, [0, 0]).solver == "BFGS"
