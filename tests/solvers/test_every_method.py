"""The rules of behaviour, for every method in the registry."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import numpy as np
import pytest
import scipy.sparse as sp
from every_method import (
    CENTRE,
    GENERAL,
    METHODS,
    OWN,
    SPECIAL,
    START,
    STRUCTURES,
    Bowl,
    arguments,
    each,
    special_call,
    supporting,
)
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose, assert_array_equal

from optkit import Bounds, LinearConstraint, OptimizeWarning, SolverStopped, make_solver, minimize
from optkit.errors import Reason

STRUCTURED = [name for name in SPECIAL if METHODS[name].needs & STRUCTURES]
# A subgradient method has no fast way to a small gradient, and so none to a success.
CONVERGENT = [name for name in GENERAL if name != "subgradient"]
WITH_GRADIENT = supporting("jac", CONVERGENT)


def assert_at(result, x, atol=2e-4):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol, rtol=0)


def quietly(function):
    """The function without NumPy's warnings, so that any warning is optkit's own."""
    return np.errstate(all="ignore")(function)


class Spy:
    def __init__(self):
        self.points = {"fun": [], "jac": [], "hess": []}

    def __call__(self, function):
        def watched(x):
            self.points[function.__name__].append(x.copy())
            return function(x)

        return watched


@each(CONVERGENT)
def test_result_describes_one_point_and_counts_exactly(name):
    bowl, spy = Bowl(), Spy()
    result = minimize(**bowl.call(name, spy))
    assert_at(result, CENTRE)
    assert result.success is True
    assert (result.reason, result.constr_violation) == ("converged", 0)
    assert result.solver == name or (name == "auto" and result.solver in METHODS)
    assert result.fun == but_for_last_bit(bowl.fun(result.x))
    assert result.nfev == len(spy.points["fun"])
    if "jac" in METHODS[name].supports:
        assert result.get("grad", result.jac) == but_for_last_bit(bowl.jac(result.x))
        assert result.njev == len(spy.points["jac"])
        assert result.optimality < 1e-3
    else:
        assert np.isnan(result.optimality)


@each([name for name in WITH_GRADIENT if "jac" not in METHODS[name].needs])
def test_works_with_no_derivatives(name):
    assert_at(minimize(Bowl().fun, START, method=name), CENTRE)


@each(STRUCTURED)
def test_structured_methods_solve_their_kind_and_name_it(name):
    assert_at(minimize(**special_call(name)), CENTRE)
    (structure,) = METHODS[name].needs & STRUCTURES
    with pytest.raises(ValueError, match=structure):
        minimize(Bowl().fun, START, method=name)


@each(CONVERGENT)
@pytest.mark.parametrize(
    "change",
    [
        {"scale": 1e-9},
        {"scale": 1e12},
        {"offset": 1e9},
        {"unit": 1e-9},
        {"unit": 1e10},
        {"unit": [1e-9, 1.0, 1e6]},
    ],
    ids=str,
)
def test_defaults_do_not_depend_on_units(name, change):
    bowl = Bowl(**change)
    result = minimize(**bowl.call(name))
    assert result.success, result.message
    # Beside 1e9, f itself tells points apart only to about 1e-3.
    assert_allclose(result.x / bowl.unit, CENTRE, atol=5e-3 if "offset" in change else 2e-4)


@each(GENERAL + STRUCTURED)
def test_stepping_by_hand_equals_minimize(name):
    call = (special_call(name) if name in SPECIAL else Bowl().call(name)) | {
        "options": {"maxiter": 200}
    }
    solver = make_solver(**call)
    try:
        while not solver.converged():
            solver.step()
            assert solver.result().nit == solver.nit
    except SolverStopped as stop:
        assert stop.reason == "maxiter"
    assert_array_equal(solver.result().x, minimize(**call).x)
    with pytest.raises(SolverStopped):
        solver.step()


@each(GENERAL + STRUCTURED)
def test_solver_pickles_midway(name):
    call = special_call(name) if name in SPECIAL else Bowl().call(name)
    solver = make_solver(**call, options={"maxiter": 200})
    solver.step()
    twin = pickle.loads(pickle.dumps(solver))
    result = pickle.loads(pickle.dumps(twin.run()))
    assert_allclose(result.x, solver.run().x, rtol=1e-6)


@each(GENERAL)
@pytest.mark.parametrize(
    ("limit", "value"), [("maxiter", 1), ("maxfev", 2), ("maxtime", 0)], ids=lambda v: v
)
def test_limits(name, limit, value):
    bowl = Bowl()
    result = minimize(**bowl.call(name), options={limit: value})
    if result.success:  # a method whose one iteration is a whole inner solve
        assert limit == "maxiter"
        assert_at(result, CENTRE)
        return
    assert result.reason == limit
    assert result.nit <= 1 or limit == "maxfev"
    assert result.nfev <= 2 or limit != "maxfev"
    assert result.fun == but_for_last_bit(bowl.fun(result.x)) and bowl.fun(result.x) <= bowl.fun(
        START
    )


@each(GENERAL)
def test_callback_stops_and_history_records(name):
    def stop(intermediate_result):
        raise StopIteration

    result = minimize(**Bowl().call(name), callback=stop, options={"history": True})
    assert (result.success, result.reason) == (False, "callback")
    assert [record.nit for record in result.history] == list(range(result.nit + 1))
    assert result.history[-1].fun == result.fun


@each(GENERAL)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_objective_that_is_never_finite(name, value):
    call = arguments(name, lambda x: value, np.ones_like, lambda x: np.eye(3))
    result = minimize(**call, x0=START)
    assert result.success is False
    assert result.reason in ("nonfinite", "unbounded")


@each(CONVERGENT)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nonfinite_trial_shortens_the_step(name, value):
    @quietly
    def fun(x):
        return np.sum(10 * x - np.log(x)) if x.min() > 0 else value

    call = arguments(name, fun, quietly(lambda x: 10 - 1 / x), quietly(lambda x: np.diag(x**-2)))
    assert_at(minimize(**call, x0=[0.9, 0.5]), [0.1, 0.1])


@each(GENERAL)
def test_objective_that_turns_nan_keeps_the_best_point(name):
    bowl, calls = Bowl(), []

    def fun(x):
        calls.append(None)
        return bowl.fun(x) if len(calls) <= 2 else np.nan

    result = minimize(**bowl.call(name) | {"fun": fun}, options={"maxiter": 2000})
    assert not result.success
    assert result.fun == but_for_last_bit(bowl.fun(result.x)) and bowl.fun(result.x) <= bowl.fun(
        START
    )


@each(GENERAL)
@pytest.mark.parametrize("shape", ["slope", "dome"])
def test_unbounded_objective_is_no_success(name, shape):
    functions = {
        "slope": (lambda x: x[0] - 2 * x[1], lambda x: [1, -2], lambda x: np.zeros((2, 2))),
        "dome": (
            lambda x: x[0] ** 2 - x[1] ** 2,
            lambda x: x * [2, -2],
            lambda x: np.diag([2, -2]),
        ),
    }
    call = arguments(name, *map(quietly, functions[shape]))
    result = minimize(**call, x0=[1.0, 2.0], options={"maxiter": 2000})
    assert not result.success
    assert result.reason == "unbounded" or name not in CONVERGENT
    assert np.isfinite(result.x).all()
    assert result.fun < -3


@each(CONVERGENT)
@pytest.mark.parametrize("error", [RuntimeError("boom"), KeyboardInterrupt(), StopIteration()])
@pytest.mark.parametrize("fatal_call", [2, 4])
def test_exception_carries_the_result_and_the_solver_goes_on(name, error, fatal_call):
    bowl, calls = Bowl(), []

    def fun(x):
        calls.append(None)
        if len(calls) == fatal_call:
            raise error
        return bowl.fun(x)

    solver = None
    with pytest.raises(type(error)) as caught:
        solver = make_solver(**bowl.call(name) | {"fun": fun})
        solver.run()
    assert caught.value is error
    saved = vars(error).pop("optkit_result")
    assert not saved.success
    assert saved.reason in get_args(Reason)
    assert saved.fun == but_for_last_bit(bowl.fun(saved.x)) and bowl.fun(saved.x) <= bowl.fun(START)
    if solver is not None:
        assert_at(solver.run(), CENTRE)


@each(GENERAL)
def test_functions_may_overwrite_and_reuse_arrays(name):
    def vandal(function):
        buffer = {}

        def wrapped(x):
            value = np.asarray(function(x))
            out = buffer.setdefault("out", np.empty(value.shape))
            out[...], x[:] = value, np.nan
            return out

        return wrapped

    options = {"maxiter": 200}
    call = Bowl().call(name, vandal)
    result = minimize(**call, options=options)
    assert_array_equal(result.x, minimize(**Bowl().call(name), options=options).x)
    assert_array_equal(call["x0"], START)
    assert options == {"maxiter": 200}


@each(CONVERGENT)
def test_ordinary_input(name):
    bowl = Bowl()
    call = arguments(
        name,
        lambda x: [bowl.fun(x)],
        lambda x: list(bowl.jac(x)),
        lambda x: sp.csr_matrix(bowl.hess(x)),
    )
    assert_at(minimize(**call, x0=(3, 1, 2)), CENTRE)


@each(OWN)
@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"x0": [[1.0, 2.0, 3.0]] * 2}, "x0"),
        ({"x0": [1.0, np.nan, 3.0]}, r"x0\[1\]"),
        ({"x0": ["a", "b", "c"]}, "x0"),
        ({"x0": []}, "x0"),
        ({"options": {"maxiter": "many"}}, "maxiter"),
        ({"callback": 3}, "callback"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(name, mistake, words):
    call = special_call(name) if name in SPECIAL else Bowl().call(name)
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(**call | mistake)


@each(GENERAL)
def test_bad_return_values_are_named(name):
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize(**Bowl().call(name) | {"fun": lambda x: x})
    if "jac" in METHODS[name].supports:
        with pytest.raises(ValueError, match=r"jac\(x\) must have shape \(3,\)"):
            minimize(**Bowl().call(name) | {"jac": lambda x: x[:2]})


@each(GENERAL)
def test_misspelt_option_gets_a_suggestion(name):
    with pytest.warns(OptimizeWarning, match="Unknown solver options: histroy.*'history'"):
        minimize(**Bowl().call(name), options={"histroy": True, "maxiter": 1})


@each(WITH_GRADIENT)
def test_wrong_gradient_is_named(name):
    bowl = Bowl()
    result = minimize(**bowl.call(name) | {"jac": lambda x: bowl.jac(x) * [-1, 1, 1]})
    assert result.reason == "bad-derivative"
    assert "jac[0]" in result.message
    assert "jac[1]" not in result.message
    assert result.fun <= bowl.fun(START)


@each(supporting("hess", CONVERGENT))
def test_method_with_the_hessian_leaves_a_saddle(name):
    call = arguments(
        name,
        lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2,
        lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 4)],
        lambda x: np.diag([2, 12 * x[1] ** 2 - 16]),
    )
    for x0 in ([0.0, 0.0], [1.0, 0.0]):
        result = minimize(**call, x0=x0)
        assert_at(result, [0, np.copysign(2, result.x[1])])


@each(supporting("bounds", CONVERGENT))
@pytest.mark.parametrize("differenced", [False, True])
def test_evaluations_stay_inside_the_bounds(name, differenced):
    lower, upper, spy = np.array([2.0, -5, 1.6]), np.array([2.5, 5, 1.6]), Spy()
    call = Bowl().call(name, spy) | ({"jac": None, "hess": None} if differenced else {})
    result = minimize(**call, bounds=Bounds(lower, upper))
    # On the face x[0] = 2, x[2] = 1.6 the slope in d = x[1] + 2 is d³ + d + 0.83.
    d = np.roots([1, 0, 1, 0.83])
    assert_at(result, [2, d[np.isreal(d)].real[0] - 2, 1.6])
    points = np.array([x for kind in spy.points.values() for x in kind])
    assert (points >= lower).all()
    assert (points <= upper).all()


@each([name for name in GENERAL if "bounds" not in METHODS[name].supports])
def test_ignored_bounds_still_count(name):
    spy = Spy()
    with pytest.warns(RuntimeWarning, match="cannot handle bounds"):
        result = minimize(**Bowl().call(name), bounds=Bounds([2, -5, -5], 5))
    assert (result.success, result.reason) == (False, "infeasible")
    assert result.constr_violation == pytest.approx(1, abs=1e-3)
    kept = Bounds([2, -5, -5], 5, keep_feasible=True)
    with pytest.warns(RuntimeWarning, match="cannot handle bounds"):
        minimize(**Bowl().call(name, spy), bounds=kept, options={"maxiter": 100})
    assert min(x[0] for kind in spy.points.values() for x in kind) >= 2


@each([name for name in CONVERGENT if "constraints" not in METHODS[name].supports])
def test_ignored_constraints_still_count(name):
    with pytest.warns(RuntimeWarning, match="cannot handle constraints"):
        result = minimize(**Bowl().call(name), constraints=LinearConstraint([1, 0, 0], 2, 3))
    assert (result.success, result.reason) == (False, "infeasible")


@each(supporting("constraints", CONVERGENT))
def test_linear_constraints_are_met_or_called_infeasible(name):
    call = arguments(name, lambda x: x @ x, lambda x: 2 * x, lambda x: 2 * np.eye(2))
    line = LinearConstraint([1, 1], 2, 2)
    assert_at(minimize(**call, x0=[3.0, 0.5], constraints=line), [1, 1])
    apart = [line, LinearConstraint([1, 1], -np.inf, 1)]
    result = minimize(**call, x0=[3.0, 0.5], constraints=apart)
    assert (result.success, result.reason) == (False, "infeasible")


@each(GENERAL)
def test_calls_repeat_exactly_in_threads(name):
    def run(_):
        return minimize(**Bowl().call(name), options={"maxiter": 30}).x

    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(run, range(2)):
            assert_array_equal(x, run(None))
