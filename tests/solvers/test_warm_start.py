"""The option `warm_start`: it saves calls in a loop, and a stale result changes no answer."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.optimize
from every_method import (
    CENTRE,
    GENERAL,
    METHODS,
    SPECIAL,
    START,
    STRUCTURES,
    Bowl,
    each,
    special_call,
    supporting,
)
from numpy.testing import assert_allclose, assert_array_equal

from optkit import LinearConstraint, minimize

CONVERGENT = [name for name in GENERAL if name != "subgradient"]
STRUCTURED = [name for name in SPECIAL if METHODS[name].needs & STRUCTURES]
LEARNERS = ["BFGS", "L-BFGS-B", "SLSQP", "trust-sr1", "Nelder-Mead", "Powell"]
STALE = [{"scale": 1e12}, {"scale": 1e-12}, {"unit": [1e-6, 1.0, 1e6]}, {"offset": 1e9}]


def call_of(name):
    return special_call(name) if name in SPECIAL else Bowl().call(name)


def warm(call, earlier, **options):
    return minimize(**call, options={"warm_start": earlier, **options})


@each(CONVERGENT + STRUCTURED)
def test_none_is_a_cold_start(name):
    assert_array_equal(warm(call_of(name), None).x, minimize(**call_of(name)).x)


@each(LEARNERS)
def test_a_result_with_nothing_to_teach_is_a_cold_start(name):
    call = {"fun": scipy.optimize.rosen, "x0": [1.02, 0.98], "method": name}
    runaway = minimize(lambda x: -x.sum(), [1.0, 1.0], method="L-BFGS-B")
    assert runaway.reason == "unbounded"
    for earlier in (runaway, scipy.optimize.minimize(call["fun"], call["x0"])):
        assert warm(call, earlier).nfev == minimize(**call).nfev


@each(CONVERGENT + STRUCTURED)
def test_the_earlier_result_is_left_as_it_was_and_pickles(name):
    earlier = minimize(**call_of(name))
    stored, printed = pickle.dumps(earlier), repr(earlier)
    first, again = (warm(call_of(name), earlier) for _ in range(2))
    assert first.success
    assert_allclose(first.x, CENTRE, atol=2e-4)
    assert_array_equal(again.x, first.x)
    assert_allclose(warm(call_of(name), pickle.loads(stored)).x, first.x, atol=2e-4)
    assert repr(earlier) == printed
    assert "learnt" not in printed


@each(GENERAL)
def test_x0_is_still_the_start(name):
    earlier = minimize(**call_of(name), options={"maxiter": 50})
    assert_allclose(warm(call_of(name), earlier, history=True, maxiter=1).history[0].x, START, 0.3)


@each(GENERAL)
def test_a_result_keeps_no_function_alive(name):
    bowl = Bowl()
    result, alive = minimize(**bowl.call(name), options={"maxiter": 50}), weakref.ref(bowl)
    del bowl
    gc.collect()
    assert alive() is None
    assert warm(call_of(name), result, maxiter=1).nfev


@each(GENERAL)
def test_another_size_or_no_result_is_an_error(name):
    with pytest.raises(ValueError, match="for 2 variables, but x0 has 3"):
        warm(call_of(name), minimize(lambda x: x @ x, [1, 2]))
    with pytest.raises(TypeError, match="warm_start must be an earlier result"):
        warm(call_of(name), START)


@each(CONVERGENT)
@pytest.mark.parametrize("other", ["BFGS", "L-BFGS-B", "SLSQP", "Powell", "scipy"])
def test_any_methods_result_will_do(name, other):
    if other == "scipy":
        earlier = scipy.optimize.minimize(Bowl().fun, START)
    else:
        earlier = minimize(**call_of(other))
    result = warm(call_of(name), earlier)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=2e-4)


@each(CONVERGENT)
@pytest.mark.parametrize("change", STALE, ids=str)
def test_a_stale_result_changes_neither_answer_nor_verdict(name, change):
    for before, now in ((Bowl(**change), Bowl()), (Bowl(), Bowl(**change))):
        result = warm(now.call(name), minimize(**before.call(name)))
        assert result.success, result.message
        assert_allclose(result.x / now.unit, CENTRE, atol=5e-3 if now.offset else 2e-4)


@each(["L-BFGS-B", "TNC", "SLSQP"])
def test_a_stale_curvature_does_not_meet_ftol_early(name):
    stiff = minimize(lambda x: Bowl().fun(x) + 1e8 * (x[1] + 2) ** 2, START, method=name)
    result = warm(Bowl().call(name), stiff, ftol=1e-9)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=2e-3)


@each(supporting("constraints", CONVERGENT))
def test_other_constraints_give_what_applies(name):
    earlier = minimize(**call_of(name), constraints=LinearConstraint(np.eye(3), CENTRE + 1, np.inf))
    call = call_of(name) | {"constraints": LinearConstraint([1, 1, 0], 0, 0)}
    result = warm(call, earlier)
    assert result.success
    assert_allclose(result.x, minimize(**call).x, atol=1e-3)


@each(LEARNERS)
def test_a_loop_makes_fewer_calls(name, rng):
    A, drifts = rng.normal(size=(30, 6)) + 1, 0.03 * rng.normal(size=(12, 30)).cumsum(axis=0)

    def calls(carries):
        x, result, total = np.ones(6), None, 0
        for b in A.sum(axis=1) + drifts + np.sin(np.arange(30)):
            call = {"fun": lambda x, b=b: np.cosh((A @ x - b) / 3).sum(), "x0": x, "method": name}
            result = warm(call, result if carries else None)
            assert result.success
            x, total = result.x, total + result.nfev
        return total

    assert calls(True) < 0.8 * calls(False)


@pytest.mark.undisturbed
def test_noise_that_was_met_is_allowed_for_from_the_start(rng):
    def fun(x):
        return np.sum((x - CENTRE) ** 2) + 1e-6 * rng.normal()

    costs = []
    for _ in range(5):
        cold = minimize(fun, START)
        again = minimize(fun, START, options={"warm_start": cold})
        assert_allclose(again.x, CENTRE, atol=1e-2)
        costs.append(again.nfev / cold.nfev)
    assert np.median(costs) < 1


@pytest.mark.parametrize("name", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_a_minimum_of_zero_does_not_cost_a_warm_run_its_model(name, rng):
    rosen, starts = scipy.optimize.rosen, 1 + rng.normal(0, 0.02, (8, 2))
    cold, warm = (
        sum(minimize(rosen, x, method=name, options={"warm_start": w}).nfev for x in starts)
        for w in (None, minimize(rosen, [0, 0], method=name))
    )
    assert warm < 1.4 * cold
