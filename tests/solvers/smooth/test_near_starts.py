"""Starts near the answer, first steps that are safe, and what callers read at the end."""

import numpy as np
import pytest
import scipy.optimize
from every_method import Counted, each
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d
from scipy.special import digamma, expit, gammaln

from optkit import minimize

DEFAULTS = ["BFGS", "L-BFGS-B", "SLSQP"]


def regression(seed, n, size=1.0, scatter=1.0):
    """A sum of squares, its gradient and its minimiser, whose entries are about `size`."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(10 * n, n)) / size
    y = X @ (size * rng.normal(size=n)) + scatter * rng.normal(size=10 * n)
    answer = np.linalg.lstsq(X, y)[0]
    return (lambda b: np.sum((X @ b - y) ** 2)), (lambda b: 2 * X.T @ (X @ b - y)), answer


@each(DEFAULTS)
@pytest.mark.parametrize("n", [2, 5, 30])
@pytest.mark.parametrize(
    ("size", "scatter"), [(1, 1), (1, 0), (1e4, 1), (1e-4, 1), (1, 1e-2), (1, 1e-4)]
)
def test_a_start_at_the_answer_costs_about_a_gradient(name, n, size, scatter):
    costs = []
    for seed in range(7):
        fun, jac, answer = regression(seed, n, size, scatter)
        results = [minimize(fun, answer, jac=given, method=name) for given in (None, jac)]
        assert all(result.success for result in results)
        costs.append([result.nfev for result in results])
    assert (np.median(costs, axis=0) <= [4 * (n + 1), 4]).all()


@each(DEFAULTS)
def test_a_nearer_start_costs_less(name):
    calls = np.zeros(2)
    for seed in range(10):
        fun, _, answer = regression(seed, 8)
        move = np.random.default_rng(seed).normal(size=8) * answer
        calls += [minimize(fun, answer + share * move, method=name).nfev for share in (1e-4, 1)]
    assert calls[0] < 0.7 * calls[1]


def test_a_close_start_on_a_surface_whose_terms_cancel():
    def surface(x):
        a, c = x
        return 46.65 - 21.31 * a - 10.12 * c + 3.7 * a * a + 0.76 * a * c + 1.025 * c * c

    best = np.linalg.solve([[7.4, 0.76], [0.76, 2.05]], [21.31, 10.12])
    result = minimize(surface, best + np.array([1e-6, -1.5e-6]))
    assert_allclose(result.x, best, atol=2e-5)
    assert result.success
    assert result.nfev <= 45


@each(["BFGS", "L-BFGS-B", "CG", "TNC"])
@pytest.mark.parametrize("centre", [6563.0, 58_000.0])
def test_the_first_calls_stay_on_a_table(name, centre):
    grid = centre + np.linspace(-8, 8, 65)
    table = interp1d(grid, 1 + ((grid - centre + 0.6) / 2) ** 2, kind="cubic")
    result = minimize(lambda x: float(table(x[0])), [centre], method=name)
    assert result.x[0] == pytest.approx(centre - 0.6, abs=5e-3)


@each(["BFGS", "L-BFGS-B"])
def test_a_start_on_the_edge_of_a_penalty(name):
    mean, mean_log = 6.0, digamma(3) + np.log(2)

    def misfit(p):
        if p[0] < 1 or p[1] <= 0:
            return 1e10
        return 200 * (gammaln(p[0]) + p[0] * np.log(p[1]) + mean / p[1] - (p[0] - 1) * mean_log)

    assert_allclose(minimize(misfit, [1, 1], method=name).x, [3, 2], atol=5e-3)


@each(["TNC", "L-BFGS-B"])
def test_a_small_maxfun_still_moves(name):
    centre, weights = np.linspace(0, 1, 30), np.linspace(1, 10, 30)
    start, options = np.linspace(0.1, 0.5, 30), {"maxfun": 100}
    result = minimize(lambda x: weights @ (x - centre) ** 2, start, method=name, options=options)
    assert result.fun < 0.5 * weights @ (start - centre) ** 2


def test_no_step_is_tried_beyond_one_that_went_uphill():
    fun = Counted(lambda x: np.exp(-2 * x[0] - 8) + x[0] + 1e-2 * (x[1] - 0.5) ** 2)
    assert minimize(fun, [0, 0]).success
    assert np.abs(fun.points).max() < 13


@each(["BFGS", "CG"])
def test_an_exact_gradient_is_left_as_small_as_in_scipy(name):
    slopes = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 20)) / 3
        y = rng.poisson(np.exp(X @ rng.normal(size=20) / 2))

        def both(b, X=X, y=y):
            return np.sum(np.exp(X @ b) - y * (X @ b)), X.T @ (np.exp(X @ b) - y)

        slopes.append(minimize(both, np.zeros(20), jac=True, method=name).optimality)
    assert np.median(slopes) <= 1e-5


@each([*DEFAULTS, "CG", "TNC"])
@pytest.mark.parametrize("h", [1e-8, 1e-6])
@pytest.mark.parametrize("start", [[2, -1], [0, 3]])
def test_a_gradient_that_the_caller_differences_will_do(name, h, start):
    def fun(x):
        return (x[0] - 2) ** 2 + 3 * (x[1] + 1) ** 2

    def jac(x):
        return scipy.optimize.approx_fprime(x, fun, h)

    result = minimize(fun, start, jac=jac, method=name)
    assert result.success
    assert_allclose(result.x, [2, -1], atol=1e-5)


@pytest.mark.undisturbed  # the last bits are what shows the precision
@each([*DEFAULTS, "CG"])
def test_single_precision_that_was_cast_costs_no_more_than_in_scipy(name):
    ratios = []
    for seed in range(7):
        rng = np.random.default_rng(seed)
        X = np.float32(rng.normal(size=(300, 15)) * rng.uniform(0.3, 3, 15))
        y = np.float32(X @ rng.normal(size=15) + rng.normal(size=300))

        def both(w, X=X, y=y):
            r = X @ np.float32(w) - y
            return float(np.mean(r * r)), (X.T @ r / 150).astype(float)

        ours, theirs = (
            solve(both, np.zeros(15), jac=True, method=name)
            for solve in (minimize, scipy.optimize.minimize)
        )
        assert ours.success
        assert_allclose(ours.x, np.linalg.lstsq(X, y)[0], atol=0.02)
        ratios.append(ours.nfev / theirs.nfev)
    assert np.median(ratios) < 1.5


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("logistic", [False, True])
def test_hess_inv_gives_standard_errors(with_gradient, logistic):
    worst = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(300), rng.normal(size=(300, 4)) * [0.5, 1, 2, 3] + 1]
        z = X @ rng.normal(size=5) / 3
        y = rng.random(300) < expit(z) if logistic else z + rng.normal(size=300)
        loss, mean = (np.logaddexp, expit) if logistic else (lambda _, z: z * z / 2, lambda z: z)
        result = minimize(
            lambda b, X=X, y=y, loss=loss: np.sum(loss(0, X @ b) - y * (X @ b)),
            np.zeros(5),
            jac=(lambda b, X=X, y=y, mean=mean: X.T @ (mean(X @ b) - y)) if with_gradient else None,
        )
        weights = expit(X @ result.x) * expit(-X @ result.x) if logistic else 1.0
        ratios = result.hess_inv.diagonal() / np.linalg.inv((X.T * weights) @ X).diagonal()
        worst.append(np.abs(np.log(ratios)).max() / 2)
    assert np.median(worst) < 0.05


@each(DEFAULTS)
@pytest.mark.parametrize("n", [1, 3])
def test_a_start_on_the_upper_edge_of_a_penalty(name, n):
    centre = np.array([0.53, 0.63, 0.26])[:n]
    fun = Counted(lambda x: 1e10 if x.max() > 1 else np.sum((x - centre) ** 2))
    result = minimize(fun, np.ones(n), method=name)
    assert result.success and result.nfev <= 20 * (n + 1)
    assert_allclose(result.x, centre, atol=1e-4)


@each([*DEFAULTS, "Powell"])
@pytest.mark.parametrize("way", [0.0, 0.29, -2.5])
@pytest.mark.parametrize("start", [300.0, 2020.0])
def test_a_large_start_stays_on_its_table(name, start, way):
    grid = start + np.linspace(-10, 10, 61)
    table = interp1d(grid, 2 + ((grid - start - way) / 5) ** 2, kind="cubic")
    result = minimize(lambda x: float(table(x[0])), [start], method=name)
    assert result.success and result.x[0] == pytest.approx(start + way, abs=1e-2)


@each(["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize("filler", [0.01, 0.1])
def test_one_small_value_for_all_variables_does_not_hold_back_those_that_turn_negative(
    name, filler
):
    fun, _, answer = regression(0, 12)
    start = np.full(12, filler)
    result = minimize(fun, start, method=name, options={"maxiter": 3})
    assert result.fun - fun(answer) < 0.05 * (fun(start) - fun(answer))
