"""The option `vectorized`."""

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

from optkit import Quadratic, SumOfSquares, make_solver, minimize

ON = {"vectorized": True}
WEIGHTS = np.arange(1.0, 6)


class Recorded:
    def __init__(self, function):
        self.function, self.shapes = function, []

    def __call__(self, x, *args):
        self.shapes.append(x.shape)
        returned = self.function(x, *args)
        x[:] = np.nan  # a function may overwrite what it is given
        return returned

    def points(self):
        return sum(shape[1] if len(shape) == 2 else 1 for shape in self.shapes)


@each(["BFGS", "L-BFGS-B", "SLSQP", "trust-constr"])
@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
def test_batches_change_only_the_number_of_calls(name, jac):
    fun, call = Recorded(rosen), {"x0": np.full(6, 0.8), "method": name, "jac": jac}
    result, serial = minimize(fun, **call, options=ON), minimize(rosen, **call)
    assert result.success
    assert_allclose(result.x, serial.x, atol=1e-9)
    assert result.nfev == fun.points()
    assert len(fun.shapes) < result.nfev / 2
    assert {shape[0] for shape in fun.shapes} == {6}


def test_residuals_come_in_batches():
    t = np.linspace(0, 2, 9)
    y = 2 * np.exp(-t / 2) + 1

    def residuals(p, t):
        return (p[0] * np.exp(-np.multiply.outer(t, p[1])) + p[2]).T - y

    fun = Recorded(lambda p, t: residuals(p, t).T)
    result = minimize(SumOfSquares(fun), [1, 1, 0], t, "levenberg-marquardt", options=ON)
    assert_allclose(result.x, [2, 0.5, 1], rtol=1e-5)
    assert (3, 3) in fun.shapes
    assert result.nfev == fun.points()
    with pytest.raises(ValueError, match=r"vectorized.*not shape \(9, 2\)"):
        minimize(SumOfSquares(residuals), [1, 1, 0], t, options=ON)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum(x**2),
        lambda x: x @ x,
        lambda x: float(x[0]) ** 2,
        lambda x: np.sum(x**2, axis=-1),
        lambda x: np.sum((x - WEIGHTS) ** 2, axis=0),
        lambda x: x[0] ** 2 + np.sum(x**2),
        lambda x: x[0] ** 2 + np.mean(x**2),
        lambda x: x[0] ** 2 + np.max(x),
    ],
)
def test_function_that_does_not_vectorize_is_refused(fun):
    with pytest.raises(ValueError, match="option vectorized"):
        minimize(fun, [2.0, 5, 3, 4, 1], options=ON)


def test_rounding_in_a_batch_is_no_refusal(rng):
    A, answer = rng.normal(size=(40, 8)), rng.normal(size=8)
    b = A @ answer
    for x0 in (np.zeros(8), answer):
        result = minimize(lambda x: np.sum((x.T @ A.T - b) ** 2, axis=-1), x0, options=ON)
        assert_allclose(result.x, answer, atol=1e-4)


def test_batches_are_of_bounded_size():
    fun, x0 = Recorded(lambda x: np.sum(x * x, axis=0)), np.ones(3000)
    solver = make_solver(fun, x0, method="L-BFGS-B", options=ON)
    assert_allclose(solver.jac, 2 * x0, rtol=1e-3)
    assert max(map(np.prod, fun.shapes)) <= 2**20


@pytest.mark.parametrize("maxfev", [30, 41, 52])
def test_limit_counts_points(maxfev):
    fun = Recorded(rosen)
    result = minimize(fun, np.zeros(4), options=ON | {"maxfev": maxfev})
    assert result.reason == "maxfev"
    assert fun.points() == result.nfev <= maxfev


def test_objective_with_its_own_gradient_gets_single_points():
    bowl = Quadratic(np.diag(WEIGHTS), -WEIGHTS)
    call = {"x0": np.zeros(5), "method": "Nelder-Mead"}
    assert_array_equal(minimize(bowl, **call, options=ON).x, minimize(bowl, **call).x)
