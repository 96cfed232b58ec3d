"""What a point that has passed the test must still withstand, and what that costs."""

import math

import numpy as np
import pytest
from every_method import GENERAL, METHODS, OWN, Bowl, each, special_call
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from optkit import SolverStopped, make_solver, minimize
from optkit.core.interventions import INTERVENTIONS
from optkit.termination.curvature import Complement

ANY_FUNCTION = [name for name in GENERAL if not METHODS[name].needs and name != "subgradient"]
DEFAULTS = ["BFGS", "L-BFGS-B", "SLSQP"]


@each(ANY_FUNCTION)
def test_a_saddle_at_the_start_is_left(name):
    result = minimize(lambda x: x[0] * x[1] + x[0] ** 4 + x[1] ** 4, [0, 0], method=name)
    assert result.success
    assert result.fun == pytest.approx(-1 / 8, abs=1e-6)


@each(DEFAULTS)
def test_equal_components_part(name):
    t = np.linspace(0, 10, 60)
    y = 3 * np.exp(-2 * t) + np.exp(-0.2 * t)

    @np.errstate(over="ignore")
    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y) ** 2)

    result = minimize(misfit, np.ones(4), method=name)
    assert result.success
    assert_allclose(sorted(result.x[1::2]), [0.2, 2], atol=1e-3)


@each(DEFAULTS)
@pytest.mark.parametrize("with_gradient", [False, True])
def test_equal_columns_of_a_factorisation_part(name, with_gradient, rng):
    A = rng.normal(size=(12, 12))
    A = A @ A.T

    def misfit(u):
        return np.sum((u.reshape(12, 2) @ u.reshape(12, 2).T - A) ** 2)

    def gradient(u):
        U = u.reshape(12, 2)
        return (4 * (U @ U.T - A) @ U).ravel()

    result = minimize(misfit, np.ones(24), jac=gradient if with_gradient else None, method=name)
    assert result.success
    # Eckart and Young: all but the two largest eigenvalues are left.
    assert result.fun == pytest.approx(np.sum(np.linalg.eigvalsh(A)[:-2] ** 2), rel=1e-6)


@each([*DEFAULTS, "CG", "TNC"])
def test_the_valley_of_a_line_on_raw_dates(name, rng):
    days = 738_000 + np.arange(365.0)
    y = 20 + 0.03 * (days - days[0]) + rng.normal(size=365)
    least = np.polyfit(days - days.mean(), y, 1, full=True)[1][0]
    result = minimize(lambda p: np.sum((p[0] + p[1] * days - y) ** 2), [0, 0], method=name)
    assert result.success
    assert result.fun <= 1.001 * least


@each(DEFAULTS)
@pytest.mark.parametrize("rate", [10, 30, 100])
def test_the_flat_tail_of_an_exponential(name, rate):
    t = np.linspace(1, 5, 20)

    @np.errstate(over="ignore")
    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - 4 * np.exp(-t) - 1) ** 2)

    result = minimize(misfit, [1, rate, 0], method=name)
    assert result.success
    assert result.fun < 1e-8


def test_a_flat_ridge_is_not_followed():
    def ring(x):
        return 100 * (x @ x - 1) ** 2 - 2 + 1e-8 * x[0]

    result = minimize(ring, [0.7, 0.8], method="L-BFGS-B")
    assert result.success
    assert result.fun < -2 + 3e-8
    assert result.nfev < 80


@pytest.mark.parametrize("n", [2, 5, 20])
def test_proving_a_result_costs_at_most_about_a_gradient(n, rng):
    A, b = rng.normal(size=(3 * n, n)), rng.normal(size=3 * n)
    points = []
    result = minimize(lambda x: points.append(x) or np.sum(np.cosh(A @ x - b)), rng.normal(size=n))
    arrival = next(k for k, x in enumerate(points) if np.array_equal(x, result.x))
    assert result.success
    assert len(points) - arrival <= 1 + n + max(n, 6)  # the last point, its gradient, the proof


@each(["BFGS", "L-BFGS-B", "SLSQP", "CG", "nesterov"])
def test_rtol_sets_the_decrease_that_is_left(name):
    bowl = Bowl(offset=100.0)
    fall = bowl.fun(bowl.call(name)["x0"]) - 100
    loose, tight = (minimize(**bowl.call(name), options={"rtol": r}) for r in (1e-4, 1e-14))
    assert loose.success and tight.success
    assert loose.fun - 100 <= 1e-3 * fall
    assert tight.fun - 100 <= 1e-13 * fall
    assert loose.nfev < tight.nfev


@each([name for name in OWN if "lipschitz" not in METHODS[name].needs])
@pytest.mark.parametrize("differenced", [False, True])
def test_converged_and_result_are_free(name, differenced):
    def solver():
        call = Bowl().call(name) if name in GENERAL else special_call(name)
        if differenced and "jac" not in METHODS[name].needs:
            call |= {"jac": None, "hess": None}
        return make_solver(**call, options={"maxiter": 60})

    asked, plain = solver(), solver()
    for _ in range(61):
        budget = asked.problem.budget
        before = budget.nfev, budget.njev, budget.nhev
        assert asked.converged() == asked.result().success == asked.converged()
        assert before == (budget.nfev, budget.njev, budget.nhev)
        try:
            asked.step()
        except SolverStopped:
            break
    result = plain.run()
    assert_array_equal(asked.x, result.x)
    assert asked.result().reason == result.reason
    assert set(result.interventions) <= set(INTERVENTIONS)


def test_a_result_with_no_interventions_prints():
    result = minimize(rosen, [1.0, 1.0], jac=rosen_der)
    assert result.interventions == {}
    assert list(result.interventions.keys()) == []
    assert "interventions" in repr(result)


def test_the_complement_is_orthogonal_to_what_it_excludes(rng):
    active, rows = np.arange(9) < 2, rng.normal(size=(4, 9))
    space = Complement(9, active)
    space.exclude(np.vstack((rows, rows[0] + rows[1])), 1e-6)
    basis = space.basis()
    assert space.size == len(basis) == 3
    assert_allclose(basis @ basis.T, np.eye(3), atol=1e-10)
    assert_allclose(basis @ rows.T, 0, atol=1e-10)
    assert not basis[:, active].any()


@each(DEFAULTS)
@pytest.mark.parametrize("x0", [[0, 0], [1, 1]])
@pytest.mark.parametrize(("first", "gap"), [(2459000, 1), (1.7e9, 86400), (1.7e9, 600)])
def test_a_line_through_raw_dates_is_followed_to_its_end(name, x0, first, gap, rng):
    u = np.arange(40.0)
    t = first + gap * u

    def excess(y):
        result = minimize(lambda p: np.sum((p[0] + p[1] * t - y) ** 2), x0, method=name)
        return result.fun / np.polyfit(u, y, 1, full=True)[1][0] - 1

    # The curvatures differ by up to 1e11, so rounding decides some of the runs.
    assert np.median([excess(y) for y in 10 + u / 8 + 0.3 * rng.normal(size=(21, 40))]) < 1e-4


@each(["BFGS", "L-BFGS-B", "CG", "TNC"])
def test_a_variance_that_collapses_is_no_success(name):
    @np.errstate(all="ignore")
    def likelihood(p):
        return np.log(p[1]) + (p[0] - 1) ** 2 / p[1] ** 2

    assert not minimize(likelihood, [0, 1], method=name).success


@each(["BFGS", "L-BFGS-B"])
def test_a_start_at_the_answer_costs_a_few_gradients(name, rng):
    X, y = rng.normal(size=(300, 30)), rng.normal(size=300)
    answer = np.linalg.lstsq(X, y)[0]
    result = minimize(lambda b: np.sum((X @ b - y) ** 2), answer, method=name)
    assert result.success
    assert result.nfev < 7 * 31


@each(DEFAULTS)
def test_an_exact_hit_on_a_parabola_costs_a_few_calls(name):
    result = minimize(lambda x: (x[0] - 2) ** 2 + 1, [0], method=name)
    assert result.success
    assert result.nfev <= 10


@pytest.mark.parametrize("x0", [[0, 0], [1.3, 0.7, 0.8, 1.9, 1.2]])
def test_the_bias_of_differences_does_not_jam_conjugate_gradients(x0):
    result = minimize(rosen, x0, method="CG")
    assert result.success
    assert result.nfev < 400 * len(x0)


@each(DEFAULTS)
def test_a_positive_variable_is_not_stepped_across_zero(name):
    result = minimize(lambda p: 1e6 / p[0] + p[0] + 30 * math.sqrt(p[0]), [5000], method=name)
    assert result.success
    assert result.x[0] ** 2 + 15 * result.x[0] ** 1.5 == pytest.approx(1e6, rel=1e-4)


def test_the_bias_of_differences_does_not_make_slsqp_crawl():
    result = minimize(rosen, np.zeros(3), method="SLSQP")
    assert result.success
    assert result.nfev < 250


def test_a_zero_that_comes_by_cancellation_does_not_spoil_the_differences():
    target = np.sin(np.arange(100))
    result = minimize(lambda x: np.hypot(1, x - target).sum() - 100, np.full(100, 2.0))
    assert_allclose(result.x, target, atol=1e-4)
    assert result.nfev < 40 * 101


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("seed", range(12))
def test_a_start_on_the_floor_of_a_valley_is_not_the_answer(name, seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 60)
    X, y = np.vander(t, 5), np.sin(4 * t) + rng.normal(0, 0.05, 60)
    ridge = np.linalg.solve(X.T @ X + 1e-5 * np.eye(5), X.T @ y)
    result = minimize(lambda b: np.sum((X @ b - y) ** 2), ridge, method=name)
    assert result.fun == pytest.approx(np.linalg.lstsq(X, y)[1][0], rel=1e-5)


@pytest.mark.parametrize("gap", [1e-12, 1e-7])
def test_a_start_just_off_its_active_bounds_takes_one_step(gap, rng):
    c = rng.uniform(1, 2, 8) * np.tile([1, -1], 4)
    start = np.maximum(c, gap * rng.uniform(0.5, 1, 8))
    result = minimize(
        lambda x: (np.sum((x - c) ** 2), 2 * (x - c)), start, jac=True, bounds=[(0, None)] * 8
    )
    assert result.success and result.nit == 1 and result.nfev < 20
    assert_allclose(result.x, np.maximum(c, 0), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_baseline_that_blurs_the_other_slopes_does_not_end_the_fit(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 20)
    y = 2 * np.exp(-rng.uniform(0.5, 2) * t) + rng.normal(0, 0.02, 20)

    def fit(c):
        return minimize(lambda p: np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y - c) ** 2), [1, 1, c])

    assert fit(1e9).fun == pytest.approx(fit(0.0).fun, rel=1e-2)
