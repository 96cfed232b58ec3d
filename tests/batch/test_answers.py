"""Each problem of a batch gets the answer and the verdict that it would get alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sample_batches import (
    alone,
    decay,
    decay_data,
    decay_gradient,
    decay_jacobian,
    decay_pair,
    decay_squares,
    peak,
)

from optkit import SumOfSquares, minimize_batch

START = [1.0, 1.0, 0.0]
FORMS = {
    "fit": (SumOfSquares(decay), None, None),
    "fit with jac": (SumOfSquares(decay, decay_jacobian), None, None),
    "fit by BFGS": (SumOfSquares(decay), None, "BFGS"),
    "fit with jac by BFGS": (SumOfSquares(decay, decay_jacobian), None, "bfgs"),
    "values": (decay_squares, None, None),
    "jac": (decay_squares, decay_gradient, None),
    "jac=True": (decay_pair, True, None),
}
each_form = pytest.mark.parametrize(("fun", "jac", "method"), FORMS.values(), ids=FORMS)
each_engine = pytest.mark.parametrize("method", ["levenberg-marquardt", "BFGS"])


@each_form
@pytest.mark.parametrize("k", [1, 3, 12], ids=["k=1", "k=n", "k=m"])
@pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])
def test_each_problem_agrees_with_minimize(fun, jac, method, k, bounded):
    args = decay_data(k, seed=k)
    bounds = [(0, None), (None, np.linspace(0.9, 2, k)), (0, 1)] if bounded else None
    result = minimize_batch(fun, START, args, method, jac, bounds)
    assert result.success.all() and not result.alone.any()
    assert_allclose(result.fun, decay_squares(result.x, *args), rtol=1e-12)
    for i in range(k):
        own = alone(SumOfSquares(decay), START, args, i, bounds)
        assert_allclose(result.x[:, i], own.x, atol=1e-4)
        assert_allclose(result.fun[i], own.fun, rtol=1e-7)
        if isinstance(fun, SumOfSquares):
            assert_allclose(result.covariance[..., i], own.covariance, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("method", ["Nelder-Mead", "SLSQP", "gauss-newton", "scipy:BFGS"])
def test_another_method_runs_its_ordinary_solver(method):
    fit, args = SumOfSquares(decay), decay_data(3)
    result, reference = minimize_batch(fit, START, args, method), minimize_batch(fit, START, args)
    assert result.alone.all() and result.solver == method
    for i in range(3):
        own = alone(fit, START, args, i, method=method)
        assert_allclose(result.x[:, i], own.x, rtol=1e-9)
        assert (result.reason[i], result.nit[i]) == (own.reason, own.nit)
    assert_allclose(result.covariance, reference.covariance, rtol=1e-2, atol=1e-7)


def test_the_default_leaves_lockstep_for_many_variables_and_a_named_method_does_not(rng):
    def bowl(x, centre):
        return np.sum(np.cosh(x - centre), axis=0)

    centres = rng.normal(size=(25, 3))
    for method, one_by_one in [(None, True), ("BFGS", False)]:
        result = minimize_batch(bowl, np.zeros(25), centres, method)
        assert (result.alone == one_by_one).all()
        assert_allclose(result.x, centres, atol=1e-3)


@each_engine
@pytest.mark.parametrize("seed", range(3))
def test_units_and_origins_may_differ_between_the_problems(method, seed):
    rng, k = np.random.default_rng(seed), 30
    t = np.linspace(-4, 4, 30)[:, None]
    y = peak([1, 0, 1, 0.2], t, 0) + rng.normal(0, 0.02, (30, k))
    x0 = np.array([[1.3], [0.4], [1.3], [0.1]])
    plain = minimize_batch(SumOfSquares(peak), x0, (t, y))
    height, width = 10 ** rng.uniform(-15, 15, k), 10 ** rng.uniform(-9, 9, k)
    origin = np.where(np.arange(k) % 2, 1e7 * width, 0.0)
    units, shift = np.array([height, width, width, height]), np.outer([0, 1, 0, 0], origin)
    args = origin + width * t, height * y
    result = minimize_batch(SumOfSquares(peak), shift + units * x0, args, method)
    assert result.success.all() and result.alone.mean() < 0.2
    assert_allclose((result.x - shift) / units, plain.x, atol=1e-4)
    variances = np.einsum("iij->ij", result.covariance) / units**2
    assert_allclose(variances, np.einsum("iij->ij", plain.covariance), rtol=1e-2)


@pytest.mark.parametrize(
    ("x0", "x_unit", "f_unit", "constant"),
    [(1.0, 1, 1, 1e9), (1.0, 1, 1e-20, 0), (0.0, 1e-9, 1, 0), (0.0, 1e9, 1, 0), (1e-13, 1, 1, 0)],
)
def test_a_start_need_not_tell_the_scales(x0, x_unit, f_unit, constant, rng):
    def bowl(x, centre):
        z = x / x_unit - centre
        return f_unit * (1 + np.sum(z**2 + z**4, axis=0) + z[0] * z[1]) + constant

    centres = rng.normal(size=(2, 20))
    result = minimize_batch(bowl, [x0, x0], centres)
    assert result.success.all() and result.alone.mean() < 0.2
    assert_allclose(result.x / x_unit, centres, atol=5e-3 if constant else 1e-4)


def test_small_data_are_not_taken_for_an_exact_fit():
    t, y = decay_data(10)
    plain, small = (minimize_batch(SumOfSquares(decay), START, (t, y * u)) for u in (1, 1e-9))
    assert_allclose(small.fun * 1e18, plain.fun, rtol=1e-6)


@each_engine
def test_exact_data_are_fitted_exactly(method, rng):
    t, truth = decay_data(1)[0], rng.uniform(0.5, 2, (3, 20))
    result = minimize_batch(SumOfSquares(decay), START, (t, decay(truth, t, 0)), method)
    assert result.success.all()
    assert_allclose(result.x, truth, rtol=1e-4 if method == "BFGS" else 1e-10)


@each_form
def test_a_start_at_the_answer_costs_less(fun, jac, method):
    args = decay_data(20)
    cold = minimize_batch(fun, START, args, method, jac)
    warm = minimize_batch(fun, cold.x, args, method, jac)
    assert warm.success.all() and not warm.alone.any()
    assert warm.nfev.sum() < cold.nfev.sum() / 2


def kink(x, a):
    return np.abs(x[0] - x[1]) * 5 + (x[0] - a) ** 2 + (x[1] + a) ** 2


def saddle(x, a):
    return (x[0] - a) ** 2 + (x[1] ** 2 - 1) ** 2


def saddle_gradient(x, a):
    return np.array([2 * (x[0] - a), 4 * x[1] * (x[1] ** 2 - 1)])


def ripple(x, a):
    return 1 + (x[0] - a) ** 2 + (x[1] + a) ** 2 + 1e-6 * np.sin(1e13 * x[0] + 3e12 * x[1])


DIFFICULT = {
    "kink": (kink, [1.0, 0.5]),
    "saddle": (saddle, [0.0, 0.0]),
    "noise": (ripple, [1.0, 1.0]),
    "unbounded": (lambda x, a: a * x[0] + x[1] ** 2, [1.0, 1.0]),
    "plateau": (lambda x, a: 1 - np.exp(-((x[0] - a) ** 2)), [80.0]),
    "saddle of a fit": (SumOfSquares(lambda x, a: np.array([x[0], x[0] ** 2 - a])), [0.0]),
    "redundant fit": (SumOfSquares(lambda x, a: x[0] * x[1] - a * [[1], [2], [4]]), [1.0, 2.0]),
}


@pytest.mark.parametrize(("fun", "x0"), DIFFICULT.values(), ids=DIFFICULT)
def test_what_lockstep_cannot_certify_gets_the_verdict_of_minimize(fun, x0):
    a = np.linspace(1.1, 1.9, 5)
    result = minimize_batch(fun, x0, a)
    assert result.alone.sum() >= 4
    for i in range(len(a)):
        own = alone(fun, x0, (a,), i)
        assert result.reason[i] == own.reason
        assert_allclose(result.fun[i], own.fun, rtol=1e-5, atol=1e-9)


def test_an_asymptote_is_not_certified(rng):
    result = minimize_batch(lambda x, a: a / x[0] + 1, [1], 1 + rng.random(8), bounds=[(0.1, None)])
    assert result.alone.all()


def test_a_saddle_on_a_bound_is_handed_over():
    bounds = [(None, None), (0, None)]
    result = minimize_batch(saddle, [0, 0], np.array([1.0, 2]), jac=saddle_gradient, bounds=bounds)
    assert result.alone.all()


@pytest.mark.parametrize("method", ["levenberg-marquardt", "BFGS"])
@pytest.mark.parametrize("baseline", [(0, 0), (None, 0)], ids=["fixed", "held"])
def test_a_corner_where_only_two_variables_together_have_effect_is_left(method, baseline):
    t, heights = np.linspace(0, 5, 20)[:, None], np.array([1.0, 1.5, 2.0])
    fit = SumOfSquares(lambda p, y: p[0] * (1 - np.exp(-p[1] * t)) + p[2] - y)
    y, bounds = heights * (1 - np.exp(-t)), [(0, None), (0, None), baseline]
    result = minimize_batch(fit, [0, 0, 0], y, method, bounds=bounds)
    assert_allclose(result.x[0], heights, rtol=1e-3)


def test_a_saddle_in_a_corner_is_handed_over():
    def fun(x, a):
        return np.sum(x**2, axis=0) - a * x[0] * x[1]

    result = minimize_batch(fun, [0, 0], np.array([3.0, 1.0]), bounds=[(0, 2)] * 2)
    assert result.alone.tolist() == [True, False] and result.success[1]


def test_a_wrong_gradient_earns_no_success_in_lockstep():
    result = minimize_batch(saddle, [0, 2], np.array([1.0, 2]), jac=lambda x, a: 2 * (x - a - 1))
    assert result.alone.all() and not result.success.any()


def test_covariances_of_what_is_fixed_or_left_open_are_those_of_minimize():
    t, y = decay_data(4)
    y[:, :2] = -np.abs(y[:, :2])  # the height ends at zero, which leaves the rate open
    fit, bounds = SumOfSquares(decay), [(0, None), (0.1, 5), (0.1, 0.1)]
    result = minimize_batch(fit, START, (t, y), bounds=bounds)
    assert result.success.all() and not result.alone.any()
    assert_array_equal(result.covariance[1, 1] == np.inf, [True, True, False, False])
    for i in (2, 3):
        own = alone(fit, START, (t, y), i, bounds)
        assert_allclose(result.covariance[..., i], own.covariance, rtol=1e-3)
    few = minimize_batch(fit, START, (t[:3], y[:3, 2:]))
    assert np.isinf(few.covariance).all()


@each_form
def test_hopeless_data_end_only_their_own_problem(fun, jac, method):
    t, y = decay_data(8)
    x0, clean = np.tile(START, (8, 1)).T, minimize_batch(fun, START, (t, y), method, jac)
    y[:, 0], y[3, 4], x0[1, 7] = np.nan, np.inf, np.nan
    with np.errstate(invalid="ignore"):
        result = minimize_batch(fun, x0, (t, y), method, jac)
    assert_array_equal(np.flatnonzero(result.reason == "nonfinite"), [0, 4, 7])
    assert result.success.sum() == 5
    assert_allclose(result.x[:, result.success], clean.x[:, result.success], atol=1e-6)


@each_form
@pytest.mark.parametrize("block", [1, 7])
def test_an_answer_depends_neither_on_the_block_nor_on_the_order(fun, jac, method, block):
    (t, y), bounds = decay_data(15), [(0, 2), (0, None), (0, None)]
    whole = minimize_batch(fun, START, (t, y), method, jac, bounds)
    parts = minimize_batch(fun, START, (t, y[:, ::-1]), method, jac, bounds, {"block": block})
    assert_allclose(parts.x[:, ::-1], whole.x, atol=1e-6)


@each_engine
def test_calls_stay_inside_each_problems_bounds_and_are_counted(method, rng):
    (t, y), calls = decay_data(30), np.zeros(30, int)
    low = rng.uniform(0, 1.5, (3, 30))
    high = low + rng.choice([0, 1e-9, 0.3, np.inf], (3, 30))

    def watched(p, t, y, which):
        assert np.all((low[:, which] <= p) & (p <= high[:, which]))
        np.add.at(calls, which, 1)
        residuals, p[:] = decay(p, t, y), np.nan  # x is the function's to overwrite
        return residuals

    bounds = list(zip(low, high, strict=True))
    result = minimize_batch(
        SumOfSquares(watched), START, (t, y, np.arange(30)), method, None, bounds
    )
    assert result.success.all()
    assert np.count_nonzero(calls != result.nfev) <= 4  # those of the check of the axes


@each_engine
def test_a_trial_point_outside_the_domain_shortens_the_step(method):
    def roots(x, a):
        return np.array([np.log(x[0] / a), np.log(x[0] / a) + 0.2])

    a = np.geomspace(1e-4, 1e-1, 6)
    with np.errstate(all="ignore"):
        result = minimize_batch(SumOfSquares(roots), [1.0], a, method)
    assert result.success.all()
    assert_allclose(result.x[0], a * np.exp(-0.1), rtol=1e-4)


@each_engine
@pytest.mark.parametrize("x_type", [np.float32, np.float64])
def test_single_precision(method, x_type):
    t, y = decay_data(20)
    fit = SumOfSquares(lambda p, t, y: decay(p.astype(x_type), t, y))
    result = minimize_batch(fit, START, (t.astype(np.float32), y.astype(np.float32)), method)
    assert result.success.all()
    assert_allclose(result.fun, minimize_batch(SumOfSquares(decay), START, (t, y)).fun, rtol=1e-3)


def test_a_given_jacobian_serves_far_from_the_start():
    line = SumOfSquares(lambda x, a: x - a, lambda x, a: np.ones((2, 1, x.shape[1])))
    result = minimize_batch(line, [1.0], np.array([[1e12, 3e12], [2e12, 5e12]]))
    assert_allclose(result.x, [[1.5e12, 4e12]], rtol=1e-4)
    assert_allclose(result.covariance, [[[0.25e24, 1e24]]], rtol=1e-4)
