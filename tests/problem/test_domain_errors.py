"""An exception at a trial point: NaN under `domain_errors`, and otherwise noted and raised."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose, assert_array_equal

from optkit import PartiallySeparable, SumOfSquares, minimize, minimize_scalar

TAKEN = {"domain_errors": ValueError}
START, ANSWER = np.array([3.0, 5.0]), np.array([0.01, 0.02])


def barrier(x):
    return x[0] / 0.01 - math.log(x[0]) + x[1] / 0.02 - math.log(x[1])


def slope(x):
    barrier(x)
    return 1 / ANSWER - 1 / x


def as_nan(function, undefined=math.nan):
    def spoilt(x):
        try:
            return function(x)
        except ValueError:
            return undefined

    return spoilt


def assert_same(result, other):
    assert_array_equal(result.x, other.x)
    assert (result.nfev, result.reason) == (other.nfev, other.reason)


@each(["BFGS", "L-BFGS-B", "SLSQP", "Nelder-Mead", "Powell"])
def test_exception_counts_as_nan(name):
    result = minimize(barrier, START, method=name, options=TAKEN)
    assert_same(result, minimize(as_nan(barrier), START, method=name))
    assert_allclose(result.x, ANSWER, rtol=1e-2)


def test_with_a_gradient():
    both = minimize(lambda x: (barrier(x), slope(x)), START, jac=True, options=TAKEN)
    apart = minimize(barrier, START, jac=slope, options=TAKEN)
    assert_allclose([both.x, apart.x], [ANSWER] * 2, rtol=1e-3)


def test_gradient_alone_raises():
    tried = []

    def gradient(x):
        tried.append(x)
        if len(tried) == 2:
            raise ValueError("no gradient here")
        return 4 * x**3 + 2 * x

    result = minimize(lambda x: np.sum(x**4 + x**2), START, jac=gradient, options=TAKEN)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-3)


def logarithms(x):
    return [math.log(entry / best) for entry, best in zip(x, ANSWER, strict=True)]


@pytest.mark.parametrize("jac", [None, lambda x: np.diag(1 / x)])
def test_residuals(jac):
    fit = SumOfSquares(logarithms, jac)
    result = minimize(fit, START, method="levenberg-marquardt", options=TAKEN)
    assert_allclose(result.x, ANSWER, rtol=1e-4)


def test_elements():
    total = PartiallySeparable(lambda rows: [barrier(row) for row in rows], [[0, 1]])
    assert_allclose(minimize(total, START, options=TAKEN).x, ANSWER, rtol=1e-3)


@each(["SLSQP", "trust-constr"])
@pytest.mark.parametrize("jac", [None, lambda x: np.diag(1 / x)])
def test_constraint(name, jac):
    limits = {"type": "ineq", "fun": logarithms, "jac": jac}
    result = minimize(np.sum, START, method=name, constraints=limits, options=TAKEN)
    assert_allclose(result.x, ANSWER, rtol=1e-3)


def up_to_one(x):
    """Defined for x <= 1, so that forward differences from 1 raise."""
    return sum(math.sqrt(1 - entry) ** 2 * 0 + (entry - 0.5) ** 2 for entry in x)


def up_to_one_in_batches(x):
    if (x > 1).any():
        raise ValueError("beyond one")
    return np.sum((x - 0.5) ** 2, axis=0)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_difference_probes_in_workers(pool):
    with pool(1) as executor:
        for workers in (None, map, executor):
            result = minimize(up_to_one, [1, 0], options=TAKEN | {"workers": workers})
            assert_allclose(result.x, 0.5, atol=1e-5)
            with pytest.raises(ValueError, match="math domain") as caught:
                minimize(up_to_one, [1, 0], options={"workers": workers})
            (note,) = caught.value.__notes__
            assert "trial point x = [1.00" in note


def test_difference_probes_in_a_batch():
    result = minimize(up_to_one_in_batches, [1, 0, 1], options=TAKEN | {"vectorized": True})
    assert_allclose(result.x, 0.5, atol=1e-5)


def test_one_variable():
    call = {"fun": lambda x: 100 * x - math.log(x), "bracket": (3, 2), "options": TAKEN}
    assert minimize_scalar(**call).x == pytest.approx(0.01)


@pytest.mark.parametrize("options", [{}, TAKEN])
@pytest.mark.parametrize(
    "call",
    [
        {"fun": barrier},
        {"fun": np.sum, "jac": slope},
        {"fun": SumOfSquares(logarithms)},
        {"fun": np.sum, "constraints": {"type": "ineq", "fun": logarithms}},
        {"fun": barrier, "method": "trust-constr", "bounds": [(-1, -0.5)] * 2},
    ],
)
def test_exception_at_the_start_propagates(call, options):
    with pytest.raises(ValueError, match="math domain") as caught:
        minimize(x0=[-1, -1], options=options, **call)
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError, KeyError])
@each(["BFGS", "augmented-lagrangian"])
def test_note_names_the_point_and_the_option(name, kind):
    tried = []

    def fun(x):
        tried.append(x)
        if np.abs(x - START).max() > 1e-2:
            raise kind("too far")
        return x @ x

    with pytest.raises(kind) as caught:
        minimize(fun, START, method=name, options={"domain_errors": (OverflowError, OSError)})
    assert caught.value.args == ("too far",)
    assert_array_equal(caught.value.optkit_result.x, START)
    if kind is KeyError:
        assert not hasattr(caught.value, "__notes__")
    else:
        (note,) = caught.value.__notes__
        assert np.array2string(tried[-1], separator=", ") in note
        assert f"'domain_errors': {kind.__name__}" in note
