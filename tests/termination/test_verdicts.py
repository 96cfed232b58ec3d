"""Problems on which a misleading start, noise or an endless slope invites a false verdict."""

import math

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from optkit import (
    LinearConstraint,
    NonlinearConstraint,
    PartiallySeparable,
    Quadratic,
    SumOfSquares,
    minimize,
)

DESCENT = ["BFGS", "L-BFGS-B", "TNC", "auto"]
MAIN = [*DESCENT, "CG", "SLSQP", "trust-constr"]


@each(DESCENT)
@pytest.mark.parametrize(("centre", "width"), [(6563, 1), (1000, 0.1), (2459000.5, 1)])
def test_a_narrow_peak_far_from_zero_is_not_noise(name, centre, width):
    t = centre + width * np.linspace(-10, 10, 101)

    def peak(height, at, spread):
        return height * np.exp(-(((t - at) / spread) ** 2) / 2)

    truth = np.array([2, centre + width / 2, width])
    data = peak(*truth)
    result = minimize(
        lambda p: np.sum((peak(*p) - data) ** 2), [1, centre, 1.5 * width], method=name
    )
    assert result.success
    assert_allclose(result.x, truth, atol=1e-4, rtol=0)


@each(MAIN)
@pytest.mark.parametrize(
    ("start", "answer"), [(1e-30, [1, 2]), (0, [1e9, 1]), (0, [1e6, 1e-6])], ids=str
)
def test_a_start_near_zero_says_nothing_of_sizes(name, start, answer):
    result = minimize(lambda x: np.sum((x / answer - 1) ** 2), [start] * 2, method=name)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-4)


@each(DESCENT)
def test_a_parabola_in_calendar_years(name, rng):
    years = np.linspace(1990, 2020, 50)
    data = (years - 2005) ** 2 / 10 + rng.normal(size=50)

    def misfit(p):
        return np.sum((np.polyval(p, years) - data) ** 2)

    result = minimize(misfit, np.zeros(3), method=name)
    assert result.success
    assert result.fun < 1.001 * misfit(np.polyfit(years, data, 2))


@each([*DESCENT, "nesterov", "gradient-descent", "fista"])
def test_a_distant_start_costs_no_accuracy(name, rng):
    A, b = rng.normal(size=(50, 5)), rng.normal(size=50)
    fit = SumOfSquares(lambda x: A @ x - b, lambda x: A)
    result = minimize(fit, np.full(5, 1e10), method=name)
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-4)


@each(MAIN)
@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_a_noisy_objective_ends_near_its_minimum(name, noise, rng):
    def bowl(x):
        return np.sum((x - np.arange(5)) ** 2)

    for fun, start in ((rosen, [-1.2, 1]), (bowl, np.zeros(5))):
        results = [
            minimize(lambda x, f: f(x) + noise * rng.normal(), start, (fun,), name)
            for _ in range(3)
        ]
        assert sum(r.success and fun(r.x) < max(300 * noise, 1e-4) for r in results) >= 2


@each(["SLSQP", "trust-constr", "auto", "augmented-lagrangian", "l1-penalty"])
@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_a_noisy_objective_under_a_constraint(name, noise, rng):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)

    def fun(x):
        return np.sum((x - [3, 4]) ** 2) + noise * rng.normal()

    result = minimize(fun, [0.1, 0.2], method=name, constraints=disc)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=3 * noise**0.5 + 1e-4)


@each(MAIN)
def test_slopes_that_never_end_are_unbounded(name):
    def separable_loss(w):
        return np.logaddexp(0, -w * [1, 2, 3]).sum()

    assert minimize(separable_loss, [0], method=name).reason == "unbounded"
    # Rounding decides whether a slope below the default test's 5e-5 of f is seen.
    assert not minimize(lambda x: 1e-4 * x[0] + x[1] ** 2 + 1, [1, 1], method=name).success


def test_newton_leaves_a_saddle_of_its_differenced_hessian():
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], method="newton")
    assert_allclose(abs(result.x), [0, 1], atol=1e-5)


@each(["gauss-newton", "levenberg-marquardt"])
def test_differences_do_not_hide_a_redundant_parameter(name, rng):
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-0.7 * t) + rng.normal(0, 0.05, 30)
    fit = SumOfSquares(lambda p: p[0] * np.exp(p[2] - p[1] * t) - data)
    result = minimize(fit, [1, 1, 0.3], method=name)
    assert result.success
    assert np.isinf(result.covariance.diagonal()).tolist() == [True, False, True]


def test_a_large_constant_in_every_element():
    def links(rows):
        return 1e7 + 100 * (rows[:, 1] - rows[:, 0] ** 2) ** 2 + (1 - rows[:, 0]) ** 2

    chain = PartiallySeparable(links, np.arange(29)[:, None] + [0, 1])
    result = minimize(chain, np.full(30, 0.5), method="partitioned-quasi-newton")
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@each(MAIN)
def test_a_circle_far_from_the_origin_is_not_noise(name):
    points = [1e4, 2e4] + 3 * np.column_stack((np.cos(np.arange(9)), np.sin(np.arange(9))))

    def misfit(p):
        return np.sum((np.linalg.norm(points - p[:2], axis=1) - p[2]) ** 2)

    result = minimize(misfit, [*points.mean(axis=0), 2], method=name)
    assert result.success
    assert_allclose(result.x, [1e4, 2e4, 3], atol=1e-3, rtol=0)


@each([*DESCENT, "CG", "SLSQP", "Powell"])
def test_the_first_step_spares_a_positive_parameter_and_a_date(name):
    rate = minimize(lambda p: 50 * math.log(p[0]) + 15000 / p[0], [400], method=name)
    year = minimize(lambda t: math.cosh(t[0] - 2020), [2018], method=name)
    assert_allclose([*rate.x, *year.x], [300, 2020], atol=0.02, rtol=0)


@each([*DESCENT, "CG", "Newton-CG"])
def test_a_time_in_seconds_since_1970(name, rng):
    t = 1.7e9 + np.linspace(-300, 300, 61)
    data = np.tanh((t - 1.7e9 - 20) / 50) + rng.normal(0, 0.02, 61)
    fit = SumOfSquares(
        lambda p: np.tanh((t - p) / 50) - data,
        lambda p: -(np.cosh((t[:, None] - p) / 50) ** -2) / 50,
    )
    result = minimize(fit, [1.7e9], method=name)
    assert result.success
    assert abs(result.x[0] - 1.7e9 - 20) < 2


@each(["SLSQP", "trust-constr", "auto"])
def test_a_steep_start_does_not_make_the_rest_look_flat(name):
    t, cap = np.arange(30), LinearConstraint([1, 0], -np.inf, 1000)

    @np.errstate(over="ignore")
    def misfit(p):
        return np.sum((p[0] * np.exp(p[1] * t) - 100 * np.exp(0.2 * t)) ** 2)

    result = minimize(misfit, [1, 1], method=name, bounds=[(0, None)], constraints=cap)
    assert result.success
    assert_allclose(result.x, [100, 0.2], rtol=1e-5)
    wide = minimize(lambda x: np.sum((x - 2) ** 2), [5e9] * 2, method=name, bounds=[(0, 1e10)])
    assert_allclose(wide.x, 2, atol=1e-4)


@each(["SLSQP", "trust-constr"])
@pytest.mark.parametrize("start", [5, 50])
def test_a_linear_cost_under_a_sharply_curved_constraint(name, start):
    loads = np.array([61, 37, 19, 7, 1])
    stiff = NonlinearConstraint(lambda x: np.sum(loads / x**3), -np.inf, 1)
    result = minimize(np.sum, [start] * 5, method=name, bounds=[(0.01, 100)], constraints=stiff)
    assert result.success
    assert result.nit < 200
    assert_allclose(result.x, loads**0.25 * np.sum(loads**0.25) ** (1 / 3), rtol=1e-4)


def test_a_limited_memory_interior_point_goes_on_while_f_falls(rng):
    n = 350
    points, labels = rng.normal(size=(n, 5)), rng.choice([-1, 1], n)
    kernel = np.exp(-np.square(points[:, None] - points).sum(axis=2) / 5) * np.outer(labels, labels)
    dual = Quadratic(kernel, -np.ones(n))
    call = {
        "x0": np.full(n, 0.5),
        "bounds": [(0, 1)],
        "constraints": LinearConstraint(labels, 0, 0),
    }
    result = minimize(lambda x: dual(x), jac=dual.jac, method="interior-point", **call)
    assert result.success
    assert result.fun == pytest.approx(minimize(dual, method="qp-interior-point", **call).fun)


@each(["L-BFGS-B", "TNC", "SLSQP", "auto"])
def test_an_origin_that_is_stationary_by_symmetry_is_left(name):
    result = minimize(lambda x: -x[0] * x[1], [0, 0], method=name, bounds=[(0, 2), (0, 3)])
    assert result.success
    assert_allclose(result.x, [2, 3])


@each(DESCENT)
def test_a_pole_is_no_minimum(name):
    result = minimize(lambda x: 5000 / x[0] + x[0] / 2, [500], method=name)
    assert result.success
    assert result.x[0] == pytest.approx(100)
