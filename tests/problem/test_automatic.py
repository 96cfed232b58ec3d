"""Derivatives from JAX and autograd, against those worked out by hand."""

import math
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen_der, rosen_hess

from optkit import (
    NonlinearConstraint,
    PartiallySeparable,
    Quadratic,
    SumOfSquares,
    check_derivatives,
    compare,
    make_solver,
    minimize,
    minimize_scalar,
)

START = np.array([-1.2, 1.1, 0.7])


@pytest.fixture(params=["jax", "autograd"])
def library(request):
    return request.param


@pytest.fixture
def xp(library):
    return pytest.importorskip(f"{library}.numpy")


def valley(x, steepness=100):
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.usefixtures("xp")
def test_gradient_is_exact_and_survives_pickling(library):
    solver = make_solver(valley, START, args=100, jac=library)
    assert_allclose(solver.jac, rosen_der(START), rtol=1e-14)
    assert_allclose(pickle.loads(pickle.dumps(solver)).run().x, 1, atol=1e-4)


@pytest.mark.usefixtures("xp")
@pytest.mark.parametrize("jac", [None, rosen_der, True])
def test_hessian(library, jac):
    fun = (lambda x: (valley(x), 2 * x)) if jac is True else valley
    call = {"method": "trust-exact", "jac": jac, "hess": library, "options": {"maxiter": 0}}
    assert_allclose(minimize(fun, START, **call).hess, rosen_hess(START), rtol=1e-14)


@pytest.mark.usefixtures("xp")
@pytest.mark.parametrize("method", ["trust-ncg", "scipy:trust-ncg"])
def test_products(library, method):
    call = {"method": method, "options": {"maxiter": 5}}
    result = minimize(valley, START, (100,), jac=library, hessp=library, **call)
    by_hand = minimize(valley, START, jac=rosen_der, hessp=lambda x, p: rosen_hess(x) @ p, **call)
    assert_allclose(result.x, by_hand.x, rtol=1e-9)


def test_constraints(library, xp):
    rows = {"type": "ineq", "fun": lambda x, r: [r - xp.sum(x * x), 9 - x[0]], "args": [1]}
    result = minimize(lambda x: x @ [3, 4], [0, 0], constraints=rows | {"jac": library})
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)
    circle = NonlinearConstraint(lambda x: xp.sum(x * x), 1, 1, hess=library)
    call = {"method": "trust-constr", "constraints": circle, "hess": library}
    result = minimize(lambda x: 3 * x[0] + 4 * x[1], [0.5, -2], **call)
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-6)
    assert_allclose(result.jac[0], [2 * result.x], rtol=1e-14)
    assert result.constr_nhev[0] > 0


@pytest.mark.parametrize("m", [2, 30])
def test_fit_follows_its_data_from_run_to_run(library, xp, m):
    t, y = np.linspace(0, 2, m), np.zeros(m)
    fit = SumOfSquares(lambda p, t: p[0] * xp.exp(-p[1] * t) - y, jac=library)
    for truth in ([2, 0.5], [3, 1.5]):
        y = truth[0] * np.exp(-truth[1] * t)
        result = minimize(fit, [1, 1], t, "levenberg-marquardt")
        assert_allclose(result.x, truth, rtol=1e-6)
        assert result.nfev < 2.5 * result.njev


@pytest.mark.parametrize(
    "fun",
    [
        SumOfSquares(lambda x: [x[0] - 1, x[1] - 1, x[2] - 1]),
        PartiallySeparable(lambda rows: ((rows - 1) ** 2).sum(axis=1) / 2, [[0], [1], [2]]),
        Quadratic(np.eye(3), -np.ones(3)),
    ],
)
@pytest.mark.usefixtures("xp")
def test_structured_objectives(library, fun):
    call = {"method": "trust-exact", "jac": library, "hess": library, "options": {"maxiter": 0}}
    result = minimize(fun, START, **call)
    assert_allclose(result.jac, START - 1, rtol=1e-14)
    assert_allclose(result.hess, np.eye(3), atol=1e-14)
    assert result.nfev == 1


def test_autograd_sees_into_a_numpy_array():
    pytest.importorskip("autograd")
    fit = SumOfSquares(lambda x: np.array([x[0] - 1, x[0] - x[1]]), jac="autograd")
    assert_allclose(minimize(fit, [3, 5]).x, 1, atol=1e-5)


def test_one_variable(library, xp):
    call = {"method": "newton", "jac": library, "hess": library}
    assert minimize_scalar(lambda x: xp.exp(x) - 2 * x, **call).x == pytest.approx(np.log(2))


@pytest.mark.usefixtures("xp")
def test_function_that_cannot_be_traced(library):
    with pytest.raises(ValueError, match=rf"(?s){library} cannot differentiate fun.*\.numpy"):
        minimize(lambda x: math.exp(x[0]), START, jac=library)
    with pytest.raises(ValueError, match="must return a scalar; got 3 values"):
        minimize(lambda x: x * x, START, jac=library)
    with pytest.raises(IndexError):
        minimize(lambda x: [x][1], START, jac=library)


def test_jax_compiles_once_in_float64_and_leaves_the_setting():
    jax, traces = pytest.importorskip("jax"), []
    centre = np.array([1 + 1e-10, 2, 3])

    def fun(x):
        traces.append(x.dtype)
        return jax.numpy.sum((x - centre) ** 2)

    def callback(x):
        assert jax.numpy.ones(1).dtype == np.float32

    fun(jax.numpy.zeros(3))
    result = minimize(fun, START, jac="jax", callback=callback, tol=1e-13)
    assert_allclose(result.x, centre, rtol=1e-12)
    assert traces == [np.float32, np.float64]
    assert not jax.config.jax_enable_x64


def test_jax_fit_through_a_function_with_only_a_reverse_rule():
    jax = pytest.importorskip("jax")
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    fit = SumOfSquares(lambda p: cube(p) * np.ones(4) - 8, jac="jax")
    assert minimize(fit, [1], method="gauss-newton").x == pytest.approx(2)


def test_missing_library_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        minimize(valley, START, jac=library)


def test_compare_runs_and_measures_with_the_librarys_derivatives(library, xp):
    def fun(x):
        return 1 + xp.sum((x - 1 / 3) ** 2)

    table = compare(fun, START, ["BFGS", "Nelder-Mead", "scipy:BFGS"], jac=library)
    for result in table.values():
        assert result.success
        assert_allclose(result.x, 1 / 3, atol=1e-4)
        assert_allclose(result.fun, 1 + np.sum((result.x - 1 / 3) ** 2), rtol=1e-15)
        assert_allclose(result.optimality, 2 * np.abs(result.x - 1 / 3).max(), atol=1e-15)


def test_compare_offers_the_methods_that_need_a_gradient():
    pytest.importorskip("autograd")
    assert "Newton-CG" in compare(valley, START, jac="autograd", options={"maxiter": 1})


def test_check_derivatives_says_why_it_takes_no_library():
    with pytest.raises(ValueError, match="need no check"):
        check_derivatives(valley, START, jac=rosen_der, hess="jax")


def fit_of_numpy_data(jax, form, rng):
    """A function that keeps its data in NumPy arrays, and its minimum."""
    A, b = rng.normal(size=(30, 3)), rng.normal(size=30)

    def plain(x):
        return jax.numpy.sum((A @ x - b) ** 2)

    forms = {"plain": plain, "jitted": jax.jit(plain)}
    forms["branched"] = lambda x: jax.lax.cond(x[0] > 0, plain, plain, x)
    return forms[form], np.linalg.lstsq(A, b)[0]


@pytest.mark.parametrize("form", ["plain", "jitted", "branched"])
def test_jax_works_on_the_same_data_during_and_after_a_run(form, rng):
    jax = pytest.importorskip("jax")
    fun, answer = fit_of_numpy_data(jax, form, rng)
    seen = []
    result = minimize(fun, np.zeros(3), jac="jax", callback=lambda x: seen.append(jax.jit(fun)(x)))
    assert_allclose(result.x, answer, atol=1e-5)
    assert_allclose([seen[-1], jax.vmap(fun)(result.x[None])[0]], result.fun, rtol=1e-5)


def test_jax_function_that_is_compiled_already_stays_so(rng):
    jax, traces = pytest.importorskip("jax"), []
    fun, answer = fit_of_numpy_data(jax, "plain", rng)
    jitted = jax.jit(lambda x: traces.append(x.dtype) or fun(x))
    jitted(np.zeros(3))
    result = minimize(jitted, np.zeros(3), jac="jax")
    assert result.success
    assert_allclose(result.x, answer, atol=1e-3)
    jitted(np.zeros(3))
    assert traces.count(np.float32) == 1


def test_jax_draws_are_those_that_the_caller_sees():
    jax = pytest.importorskip("jax")

    def draws():
        return jax.random.normal(jax.random.key(0), (3,))

    result = minimize(lambda x: 1 + ((x - draws()) ** 2).sum(), np.zeros(3), jac="jax")
    assert result.success
    assert_allclose(result.x, draws(), atol=1e-3)


@pytest.mark.parametrize("calls", [0, 3])
def test_passing_error_under_autograd_is_the_callers_own(calls):
    pytest.importorskip("autograd")
    fault, faults = ValueError("the sensor did not answer"), iter([False] * calls + [True])

    def fun(x):
        if next(faults, False):
            raise fault
        return valley(x)

    with pytest.raises(ValueError) as caught:
        minimize(fun, START, jac="autograd")
    assert caught.value is fault


def test_constant_branch_under_autograd_brings_no_warning():
    xp = pytest.importorskip("autograd.numpy")
    result = minimize(
        lambda x: 100 * x[0] - xp.log(x[0]) if x[0] > 0 else np.inf, [3.0], jac="autograd"
    )
    assert result.success and result.x == pytest.approx(0.01, rel=1e-3)
