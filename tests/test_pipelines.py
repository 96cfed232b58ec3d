"""optkit inside other people's code."""

import pickle
import subprocess
import sys
import types

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import minimize as imported_by_name

import optkit
from optkit import as_scipy_method, patch_scipy
from optkit.core.loop import Loop


@pytest.fixture
def ran(monkeypatch):
    """The names of optkit's methods that have run."""
    names, run = [], Loop.run
    monkeypatch.setattr(
        Loop, "run", lambda loop, s: names.append(loop.reporter.name) or run(loop, s)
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
