"""Gauss-Newton and Levenberg-Marquardt without a Jacobian: offsets, units, cost and verdicts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from optkit import SumOfSquares, minimize

pytestmark = pytest.mark.parametrize("method", ["levenberg-marquardt", "gauss-newton"])

U = np.linspace(-4, 4, 60)
ERRORS = np.random.default_rng(0).normal(0, 0.02, 60)
# A Julian date, a Unix time in seconds and in milliseconds, and a wavelength in metres.
OFFSETS = [(2459000.5, 0.05), (1.7e9, 10.0), (1.7e12, 1e3), (6.5e-7, 1e-11)]


def peak(origin, unit, height=1.5):
    t, y = origin + unit * U, 2 * np.exp(-U * U / 2) + 0.3 + ERRORS
    start = [height, origin + unit / 2, 1.3 * unit, 0.1]
    return lambda p: p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y, start


def hidden_peak(origin, unit):
    return peak(origin, unit, height=0.0)


def edge(origin, unit):
    t, y = origin + unit * U, np.tanh(U) + ERRORS
    return lambda p: np.tanh((t - p[0]) / unit) - y, [origin + unit]


def decay_on_a_baseline(origin, unit):
    y = origin + unit * (2 * np.exp(-(U + 4) / 2) + ERRORS)
    return lambda p: (p[0] + p[1] * np.exp(-p[2] * (U + 4)) - y) / unit, [origin, unit, 1.0]


def trend(origin, unit):
    t, y = origin + unit * U, 1 + U / 2 + ERRORS
    return lambda p: p[0] + p[1] * t - y, [1.0, 1.0]


@pytest.mark.parametrize(("origin", "unit"), OFFSETS)
@pytest.mark.parametrize("model", [peak, hidden_peak, edge, decay_on_a_baseline, trend])
def test_an_offset_changes_neither_the_fit_nor_much_of_its_cost(method, model, origin, unit):
    least = least_squares(*model(0.0, 1.0), ftol=1e-14, xtol=1e-14, gtol=1e-14).cost
    residuals, start = model(origin, unit)
    result = minimize(SumOfSquares(residuals), start, method=method)
    assert result.success
    assert_allclose(result.fun, least, rtol=2e-5)  # rounding has changed the data by about as much
    assert result.nfev < 100


def test_a_zero_start_in_tiny_units(method):
    t = 1e-12 * U
    fit = SumOfSquares(lambda p: np.tanh((t - p[0]) / 1e-12) - np.tanh(U - 0.7))
    assert_allclose(minimize(fit, [0.0], method=method).x, 0.7e-12, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-12, 1e-15])
def test_data_in_tiny_units_are_not_taken_for_an_exact_fit(method, unit):
    def fit(y):
        model = SumOfSquares(lambda p: p[0] * np.exp(-((U - p[1]) ** 2) / p[2]) - y)
        return minimize(model, [1, 0.4, 1], method=method)

    y = 2 * np.exp(-U * U / 2) + ERRORS
    ordinary, tiny = fit(y), fit(unit * y)
    assert tiny.success
    assert_allclose(tiny.x / [unit, 1, 1], ordinary.x, atol=1e-3)


def test_masked_residuals_are_named_at_the_start_and_undefined_later(method):
    y = np.ma.masked_array([1, 1, 99.0], [0, 0, 1])
    with pytest.raises(ValueError, match=r"masked entries.*compressed"):
        minimize(SumOfSquares(lambda p: p - y), [0], method=method)
    logarithm = SumOfSquares(lambda p: np.ma.log(p) + 5)
    assert_allclose(minimize(logarithm, [1], method=method).x, np.exp(-5), rtol=1e-6)
    assert minimize(lambda x: np.ma.masked, [0]).reason == "nonfinite"


def test_noise_is_not_taken_for_the_curvature_of_an_offset(method):
    rng, y = np.random.default_rng(1), 2 * np.exp(-(U + 4) / 2)
    fit = SumOfSquares(lambda p: p[0] * np.exp(-p[1] * (U + 4)) - y + rng.normal(0, 1e-7, 60))
    assert_allclose(minimize(fit, [2.0001, 0.5], method=method).x, [2, 0.5], rtol=1e-5)


def test_an_ordinary_fit_spends_its_calls_on_steps(method):
    residuals, start = peak(0.0, 1.0)
    result = minimize(SumOfSquares(residuals), start, method=method)
    assert result.success
    assert result.nfev <= (result.nit + 1) * (len(start) + 1) + 2


def test_a_curved_valley_far_from_its_end(method):
    t = np.linspace(50, 125, 16)
    truth = np.array([5.6e-3, 6181.0, 345.0])

    def model(p):
        return p[0] * np.exp(p[1] / (t + p[2]))

    with np.errstate(all="ignore"):
        fit = SumOfSquares(lambda p: model(p) - model(truth))
        result = minimize(fit, [2, 4e5, 2.5e4], method=method)
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("residuals", "start", "least"),
    [
        (lambda x: [x[0], x[0] ** 2 - 1], [0.0], 0.375),
        (lambda x: (x[0] * x[1] - 2) * U, [0.0, 0.0], 0.0),
        (lambda x: np.exp(-np.outer(U + 4, x)).sum(1) - np.exp(-U - 4) - 1, [1.0, 1.0], 0.0),
    ],
)
def test_a_symmetric_start_is_left(method, residuals, start, least):
    result = minimize(SumOfSquares(residuals), start, method=method)
    assert result.success
    assert_allclose(result.fun, least, atol=1e-9)


def test_a_residual_that_only_fades_has_no_minimum(method):
    assert minimize(SumOfSquares(lambda x: np.exp(-x)), [0.0], method=method).reason == "unbounded"
