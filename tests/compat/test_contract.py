"""The edges of the contract: early ends, solvers driven by hand, and what SciPy accepts."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from every_method import CENTRE, GENERAL, METHODS, OWN, START, Bowl, each, special_call, supporting
from numpy.testing import assert_allclose

from optkit import (
    LinearConstraint,
    NonlinearConstraint,
    SolverStopped,
    SumOfSquares,
    check_derivatives,
    make_solver,
    minimize,
)

# The subgradient method gets close to the bowl's minimum, but cannot prove it.
FINISHING = [name for name in GENERAL if name != "subgradient"]
PLANE = LinearConstraint([1, 1, 1], -9, 9)


def distance(x):
    return np.sum((x - 2) ** 2)


@each(supporting("jac"))
@pytest.mark.parametrize(
    ("factor", "reason"), [(np.nan, "nonfinite"), (np.inf, "nonfinite"), (-1, "bad-derivative")]
)
def test_run_that_ends_at_the_start_has_a_result(name, factor, reason):
    call = Bowl().call(name) | {"jac": lambda x: factor * Bowl().jac(x)}
    for limits in ({}, {"bounds": [(-9, 9)] * 3}, {"constraints": PLANE}):
        if all(name in supporting(feature) for feature in limits):
            result = minimize(**call, **limits, options={"check_derivatives": True})
            assert (result.reason, result.nit) == (reason, 0)


@each(["BFGS", "L-BFGS-B", "TNC", "SLSQP", "trust-constr", "trust-exact"])
def test_run_that_ends_at_the_start_has_the_usual_fields(name):
    call = Bowl().call(name) | ({"constraints": PLANE} if name == "trust-constr" else {})
    early = minimize(**call | {"jac": lambda x: np.nan * x})
    assert set(minimize(**call)) - set(early) <= ({"v"} if name == "SLSQP" else set())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("limits", [(-1e50, 1e50), (-np.inf, np.inf), (0, 9)])
def test_barrier_is_reported_when_scipy_has_one(limits):
    call = {"method": "trust-constr", "bounds": [limits] * 3, "options": {"maxiter": 2}}
    ours, theirs = (run(distance, START, **call) for run in (minimize, scipy.optimize.minimize))
    assert ours.method == theirs.method
    assert set(theirs) <= set(ours)


@each(["BFGS", "auto"])
def test_idle_time_does_not_count(name, monkeypatch):
    clock = [1.0]
    monkeypatch.setattr("optkit.problem.budget.perf_counter", lambda: clock[0])
    solver = make_solver(**Bowl().call(name), options={"maxtime": 10})
    solver.step()
    clock[0] += 60
    copy = pickle.loads(pickle.dumps(solver))
    clock[0] += 60
    assert solver.run().success
    assert copy.run().success


@each(FINISHING)
def test_steps_go_on_after_a_callback_stop(name):
    stops = []

    def stop_once(*_):
        if not stops:
            stops.append(True)
            raise StopIteration

    solver = make_solver(**Bowl().call(name), callback=stop_once)
    assert solver.run().reason == solver.result().reason == "callback"
    while not solver.converged():
        solver.step()
    assert solver.result().success


@each([name for name in OWN if name not in ("lipschitz-grid", "subgradient")])
@pytest.mark.parametrize("finished", [False, True])
def test_assigning_x_begins_again(name, finished):
    call = Bowl().call(name) if name in GENERAL else special_call(name)
    solver = make_solver(**call, options={"history": True})
    solver.run() if finished else solver.step()
    solver.x = [-1.0, 1.0, 2.0]
    assert_allclose(solver.x, [-1, 1, 2])
    assert not solver.converged()
    result = solver.run()
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-2)
    assert len(result.history) == result.nit + 1


@each(supporting("bounds"))
def test_assigned_x_is_moved_inside_the_bounds(name):
    solver = make_solver(**Bowl().call(name), bounds=[(-3, 3)] * 3)
    solver.x = [5, 5, -5]
    assert abs(solver.x).max() <= 3


@each(FINISHING)
def test_refused_x_leaves_the_solver_as_it_was(name):
    call = Bowl().call(name) | {"fun": lambda x: Bowl().fun(x) if x[0] < 50 else np.nan}
    solver = make_solver(**call)
    solver.step()
    before = solver.x
    with pytest.raises(ValueError, match="cannot begin again"):
        solver.x = [99, 0, 0]
    assert_allclose(solver.x, before)
    assert solver.run().success


def test_assigned_x_overrules_the_first_simplex():
    options = {"initial_simplex": np.eye(3, 2)}
    solver = make_solver(distance, [0, 0], method="Nelder-Mead", options=options)
    solver.x = [7, 8]
    assert_allclose(solver.x, [7, 8])


def test_x_cannot_be_assigned_during_a_step_or_for_scipy():
    solver = make_solver(distance, START, callback=lambda x: setattr(solver, "x", x))
    with pytest.raises(RuntimeError, match="between steps"):
        solver.run()
    with pytest.raises(RuntimeError, match="cannot be moved"):
        make_solver(distance, START, method="scipy:COBYLA").x = CENTRE


@pytest.mark.filterwarnings("ignore:.*(mixes|same element)")
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (1, 2)])
def test_multipliers_are_in_scipys_order(order):
    rows = np.eye(6)
    pool = [
        LinearConstraint(rows[:3], [1, -5, 3.5], [1, 0.5, np.inf]),
        LinearConstraint(rows[3:5], [-5, 4.5], [0, 9]),
        {"type": "ineq", "fun": lambda x: -1 - x[5]},
    ]
    call = {"method": "SLSQP", "constraints": [pool[k] for k in order], "tol": 1e-10}
    theirs = scipy.optimize.minimize(distance, np.zeros(6), **call)
    if "multipliers" not in theirs:
        pytest.skip("this SciPy gives no multipliers")
    ours = minimize(distance, np.zeros(6), **call)
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@each(["COBYLA", "scipy:COBYLA", "scipy:SLSQP"])
@pytest.mark.parametrize(
    "fun", [lambda x: np.log(x[0]), lambda x: np.array([1, np.inf]) - x], ids=["log", "slack"]
)
def test_scipy_decides_on_a_constraint_that_is_not_finite(name, fun):
    call = {"fun": distance, "x0": [0.0, 0.0], "constraints": {"type": "ineq", "fun": fun}}
    theirs = scipy.optimize.minimize(**call, method=name.removeprefix("scipy:"))
    ours = minimize(**call, method=name)
    assert ours.success == theirs.success
    if theirs.success:
        assert ours.constr_violation < 1e-6
    else:
        assert_allclose(ours.x, theirs.x)
    with pytest.raises(ValueError, match="finite at x0"):
        minimize(**call, method="SLSQP")


@each([name for name in supporting("bounds", supporting("jac")) if name != "TNC"])
@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 2)], ids=["differenced", "given"])
def test_slope_of_a_fixed_variable_is_true_or_nan(name, jac):
    result = minimize(distance, [1, 0], jac=jac, method=name, bounds=[(1, 1), (0, 5)])
    slope = -2 if jac else np.nan
    assert result.success
    assert_allclose(result.get("grad", result.jac), [slope, 0], atol=1e-2)
    if "v" in result:
        assert_allclose(result.v[-1], [-slope, 0], atol=1e-2)


@pytest.mark.parametrize("form", ["dense", "sparse", "differenced"])
@pytest.mark.parametrize("mistake", [1, 1.1])
def test_hessian_of_a_constraint_is_checked(form, mistake):
    bowl, convert = Bowl(), sp.csr_array if form == "sparse" else np.array
    constraint = NonlinearConstraint(
        lambda x: [bowl.fun(x), 1e-9 * x @ x],
        -np.inf,
        99,
        "2-point" if form == "differenced" else lambda x: convert([bowl.jac(x), 2e-9 * x]),
        lambda x, v: convert(v[0] * bowl.hess(x) + mistake * 2e-9 * v[1] * np.eye(3)),
    )
    report = check_derivatives(distance, START, constraints=constraint)
    assert report.ok == (mistake == 1)
    assert all(entry.name.startswith("hess(x, v)") for entry in report.wrong)
    options = {"check_derivatives": True}
    call = {"method": "trust-constr", "constraints": constraint, "options": options}
    assert minimize(distance, START, **call).reason == ("converged" if report else "bad-derivative")


@each(["projected-gradient", "COBYLA", "COBYQA"])
def test_too_many_variables_are_refused(name, monkeypatch):
    monkeypatch.setattr("optkit.arrays.LARGEST_DENSE", 2)
    with pytest.raises(ValueError, match="large-scale method"):
        minimize(distance, START, method=name, constraints=PLANE)


@each(FINISHING)
def test_real_objective_of_complex_type(name):
    call = Bowl().call(name)
    assert minimize(**call | {"fun": lambda x: np.complex128(Bowl().fun(x))}).success
    with pytest.raises(ValueError, match="complex"):
        minimize(**call | {"fun": lambda x: Bowl().fun(x) + 1j})


@each(GENERAL)
def test_negative_tolerance_switches_its_test_off(name):
    call, limit = Bowl().call(name), {"maxiter": 30}
    words = METHODS[name].options.keys() & {"gtol", "ftol", "xtol"}
    for off in ({"tol": -1}, {"options": limit | dict.fromkeys(words, -np.inf)}):
        result = minimize(**call | {"options": limit} | off)
        # With no test left a run ends at its limit, or where no step is possible.
        assert result.reason == "maxiter" or abs(result.x - CENTRE).max() < 1e-3


def test_barrier_parameter_of_zero_is_accepted():
    call = {"bounds": [(0, 9)] * 3, "options": {"initial_barrier_parameter": 0}}
    assert minimize(distance, START, method="trust-constr", **call).success


@each(["levenberg-marquardt", "gauss-newton"])
@pytest.mark.parametrize("bounds", [None, [(-2, 0.9), (-2, 2)]])
@pytest.mark.parametrize("steepness", [2, 100])
def test_residuals_survive_any_maxfev(name, bounds, steepness):
    def residuals(x):
        return np.array([steepness * (x[1] - x[0] ** 2), 1 - x[0], 0.1])

    for maxfev in range(1, 70):
        call = {"method": name, "bounds": bounds, "options": {"maxfev": maxfev}}
        result = minimize(SumOfSquares(residuals), [-0.5, 0.4], **call)
        assert_allclose(result.residuals, residuals(result.x))
        assert "covariance" in result


def test_a_callback_ends_a_hand_written_loop():
    def stop(x):
        raise StopIteration

    solver = make_solver(**Bowl().call("BFGS"), callback=stop)
    with pytest.raises(SolverStopped, match="callback"):
        while not solver.converged():
            solver.step()
    assert solver.nit == 1


@pytest.mark.parametrize("maxfun", [10, 20])
def test_a_maxfun_below_two_differenced_gradients_still_takes_a_step(maxfun):
    n = 12
    result = minimize(lambda x: x @ x, np.ones(n), method="L-BFGS-B", options={"maxfun": maxfun})
    assert result.nit >= 1 and result.fun < n / 2
    assert result.nfev <= maxfun + 2 * n + 1
