"""The arguments of minimize_batch, its errors, its limits and its result."""

import gc
import pickle
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sample_batches import decay, decay_data, decay_gradient, decay_squares, fragile

from optkit import Bounds, OptimizeResult, OptimizeWarning, SumOfSquares, minimize_batch

FIT, START = SumOfSquares(decay), [1.0, 1.0, 0.0]
T, Y = decay_data(7)
each_engine = pytest.mark.parametrize("fun", [FIT, decay_squares], ids=["fit", "values"])


def distance(x, centre):
    return np.sum((x - centre) ** 2, axis=0)


def test_arrays_are_cut_and_all_else_is_shared():
    def fun(x, frame, series, column, number, table, listed):
        assert frame.shape == x.shape and series.shape == x.shape[1:] and column.shape == (2, 1)
        return distance(x, frame + series + column + number + table["shift"] + sum(listed))

    frame, series = pd.DataFrame(np.arange(6).reshape(2, 3)), pd.Series([10, 20, 30])
    args = frame, series, np.array([[1], [2]]), np.float32(1), {"shift": 2}, [1, 1, 1]
    assert_allclose(minimize_batch(fun, [0, 0], args).x, [[17, 28, 39], [21, 32, 43]], rtol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (Bounds(0, 1), [[0, 1], [1, 0]]),
        (Bounds([0, 1], [2, 3]), [[0, 2], [3, 1]]),
        (Bounds([[0, 1], [2, 3]], np.inf), [[0, 5], [5, 3]]),
        ([(None, np.array([1, 2])), (np.array([np.nan, 1]), None)], [[-5, 2], [5, 1]]),
        (np.array([[0, 1], [2, 3]]), [[0, 1], [3, 2]]),
    ],
)
def test_every_form_of_bounds(bounds, expected):
    result = minimize_batch(distance, [0, 0], np.array([[-5, 5], [5, -5]]), bounds=bounds)
    assert_allclose(result.x, expected, rtol=1e-6)


def test_the_number_of_problems_may_come_from_the_bounds_or_be_zero():
    result = minimize_batch(distance, [0], 9, bounds=[(None, np.arange(4))])
    assert_array_equal(result.x, [[0, 1, 2, 3]])
    empty = minimize_batch(FIT, START, (T, Y[:, :0]))
    assert empty.covariance.shape == (3, 3, 0) and repr(empty).startswith("0 problems")
    assert minimize_batch(FIT, [np.nan] * 3, (T, Y)).reason.tolist() == ["nonfinite"] * 7


def test_the_residuals_may_have_several_axes():
    patches = minimize_batch(FIT, START, (T.reshape(3, 4, 1), Y.reshape(3, 4, 7)))
    assert_allclose(patches.x, minimize_batch(FIT, START, (T, Y)).x)


def test_the_arguments_are_left_alone_and_a_function_may_reuse_its_buffer():
    buffer, x0, y = np.empty((12, 1000)), np.ones((3, 7)), Y.copy()
    x0.flags.writeable = y.flags.writeable = False

    def reusing(p, t, y):
        return np.add(decay(p, t, y), 0, out=buffer[:, : p.shape[1]])

    for options in ({}, {"block": 7}):
        result = minimize_batch(SumOfSquares(reusing), x0, (T, y), options=options)
        assert_allclose(result.x, minimize_batch(FIT, x0, (T, y)).x, atol=1e-6)


def penalised(p, t, y):
    return decay_squares(p, t, y) + np.sum(p**2)


WRONG_AXES = {
    "data as (k, m)": (FIT, START, (T, Y.T), r"\(12, 1\), \(7, 8\)"),
    "data as (k, m), with starts": (FIT, np.ones((3, 7)), (T, Y.T), r"\(3, 7\), args.1. \(7, 12\)"),
    "starts as (k, n)": (FIT, np.ones((7, 3)), (T, Y), r"x0 \(7, 3\), args.1. \(12, 7\)"),
    "shared data as a row": (FIT, START, (T[:, 0], Y), r"args.0. \(12,\)"),
    "data outside args": (lambda p: decay_squares(p, T, Y), np.ones((3, 7)), (), r"\(12,7\)"),
    "a sum over all": (lambda *a: decay_squares(*a).sum(), START, (T, Y), r"got shape \(\)"),
    "a sum along the last axis": (lambda *a: decay(*a).sum(-1), START, (T, Y), r"shape \(12,\)"),
    "a penalty over all": (penalised, np.zeros(3), (T, Y), "mixes the problems"),
    "a mean over all": (lambda p, t, y: decay_squares(p, t, y / y.max()), START, (T, Y), "mixes"),
    "residuals as (j, m)": (SumOfSquares(lambda *a: decay(*a).T), START, (T, Y), "must return"),
    "flat residuals": (SumOfSquares(lambda *a: decay(*a).ravel()), START, (T, Y), r"\(m, 8\)"),
}


@pytest.mark.parametrize(("fun", "x0", "args", "shown"), WRONG_AXES.values(), ids=WRONG_AXES)
def test_wrong_axes_are_named(fun, x0, args, shown):
    with pytest.raises(ValueError, match=shown) as raised:
        minimize_batch(fun, x0, args)
    assert "last axis" in str(raised.value)


@pytest.mark.parametrize("k", [3, 8, 12])
def test_a_transposed_gradient_is_named_whatever_k(k):
    with pytest.raises(ValueError, match="jac must return shape"):
        minimize_batch(decay_squares, START, decay_data(k), jac=lambda *a: decay_gradient(*a).T)


@pytest.mark.parametrize("y", [Y.T, decay_data(len(T))[1]], ids=["data as (k, m)", "k = m"])
def test_times_that_pass_for_data_are_named(y):
    with pytest.warns(OptimizeWarning, match=r"args.0. of shape \(12,\) is read as one number"):
        minimize_batch(FIT, START, (T[:, 0], y), options={"maxiter": 0})


@each_engine
def test_what_lies_under_a_mask_is_not_fitted(fun):
    y = np.ma.masked_array(Y)
    y[:, 2] = np.ma.masked
    result = minimize_batch(fun, START, (T, y))
    assert result.reason.tolist() == ["converged"] * 2 + ["nonfinite"] + ["converged"] * 4


def test_a_random_function_is_not_said_to_mix_the_problems(rng):
    def noisy(x, centre):
        return distance(x, centre) + rng.normal(0, 1e-4, x.shape[1])

    centres = np.array([[2.0, 3.0]])
    assert_allclose(minimize_batch(noisy, [0], centres).x, centres, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"x0": np.ones((3, 7, 1))}, ValueError, r"x0 must have shape \(n, k\)"),
        ({"x0": ["a"]}, ValueError, "x0 must hold real numbers"),
        ({"method": "bgfs"}, ValueError, "Did you mean 'BFGS'"),
        ({"method": "levenberg_marquardt"}, ValueError, "needs a SumOfSquares"),
        ({"jac": "jax"}, ValueError, "jac must be callable, True or None"),
        ({"jac": True}, ValueError, r"must return \(f, gradient\)"),
        ({"fun": FIT, "jac": decay_gradient}, ValueError, r"SumOfSquares\(residuals, jac\)"),
        ({"fun": lambda *a: 1j * decay_squares(*a)}, ValueError, "complex numbers"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "bounds for 2 variables"),
        ({"bounds": [0, 1, 2]}, ValueError, "n pairs"),
        ({"bounds": [(np.arange(7), 4)] * 3}, ValueError, r"x\[0\] in problem 5"),
        ({"options": {"block": 0}}, ValueError, "block must be a positive integer"),
        ({"options": [1]}, TypeError, "options must be a dict"),
        ({"options": {"warm_start": {"x": START}}}, ValueError, "result's x as x0"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_input_is_named(arguments, kind, words):
    with pytest.raises(kind, match=words):
        minimize_batch(**{"fun": decay_squares, "x0": START, "args": (T, Y)} | arguments)


def test_options_that_lockstep_lacks_are_warned_of_once():
    with pytest.warns(OptimizeWarning, match="Did you mean 'block'") as warned:
        assert not minimize_batch(FIT, START, (T, Y), options={"blocks": 3}).alone.any()
    assert len(warned) == 1
    with pytest.warns(OptimizeWarning, match="no option gtol"):
        result = minimize_batch(decay_squares, START, (T, Y), options={"gtol": 1e3})
    assert result.alone.all() and result.nit.max() <= 1


@each_engine
@pytest.mark.parametrize("maxiter", [0, 2])
def test_maxiter(fun, maxiter):
    result = minimize_batch(fun, START, (T, Y), options={"maxiter": maxiter})
    assert (result.reason == "maxiter").all() and (result.nit == maxiter).all()
    assert_allclose(result.fun, decay_squares(result.x, T, Y))


@each_engine
def test_rtol(fun):
    args = decay_data(50)
    rough, fine = (minimize_batch(fun, START, args, options={"rtol": r}) for r in (1e-2, 1e-12))
    assert rough.success.all() and fine.success.all() and rough.nfev.sum() < fine.nfev.sum()
    assert 1e-6 < np.max(rough.fun / fine.fun - 1) < 3e-2


@pytest.mark.parametrize("method", [None, "BFGS", "Powell"])
def test_maxtime_is_for_the_whole_call(method, monkeypatch):
    clock = [0.0]

    def slow(p, t, y):
        clock[0] += 1e3 * np.any((y[0] == Y[0, 4]) & (p[0] > 1.1))
        return decay(p, t, y)

    monkeypatch.setattr(time, "time", lambda: clock[0])
    options = {"maxtime": 100, "block": 2}
    result = minimize_batch(SumOfSquares(slow), START, (T, Y), method, options=options)
    assert result.success[:4].all() and (result.reason[5:] == "maxtime").all()
    assert np.isnan(result.fun[6]) and result.nfev[6] == 0


@pytest.mark.parametrize("method", [None, "BFGS", "Nelder-Mead"])
def test_an_exception_carries_what_has_been_solved(method):
    y = Y.copy()
    y[:, 4] *= 1000
    with pytest.raises(ZeroDivisionError, match="a bad pixel") as raised:
        minimize_batch(SumOfSquares(fragile), START, (T, y), method, options={"block": 3})
    result = raised.value.optkit_result
    assert result.success[:3].all() and (result.reason[4:] == "callback").all()
    assert_allclose(result.x[:, :3], minimize_batch(FIT, START, (T, Y)).x[:, :3], atol=1e-3)
    assert_allclose(result.fun[:5], decay_squares(result.x, T, y)[:5])


@pytest.mark.parametrize("method", [None, "BFGS"])
def test_ctrl_c_at_any_call_leaves_a_consistent_result(method):
    def interrupted(*arguments):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        return decay(*arguments)

    for calls in range(12):
        countdown = iter(range(calls, -1, -1))
        with pytest.raises(KeyboardInterrupt) as raised:
            minimize_batch(SumOfSquares(interrupted), START, (T, Y), method)
        result = raised.value.optkit_result
        known = np.isfinite(result.fun)
        assert_allclose(result.fun[known], decay_squares(result.x, T, Y)[known])
    assert (result.fun < decay_squares(np.array(START)[:, None], T, Y)).any()


def test_the_callers_floating_point_settings_hold_in_the_function():
    def watched(p, t, y):
        settings.append(np.geterr()["divide"])
        return decay(p, t, y)

    settings = []
    with np.errstate(divide="raise"):
        minimize_batch(SumOfSquares(watched), START, (T, Y))
    assert set(settings[-5:]) == {"raise"}


def test_a_result_prints_as_a_summary_and_pickles(capsys):
    y = np.where(np.arange(7) == 2, np.nan, Y)
    result = minimize_batch(FIT, START, (T, y), options={"disp": True, "block": 2}, progress=True)
    out, err = capsys.readouterr()
    lines = [line.split() for line in out.splitlines()]
    assert out.startswith("7 problems of 3 variables, by levenberg-marquardt") and "7/7" in err
    assert lines[1:3] == [["converged", "6", "85.7%"], ["nonfinite", "1", "14.3%", "first:", "2"]]
    assert isinstance(result, OptimizeResult)
    assert repr(pickle.loads(pickle.dumps(result))) == out.rstrip()


def test_memory_does_not_grow_with_the_batch_beyond_its_result():
    def peak(k):
        args = decay_data(k)
        gc.disable()  # a block's arrays must go at once, and not wait in a cycle
        tracemalloc.start()
        result = minimize_batch(FIT, START, args, options={"block": 500})
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        gc.enable()
        return most - sum(getattr(field, "nbytes", 0) for field in result.values())

    assert peak(20_000) < 1.1 * peak(1000)
