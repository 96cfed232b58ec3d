"""The first steps of the methods without derivatives, cold and warm, and how their runs end."""

import sys

import numpy as np
import pytest
import scipy.optimize
from every_method import Counted, each
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from optkit import OptimizeWarning, minimize
from optkit.problem.problem import Problem
from optkit.steps.direct_search.first_steps import first_steps

MODELS = ["COBYLA", "COBYQA"]
STEPPING = [*MODELS, "Powell"]
ALL = [*STEPPING, "Nelder-Mead"]
PHASES = np.array([1.2, -0.8, 1.7, 0.6, -1.4, 1.0])
MIXING = np.array([[1.0, 1, 0], [0, 1, -1], [1, 0, 2]])


def likelihood(x, centre=(1, 2, 3)):
    return np.cosh(MIXING @ (x - centre)).sum()


def steps_of(fun, x0, **problem):
    problem = Problem(fun, x0, **problem)
    with np.errstate(all="ignore"):
        return first_steps(problem.at(problem.x0), problem.at), problem.budget.nfev - 1


def test_ordinary_variables_get_steps_of_one_for_no_call():
    steps, calls = steps_of(likelihood, [0, -0.3, 6])
    assert (steps.tolist(), calls) == ([1, 1, 1], 0)


@pytest.mark.parametrize("unit", [1e-2, 1e-9])
def test_small_units_keep_their_size(unit):
    steps, calls = steps_of(lambda x: likelihood(x / unit), unit * np.array([2, 1, 4]))
    assert_allclose(steps, unit * np.array([2, 1, 4]))
    assert calls == 3


@pytest.mark.parametrize("size", [1e-2, 1e-6])
def test_variables_that_are_small_by_accident_get_steps_of_one(size):
    assert steps_of(likelihood, size * np.array([2, 1, 4]))[0].tolist() == [1, 1, 1]


def test_large_variables_get_the_length_over_which_f_is_straight():
    assert steps_of(lambda x: np.cosh(x[0] - 550), [551])[0] == 1
    assert 1e4 < steps_of(lambda x: (x[0] - 3e5) ** 2, [5e5])[0] <= 2.5e5


def test_a_constraint_gives_the_scale_where_f_is_linear():
    disc = {"type": "ineq", "fun": lambda x: 1e-15 - x @ x}
    assert steps_of(np.sum, [1e-8, 1e-8], constraints=disc)[0].max() < 1e-7


@each(STEPPING)
@pytest.mark.parametrize("start", ["small", "anywhere"])
def test_noisy_angles_come_near_within_a_small_limit(name, start):
    def left(rng):
        x0 = 0.01 * rng.normal(size=6) if start == "small" else rng.uniform(0, 2 * np.pi, 6)
        result = minimize(
            lambda t: 0.03 * rng.normal() - np.cos(t - PHASES).sum(),
            x0,
            method=name,
            options={"maxfev": 60 if name in MODELS else 200},
        )
        return np.sum(1 - np.cos(result.x - PHASES))

    assert np.median([left(np.random.default_rng(seed)) for seed in range(7)]) < 0.3


@each(STEPPING)
@pytest.mark.parametrize("place", [60, 550, 6563])
@pytest.mark.parametrize("off", [-0.5, 0.5, 0.9])
def test_the_nearby_line_of_a_spectrum_is_kept(name, place, off):
    orders = np.arange(-7, 8)

    def fun(x):
        return -(1 + 0.1 * abs(orders)) @ np.exp(-0.5 * ((x[0] - place - 8 * orders) / 1.5) ** 2)

    assert_allclose(minimize(fun, [place + off], method=name).x, place, atol=0.01)


@each(STEPPING)
@pytest.mark.parametrize("x0", [[0, 0], [1, 1], [0.01, 0.02]])
def test_settings_that_are_rounded_to_whole_numbers(name, x0):
    assert minimize(lambda x: np.sum((np.round(x) - [6, -4]) ** 2), x0, method=name).fun <= 2


@pytest.mark.parametrize("x0", [1.0, 1.1, 1.3, 1.6])
def test_powell_keeps_the_better_basin(x0):
    def wells(x):
        return 100 * (x[0] ** 2 - 0.7) ** 2 + (x[0] - 1) ** 2 + (x[1] - 1) ** 2

    assert minimize(wells, [x0, 0], method="Powell").fun < 0.03


def test_powell_does_not_cross_to_rosenbrocks_other_minimum():
    result = minimize(rosen, [1.13, 0.7, 0.8, 1.9, 1.2], method="Powell", tol=1e-6)
    assert_allclose(result.x, 1, atol=1e-3)


def test_powell_stays_near_a_minimum_that_is_zero_only_to_rounding():
    for root in np.linspace(2, 8, 41) + 1 / 300:
        fun = Counted(lambda x, root=root: x[0] * x[0] - 2 * root * x[0] + root * root)
        assert_allclose(minimize(fun, [1.0], method="Powell").x, root, atol=1e-3)
        assert np.abs(fun.points).max() < 1000


@each([*ALL, "auto"])
@pytest.mark.parametrize("penalty", [1e10, 1e155, sys.float_info.max])
def test_start_on_the_edge_of_a_large_penalty(name, penalty):
    fun = Counted(lambda x: penalty if x[0] > 1 else (x[0] - 0.5) ** 2 + x[1] ** 2)
    result = minimize(fun, [1, 1], method=name, options={"maxfev": 500})
    assert result.fun < 1e-4
    assert np.isfinite(fun.points).all()


def test_powell_pressed_against_a_slanted_penalty_is_no_success():
    result = minimize(
        lambda x: np.sum((x - 4) ** 2) if x[0] + 2 * x[1] <= 7 else 1e10, [1, 1], method="Powell"
    )
    assert result.reason == "nonfinite"


@each(ALL)
@pytest.mark.parametrize("bounds", [None, [(-2, 2)] * 2])
def test_no_calls_left_returns_the_start(name, bounds):
    result = minimize(rosen, [-1, 2], method=name, bounds=bounds, options={"maxfev": 0})
    assert (result.reason, result.nfev, result.x.tolist()) == ("maxfev", 1, [-1, 2])


def test_last_radius_above_the_first():
    with pytest.warns(OptimizeWarning, match="Invalid RHOEND"):
        result = minimize(likelihood, [2, 1, 4], method="COBYLA", tol=2)
    assert result.fun < 3 + 1e-6
    with pytest.raises(ValueError, match="The initial trust-region radius"):
        minimize(likelihood, [2, 1, 4], method="COBYQA", tol=2)


@pytest.mark.parametrize(("xatol", "fatol"), [(1e-3, 1e-2), (1e-6, 1e-4), (1e-2, 1e-10)])
def test_tolerances_are_met_by_a_real_simplex_in_fewer_calls_than_scipys(xatol, fatol):
    call = {"x0": [2, 1, 4], "method": "Nelder-Mead", "options": {"xatol": xatol, "fatol": fatol}}
    result = minimize(fun := Counted(likelihood), **call)
    vertices, values = result.final_simplex
    assert result.success
    assert {*map(tuple, vertices)} <= {*map(tuple, fun.points)}
    assert values.tolist() == but_for_last_bit([likelihood(x) for x in vertices])
    assert np.linalg.matrix_rank(vertices[1:] - vertices[0]) == 3
    assert np.abs(vertices - vertices[0]).max() <= xatol and np.ptp(values) <= fatol
    assert_allclose(result.x, [1, 2, 3], atol=3 * xatol)
    assert result.nfev < 0.7 * scipy.optimize.minimize(likelihood, **call).nfev


@each(["Nelder-Mead", "Powell", "COBYQA"])
def test_warm_starts_save_calls_in_a_loop(name):
    def calls(warm):
        result, total = minimize(likelihood, [2, 1, 4], method=name), 0
        for centre in [1, 2, 3] + 0.05 * np.random.default_rng(0).normal(size=(8, 3)):
            options = {"warm_start": result if warm else None}
            result = minimize(likelihood, result.x, (centre,), name, options=options)
            assert result.success and result.fun < 3 + 1e-8
            total += result.nfev
        return total

    assert calls(True) < 0.8 * calls(False)


@each(ALL)
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize(("unit", "factor"), [(1e-6, 1), (1e4, 1), (1, 1e12), (1, 1e-12)])
def test_a_misleading_result_costs_only_calls(name, tol, unit, factor):
    x0 = np.array([2.0, 1, 4])
    earlier = minimize(lambda x: factor * likelihood(x[::-1] / unit), unit * x0, method=name)
    result = minimize(likelihood, x0, method=name, tol=tol, options={"warm_start": earlier})
    assert result.success
    assert result.fun < 3 + 1e-6


@each(ALL)
def test_a_warm_start_does_not_vouch_for_a_point_on_a_kink(name):
    earlier = minimize(lambda x: np.sum((x - 4) ** 2), [3.9, 4.1], method=name)
    result = minimize(
        lambda x: 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2),
        [4, 4],
        method=name,
        options={"warm_start": earlier},
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_simplex_takes_newton_steps_along_a_bound(tol):
    call = {"x0": [2, 1, 4], "method": "Nelder-Mead", "bounds": [(1.5, 9), (0, 9), (0, 9)]}
    result = minimize(likelihood, tol=tol, **call)
    theirs = scipy.optimize.minimize(likelihood, tol=tol, **call)
    assert result.success and result.x[0] == 1.5
    assert result.fun <= theirs.fun + 1e-8
    assert result.nfev < theirs.nfev
