"""Each check and each remedy by itself, at a point that shows the fault which it answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from optkit import SolverStopped, make_solver, minimize
from optkit.problem.point import Point
from optkit.termination import certificate, curvature, recovery
from optkit.termination.criterion import Comparison, Measures
from optkit.termination.diagnosis import end_if_rough
from optkit.termination.divergence import Divergence
from optkit.termination.kinks import examine_kink
from optkit.termination.run import Action

PASSED = Measures(0.0, 0.0, 0.0, 0.0, f_scale=1.0, noise=0.0)


@pytest.fixture(autouse=True)
def as_inside_a_run():
    with np.errstate(all="ignore"):
        yield


def run_at(x, fun, start=None, steps=0, **call):
    """A solver that has taken some steps from a start, and is then put at x."""
    run = make_solver(fun, np.add(x, 0.3) if start is None else start, **call)
    for _ in range(steps):
        run.step()
    run.adopt(run.problem.at(np.array(x, float)))
    run.monitor.record(run.point, run.fun)
    return run


def bowl(x):
    return 1 + (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2


def saddle(x):
    return 1 + (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2


def trough(x):
    return 1 + 1e4 * (x[0] - x[1]) ** 2 + 1e-2 * (x[0] + x[1] - 10) ** 2


def trough_slope(x):
    return 2e4 * (x[0] - x[1]) * np.array([1, -1]) + 2e-2 * (x[0] + x[1] - 10)


def is_lower(outcome, run):
    return isinstance(outcome, Point) and outcome.f < run.fun - 1e-3


def test_check_differences_turns_central_only_if_their_error_could_matter():
    assert certificate.check_differences(run_at([1, 2], bowl), PASSED) is None
    run = run_at([1, 2], bowl)
    assert certificate.check_differences(run, PASSED._replace(f_scale=1e-12)) is Action.RETRY
    assert run.problem.objective.differences.scheme == "3-point"


def test_check_steep_start_learns_the_scales_again():
    run = run_at([1.0], lambda x: 1 + (x[0] - 1) ** 8, start=[1e3])
    run.problem.scales.largest_f_scale(run.fun)
    assert certificate.check_steep_start(run, PASSED) is Action.RETRY
    assert run.problem.scales.f_range == 1
    assert certificate.check_steep_start(run, PASSED) is None


def test_check_hessian_leaves_a_saddle():
    def hess(x):
        return np.diag([2, 12 * x[1] ** 2 - 4])

    run = run_at([1, 0], saddle, hess=hess, method="newton")
    assert is_lower(curvature.check_hessian(run, PASSED), run)
    assert (
        curvature.check_hessian(run_at([1, 1], saddle, hess=hess, method="newton"), PASSED) is None
    )


def test_check_newton_keeps_a_first_order_method_going():
    run = run_at([1, 1], trough, jac=trough_slope, method="gradient-descent")
    assert certificate.check_newton(run, PASSED) is Action.RETRY
    assert run.monitor.ceiling < run.fun - 0.1


def test_check_valley_follows_the_line_from_the_point_that_was_refuted():
    run = run_at([2, 2], trough, jac=trough_slope)
    assert curvature.check_valley(run, PASSED) is None
    run.monitor.refuted = np.ones(2)
    assert is_lower(curvature.check_valley(run, PASSED), run)


def test_check_unexplored_moves_a_variable_that_symmetry_has_held():
    run = run_at([1, 0], saddle, start=[3, 0])
    assert is_lower(curvature.check_unexplored(run, PASSED), run)
    assert curvature.check_unexplored(run_at([1, 1], saddle, start=[3, 1]), PASSED) is None


def test_check_young_model_asks_the_true_curvature_after_a_restart():
    run = run_at([1, 1], trough, jac=trough_slope)
    assert certificate.check_young_model(run, PASSED) is None
    run.begin_afresh()
    assert is_lower(certificate.check_young_model(run, PASSED), run)


def test_check_divergence_refuses_a_valley_that_levels_out_and_a_pole():
    judge = Divergence(np.ones(1), 2.0)
    judge.record(np.array([1e4]), 1.0001)
    judge.check_valley(np.array([2e4]), 1.00005, 1.0)
    with pytest.raises(SolverStopped, match="levels out"):
        judge.check_valley(np.array([1e5]), 1.00001, 1.0)
    with pytest.raises(SolverStopped, match="within the rounding of x"):
        judge.check_pole(run_at([1, 2], bowl).point, PASSED._replace(noise=0.1))


def test_finds_gain_tells_a_short_step_from_an_arrival():
    assert curvature.finds_gain(run_at([1, 2.1], bowl), 1e-6)
    assert not curvature.finds_gain(run_at([1, 2 + 1e-5], bowl), 1e-6)


@pytest.mark.parametrize(
    ("distance", "strictly", "loosely"),
    [(1e-7, True, True), (2e-4, False, True), (0.1, False, False)],
)
def test_accept_and_accept_loosely(distance, strictly, loosely):
    run = run_at([1 + distance, 2], bowl, start=[3, 1], steps=2)
    assert isinstance(recovery.accept(run), Comparison) == strictly
    assert isinstance(recovery.accept_loosely(run), Comparison) == loosely


def test_the_ladder_goes_from_forward_to_central_to_noise(rng):
    run = run_at([2, 3], lambda x: bowl(x) + 1e-6 * rng.normal())
    assert recovery.refine_differences(run) is Action.RETRY
    assert recovery.refine_differences(run) is None
    assert recovery.adapt_to_noise(run) is Action.RETRY
    assert_allclose(run.point.g, [2, 6], atol=2e-2)
    assert recovery.adapt_to_noise(run) is None


def test_examine_kink_follows_a_kink_but_no_noise(rng):
    run = run_at([1, 1], lambda x: 5 * abs(x[0] - x[1]) + (x[0] + x[1]) ** 2)
    assert examine_kink(run) is Action.MOVED
    assert run.fun < 4
    runs = [run_at([1, 2], lambda x: bowl(x) + 1e-9 * rng.normal()) for _ in range(20)]
    assert sum(examine_kink(run) is not None for run in runs) <= 1


def test_restart_acts_once_at_each_level_of_f():
    run = run_at([0, 0], rosen, jac=rosen_der, steps=2)
    assert recovery.restart(run) is Action.RETRY
    assert not run.descent.informed
    assert recovery.restart(run) is None


def test_drop_inherited_acts_once_and_only_after_a_warm_start():
    assert recovery.drop_inherited(run_at([0, 0], bowl)) is None
    run = run_at([0, 0], bowl, options={"warm_start": minimize(bowl, [0, 0])})
    assert recovery.drop_inherited(run) is Action.RETRY
    assert recovery.drop_inherited(run) is None


def test_ask_newton_steps_or_accepts():
    run = run_at([1, 1], trough, jac=trough_slope)
    assert is_lower(recovery.ask_newton(run), run)
    assert isinstance(recovery.ask_newton(run_at([5, 5], trough, jac=trough_slope)), Comparison)


def test_end_if_rough_spares_a_smooth_f():
    smooth, rough = run_at([1, 2], bowl), run_at([1, 2], lambda x: bowl(x) + np.sin(1e6 * x[0]) / 9)
    smooth.problem.budget.nfev = rough.problem.budget.nfev = 1000
    end_if_rough(smooth, 0.0)
    with pytest.raises(SolverStopped, match="f is rough"):
        end_if_rough(rough, 0.0)


def test_doubt_ends_once_refutations_gain_little():
    run = run_at([1.01, 2], bowl)
    lower = run.problem.at(np.array([1.009, 2]))
    with pytest.raises(SolverStopped, match="slightly lower one nearby"):
        assert all(run._is_worth_going_on(lower) for _ in range(10))


def test_a_ridge_that_is_all_but_level_is_not_followed_for_long(rng):
    def ring(x):
        return 100 * (np.hypot(*x) - 1) ** 2 - 2 + 2e-7 * x[0]

    results = [minimize(ring, start, method="L-BFGS-B") for start in rng.uniform(0.3, 1.5, (9, 2))]
    assert all(result.success and result.fun < -2 + 1e-6 for result in results)
    assert max(result.nfev for result in results) < 250


@pytest.mark.parametrize("name", ["L-BFGS-B", "SLSQP", "TNC"])
def test_ftol_does_not_end_a_run_on_its_way_from_a_saddle(name):
    def fun(x):
        return (x[0] - 1) ** 2 + 1e3 * (x[1] * x[2] - 1) ** 2 + (x[1] - 2 * x[2]) ** 2

    result = minimize(fun, [3, 0, 0], method=name, options={"ftol": 1e-6})
    assert result.success
    assert result.fun < 1e-3


@pytest.mark.parametrize(("error", "accepted"), [(1e-6, True), (0.5, False)])
def test_only_a_slight_error_in_jac_excuses_a_slope(error, accepted):
    run = run_at(
        [1.0, 2.0], lambda x: 1 + np.sum((x - [1, 2]) ** 2), jac=lambda x: 2 * (x - [1, 2]) + error
    )
    assert isinstance(recovery.accept_inexact_gradient(run), Comparison) is accepted
