"""Least squares and partial separability."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from optkit import PartiallySeparable, SumOfSquares, minimize, testproblems

FITTERS = pytest.mark.parametrize("method", ["gauss-newton", "levenberg-marquardt"])
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.05 * np.sin(40 * T)


@FITTERS
def test_linear_fit_has_the_textbook_covariance_and_exact_counts(method):
    A, calls = np.vander(T, 3), []
    fit = SumOfSquares(lambda p, y: calls.append(0) or A @ p - y)
    result = minimize(fit, np.ones(3), args=(Y,), method=method)
    want, (squares,), *_ = np.linalg.lstsq(A, Y)
    assert_allclose(result.x, want, rtol=1e-6)  # the differenced Jacobian has eight digits
    assert_allclose(result.residuals, A @ result.x - Y)
    assert_allclose(result.covariance, squares / 27 * np.linalg.inv(A.T @ A), rtol=1e-6)
    assert result.nfev == len(calls)


@FITTERS
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_bounded_fit_in_any_units(method, unit):
    def residuals(p):
        assert 0.9 * unit <= p[1] <= 2 * unit
        return p[0] * np.exp(-p[1] / unit * T) - Y

    bounds = [(0, 10), (0.9 * unit, 2 * unit)]
    result = minimize(SumOfSquares(residuals), [1, 1.5 * unit], method=method, bounds=bounds)
    shape = np.exp(-0.9 * T)
    assert result.success
    assert_allclose(result.x, [shape @ Y / (shape @ shape), 0.9 * unit], rtol=1e-7)


@FITTERS
def test_parameters_that_the_data_leave_open_have_infinite_variance(method):
    fit = SumOfSquares(lambda p: (p[0] + p[1]) * np.exp(-p[2] * T) - Y)
    result = minimize(fit, [1.0, 1.0, 1.0], method=method)
    want = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y)
    assert_allclose([result.x[0] + result.x[1], result.x[2]], want[0], rtol=1e-6)
    assert_allclose(result.covariance.diagonal(), [np.inf, np.inf, want[1][1, 1]], rtol=1e-4)


@FITTERS
def test_large_sparse_jacobian(method):
    problem = testproblems.get("cubic-diffusion", 20_000)
    result = minimize(**problem, method=method)
    assert result.success
    assert_allclose(result.x, problem.x_min, atol=1e-6)


def test_partitioned_updates_need_fewer_evaluations_than_limited_memory():
    problem = testproblems.get("chained-rosenbrock", 2000)
    ours, limited = (
        minimize(**problem, method=m) for m in ("partitioned-quasi-newton", "L-BFGS-B")
    )
    assert ours.success
    assert_allclose(ours.x, 1, atol=1e-5)
    assert ours.nfev < limited.nfev


def test_differenced_elements_cost_calls_that_do_not_grow_with_n():
    links = np.arange(999)[:, None] + [0, 1]
    chain = PartiallySeparable(lambda r: (r[:, 0] - r[:, 1]) ** 2 + np.cosh(r[:, 0] - 2), links)
    method, options = "partitioned-quasi-newton", {"rtol": 1e-12}
    result = minimize(chain, np.zeros(1000), method=method, options=options)
    assert_allclose(result.x, 2, atol=1e-5)
    assert result.nfev < 300
    with pytest.raises(ValueError, match=r"uses x\[999\]"):
        minimize(chain, np.zeros(5))


@FITTERS
def test_small_parameters_that_start_at_zero(method):
    fit = SumOfSquares(lambda p: 1e9 * p[0] * np.exp(-1e9 * p[1] * T) - 2 * np.exp(-T / 2))
    assert_allclose(minimize(fit, [0, 0], method=method).x, [2e-9, 5e-10], rtol=1e-6)
