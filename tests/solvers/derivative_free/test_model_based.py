"""COBYLA and COBYQA, and `auto` on noisy values."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from every_method import CENTRE, START, Bowl, Counted, each
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

from optkit import Bounds, LinearConstraint, make_solver, minimize, testproblems

both = each(["COBYLA", "COBYQA"])
RADII = {"COBYLA": ("rhobeg", "tol"), "COBYQA": ("initial_tr_radius", "final_tr_radius")}
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
bowl = Bowl().fun


def noisy(function, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + level * rng.normal()


@both
def test_minimum_and_multipliers_of_hs43(name):
    problem = testproblems.get("hs43")
    result = minimize(**problem | {"fun": lambda x: problem["fun"](x)}, method=name)
    assert (result.success, result.solver, result.status) == (True, name, 0)
    assert result.maxcv == result.constr_violation < 1.5e-8
    assert_allclose(result.x, problem.x_min, atol=1e-3)
    assert_allclose(result.v[0], [-1, 0, -2], atol=1e-2)


def test_quadratic_models_solve_a_separable_quadratic_from_their_first_set():
    fun = Counted(lambda x: (x - 1.2) ** 2 @ [1, 2, 3])
    minimize(fun, np.ones(3), method="COBYQA")
    assert_allclose(fun.points[7], 1.2, atol=1e-12)


@both
def test_callers_radii_are_lengths_in_x(name):
    fun, (first, last) = Counted(bowl), RADII[name]
    result = minimize(fun, 10 * START, method=name, options={first: 0.7, last: 1e-3})
    assert_allclose(fun.points[1:4] - 10 * START, 0.7 * np.eye(3), atol=1e-12)
    assert result.success
    assert not result.interventions
    assert 1e-8 < np.abs(result.x - CENTRE).max() < 2e-2


def test_scale_measures_the_radius_in_half_widths():
    fun = Counted(lambda x: bowl(x / [1, 100, 1]))
    options = {"scale": True, "initial_tr_radius": 0.1}
    bounds = [(-5, 5), (-500, 500), (-1, 1)]
    result = minimize(fun, np.zeros(3), method="COBYQA", bounds=bounds, options=options)
    assert_allclose(fun.points[1:4], np.diag([0.5, 50, 0.1]))
    assert_allclose(result.x, CENTRE * [1, 100, 1], rtol=1e-3)


@both
def test_rtol_trades_digits_for_calls(name):
    loose, tight = (minimize(bowl, START, method=name, options={"rtol": r}) for r in (1e-2, 1e-11))
    assert loose.success and tight.success
    assert loose.nfev < tight.nfev
    assert tight.fun < 1e-12 < 1e-3 > loose.fun


@both
def test_target_ends_the_run_at_a_feasible_point(name):
    result = minimize(np.sum, [2, 0], method=name, constraints=DISC, options={"f_target": -1})
    assert (result.success, result.status) == (True, 1)
    assert result.fun <= -1 and result.maxcv < 1.5e-8


def test_maxiter_of_cobyla_counts_calls():
    result = minimize(rosen, [-1, 2], method="COBYLA", options={"maxiter": 17})
    assert (result.reason, result.status, result.nfev) == ("maxiter", 3, 17)


def test_callback_of_cobyqa_hears_of_every_call():
    fun, heard = Counted(rosen), []
    minimize(fun, [0, 2], method="COBYQA", callback=lambda x: heard.append(len(fun.points)))
    assert heard[:50] == list(range(1, 51))
    assert len(heard) == len(fun.points)


@both
def test_a_run_that_is_cut_short_returns_a_feasible_point(name):
    for most in range(1, 25, 3):
        result = minimize(
            np.sum, [0.5, 0.5], method=name, constraints=DISC, options={"maxfev": most}
        )
        assert result.nfev <= most
        assert result.maxcv < 1.5e-8
        assert result.fun <= 1


@both
def test_constraints_follow_f_at_each_point(name):
    fun = Counted(np.sum)

    def margin(x):
        assert not fun.points or np.array_equal(x, fun.points[-1])
        return 1 - x @ x

    constraint = {"type": "ineq", "fun": margin}
    minimize(fun, [0.5, 0.2], method=name, constraints=constraint, options={"maxfev": 10})
    assert len(fun.points) == 10


@both
@pytest.mark.parametrize("option", ["vectorized", "workers"])
def test_first_set_goes_in_one_batch(name, option):
    batches = []

    def fun(x):
        batches.extend(x.shape[1:])
        return np.sum((x.T - CENTRE) ** 2, axis=-1)

    def mapper(function, points):
        batches.append(len(points := list(points)))
        return list(map(function, points))

    options = {option: mapper if option == "workers" else True}
    result = minimize(fun, START, method=name, options=options)
    # The option vectorized holds back one point of a square batch.
    assert batches[0] in {"COBYLA": (2, 3), "COBYQA": (6,)}[name]
    assert_allclose(result.x, CENTRE, atol=1e-4)


@both
def test_runs_nest(name):
    def inner(y):
        return minimize(lambda x: (x[0] - y[0]) ** 2 + (y[0] - 3) ** 2, [0], method=name).fun

    assert_allclose(minimize(inner, [1], method=name, tol=1e-3).x, 3, atol=1e-2)


@both
@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: x.sum() - 5},
        LinearConstraint(sp.csr_array([[1, 1, 1]]), 5),
    ],
)
def test_fixed_variable_reaches_constraints_and_callback(name, constraint):
    seen = []
    call = {"bounds": [(-9, 9), (2, 2), (-9, 9)], "constraints": constraint}
    result = minimize(lambda x: x @ x, [4, 0, 1], method=name, callback=seen.append, **call)
    assert result.success
    assert_allclose(result.x, [1.5, 2, 1.5], atol=1e-3)
    assert {x[1] for x in seen} == {2}


@both
def test_all_variables_fixed(name):
    call = {"fun": np.sum, "x0": [0, 0], "method": name, "bounds": [(1, 1), (2, 2)]}
    result = minimize(**call)
    assert (result.success, result.nfev, result.fun) == (True, 1, 3)
    assert minimize(**call, constraints=LinearConstraint([1, 1], 4)).reason == "infeasible"


@both
def test_narrow_bounds_hold(name):
    fun, lower, upper = Counted(bowl), [1.5, -2 - 1e-7, -9], [9, -2 + 1e-7, 0.2]
    result = minimize(fun, START, method=name, bounds=Bounds(lower, upper))
    assert result.success
    assert_array_equal(result.x[::2], [1.5, 0.2])
    assert_array_equal(np.clip(fun.points, lower, upper), fun.points)


@both
@pytest.mark.parametrize("beyond", [np.nan, np.inf, 1e30])
def test_failures_beside_the_start_are_avoided(name, beyond):
    result = minimize(lambda x: bowl(x) if x[0] < 2.6 else beyond, START, method=name)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-4)


@both
def test_domain_errors_shorten_the_step(name):
    def fun(x):
        return 30 * x[0] - math.log(x[0]) + x[1] ** 2

    result = minimize(fun, [5, 1], method=name, options={"domain_errors": ValueError})
    assert_allclose(result.x, [1 / 30, 0], atol=1e-3)


@both
@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
@pytest.mark.parametrize("row", [lambda x: np.log(x[0]), lambda x: np.array([x[0] - 1, np.inf])])
def test_constraint_that_is_infinite_at_the_start(name, row):
    result = minimize(
        lambda x: x @ x, [0, 0], method=name, constraints={"type": "ineq", "fun": row}
    )
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-3)


@both
def test_running_off_along_an_equation_ends_soon(name):
    line = {"type": "eq", "fun": lambda x: x[0] - 2 * x[1]}
    result = minimize(lambda x: -x[0], [1, 1], method=name, constraints=line)
    assert not result.success
    assert result.fun < -1e19 and result.nfev < 500


@both
def test_falling_towards_nan_is_no_success(name):
    def fun(x):
        return x[0] + x[1] ** 2 if x[0] > 0 else np.nan

    assert not minimize(fun, [1, 2], method=name, options={"maxfev": 600}).success
    assert minimize(lambda x: fun([x[0], 0]), [1], method=name).reason == "nonfinite"


@both
@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (bowl, CENTRE, 0),
        (bowl, [1e-20, 1e-9, 1], 0),
        (lambda x: bowl(x / [1e-5, 1, 1e5]), [0, 0, 0], 0),
        (lambda x: bowl(x - [1.7e9, 0, 0]), [1.7e9 + 2, 1, 1], 0),
        (lambda x: math.cosh(x[0] - 2020) + x[1] ** 2, [2018, 1], 1),
        (lambda x: x[0] * x[1] + x[0] ** 4 + x[1] ** 4, [0, 0], -1 / 8),
        (lambda x: 10 * abs(x[1] - 2 * x[0]) + (1 - x[0]) ** 2, [-1, 2], 0),
        (lambda x: (x[1] - 9) ** 2 + (x[0] * x[1] - 4) ** 2, [0, 0], 0),
        (lambda x: 3.0, [1, 1], 3),
    ],
    ids=[
        "solved",
        "tiny start",
        "units",
        "offset",
        "year",
        "saddle",
        "ridge",
        "product",
        "constant",
    ],
)
def test_awkward_problems_end_at_their_minimum(name, fun, x0, least):
    result = minimize(fun, x0, method=name)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-5)


@each(["COBYLA", "COBYQA", "auto"])
@pytest.mark.parametrize("level", [1e-2, 1e-5])
def test_noise_leads_to_restarts_and_a_success(name, level):
    result = minimize(noisy(bowl, level), START, method=name)
    assert (result.success, result.solver) == (True, name.replace("auto", "COBYQA"))
    assert result.interventions["restart"] >= 3
    assert bowl(result.x) < 5 * level
    assert result.nfev < 400


@each(["COBYLA", "COBYQA", "auto"])
def test_noisy_constraint(name):
    constraint = {"type": "ineq", "fun": noisy(DISC["fun"], 1e-4)}
    result = minimize(np.sum, np.full(4, 0.1), method=name, constraints=constraint)
    assert (result.success, result.solver) == (True, name.replace("auto", "COBYQA"))
    assert_allclose(result.x, -0.5, atol=3e-2)


@both
def test_without_safeguards_nothing_intervenes(name):
    fun = Counted(noisy(bowl, 1e-2))
    result = minimize(fun, [1e3, 1, 1], method=name, options={"safeguards": False, "maxfev": 400})
    assert not result.interventions
    assert_allclose(fun.points[1:4] - fun.points[0], np.eye(3))


@pytest.mark.parametrize(
    "fun", [bowl, lambda x: bowl(x - START + CENTRE), lambda x: bowl(x) - bowl(START)]
)
def test_auto_tells_noise_in_two_calls(fun):
    assert make_solver(fun, START, method="auto").result().solver == "BFGS"
    solver = make_solver(noisy(fun, 1e-3), START, method="auto")
    assert (solver.result().solver, solver.result().nfev) == ("COBYQA", 3)


def test_auto_counts_its_changes_of_method():
    result = minimize(rosen, [-3, 9], method="auto")
    assert result.success
    assert result.message.startswith("Ran COBYQA (maxiter), then BFGS.")
    assert result.interventions["change of method"] == 1


@both
def test_memory_grows_as_the_square_of_n(name):
    def peak(n):
        tracemalloc.start()
        minimize(rosen, np.zeros(n), method=name, options={"maxfev": 2 * n + 10})
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(80) < 5 * peak(40)


@each(["COBYLA", "COBYQA", "auto"])
@pytest.mark.parametrize("x0", [[1e-3, 1e-3, 1e-3], [1, 1e-4], [1, 1, 0.01, 1]])
def test_a_variable_whose_first_steps_drown_in_noise_still_moves(name, x0, rng):
    result = minimize(lambda x: (x - 2) @ (x - 2) + rng.normal(0, 0.01), x0, method=name)
    assert result.success
    assert_allclose(result.x, 2, atol=0.4)


def test_auto_passes_on_the_tolerance_for_a_noisy_equation(rng):
    plane = {"type": "eq", "fun": lambda x: x.sum() - 1 + rng.normal(0, 1e-3)}
    options = {"feasibility_tol": 5e-3}
    result = minimize(lambda x: x @ x, [0, 0], method="auto", constraints=plane, options=options)
    assert result.success
    assert_allclose(result.x, 0.5, atol=0.1)
