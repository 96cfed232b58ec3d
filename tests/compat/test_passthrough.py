"""SciPy's own methods behind optkit's interface, as "scipy:NAME"."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from every_method import Counted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

import optkit
from optkit import Bounds, LinearConstraint, Quadratic, make_solver, minimize
from optkit.compat.passthrough.vector import STATUSES

every_scipy_method = pytest.mark.parametrize("name", STATUSES)
NO_GRADIENT = ("Nelder-Mead", "Powell", "COBYLA", "COBYQA")
WITH_HESSIAN = ("Newton-CG", "dogleg", "trust-ncg", "trust-exact", "trust-krylov", "trust-constr")


def bowl(x):
    return (x[0] - 1) ** 2 + 2 * (x[1] + 0.5) ** 2


@pytest.mark.parametrize("name", ["scipy:COBYLA", "scipy:COBYQA"])
def test_nan_is_not_reported_as_a_large_number(name):
    result = minimize(lambda x: np.nan, [1.0, 2.0], method=name)
    assert (result.success, result.reason) == (False, "nonfinite")
    assert np.isnan(result.fun)


@pytest.mark.parametrize("name", ["scipy:COBYLA", "scipy:BFGS", "scipy:Powell"])
@pytest.mark.parametrize(("limit", "value"), [("maxfev", 7), ("maxtime", 0)])
def test_limits(name, limit, value):
    fun = Counted(rosen)
    result = minimize(fun, [-1, 2], method=name, options={limit: value})
    assert (result.success, result.reason) == (False, limit)
    assert result.nfev == len(fun.points) == max(value, 1)
    assert result.fun == rosen(result.x)


@pytest.mark.parametrize("name", ["scipy:COBYLA", "scipy:BFGS", "scipy:Nelder-Mead"])
def test_exception_carries_the_best_point_and_the_solver_goes_on(name):
    def fragile(x):
        if len(fun.points) == 8:
            raise KeyError("boom")
        return bowl(x)

    fun = Counted(fragile)
    solver = make_solver(fun, [3, 3], method=name)
    with pytest.raises(KeyError) as caught:
        solver.run()
    saved = caught.value.optkit_result
    assert not saved.success
    assert saved.fun == bowl(saved.x) == min(map(bowl, fun.points[:7]))
    assert_allclose(solver.run().x, [1, -0.5], atol=1e-3)


@pytest.mark.parametrize("name", ["scipy:COBYQA", "scipy:BFGS", "scipy:L-BFGS-B"])
def test_stopping_by_callback_is_no_success(name):
    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    result = minimize(rosen, [-1, 2], method=name, callback=stop, options={"history": True})
    assert (result.success, result.reason) == (False, "callback")


def test_nested_cobyqa_is_refused_rather_than_hanging():
    with pytest.raises(RuntimeError, match="inside the objective"):
        minimize(
            lambda x: minimize(bowl, x, method="scipy:COBYQA").fun, [0, 0], method="scipy:COBYQA"
        )
    assert minimize(bowl, [0, 0], method="scipy:COBYQA").success


@every_scipy_method
@pytest.mark.parametrize("history", [False, True])
def test_prefixed_name_is_scipys_own_run(name, history):
    def run(entry, method, options):
        fun, seen = Counted(rosen), []
        call = {"jac": None if name in NO_GRADIENT else rosen_der}
        call |= {"hess": rosen_hess if name in WITH_HESSIAN else None, "options": options}
        options |= {"maxiter": 40} if name.startswith("COBY") else {}
        result = entry(
            fun, [0.8, 0.7], method=method, callback=lambda x, *_: seen.append(x), **call
        )
        return result, fun.points, seen

    ours, *our_calls = run(minimize, f"SciPy:{name.upper()}", {"history": history})
    theirs, *their_calls = run(scipy.optimize.minimize, name, {})
    for mine, reference in zip(our_calls, their_calls, strict=True):
        assert_array_equal(mine, reference)
    for field in {"x", "fun", "nfev", "njev", "nit", "status", "success", "message"} & {*theirs}:
        assert_array_equal(ours[field], theirs[field])
    assert ours.solver == f"scipy:{name}"
    assert ours.constr_violation == 0
    expected = np.nan if name in NO_GRADIENT else np.abs(rosen_der(ours.x)).max()
    assert_allclose(ours.optimality, expected)
    if history:
        assert (ours.history[0].fun, ours.history[-1].fun) == (rosen([0.8, 0.7]), ours.fun)
        assert_allclose([r.fun for r in ours.history], [rosen(r.x) for r in ours.history])
        assert ours.history[-1].nfev <= len(our_calls[0])
    assert pickle.loads(pickle.dumps(ours)).fun == ours.fun


@every_scipy_method
def test_structured_objective_lends_its_derivatives(name):
    result = minimize(
        Quadratic(sp.diags_array([2.0, 4.0]), [-2, 2]), [3, 3], method=f"scipy:{name}"
    )
    assert_allclose(result.x, [1, -0.5], atol=1e-3)
    assert name in NO_GRADIENT or result.nfev <= result.get("njev", 30) + 5


def test_success_outside_ignored_bounds_is_overruled():
    bounds = Bounds(2, 3)
    with pytest.warns(RuntimeWarning, match="cannot handle bounds"):
        result = minimize(bowl, [2.5, 2.5], method="scipy:BFGS", bounds=bounds)
    assert (result.success, result.reason) == (False, "infeasible")
    assert result.constr_violation == pytest.approx(2.5)
    assert bounds.lb.shape == (1,)


@pytest.mark.filterwarnings("ignore:'where' used without 'out'")  # in SciPy 1.15's trust-constr
@pytest.mark.parametrize("name", ["SLSQP", "trust-constr"])
def test_constrained_optimality_and_infeasibility(name):
    line = LinearConstraint([1, 1], 2, np.inf)
    call = {"fun": bowl, "x0": [3, 3], "method": f"scipy:{name}", "bounds": Bounds(0, 5)}
    call["jac"] = lambda x: np.array([2 * (x[0] - 1), 4 * (x[1] + 0.5)])
    if name == "trust-constr":
        call["hess"] = lambda x: np.diag([2.0, 4.0])
    result = minimize(**call, constraints=line)
    assert result.success
    assert result.optimality < 1e-5 < np.abs(call["jac"](result.x)).min()
    if name == "SLSQP":
        assert minimize(**call, constraints=LinearConstraint([1, 1], 20)).reason == "infeasible"


def test_prefixed_names_are_checked_and_not_listed():
    with pytest.raises(ValueError, match=r"Unknown solver.*'BFGS'"):
        minimize(bowl, [0, 0], method="scipy:BFSG")
    assert not any(name.startswith("scipy:") for name in optkit.methods())


def test_replacing_scipys_minimize_does_not_recurse(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "minimize", minimize)
    assert minimize(bowl, [0, 0], method="scipy:BFGS").success
    assert minimize(bowl, [0, 0], method="scipy:COBYLA").success
