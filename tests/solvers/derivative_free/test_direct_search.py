"""Nelder-Mead and Powell: what their names promise, and where they must not come to rest."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, nnls, rosen

from optkit import Bounds, OptimizeWarning, make_solver, minimize
from optkit.steps.local_quadratic import fit_quadratic

both = pytest.mark.parametrize("name", ["Nelder-Mead", "Powell"])


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2 + (x[0] - 1) * (x[1] + 2)


def recording(fun, points):
    return lambda x: (points.append(x.copy()), fun(x))[1]


def noisy(fun, size):
    rng = np.random.default_rng(0)
    return lambda x: fun(x) + size * rng.normal()


def assert_at(result, x, atol=1e-4):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol, rtol=0)


@pytest.mark.parametrize("adaptive", [False, True])
def test_simplex_without_safeguards_takes_scipys_path_to_the_callers_tolerances(adaptive):
    call = {"x0": [1.3, 0.7, 0.8], "method": "Nelder-Mead"}
    call["options"] = {"xatol": 1e-3, "fatol": 1e-5, "adaptive": adaptive, "return_all": True}
    theirs = scipy.optimize.minimize(rosen, **call)
    call["options"]["safeguards"] = False
    ours = minimize(rosen, **call)
    assert (ours.nit, ours.nfev, ours.status) == (theirs.nit, theirs.nfev, 0)
    assert_allclose(ours.allvecs, theirs.allvecs[: ours.nit], rtol=1e-9)  # 1.15 repeats the last
    assert_allclose(ours.final_simplex[0], theirs.final_simplex[0], rtol=1e-9)


@pytest.mark.parametrize("maxfev", [1, 2, 5, 6, 40, None])
def test_final_simplex_starts_with_the_result(maxfev):
    bounds = [(-5, 5), (0.5, 0.5), (-5, 5)]
    options = {"maxfev": maxfev}
    result = minimize(rosen, [2, 0.5, 2], method="Nelder-Mead", bounds=bounds, options=options)
    vertices, values = result.final_simplex
    assert vertices.shape == (4, 3)
    assert_array_equal(vertices[0], result.x)
    assert list(values) == sorted(values)
    assert all(
        f in (but_for_last_bit(rosen(x)), np.inf) for x, f in zip(vertices, values, strict=True)
    )


@pytest.mark.parametrize("seed", range(5, 10))
def test_the_simplex_meets_the_tolerances_after_steps_along_a_kink(seed):
    rng = np.random.default_rng(seed)
    centre, Q = rng.normal(size=4), rng.normal(size=(5, 4))
    call = {"method": "Nelder-Mead", "options": {"xatol": 1e-6}}
    result = minimize(lambda x: abs(Q @ (x - centre)).sum(), np.ones(4), **call)
    vertices, values = result.final_simplex
    assert result.success
    assert np.abs(vertices - result.x).max() <= 1e-6 and np.ptp(values) <= 1e-4


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_mckinnons_collapse_is_not_taken_for_a_minimum(tol):
    def fun(x):
        return (360 if x[0] <= 0 else 6) * x[0] ** 2 + x[1] + x[1] ** 2

    simplex = [[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]]
    options = {"initial_simplex": simplex}
    assert_at(minimize(fun, [0, 0], method="Nelder-Mead", tol=tol, options=options), [0, -0.5])


@both
@pytest.mark.parametrize("tol", [None, 1e-7])
def test_minimum_just_inside_the_box(name, tol):
    call = {"x0": [5, 4], "method": name, "bounds": Bounds(0, 8), "tol": tol}
    assert_at(minimize(lambda x: np.sum((x - [0.4, 0.2]) ** 2), **call), [0.4, 0.2])


@both
@settings(derandomize=True, deadline=None, max_examples=25)
@given(seed=st.integers(0, 10**6))
def test_nonnegative_least_squares(name, seed):
    rng, points = np.random.default_rng(seed), []
    A, b = rng.normal(size=(6, 3)) + rng.normal(size=(6, 1)), rng.normal(size=6)
    fun = recording(lambda x: np.sum((A @ x - b) ** 2), points)
    result = minimize(fun, rng.uniform(0, 3, 3), method=name, bounds=Bounds(0, np.inf))
    assert_at(result, nnls(A, b)[0], atol=5e-4)
    assert np.min(points) >= 0


@both
def test_narrow_valley(name):
    def fun(x):
        return 1 + 1e10 * (x[0] - 2 * x[1]) ** 2 + (x[0] + x[1] - 3) ** 2

    assert_at(minimize(fun, [8, 4], method=name, options={"maxfev": 5000}), [2, 1])


@both
def test_least_absolute_deviations(name):
    rng = np.random.default_rng(1)
    A, b, identity = rng.normal(size=(30, 4)), rng.normal(size=30), np.eye(30)
    rows = np.block([[A, -identity], [-A, -identity]])
    least = linprog([0] * 4 + [1] * 30, rows, np.append(b, -b), bounds=(None, None)).fun
    result = minimize(lambda x: np.abs(A @ x - b).sum(), np.ones(4), method=name)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


@both
def test_ridge_that_no_coordinate_descends(name):
    result = minimize(lambda x: 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2), [4, 4], method=name)
    assert_at(result, [1, 1])


@both
@pytest.mark.parametrize("lower", [[0, 0], [0, -9]])
def test_ridge_that_leads_off_a_bound(name, lower):
    def fun(x):
        return 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2)

    assert_at(minimize(fun, [0, 0], method=name, bounds=Bounds(lower, 9)), [1, 1])


@both
@pytest.mark.parametrize("seed", range(3))
def test_smooth_descent_along_a_ridge(name, seed):
    centre, across, x0 = np.random.default_rng(seed).normal(size=(3, 5))
    result = minimize(lambda x: 1 + 5 * abs(across @ (d := x - centre)) + d @ d, x0, method=name)
    assert result.success
    assert result.fun < 1 + 1e-5


@both
@pytest.mark.parametrize("size", [1e-8, 1e-3])
def test_minimum_to_within_the_noise_is_a_success(name, size):
    result = minimize(noisy(bowl, size), [0, 0], method=name)
    assert result.success
    assert bowl(result.x) < 20 * size


@both
@pytest.mark.parametrize("offset", [0, 1e8])
def test_nothing_but_noise_is_no_success(name, offset):
    assert minimize(noisy(lambda x: offset, 1), [3, 3], method=name).reason == "stalled"


@both
@pytest.mark.parametrize(
    ("fun", "x0", "unit"),
    [
        (bowl, [1e-15, 1e-20], 1),
        (lambda x: bowl(x / 1e10), [0, 0], 1e10),
        (lambda x: bowl(x / 1e-9), [0, 0], 1e-9),
        (lambda x: bowl(x) if x[0] > 0.51 else np.nan, [0.5, 1], 1),
    ],
)
def test_start_that_says_nothing_of_the_problem(name, fun, x0, unit):
    result = minimize(fun, x0, method=name)
    assert result.success
    assert_allclose(result.x / unit, [1, -2], atol=1e-4)


@pytest.mark.parametrize(
    "x0", [[1e-8, 1], [1e-12, 1], [1e-6, 0, 3, 1e-6], np.zeros(5), np.zeros(8), np.zeros(15)]
)
@pytest.mark.parametrize("first", [0, 1])
def test_simplex_that_is_thin_along_the_way_down_gets_there(x0, first):
    centre = first + np.arange(len(x0))
    result = minimize(lambda x: np.sum((x - centre) ** 2), x0, method="Nelder-Mead")
    assert_at(result, centre, atol=2e-4)


@both
def test_constant_is_minimal_where_it_starts(name):
    assert_at(minimize(lambda x: 3.0, [1, 2], method=name), [1, 2], atol=0)


@both
def test_start_at_a_minimum_of_zero(name):
    assert_at(minimize(rosen, [1, 1], method=name), [1, 1], atol=0)
    assert_at(minimize(lambda x: x @ x - 0.2 * x[0] + 0.01, [0.1, 0], method=name), [0.1, 0])


@both
def test_pole_is_unbounded(name):
    result = minimize(lambda x: -1 / (np.sum((x - np.pi) ** 2) + 1e-200), [1, 1], method=name)
    assert result.reason == "unbounded"


@both
def test_valley_that_levels_out_at_infinity_is_no_minimum(name):
    def fun(x):
        return 1 + (x[0] - x[1]) ** 2 + 1 / (1 + (x[0] + x[1]) ** 2)

    assert minimize(fun, [1, 2], method=name).reason == "unbounded"


@both
def test_far_end_of_the_valley_of_a_line_through_raw_dates(name):
    dates = 2_459_000 + np.arange(30.0)

    def misfit(p):
        return 1 + np.sum((p[0] + p[1] * dates - 3 - (dates - dates[0]) / 2) ** 2)

    result = minimize(misfit, [1, 1], method=name)
    assert result.success
    assert result.x[1] == pytest.approx(0.5, abs=1e-5)


@both
def test_variable_that_acts_only_through_rounding_is_not_probed_far(name):
    def fun(x):
        assert np.abs(x).max() < 50
        return np.log(np.exp(x[0] + x[1]) + np.exp(x[0] - x[1] + x[2]) + np.exp(x[0] - x[2])) - x[0]

    assert minimize(fun, [0.1, 1, 2], method=name).fun == pytest.approx(np.log(3), abs=1e-8)


@both
def test_corner_of_the_domain(name):
    result = minimize(
        lambda x: np.sum((x - 4) ** 2) if max(x) <= 2 else np.inf, [1, 1], method=name
    )
    assert_at(result, [2, 2])


def test_slanted_edge_of_the_domain():
    def fun(x):
        return np.sum((x - 4) ** 2) if x[0] + 2 * x[1] <= 7 else np.inf

    assert_at(minimize(fun, [1, 1], method="Nelder-Mead"), [3, 2], atol=1e-3)
    assert minimize(fun, [1, 1], method="Powell").reason == "nonfinite"


@both
def test_maxfev_is_used_up_exactly_and_keeps_the_best(name):
    for maxfev in range(1, 40, 3):
        points = []
        options = {"maxfev": maxfev}
        result = minimize(recording(rosen, points), [-1, 2], method=name, options=options)
        assert (result.status, result.nfev, len(points)) == (1, maxfev, maxfev)
        assert result.fun == pytest.approx(min(map(rosen, points)), rel=1e-14)


def likelihood(x):
    """Smooth and no quadratic; its least value is 3, at (1, 2, 3)."""
    d = x - [1, 2, 3]
    return np.cosh([d[0] + d[1], d[1] - d[2], d[0] + 2 * d[2]]).sum()


@both
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e12, 0), (1, 1e3)])
def test_smooth_minimum_takes_fewer_calls_than_scipys(name, scale, offset):
    theirs = scipy.optimize.minimize(likelihood, [2, 1, 4], method=name)
    ours = minimize(lambda x: scale * likelihood(x) + offset, [2, 1, 4], method=name)
    assert ours.success
    assert likelihood(ours.x) - 3 < 1e-8
    assert ours.nfev < 0.8 * theirs.nfev
    assert ours.interventions["newton step"] > 0


@both
def test_rtol_bounds_the_decrease_that_is_left(name):
    runs = {
        rtol: minimize(lambda x: 3 + rosen(x), [0.5, 0.4, 0.3], method=name, options={"rtol": rtol})
        for rtol in (1e-2, 1e-14)
    }
    assert all(run.success and run.fun - 3 <= 3 * rtol for rtol, run in runs.items())
    assert runs[1e-2].nfev < runs[1e-14].nfev


def test_simplex_without_safeguards_is_the_classic_one():
    call = {"fun": likelihood, "x0": [2, 1, 4], "method": "Nelder-Mead"}
    theirs = scipy.optimize.minimize(**call, options={"return_all": True})
    ours = minimize(**call, options={"return_all": True, "safeguards": False})
    assert (ours.success, ours.interventions) == (True, {})
    assert_allclose(ours.allvecs[: theirs.nit], theirs.allvecs[: theirs.nit], rtol=1e-9)


def test_without_safeguards_a_poll_judges_but_does_not_move():
    def fun(x):
        return 10 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 2)

    result = minimize(fun, [4, 4], method="Powell", options={"safeguards": False})
    assert (result.reason, result.interventions) == ("stalled", {})
    assert_allclose(result.x, [4, 4])


@both
@pytest.mark.parametrize(("day", "width"), [(59_543.6, 0.1), (2_459_144.7, 0.9), (1.7e9, 30)])
def test_peak_at_a_date_is_not_leapt_over(name, day, width):
    """The start is so high that no peak at all would fit better."""
    t = day + width * np.linspace(-5, 5, 40)

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    def misfit(p):
        return 1 + np.sum((peak(p) - peak([5, day, width])) ** 2)

    result = minimize(misfit, [13, day + width / 3, 2 * width], method=name)
    assert result.success
    assert_allclose((np.abs(result.x) - [5, day, width]) / [5, width, width], 0, atol=1e-4)
    assert result.interventions["rescaling"] == 1


def test_line_search_stops_short_of_an_asymptote():
    """With the offset still wrong, the misfit falls for ever as the decay gets slower."""
    t = np.linspace(0, 120, 40)

    def misfit(p):
        return 1 + np.sum((p[0] * np.exp(-t / p[1]) + p[2] - 4 * np.exp(-t / 30) - 2) ** 2)

    result = minimize(misfit, [1.5, 17, 0.5], method="Powell")
    assert_at(result, [4, 30, 2], atol=1e-2)
    assert result.interventions["step limit"] > 0


@both
def test_polls_go_in_batches(name):
    sizes = []

    def fun(x):
        sizes.append(x.size // 3)
        return rosen(x)

    plain = minimize(rosen, [0.5, 0.4, 0.3], method=name)
    batched = minimize(fun, [0.5, 0.4, 0.3], method=name, options={"vectorized": True})
    assert_allclose(batched.x, plain.x, atol=1e-7)
    assert batched.nfev == sum(sizes)
    assert sizes.count(6) > 1


@settings(derandomize=True, deadline=None, max_examples=20)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 4))
def test_fit_recovers_a_bowl_in_any_units_and_refuses_a_dome(seed, n):
    rng = np.random.default_rng(seed)
    units, centre = 10 ** rng.uniform(-6, 6, n), rng.uniform(-0.5, 0.5, n)
    xs, H = units * rng.normal(size=(40, n)), np.eye(n) + 0.3

    def fit(sign):
        values = np.array([sign * (d := x / units - centre) @ H @ d / 2 for x in xs])
        return fit_quadratic(xs - xs[0], values - values[0])

    bowl = fit(1)
    assert_allclose((xs[0] + bowl.newton(0)[0]) / units, centre, atol=1e-9)
    assert_allclose((axes := bowl.unit_axes(0) / units) @ H @ axes.T, np.eye(n), atol=1e-9)
    assert fit(-1) is None


@both
def test_steep_fall_onto_a_bound_is_a_minimum(name):
    assert_at(minimize(lambda x: -np.exp(x[0]), [1], method=name, bounds=[(0, 200)]), [200])


@both
def test_solver_can_be_moved(name):
    solver = make_solver(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [1.2, 0.3], method=name)
    solver.step()
    solver.x = [-1.1, 0.1]
    assert_at(solver.run(), [-1, 0])


def test_powells_directions_grow_conjugate():
    Q = np.array([[2.0, 1.2], [1.2, 1.0]])
    solver = make_solver(lambda x: x @ Q @ x + x[0], [3, 4], method="Powell")
    for _ in range(3):
        solver.step()
    assert_allclose(solver.x, np.linalg.solve(2 * Q, [-1, 0]), atol=1e-7)


def test_wide_bounds_keep_a_good_start_and_find_a_lower_basin():
    def dip(x):
        return -np.exp(-np.sum((x - [3, 5]) ** 2))

    assert_at(minimize(dip, [2.6, 5.5], method="Powell", bounds=Bounds(0, 150)), [3, 5])
    wells = minimize(lambda x: np.cos(x[0]) - x[0] / 9, [3], method="Powell", bounds=[(0, 12)])
    assert_at(wells, [3 * np.pi + np.arcsin(1 / 9)])


def test_directions_of_low_rank_confine_the_search():
    with pytest.warns(OptimizeWarning, match="full rank"):
        result = minimize(bowl, [3, 0], method="Powell", options={"direc": [[0, 0], [0, 2]]})
    assert_at(result, [3, -7 / 3])
    assert result.direc.shape == (2, 2)


@pytest.mark.parametrize(
    ("name", "option"), [("Powell", "direc"), ("Nelder-Mead", "initial_simplex")]
)
@pytest.mark.parametrize("value", [np.ones((3, 3)), np.full((3, 2), np.nan), "many"])
def test_bad_starting_geometry_is_named(name, option, value):
    with pytest.raises(ValueError, match=option):
        minimize(bowl, [3, 0], method=name, options={option: value})
