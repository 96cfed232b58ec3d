"""The order of calls, on which a model with state relies."""

import numpy as np
import pytest
from every_method import CENTRE, METHODS, START, Bowl, each, supporting
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import optkit
from optkit.core.registry import lookup

STARTS = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 3))
# A barrier asks the constraints whether fun may be called.
CONSTRAINED = [
    name
    for name in supporting("constraints")
    if name != "log-barrier" and not lookup(name).solver.linear_only
]


class Model:
    """Only `fun` runs it. Every other function answers for the latest run, whatever its x."""

    def __init__(self, fun=rosen):
        self._fun, self.runs, self.log, self.stale = fun, [], [], []

    def fun(self, x):
        self.runs.append(x.copy())
        self.log.append("fun")
        return self._fun(x)

    def reading(self, name, function):
        def read(x):
            self.log.append(name)
            if not np.array_equal(x, self.runs[-1]):
                self.stale.append(name)
            return function(self.runs[-1])

        return read

    def ball(self, given=True):
        jac = self.reading("row's jac", lambda x: 2 * x) if given else "2-point"
        return NonlinearConstraint(self.reading("row", lambda x: x @ x), -np.inf, 2, jac=jac)

    def repeats(self):
        return sum(map(np.array_equal, self.runs, self.runs[1:]))


def derivatives(name, model, bowl):
    """The given derivatives that spare a method all differences."""
    given = {"jac": model.reading("jac", bowl.jac), "hess": bowl.hess}
    return {key: value for key, value in given.items() if key in METHODS[name].supports}


@each(supporting("jac"))
@pytest.mark.parametrize("maxiter", [2, None])
def test_the_gradient_is_read_where_fun_ran_and_the_run_ends_there(name, maxiter):
    bowl = Bowl(offset=3.0)
    model = Model(bowl.fun)
    call = derivatives(name, model, bowl) | {"method": name, "options": {"maxiter": maxiter}}
    result = optkit.minimize(model.fun, START, **call)
    assert not model.stale and not model.repeats()
    assert np.array_equal(model.runs[-1], result.x)
    assert result.nfev == len(model.runs)


@each(["BFGS", "L-BFGS-B", "TNC", "SLSQP", "trust-constr", "CG"])
def test_differences_end_within_a_step_of_the_answer(name):
    for x0 in STARTS:
        model = Model()
        result = optkit.minimize(model.fun, x0, method=name)
        assert_allclose(model.runs[-1], result.x, atol=1e-7)


@each(CONSTRAINED)
def test_constraints_are_read_where_fun_ran(name):
    bowl = Bowl()
    for x0 in STARTS:
        model = Model(bowl.fun)
        call = derivatives(name, model, bowl) | {"constraints": model.ball()}
        result = optkit.minimize(model.fun, x0, method=name, **call)
        assert result.success and result.x @ result.x == pytest.approx(2, abs=1e-5)
        assert not model.stale and not model.repeats()
        assert result.nfev == len(model.runs)


@each([name for name in CONSTRAINED if name in supporting("jac")])
@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("given", [False, True])
def test_rows_are_differenced_on_the_stencil_of_f(name, jac, given):
    model = Model(lambda x: (x - CENTRE) @ (x - CENTRE))
    ball = model.ball(given)
    if not given:
        ball.jac = jac or "2-point"
    result = optkit.minimize(model.fun, START, method=name, jac=jac, constraints=ball)
    assert_allclose(result.x, CENTRE * np.sqrt(2 / (CENTRE @ CENTRE)), atol=1e-4)
    assert result.success and not model.stale


@each(["L-BFGS-B", "TNC"])
def test_each_value_is_followed_by_its_gradient(name):
    for x0 in STARTS:
        model = Model()
        result = optkit.minimize(model.fun, x0, jac=model.reading("jac", rosen_der), method=name)
        assert model.log == ["fun", "jac"] * result.nfev and result.njev == result.nfev


@each(["gauss-newton", "levenberg-marquardt", "BFGS"])
def test_the_jacobian_of_a_fit_is_read_where_its_residuals_ran(name):
    model = Model(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.5]))
    jac = model.reading("jac", lambda x: np.array([[-20 * x[0], 10], [-1, 0], [0, 0]]))
    result = optkit.minimize(optkit.SumOfSquares(model.fun, jac), [-1.2, 1], method=name)
    assert result.success and not model.stale
    assert np.array_equal(model.runs[-1], result.x)


def test_a_failure_leaves_the_model_at_the_result():
    model = Model()
    result = optkit.minimize(model.fun, [-1.2, 1], jac=lambda x: -rosen_der(x), method="BFGS")
    assert result.reason == "bad-derivative"
    assert np.array_equal(model.runs[-1], result.x)


@pytest.mark.parametrize("maxfev", range(1, 12))
def test_the_last_call_never_exceeds_the_budget(maxfev):
    model = Model()
    result = optkit.minimize(model.fun, [-1.2, 1], jac=rosen_der, options={"maxfev": maxfev})
    assert result.nfev == len(model.runs) <= maxfev


def test_keep_feasible_comes_before_the_order():
    model = Model(lambda x: (x - CENTRE) @ (x - CENTRE))
    kept = LinearConstraint([[0, 1, 0]], -1, np.inf, keep_feasible=True)
    call = {"jac": lambda x: 2 * (x - CENTRE), "method": "trust-constr"}
    with pytest.raises(ValueError, match="infeasible"):
        optkit.minimize(model.fun, [0, -2, 0], constraints=kept, **call)
    assert not model.runs
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, keep_feasible=True)
    assert optkit.minimize(model.fun, np.zeros(3), constraints=ball, **call).success
    assert max(x @ x for x in model.runs) <= 2


@pytest.mark.filterwarnings("ignore")
@each(["SLSQP", "trust-constr"])
def test_an_openmdao_driver_finds_the_lightest_can(name, tmp_path, monkeypatch):
    """Its constraints and gradients ignore x, and read what the objective's run has left."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")
    om = pytest.importorskip("openmdao.api")
    problem = om.Problem()
    can = om.ExecComp(["area = 2 * pi * r * (r + h)", "volume = pi * r**2 * h"], r=2.0, h=3.0)
    problem.model.add_subsystem("can", can, promotes=["*"])
    for variable in "rh":
        problem.model.add_design_var(variable, lower=0.2, upper=5)
    problem.model.add_objective("area")
    problem.model.add_constraint("volume", lower=10)
    problem.driver = om.ScipyOptimizeDriver(optimizer=name, tol=1e-8, disp=False)
    problem.setup()
    with optkit.patch_scipy():
        assert problem.run_driver().success
    assert problem.driver._scipy_optimize_result.solver == name
    radius = (10 / (2 * np.pi)) ** (1 / 3)
    assert_allclose([problem["r"].item(), problem["h"].item()], [radius, 2 * radius], atol=1e-3)


def test_the_check_of_derivatives_runs_fun_before_a_constraint():
    latest = {}

    def fun(x):
        latest["length"] = x @ x
        return rosen(x)

    ball = NonlinearConstraint(lambda x: latest["length"], 0, 2, jac=lambda x: 2 * x)
    assert optkit.check_derivatives(fun, [0.3, 0.7], constraints=ball).ok
