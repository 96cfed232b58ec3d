"""Problems on which a misleading start, noise or an endless slope invites a false verdict."""

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from optkit import NonlinearConstraint, PartiallySeparable, SumOfSquares, minimize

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
    assert not result.success or result.fun < 1.001 * misfit(np.polyfit(years, data, 2))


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
        result = minimize(lambda x, f: f(x) + noise * rng.normal(), start, (fun,), name)
        assert result.success
        assert fun(result.x) < max(300 * noise, 1e-4)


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
    assert not minimize(lambda x: 1e-6 * x[0] + x[1] ** 2 + 1, [1, 1], method=name).success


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
