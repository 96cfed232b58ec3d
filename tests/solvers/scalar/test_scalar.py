"""The rules of behaviour for every method of minimize_scalar, and what each name promises."""

import math
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from last_bits import but_for_last_bit
from numpy.testing import assert_allclose

import optkit
from optkit import OptimizeResult, OptimizeWarning, Solver, minimize, minimize_scalar
from optkit.solvers.scalar.values import Golden

METHODS = optkit.methods(scalar=True)
GLOBAL = ["lipschitz-grid", "branch-and-bound"]
LOCAL = [name for name in METHODS if name not in GLOBAL]
UNBOUNDED = [name for name in LOCAL if "bounds" not in METHODS[name].needs]
WITH_SLOPES = [name for name in METHODS if "jac" in METHODS[name].supports]
LN2 = math.log(2)


def each(names):
    return pytest.mark.parametrize("name", names)


def bowl(x):
    """Its minimum is at ln 2; between -2 and 3 its slope is below 20."""
    return np.exp(x) - 2 * x


def solve(name, fun=bowl, unit=1.0, scale=1.0, options=None, **keywords):
    """Run a method with what it needs, for a function like `bowl` between -2 and 3 units."""
    known = {"lipschitz": 20 * scale / unit, "curvature": scale / unit**2}
    options = {k: v for k, v in known.items() if k in METHODS[name].needs} | (options or {})
    if "bounds" in METHODS[name].needs:
        keywords.setdefault("bounds", (-2 * unit, 3 * unit))
    return minimize_scalar(fun, method=name, options=options, **keywords)


def recording(fun, points):
    return lambda x: (points.append(x), fun(x))[1]


def assert_at(result, x, atol=1e-5):
    assert result.success, result.message
    assert result.x == pytest.approx(x, abs=atol)


def test_importing_optkit_registers_the_methods():
    code = "import optkit; print(*sorted(optkit.methods(scalar=True)))"
    names = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert set(names.split()) == {*GLOBAL, "brent", "golden", "bounded", *WITH_SLOPES}
    assert set(WITH_SLOPES) == {"dichotomic", "secant", "cubic", "newton"}


@each(METHODS)
def test_result_describes_one_point_and_counts_exactly(name):
    points = []
    result = solve(name, recording(bowl, points), options={"history": True})
    assert_at(result, LN2)
    assert (result.solver, result.reason, result.status) == (name, "converged", 0)
    assert isinstance(result.x, float)
    assert result.history[-1].fun == result.fun == but_for_last_bit(bowl(result.x))
    assert result.history[-1].x == result.x
    assert result.nfev == len(points)
    assert pickle.loads(pickle.dumps(result)).x == result.x
    if name in WITH_SLOPES:
        assert abs(result.jac) == result.optimality < 1e-6


@each(METHODS)
@pytest.mark.parametrize(
    ("scale", "offset", "unit"),
    [(1e-9, 0, 1), (1e12, 0, 1), (1, 1e9, 1), (1, 0, 1e-9), (1, 0, 1e10)],
)
@pytest.mark.parametrize("bracketed", [False, True])
def test_defaults_do_not_depend_on_units(name, scale, offset, unit, bracketed):
    @np.errstate(over="ignore")
    def fun(x):
        return scale * bowl(x / unit) + offset

    result = solve(name, fun, unit, scale, bracket=(2 * unit, 3 * unit) if bracketed else None)
    assert_at(result, LN2 * unit, unit * (2e-3 if offset else 1e-5))


@each(LOCAL)
@pytest.mark.parametrize(
    ("fun", "minima"),
    [
        (lambda x: x * x, [0]),
        (lambda x: abs(x - 0.3) + x / 2, [0.3]),
        (lambda x: (x - 0.5) ** 2, [0.5]),
        (lambda x: (x * x - 0.09) ** 2, [-0.3, 0.3]),
        (lambda x: x**4 - 0.2 * x**3, [0.15]),
        (lambda x: x**4 + 0.2 * x**3, [-0.15]),
        (lambda x: 10 * x - math.log(x) if x > 0 else math.nan, [0.1]),
        (lambda x: -10 * x - math.log(-x) if x < -1e-3 else math.inf, [-0.1]),
    ],
)
def test_kinks_ties_stationary_starts_and_holes(name, fun, minima):
    result = solve(name, fun)
    assert_at(result, min(minima, key=lambda x: abs(x - result.x)))


@each(LOCAL)
def test_noisy_objective(name):
    rng = np.random.default_rng(0)
    assert_at(solve(name, lambda x: bowl(x) + 1e-9 * rng.normal()), LN2, 1e-3)


@each(METHODS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_objective_that_is_never_finite(name, value):
    assert solve(name, lambda x: value).reason in ("nonfinite", "unbounded")


@each(METHODS)
@pytest.mark.parametrize("good_calls", [1, 4])
def test_objective_that_turns_nan_keeps_the_best_point(name, good_calls):
    points = []
    result = solve(name, recording(lambda x: np.nan if points[good_calls:] else bowl(x), points))
    assert not result.success
    assert result.fun == but_for_last_bit(bowl(result.x)) and bowl(result.x) <= bowl(points[0])


@each(UNBOUNDED)
@pytest.mark.parametrize("fun", [lambda x: x, lambda x: -x * x, lambda x: x**3 + x])
def test_unbounded_objective(name, fun):
    result = solve(name, fun)
    assert (result.success, result.reason) == (False, "unbounded")
    assert result.fun == but_for_last_bit(fun(result.x))


@each(LOCAL)
def test_pole_is_no_minimum(name):
    assert solve(name, lambda x: -1 / ((x - 0.7) ** 2 + 1e-200)).reason == "unbounded"


@each(LOCAL)
@pytest.mark.parametrize("damping", [1e-6, 1e-9])
def test_sharp_finite_peak_is_no_pole(name, damping):
    """The response of a resonator peaks at 1, to within the square of its damping."""
    where = {"bounds": (0.5, 2)} if name == "bounded" else {"bracket": (0.5, 0.8, 2)}
    result = solve(name, lambda w: -1 / np.hypot(1 - w * w, damping * w), **where)
    assert_at(result, 1, damping / 10)


PLATEAUS = [
    (lambda p: -max(0, p - 70) * (100 - p), 85),
    (lambda p: -max(0, p - 98) * (100 - p), 99),
    (lambda p: min(0, (p - 0.02) * (p - 0.04)), 0.03),
    (lambda p: min(7, 6 + (p - 20) ** 2), 20),
    (lambda p: max(0, p - 44) * (p - 46), 45),
    (lambda p: -np.exp(-(((p - 80) / 0.1) ** 2)), 80),
]


@each([name for name in LOCAL if "bounds" in METHODS[name].supports])
@pytest.mark.parametrize(("fun", "x"), PLATEAUS)
def test_plateau_between_bounds_is_left(name, fun, x):
    assert_at(solve(name, fun, bounds=(0, 100)), x, 1e-4)


@each(UNBOUNDED)
def test_plateau_that_the_walk_ends_on_is_left(name):
    assert_at(solve(name, PLATEAUS[0][0]), 85, 1e-4)
    assert_at(solve(name, lambda x: max(2 - x, 0) + min(0, (x - 6) * (x - 12))), 9, 1e-4)


def test_textbook_search_stays_on_its_plateau_and_says_so():
    fun = PLATEAUS[0][0]
    assert minimize_scalar(fun, bounds=(0, 100)).interventions == {"saddle escape": 1}
    result = minimize_scalar(fun, bounds=(0, 100), options={"safeguards": False})
    assert (result.reason, result.fun, result.interventions) == ("stalled", 0, {})


@each(LOCAL)
def test_domain_errors_count_as_nan(name):
    def fun(x):
        return 10 * x - math.log(x)

    bracket = (1, 0.9)
    with pytest.raises(ValueError, match="domain") as caught:
        solve(name, fun, bracket=bracket)
    assert "domain_errors" in caught.value.__notes__[0]
    for points in (bracket, None):  # by default the first point is 0
        assert_at(solve(name, fun, bracket=points, options={"domain_errors": ValueError}), 0.1)


@each(["brent", "golden", "bounded"])
@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"domain_errors": ValueError}], ids=str)
@pytest.mark.parametrize(
    "fun",
    [
        bowl,
        np.abs,
        np.negative,
        lambda x: np.nan,
        lambda x: np.float32([bowl(x)]),
        lambda x: -max(0, x - 2) * (3 - x),
        lambda x: x - math.log(x),
    ],
)
def test_keeping_a_history_changes_nothing_else(name, fun, options):
    """Only a run that something watches goes through the shared loop."""

    def outcome(**more):
        try:
            return solve(name, fun, options=options | more)
        except ValueError as error:
            return error.optkit_result

    watched = outcome(history=True)
    watched.pop("history")
    np.testing.assert_equal(dict(outcome()), dict(watched))


@each(LOCAL)
@pytest.mark.parametrize(
    "fun", [lambda x: max(0, abs(x - 1.7) - 0.5), lambda x: max(0, 2 - x) ** 2]
)
def test_level_floor_is_a_minimum(name, fun):
    result = solve(name, fun)
    assert (result.success, result.fun) == (True, 0)
    assert result.nfev < 60


@each(UNBOUNDED)
@pytest.mark.parametrize("floor", [0, 1])
def test_tail_of_an_exponential_is_no_minimum(name, floor):
    assert not solve(name, lambda x: floor + np.exp(-x)).success


@each(LOCAL)
@pytest.mark.parametrize("origin", [2_459_000.5, 1.7e9])
@pytest.mark.parametrize("shape", [np.square, np.abs, lambda d: np.hypot(1, d)])
def test_an_offset_of_x_is_no_scale(name, origin, shape):
    where = "bounds" if name == "bounded" else "bracket"
    call = {"fun": lambda t: shape(t - origin - 8.5), where: (origin, origin + 10)}
    assert_at(solve(name, **call), origin + 8.5, 1e-4)


@each(["brent", "golden"])
def test_narrow_valley_at_the_end_of_a_long_walk(name):
    assert_at(solve(name, lambda t: np.hypot(1, t - 1.7e9)), 1.7e9, 1e-4)


@each(["golden", "bounded", "dichotomic"])
def test_rtol_trades_digits_for_calls(name):
    def fun(x):
        return abs(x - 0.3) ** 1.5

    loose, default = solve(name, fun, options={"rtol": 1e-3}), solve(name, fun)
    assert loose.success
    assert loose.nfev < default.nfev
    assert loose.fun < 1e-3 * fun(0)


def test_bounded_with_disp_1_tells_only_of_failure(capsys):
    minimize_scalar(bowl, bounds=(0, 5), options={"disp": 1})
    assert not capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="Maximum number"):
        minimize_scalar(bowl, bounds=(0, 5), options={"disp": 1, "maxiter": 2})
    for disp in (True, 2):
        minimize_scalar(bowl, bounds=(0, 5), options={"disp": disp})
        assert "Solution found" in capsys.readouterr().out


@each(METHODS)
@pytest.mark.parametrize(("limit", "value"), [("maxiter", 1), ("maxfev", 4), ("maxtime", 0)])
def test_limits(name, limit, value):
    result = solve(name, options={limit: value})
    assert (result.success, result.reason) == (False, limit)
    assert result.nit <= 1 or limit == "maxfev"
    assert result.nfev <= 4 or limit != "maxfev"
    assert result.fun == but_for_last_bit(bowl(result.x))


@each([*METHODS, "scipy:brent"])
def test_exception_carries_the_result(name):
    points = []
    fun = recording(lambda x: {}["boom"] if points[5:] else bowl(x), points)
    with pytest.raises(KeyError) as caught:
        solve(name, fun) if name in METHODS else minimize_scalar(fun, method=name)
    saved = caught.value.optkit_result
    assert not saved.success
    assert saved.fun == but_for_last_bit(bowl(saved.x)) and bowl(saved.x) <= bowl(points[0])


@each([name for name in METHODS if "bounds" in METHODS[name].supports])
@pytest.mark.parametrize(
    ("bounds", "x"), [((1, 3), 1), ((-2, 0), 0), ((0.69, 2), LN2), ((2, 2), 2)]
)
def test_evaluations_stay_inside_the_bounds(name, bounds, x):
    points = []
    assert_at(solve(name, recording(bowl, points), bounds=bounds), x)
    assert bounds[0] <= min(points) <= max(points) <= bounds[1]
    if name == "bounded" and bounds[0] < bounds[1]:
        assert not {*bounds} & {*points}


@each(WITH_SLOPES)
def test_one_sided_bounds(name):
    assert_at(solve(name, bounds=(1, None)), 1, atol=0)
    assert_at(solve(name, bounds=(0, np.inf)), LN2)
    assert_at(solve(name, bounds=(None, -1)), -1, atol=0)


@each(WITH_SLOPES)
def test_given_derivatives_are_used_and_checked(name):
    slopes = []
    result = solve(name, jac=recording(lambda x: np.exp(x) - 2, slopes))
    assert_at(result, LN2, 1e-7)
    assert result.njev == len(slopes) > 0
    assert_at(solve(name, lambda x, a: (np.exp(x) - a * x, np.exp(x) - a), args=2, jac=True), LN2)
    for wrong in (lambda x: 2 - np.exp(x), lambda x: np.exp(x) - 2.2):
        assert solve(name, jac=wrong).reason == "bad-derivative"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"method": "brnet"}, "Unknown solver.*'brent'"),
        ({"method": "scipy:brnet"}, "Unknown solver.*'brent'"),
        ({"method": "bounded"}, "mandatory"),
        ({"method": "golden", "bounds": (0, 1)}, "incompatible"),
        ({"bounds": (1, 0)}, "lower bound exceeds"),
        ({"bounds": (0, None)}, "finite scalars"),
        ({"bounds": (0, 1, 2)}, "two elements"),
        ({"bracket": (1,)}, "length 2 or 3"),
        ({"bracket": (1, 1)}, "differ"),
        ({"bracket": (0, np.nan)}, "finite"),
        ({"bracket": (0, 2, 1)}, r"xa < xb"),
        ({"bracket": (1, 2, 3)}, r"f\(xb\) < f\(xa\)"),
        ({"tol": -1}, "tol"),
        ({"method": "lipschitz-grid", "bounds": (0, 1)}, "lipschitz"),
        ({"method": "branch-and-bound", "bounds": (0, 1)}, "curvature"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        minimize_scalar(bowl, **call)


def test_unused_input_warns():
    with pytest.warns(OptimizeWarning, match="'xtol'"):
        minimize_scalar(bowl, options={"xtoll": 1})
    with pytest.warns(RuntimeWarning, match="does not use gradient"):
        minimize_scalar(bowl, jac=np.exp)


@each(["brent", "golden", "bounded"])
def test_same_minimum_as_scipy_among_many(name):
    for phase in np.linspace(0, 6, 25):
        call = {"fun": lambda x, p: np.sin(x + p) + x * x / 200, "args": (phase,)}
        call["bounds"] = (-9, 9) if name == "bounded" else None
        theirs = scipy.optimize.minimize_scalar(**call, method=name)
        assert_at(minimize_scalar(**call, method=name), theirs.x, 1e-4)
        prefixed = minimize_scalar(**call, method=f"scipy:{name}")
        assert (prefixed.x, prefixed.nfev, prefixed.nit) == (theirs.x, theirs.nfev, theirs.nit)
        assert (prefixed.solver, prefixed.reason) == (f"scipy:{name}", "converged")


def test_custom_methods():
    def midpoint(fun, args, bracket, bounds, tol, width):
        return OptimizeResult(x=[sum(bounds) / 2], fun=tol * width)

    result = minimize_scalar(bowl, bounds=(0, 4), method=midpoint, tol=2, options={"width": 3})
    assert (result.x, result.fun) == (2, 6)

    class Creep(Solver):
        scalar = True

        def step(self):
            self.x = self.x - 0.3 * self.jac

        def converged(self):
            return abs(self.jac[0]) < 1e-6

    assert_at(minimize_scalar(bowl, method=Creep), LN2)


def test_scipys_own_tests_pass():
    # A subprocess, since they come with a pytest configuration of their own.
    pytest.importorskip("scipy.optimize.tests")
    code = (
        "import sys, pytest, optkit, scipy.optimize;"
        "scipy.optimize.minimize_scalar = optkit.minimize_scalar;"
        "sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', '-c', __import__('os').devnull,"
        " '--pyargs', 'scipy.optimize.tests.test_optimize',"
        " '-k', 'TestOptimizeScalar or minimize_scalar']))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


# What the names promise


def test_golden_section_shrinks_by_the_golden_ratio():
    widths = []

    class Watched(Golden):
        def step(self):
            super().step()
            widths.append(self.search.bracket.high - self.search.bracket.low)

    result = minimize_scalar(bowl, (-1, -1 + (3 - 5**0.5) / 2 * 4, 3), method=Watched, tol=1e-5)
    assert_allclose(np.divide(widths[1:], widths[:-1]), (5**0.5 - 1) / 2, rtol=1e-8)
    assert result.nfev == 3 + len(widths)


def trial_errors(name):
    """The distances from the minimum, which is at 0, of the points where the slope is asked for."""
    points = []
    call = {"jac": recording(math.expm1, points), "bracket": (-3, 0.9, 2), "method": name}
    call["hess"] = math.exp if name == "newton" else None
    # The series avoids the cancellation that would hide all errors below 1e-8.
    minimize_scalar(lambda x: sum(x**k / math.factorial(k) for k in range(2, 25)), **call)
    return np.abs(points)


def test_bisection_halves_its_step():
    points = []
    minimize_scalar(
        bowl, (-1, 1, 2), method="dichotomic", jac=recording(lambda x: np.exp(x) - 2, points)
    )
    assert all(abs(x - LN2) <= 2 / 2**k for k, x in enumerate(points[:25]))
    assert all((x * 2**k).is_integer() for k, x in enumerate(points[:25]))


@pytest.mark.parametrize(
    ("name", "p", "q", "constant"),
    [("secant", 1, 1, 1 / 2), ("cubic", 1, 2, 1 / 12), ("newton", 2, 0, 1 / 2)],
)
def test_order_of_convergence(name, p, q, constant):
    """The error is constant·(last error)^p·(the one before)^q: orders 1.618, 2 and 2."""
    errors = trial_errors(name)
    before, last, error = errors[errors > 1e-15][-3:]
    assert error == pytest.approx(constant * last**p * before**q, rel=0.2, abs=0)


def test_brent_is_superlinear():
    assert minimize_scalar(bowl).nit < minimize_scalar(bowl, method="golden").nit / 3


def waves(seed, n=1):
    """A sum of sines, with bounds on its slope and on its curvature."""
    rng = np.random.default_rng(seed)
    heights, rates, phases = (
        rng.uniform(0.2, 1, 4),
        rng.uniform(-8, 8, (n, 4)),
        rng.uniform(0, 6, 4),
    )
    lengths = np.linalg.norm(rates, axis=0)
    bounds = {"lipschitz": heights @ lengths, "curvature": heights @ lengths**2}
    return lambda x: np.sin(np.atleast_1d(x) @ rates + phases) @ heights, bounds


@each(GLOBAL)
@settings(derandomize=True, deadline=None, max_examples=20)
@given(seed=st.integers(0, 10**6), gap=st.sampled_from([0.5, 1e-2, 1e-4]))
def test_certified_gap_holds(name, seed, gap):
    fun, known = waves(seed)
    least = fun(np.linspace(-3, 4, 50_001)[:, None]).min()
    options = {k: v for k, v in known.items() if k in METHODS[name].needs}
    result = minimize_scalar(fun, bounds=(-3, 4), method=name, tol=gap, options=options)
    assert result.success
    assert result.fun - least <= result.gap <= gap
    cut = minimize_scalar(fun, bounds=(-3, 4), method=name, options=options | {"maxfev": 20})
    assert cut.reason == "maxfev"
    assert cut.fun - least <= cut.gap < np.inf


@each(GLOBAL)
def test_narrow_well_is_found_and_a_false_constant_is_noticed(name):
    def fun(x):
        return x * x / 10 - np.exp(-(((x - 2.2) / 0.05) ** 2))

    (option,) = METHODS[name].needs - {"bounds"}
    true = {"lipschitz": 18, "curvature": 360}[option]
    assert_at(solve(name, fun, options={option: true}), 2.19945, 1e-4)
    result = solve(name, lambda x: np.sin(5 * x), options={option: 0.1})
    assert (result.success, result.gap) == (False, np.inf)
    assert option in result.message


@pytest.mark.parametrize("seed", range(3))
def test_grid_in_a_box(seed):
    fun, known = waves(seed, 2)
    mesh = np.meshgrid(np.linspace(-1, 2, 600), np.linspace(0, 1, 200))
    least = fun(np.stack(mesh, axis=-1)).min()
    options = {"lipschitz": known["lipschitz"], "history": True}
    call = {"method": "lipschitz-grid", "bounds": [(-1, 2), (0, 1)], "options": options}
    result = minimize(fun, [0, 0], **call, tol=0.05)
    assert result.success
    assert result.fun == but_for_last_bit(fun(result.x))
    assert result.fun - least <= result.gap <= 0.05
    assert all(b.fun <= a.fun for a, b in pairwise(result.history))


def test_grid_refuses_what_it_cannot_finish():
    call = {"fun": np.sum, "method": "lipschitz-grid", "options": {"lipschitz": 3}}
    with pytest.raises(ValueError, match=r"max_points = 1e\+07"):
        minimize(**call, x0=np.zeros(8), bounds=[(0, 1)] * 8)
    with pytest.raises(ValueError, match="max_points"):
        minimize(**call, x0=[0, 0], bounds=[(0, 1)] * 2, tol=1e-9)
    with pytest.raises(ValueError, match="finite bounds"):
        minimize(**call, x0=[0, 0], bounds=[(0, 1), (0, None)])
    assert minimize(**call, x0=[1, 1], bounds=[(0, 1), (1, 1)]).fun == pytest.approx(1, abs=1e-5)


@each(["brent", "golden"])
def test_a_failures_status_is_read_but_not_listed(name):
    result = minimize_scalar(bowl, method=name, options={"maxiter": 2})
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert (copy.status, copy["status"], copy.get("status")) == (1, 1, None)
    assert minimize_scalar(lambda x: 1.0, method=name).status == 3
    assert not hasattr(result, "jac")
