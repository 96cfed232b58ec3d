"""The outer loop of the penalty, multiplier and barrier methods."""

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose

from optkit import (
    LinearConstraint,
    NonlinearConstraint,
    Quadratic,
    make_solver,
    minimize,
    testproblems,
)

OUTER = [
    "quadratic-penalty",
    "augmented-lagrangian",
    "linearly-constrained-lagrangian",
    "log-barrier",
]
PLAIN = {"safeguards": False}
BOWL = Quadratic(np.eye(2), [0, 0])


def iterates(method, row, count, **options):
    solver = make_solver(BOWL, [3.0, 0.0], method=method, constraints=row, options=PLAIN | options)
    return [solver.step() or solver.x[0] for _ in range(count)]


def test_plain_penalty_minimises_f_plus_half_mu_c_squared():
    # x²/2 + μ(2x - 2)²/2 is least at 4μ/(1 + 4μ).
    mu = np.array([10, 100, 1000])
    found = iterates("quadratic-penalty", LinearConstraint([2, 0], 2, 2), 3)
    assert_allclose(found, 4 * mu / (1 + 4 * mu), rtol=1e-6)


def test_plain_method_of_multipliers_divides_the_error_by_one_plus_mu():
    found = iterates("augmented-lagrangian", LinearConstraint([1, 0], 1, 1), 3, weight=9)
    assert_allclose(found, [0.9, 0.99, 0.999], rtol=1e-5)


def test_plain_barrier_follows_the_central_path():
    # x²/2 - μ·log(x - 1) is least where x(x - 1) = μ.
    x = np.array(iterates("log-barrier", LinearConstraint([1, 0], 1, np.inf), 3))
    assert_allclose(x * (x - 1), [0.1, 0.01, 0.001], rtol=1e-4)


@each(OUTER)
def test_without_safeguards_nothing_intervenes(name):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, lambda x: 2 * x)
    call = {"jac": np.ones_like, "constraints": disc, "options": PLAIN}
    result = minimize(np.sum, [1e-3, -1.0], method=name, **call)
    assert result.success, result.message
    assert_allclose(result.x, -1, atol=1e-5)
    assert not result.interventions


def test_only_a_safeguard_raises_a_weight_that_leaves_no_minimum():
    saddle, line = Quadratic(np.diag([-10.0, 1]), [0, 0]), LinearConstraint([1, 0], 1, 1)
    call = {"fun": saddle, "x0": [2, 1], "method": "quadratic-penalty", "constraints": line}
    assert minimize(**call, options={"weight": 1}).interventions["restart"] >= 1
    assert not minimize(**call, options=PLAIN | {"weight": 1}).success


@each(OUTER)
def test_rtol_sets_the_accuracy(name):
    call = {"fun": BOWL, "x0": [3, 1], "constraints": LinearConstraint([1, 1], 2, np.inf)}
    result = minimize(**call, method=name, options={"rtol": 1e-11})
    assert result.success, result.message
    assert result.fun == pytest.approx(1, abs=1e-10)


@each([*OUTER, "interior-point"])
def test_unbounded_problem_is_named(name):
    wedge = LinearConstraint([1, -1], -1, 1)
    result = minimize(Quadratic(np.zeros((2, 2)), [-1, -1]), [0, 0], method=name, constraints=wedge)
    assert result.reason == "unbounded"


@each([*OUTER, "interior-point", "trust-constr"])
@pytest.mark.parametrize("cap", [1e12, 1e30])
def test_limit_that_stands_for_none(name, cap):
    rows = [
        {"type": "ineq", "fun": lambda x: 3 - x.sum()},
        {"type": "ineq", "fun": lambda x: cap - x[0]},
    ]
    result = minimize(
        lambda x: np.sum((x - [2, 3]) ** 2), [0.5, 0.3], method=name, constraints=rows
    )
    assert result.success, result.message
    assert_allclose(result.x, [1, 2], atol=1e-4)


def test_barrier_with_no_interior_advises_a_method_that_needs_none():
    pinch = LinearConstraint([[1, 0], [1, 0]], [1, -np.inf], [np.inf, 1])
    call = {"fun": BOWL, "x0": [3, 1], "constraints": pinch}
    assert "try interior-point" in minimize(**call, method="log-barrier").message
    assert_allclose(minimize(**call, method="interior-point").x, [1, 0], atol=1e-5)


def test_many_small_blocks_cost_no_more_calls_than_a_few():
    call = {"method": "augmented-lagrangian"}
    few, many = (minimize(**testproblems.get("discs", n), **call) for n in (50, 2000))
    assert few.success and many.success
    assert many.nfev < 5 * few.nfev
