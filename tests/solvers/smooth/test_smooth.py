"""The methods for smooth problems are what their names say, and their verdicts are true."""

import tracemalloc
import zlib

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from every_method import GENERAL, METHODS, each
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

from optkit import Quadratic, check_derivatives, estimate_rate, make_solver, minimize, testproblems
from optkit.steps.line_search.searches import SEARCHES

SPECTRUM = np.linspace(1, 100, 30)
BOWL = Quadratic(np.diag(SPECTRUM), np.zeros(30))


def iterates(fun, x0, method, **options):
    result = minimize(fun, x0, method=method, options={"history": True, "gtol": 0} | options)
    return np.array([record.x for record in result.history])


@pytest.mark.parametrize("name", testproblems.names())
def test_auto_solves_each_test_problem_whose_derivatives_are_right(name):
    problem = testproblems.get(name)
    result = minimize(**problem, method="auto")
    assert result.success
    assert result.fun == pytest.approx(problem.f_min, abs=1e-7, rel=1e-7)
    assert problem["fun"](problem.x_min) == pytest.approx(problem.f_min, abs=1e-6)
    x, rows = problem["x0"] + 0.13, problem.get("constraints")
    assert check_derivatives(
        problem["fun"], x, hess=problem.hess, jac=problem.jac, constraints=rows
    )


@each([name for name in GENERAL if "line_search" in METHODS[name].options])
@pytest.mark.parametrize("search", SEARCHES)
def test_every_search_serves_every_line_search_method(name, search):
    options = {"line_search": search, "step": 0.1 if search == "fixed" else None, "gtol": 1e-6}
    result = minimize(Quadratic([[2, 1], [1, 3]], [-3, -4]), [3, -2], method=name, options=options)
    assert result.success
    assert_allclose(result.x, [1, 1], atol=1e-5)


@pytest.mark.parametrize("method", ["linear-cg", "cg-fr", "cg-pr", "BFGS", "dfp"])
def test_conjugate_directions_end_in_n_steps(method):
    bowl = Quadratic(np.diag([1.0, 3, 7, 20, 50]), np.zeros(5))
    options = {} if method == "linear-cg" else {"line_search": "exact"}
    if method in ("BFGS", "dfp"):
        options["initial_hessian"] = "scaled-identity"
    assert norm(iterates(bowl, np.ones(5), method, maxiter=5, **options)[-1]) < 1e-6


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_linear_cg_with_an_exact_preconditioner_takes_one_step(form):
    options = {"preconditioner": np.diag(1 / SPECTRUM), "gtol": 1e-9}
    bowl = Quadratic(form(np.diag(SPECTRUM)), SPECTRUM)
    result = minimize(bowl, np.ones(30), method="linear-cg", options=options)
    assert (result.nit, result.success) == (1, True)
    assert (
        minimize(Quadratic(form(-np.eye(2)), [1, 0]), [1, 1], method="linear-cg").reason
        == "unbounded"
    )


def test_gradient_methods_meet_their_proven_rates():
    x0, known, k = np.ones(30), {"lipschitz": 100, "strong_convexity": 1}, np.arange(101)
    values = np.array([BOWL(x) for x in iterates(BOWL, x0, "gradient-descent", maxiter=100)])
    assert (values[1:] <= (99 / 101) ** 2 * values[:-1] * (1 + 1e-12)).all()
    values = np.array([BOWL(x) for x in iterates(BOWL, x0, "nesterov", maxiter=100, **known)])
    assert (values <= 0.9**k * (values[0] + x0 @ x0 / 2)).all()
    errors = norm(iterates(BOWL, x0, "heavy-ball", maxiter=100, **known), axis=1)
    assert (errors <= (1 + 2 * k) * (9 / 11) ** k * errors[0]).all()


def test_newton_is_quadratic_and_bfgs_superlinear():
    problem = testproblems.get("three-exponentials")
    kinds = {
        method: estimate_rate(
            norm(iterates(problem["fun"], [0.5, 0.4], method) - problem.x_min, axis=1)
        ).kind
        for method in ("newton", "BFGS")
    }
    assert kinds["newton"] == "quadratic"
    assert kinds["BFGS"] in ("superlinear", "quadratic")


def test_a_differenced_first_hessian_solves_a_quadratic_at_once():
    options = {"initial_hessian": "differenced", "gtol": 1e-4}
    assert minimize(BOWL, np.ones(30), options=options).nit == 1


def test_newton_factorises_a_large_sparse_indefinite_hessian():
    n = 40_000
    chain = sp.diags_array([-0.1, 0.2, -0.1], offsets=[-1, 0, 1], shape=(n, n))
    result = minimize(
        lambda x: np.sum(x**4 / 4 - x * x / 2) + x @ (chain @ x) / 2,
        np.full(n, 0.3),
        method="newton",
        jac=lambda x: x**3 - x + chain @ x,
        hess=lambda x: chain + sp.diags_array(3 * x * x - 1),
    )
    assert result.success
    assert result.x[n // 2] == pytest.approx(1)


@pytest.mark.parametrize("method", ["Newton-CG", "trust-ncg", "trust-krylov"])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": "2-point"},
        {"hess": "3-point"},
        {"hess": "cs"},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hess": scipy.optimize.SR1()},
        {"hessp": scipy.optimize.rosen_hess_prod},
    ],
    ids=range(6),
)
def test_every_form_of_the_hessian(method, second):
    result = minimize(rosen, [-1.2, 1], method=method, jac=rosen_der, **second)
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "CG", "auto"])
@pytest.mark.parametrize("level", [1e-10, 1e-7, 1e-4])
def test_noise_ends_near_the_minimum_with_a_success(method, level):
    centre = np.arange(1.0, 5)

    def fun(x):
        return centre @ (x - centre) ** 2 + level * zlib.crc32(x.tobytes()) / 2**32

    result = minimize(fun, np.zeros(4), method=method)
    assert result.success
    assert_allclose(result.x, centre, atol=10 * level**0.5)


@pytest.mark.parametrize(("scale", "offset", "unit"), [(1e-9, 0, 1), (1, 1e9, 1), (1, 0, 1e-9)])
@pytest.mark.parametrize("x0", [[-1.2, 1], [0, 0]])
def test_differences_follow_the_units(scale, offset, unit, x0):
    result = minimize(lambda x: scale * rosen(x / unit) + offset, unit * np.array(x0))
    assert result.success
    # Beside 1e9 the values resolve a rise of some 1e-5, which leaves x about 1e-2 along the valley.
    assert_allclose(result.x / unit, 1, atol=3e-2 if offset else 1e-5)


def test_tiny_entries_beside_a_converged_one_are_not_frozen():
    bowl = Quadratic(np.eye(3), [-1, -2, -3])
    result = minimize(bowl, [1e-12, 0, 3], method="L-BFGS-B", options={"ftol": 1e-12})
    assert_allclose(result.x, [1, 2, 3], atol=1e-5)


def test_a_valley_that_leads_to_infinity_is_no_success():
    result = minimize(lambda x: 1 + 1 / x[0], [1.0], jac=lambda x: -(x**-2))
    assert result.reason == "unbounded"


def test_a_fixed_step_that_diverges_returns_the_best_point():
    options = {"line_search": "fixed", "step": 1.0}
    result = minimize(BOWL, np.ones(30), method="gradient-descent", options=options)
    assert (result.reason, result.fun) == ("stalled", BOWL(np.ones(30)))


def test_auto_changes_family_at_a_kink():
    result = minimize(
        lambda x: max(x[0] ** 2 + x[1], abs(x[0] - 1) - x[1]), [2.3, 0.7], method="auto"
    )
    assert result.fun == pytest.approx(0.375, abs=1e-6)
    assert result.message.startswith("Ran ")
    assert result.solver in result.message


@pytest.mark.undisturbed  # disturbing a gradient takes vectors of its own
@pytest.mark.parametrize(
    ("method", "n", "limit"), [("L-BFGS-B", 200_000, 2 * 8 + 15), ("BFGS", 700, 2100)]
)
def test_peak_memory_in_vectors(method, n, limit):
    weights, x0 = np.linspace(1, 300, n), np.ones(n)
    bounds = scipy.optimize.Bounds(-x0, 2 * x0) if method == "L-BFGS-B" else None

    def fun(x):
        return x @ (weights * x) / 2, weights * x

    tracemalloc.start()
    minimize(fun, x0, method=method, jac=True, bounds=bounds, options={"maxiter": 25})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit * 8 * n


def test_a_dense_method_refuses_a_huge_problem():
    with pytest.raises(ValueError, match="L-BFGS-B"):
        make_solver(np.sum, np.zeros(30_001))


def test_check_derivatives_names_the_wrong_entries():
    x, wrong = [0.3, 1.7, -0.4], np.outer([0, 0, 1], [0, 1, 0])
    assert check_derivatives(rosen, x, jac=rosen_der, hess=rosen_hess).ok
    report = check_derivatives(rosen, x, jac=rosen_der, hess=lambda x: rosen_hess(x) + wrong)
    assert [entry.name for entry in report.wrong] == ["hess[2, 1]"]
    options = {"check_derivatives": True}
    result = minimize(rosen, x, jac=lambda x: rosen_der(x) * [1, 1.01, 1], options=options)
    assert (result.reason, result.nit) == ("bad-derivative", 0)


def test_the_callers_floating_point_settings_reach_their_function():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        minimize(lambda x: np.log(0 * x[0]), [1.0])
