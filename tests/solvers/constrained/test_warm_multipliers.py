"""`warm_start` in the interior-point, outer and proximal methods."""

import numpy as np
import pytest
from every_method import each
from numpy.testing import assert_allclose

from optkit import LinearConstraint, NonlinearConstraint, make_solver, minimize, prox

OUTER = ["augmented-lagrangian", "quadratic-penalty", "log-barrier"]
CONSTRAINED = ["interior-point", "trust-constr", *OUTER, "linearly-constrained-lagrangian", "auto"]
TARGET, DRIFT = np.array([0.3, -0.3, 1.3, 0.2, -1.1]), np.array([0.4, 1.3, 0.9, -0.7, -1.3])


def nearest_in_a_ball(target, scale=1.0):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x)
    saddle = NonlinearConstraint(
        lambda x: x[0] * x[1] + x[2], 0.3, 0.3, jac=lambda x: [x[1], x[0], 1, 0, 0]
    )
    return {
        "fun": lambda x: scale * np.cosh(x - target).sum(),
        "jac": lambda x: scale * np.sinh(x - target),
        "constraints": [ball, saddle, LinearConstraint(np.eye(5)[3:], -0.2, np.inf)],
    }


def follow(name, warm):
    """The values and the calls of a few loops whose problem drifts."""
    values, calls = [], 0
    for target, drift in np.random.default_rng(0).normal(size=(4, 2, 5)):
        result = minimize(x0=np.full(5, 0.1), method=name, **nearest_in_a_ball(2 * target))
        for k in range(1, 5):
            call = nearest_in_a_ball(2 * target + 0.05 * k * drift)
            options = {"warm_start": result if warm else None}
            result = minimize(x0=result.x, method=name, options=options, **call)
            assert result.success
            values, calls = [*values, result.fun], calls + result.nfev
    return values, calls


@each(["interior-point", "trust-constr", "augmented-lagrangian", "log-barrier", "auto"])
def test_a_warm_loop_finds_the_same_for_fewer_calls(name):
    (cold, cold_calls), (warm, warm_calls) = follow(name, False), follow(name, True)
    assert_allclose(warm, cold, rtol=1e-7)
    assert warm_calls < cold_calls


@each(CONSTRAINED)
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_a_misleading_result_changes_no_answer(name, scale):
    x0, call = np.full(5, 0.1), nearest_in_a_ball(TARGET) | {"method": name}
    stale = minimize(x0=x0, method=name, **nearest_in_a_ball(-3 * TARGET, scale))
    result = minimize(x0=x0, options={"warm_start": stale}, **call)
    assert result.success
    assert result.fun == pytest.approx(minimize(x0=x0, **call).fun, rel=1e-7)


@each(CONSTRAINED)
def test_a_multiplier_of_the_wrong_sign_vouches_for_nothing(name):
    call = {"fun": lambda x: x @ x, "jac": lambda x: 2 * x, "method": name}
    held = minimize(x0=[2.0, 2.0], constraints=LinearConstraint([1, 1], 2, np.inf), **call)
    freed = LinearConstraint([1, 1], -np.inf, 2)
    result = minimize(x0=held.x, constraints=freed, options={"warm_start": held}, **call)
    assert result.success and result.fun < 1e-8


@each(["ista", "fista", "projected-gradient", "proximal-point"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_misleading_step_length_changes_no_answer(name, scale):
    def lasso(unit, **keywords):
        call = {"jac": lambda x: unit * (x - TARGET), "prox": prox.L1(unit / 4), "method": name}
        return minimize(lambda x: unit * np.sum((x - TARGET) ** 2) / 2, DRIFT, **call, **keywords)

    result = lasso(1.0, options={"warm_start": lasso(scale)})
    assert result.success
    assert_allclose(result.x, prox.L1(0.25).prox(TARGET), atol=1e-4)


def test_the_step_length_is_carried_over():
    call = {"fun": lambda x: 50 * x @ x, "jac": lambda x: 100 * x, "method": "ista"}
    first = minimize(x0=DRIFT, options={"lipschitz": 100}, **call)
    solver = make_solver(x0=TARGET, options={"warm_start": first}, **call)
    solver.step()
    assert_allclose(solver.x, 0, atol=1e-12)  # where a step of 1/L lands
