"""SLSQP, sqp and l1-penalty: their cost, and the inputs that mislead a QP model."""

import math

import numpy as np
import pytest
import scipy.optimize
from every_method import Counted, each
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optkit import LinearConstraint, NonlinearConstraint, Quadratic, make_solver, minimize

ALL = ["SLSQP", "sqp", "l1-penalty"]
INVESTED = {"type": "eq", "fun": lambda w: w.sum() - 1}
seeds = st.integers(0, 10**6)


def ineq(fun):
    return {"type": "ineq", "fun": fun}


@given(seeds)
def test_stacking_rows_changes_neither_the_answer_nor_the_cost(seed):
    rng = np.random.default_rng(seed)
    root, centre = rng.normal(size=(6, 4)), rng.normal(size=4)

    def bowl(x):
        return np.sum((root @ (x - centre)) ** 2)

    def rows(x):
        return np.r_[1 - x.sum(), x]

    start, split = np.full(4, 0.2), [ineq(lambda x, k=k: rows(x)[k]) for k in range(5)]
    one, many = (minimize(bowl, start, constraints=given) for given in (ineq(rows), split))
    exact = minimize(
        Quadratic(root.T @ root, -root.T @ root @ centre),
        start,
        method="qp-active-set",
        bounds=[(0, None)],
        constraints=LinearConstraint(np.ones(4), -np.inf, 1),
    )
    assert one.success
    assert one.nfev == many.nfev
    assert_allclose(one.x, many.x, atol=1e-12)
    assert one.fun == pytest.approx(bowl(exact.x), rel=1e-6, abs=1e-9)


@each(ALL)
def test_limits_of_1e30_do_no_harm(name):
    call = {"fun": lambda x: np.sum((x - [2, 3]) ** 2), "x0": [0, 0], "method": name}
    plain = minimize(**call, constraints=ineq(lambda x: 3 - x.sum()))
    rows = [ineq(lambda x: [3 - x.sum(), 1e30 - x[0]]), LinearConstraint([1, 2], -1e30, 1e30)]
    wide = minimize(**call, bounds=[(-1e30, 1e30)], constraints=rows)
    assert wide.success
    assert_allclose(wide.x, [1, 2], atol=1e-6)
    assert wide.nfev <= 1.5 * plain.nfev


@each(ALL)
def test_redundant_differenced_equations_do_not_pin_x(name, rng):
    A, wish = rng.normal(size=(2, 5)), rng.normal(size=5)
    rows = np.vstack((A, [0.3, 0.7] @ A, [-1.1, 0.9] @ A))
    start = rng.normal(size=5)
    result = minimize(
        lambda x: np.sum((x - wish) ** 2),
        start,
        method=name,
        constraints={"type": "eq", "fun": lambda x: rows @ (x - start)},
    )
    assert result.success
    assert_allclose(result.x, wish - np.linalg.pinv(A) @ A @ (wish - start), atol=1e-4)


@each(ALL)
def test_the_bias_of_a_difference_is_not_taken_for_a_row_s_slope(name):
    # The row is flat at the start, where a forward difference says that it falls along x[0].
    row = ineq(lambda x: x[1] * x[0] - x[0] ** 2)
    result = minimize(lambda x: -x[0] - x[1], [0, 0], method=name, bounds=[(0, 1)], constraints=row)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@each(ALL)
@pytest.mark.parametrize("origin", [2.46e6, 1.7e9])
def test_rows_show_an_offset_that_a_linear_objective_hides(name, origin):
    parabola = ineq(lambda x: x[1] - (x[0] - origin - 5) ** 2)
    result = minimize(lambda x: x[1] - (x[0] - origin), [origin, 1], (), name, constraints=parabola)
    assert result.success
    assert_allclose(result.x - [origin, 0], [5.5, 0.25], atol=1e-3)
    assert result.nfev < 100


@each(ALL)
@pytest.mark.parametrize("unit", [[1e-4, 1e4], [1e-9, 1e-9], [1e9, 1e9]], ids=str)
def test_a_start_at_zero_finds_the_units_of_its_variables(name, unit):
    def fun(x):
        a, b = x / unit
        return a * a / 2 + b * b - a * b - 7 * a - 7 * b

    ellipse = ineq(lambda x: 25 - (x / unit) ** 2 @ [4, 1])
    result = minimize(fun, [0, 0], method=name, constraints=ellipse)
    assert result.success
    assert_allclose(result.x / unit, [2, 3], atol=1e-3)


@pytest.mark.parametrize("derivatives", [False, True])
def test_a_flare_timed_in_julian_days(derivatives):
    day = 2_459_000.0
    t = day + np.linspace(-0.12, 0.12, 80)
    y = 5 * np.exp(-0.5 * ((t - day - 0.004) / 0.02) ** 2)

    def misfit(p):
        z = (t - p[1]) / p[2]
        shape = np.exp(-0.5 * z * z)
        r = p[0] * shape - y
        pull = 2 * r * shape
        g = [pull.sum(), p[0] / p[2] * pull @ z, p[0] / p[2] * pull @ z**2]
        return (r @ r, g) if derivatives else r @ r

    bounds = None if derivatives else [(0, 10), (t[0], t[-1]), (0.002, 0.2)]
    result = minimize(misfit, [4, day, 0.024], method="SLSQP", jac=derivatives, bounds=bounds)
    assert result.success
    assert_allclose(result.x - [0, day, 0], [5, 0.004, 0.02], rtol=1e-3)
    assert result.nfev < 400


@each(ALL)
@pytest.mark.parametrize("given", ["", "jac", "jac hess"])
def test_a_start_at_a_constrained_maximum_is_left(name, given):
    circle = {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(2)}
    plane = {"jac": np.ones_like, "hess": lambda x: np.zeros((2, 2))}
    keys = given.split()[: 1 if name == "SLSQP" else 2]
    row = NonlinearConstraint(lambda x: x @ x, 2, 2, **{key: circle[key] for key in keys})
    result = minimize(np.sum, [1, 1], (), name, constraints=row, **{k: plane[k] for k in keys})
    assert result.success
    assert_allclose(result.x, -1, atol=1e-4)
    assert result.interventions["saddle escape"]


@each(ALL)
def test_a_start_at_the_solution_is_certified_cheaply(name):
    def entropy(p):
        return p @ np.log(p)

    rows = [INVESTED, {"type": "eq", "fun": lambda p: p @ np.arange(1, 7) - 4.5}]
    call = {"method": name, "bounds": [(1e-10, 1)], "constraints": rows}
    cold = minimize(entropy, np.full(6, 1 / 6), **call)
    warm = minimize(entropy, cold.x, **call)
    assert warm.success
    assert warm.nfev < cold.nfev


@each(ALL)
def test_an_endless_descent_along_a_row_is_unbounded(name):
    result = minimize(
        lambda x: -x.sum(), [0, 0], (), name, constraints=LinearConstraint([1, -1], 0, 0)
    )
    assert result.reason == "unbounded"


@each(ALL)
def test_fixed_variables_that_break_a_row_are_infeasible_at_once(name):
    result = minimize(np.sum, [1, 1], method=name, bounds=[(1, 1)], constraints=INVESTED)
    assert (result.reason, result.nfev) == ("infeasible", 1)


def test_trial_steps_grow_only_a_few_times_over():
    seen = []

    def fun(x):  # nearly linear for long, so that the model's own step is huge
        seen.append(x[0])
        return math.log1p(math.exp(x[0] + 30)) - x[0] / 2 + math.exp(-x[0] - 60) + x[1] ** 2

    result = minimize(fun, [1.0, 1.0], constraints=ineq(lambda x: 5 - x[1]))
    assert result.x[0] == pytest.approx(-30, abs=1e-2)
    assert min(seen) > -5 * 31
    assert result.interventions["step limit"]


@each(ALL)
def test_without_safeguards_nothing_intervenes(name):
    call = {"method": name, "constraints": ineq(lambda x: 2 - x[0] / 1e3 - x[1])}
    call |= {"fun": lambda x: (x[0] / 1e3 - 2) ** 2 + (x[1] - 1) ** 2, "x0": [500, 0.2]}
    assert minimize(**call).interventions["rescaling"]
    plain = minimize(**call, options={"safeguards": False})
    assert plain.interventions == {}
    assert not plain.success or np.allclose(plain.x, [1500, 0.5], rtol=1e-3)


@given(seeds, st.integers(2, 5))
def test_the_model_of_a_quadratic_keeps_every_secant_equation(seed, n):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4 * n, n))
    H, q = root.T @ root, rng.normal(size=n)
    solver = make_solver(Quadratic(H, 10 * q), rng.normal(size=n), method="SLSQP")
    start = solver.x
    solver.step()
    first = solver.x - start
    solver.step()
    second = solver.x - start - first
    B = solver.learnt()["hess"]
    if (first @ H @ second) ** 2 < 0.99 * (first @ H @ first) * (second @ H @ second):
        assert_allclose(B @ first, H @ first, atol=1e-6)
    assert_allclose(B @ second, H @ second, atol=0.1 * np.linalg.norm(H @ second))


def test_a_garch_fit_takes_about_scipy_s_calls():
    rng, y, variance = np.random.default_rng(0), np.empty(600), 1.0
    for t in range(len(y)):
        y[t] = variance**0.5 * rng.normal()
        variance = 0.02 + 0.1 * y[t] ** 2 + 0.88 * variance

    def nll(p):
        squares = (y - p[0]) ** 2
        news = np.r_[y.var(), p[1] + p[2] * squares[:-1]]
        variances = np.convolve(news, p[3] ** np.arange(len(y)))[: len(y)]
        return np.sum(np.log(variances) + squares / variances) / 2

    call = {"x0": [y.mean(), 0.02 * y.var(), 0.1, 0.88], "method": "SLSQP"}
    call["bounds"] = [(None, None), (1e-8, 10), (0, 1), (0, 1)]
    call["constraints"] = ineq(lambda p: 1 - p[2] - p[3])
    ours, theirs = minimize(nll, **call), scipy.optimize.minimize(nll, **call)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-6)
    assert ours.nfev <= 1.5 * theirs.nfev


def test_the_first_step_stays_in_the_valley_of_a_large_start():
    def waves(x):
        return (x[0] - 30) * np.sin(x[0])

    cap = {"type": "ineq", "fun": lambda x: 58 - x[0]}
    assert minimize(waves, [30.94], constraints=cap).x[0] == pytest.approx(30.7637, abs=1e-3)


def _portfolio(seed, n=10):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(5 * n, n)) + rng.normal(size=(5 * n, 1))
    covariance = np.cov(returns.T)
    return {"fun": lambda w: w @ covariance @ w, "x0": np.full(n, 1 / n), "bounds": [(0, 1)]}


@each(ALL)
def test_a_linear_row_is_differenced_once(name):
    row = Counted(INVESTED["fun"])
    result = minimize(**_portfolio(0), method=name, constraints=INVESTED | {"fun": row})
    exact = minimize(**_portfolio(0), method=name, constraints=LinearConstraint(np.ones(10), 1, 1))
    assert result.success and result.fun == pytest.approx(exact.fun, rel=1e-8)
    values = result.nfev - 10 * result.njev
    assert result.njev > 3 and len(row.points) <= 10 + values


@each(ALL)
def test_a_row_that_is_linear_only_along_the_steps_is_found_out(name):
    # y rests on its bound until the row, seen from where x has gone, pays it to leave.
    def fun(x):
        return (x[0] - 3) ** 2 + x[1] + x[1] ** 2

    row = ineq(lambda x: 2 - x[0] + x[0] * x[1])
    call = {"bounds": [(None, None), (0, None)], "constraints": row}
    result = minimize(fun, [0, 0], method=name, **call)
    reference = scipy.optimize.minimize(fun, [2.5, 0.2], tol=1e-12, **call)
    assert result.success and result.x[1] > 0.1
    assert_allclose(result.x, reference.x, atol=1e-4)


def test_a_linear_programme_takes_a_few_gradients():
    gradients = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, price = rng.uniform(0.05, 1, (5, 9)), rng.uniform(0.5, 9, 9)
        b = A @ rng.uniform(0.05, 0.4, 9)
        call = {"bounds": [(0, 1)], "constraints": ineq(lambda x, A=A, b=b: A @ x - b)}
        result = minimize(price.dot, np.full(9, 0.1), **call)
        best = scipy.optimize.linprog(price, -A, -b, bounds=(0, 1)).fun
        assert result.success and result.fun == pytest.approx(best, rel=1e-7)
        gradients.append(result.njev)
    assert np.median(gradients) <= 2


def test_an_objective_that_is_linear_only_along_the_steps_is_found_out():
    # x[1] rests on its bound, and pays to be raised only once x[0] has passed 5.
    def fun(x):
        return -x[0] + x[1] * min(1, 5 - x[0]) + x[2] + x[3]

    result = minimize(fun, [1, 0, 0, 0], method="SLSQP", bounds=[(0, 9)])
    assert result.success
    assert_allclose(result.x, [9, 9, 0, 0], atol=1e-7)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("seed", range(4))
def test_a_row_whose_gradient_vanishes_at_the_answer(kind, seed):
    aim = np.random.default_rng(seed).normal(size=4)
    both = {"type": kind, "fun": lambda x: -((x[0] - 1) ** 2) - (x[1] - x[2]) ** 2}
    result = minimize(lambda x: np.sum((x - aim) ** 2), np.zeros(4), constraints=both)
    assert result.success and result.constr_violation < 1e-6
    assert_allclose(result.x, [1, aim[1:3].mean(), aim[1:3].mean(), aim[3]], atol=2e-3)
    assert result.nfev < 400


def test_a_step_in_the_last_digits_of_x_is_lengthened():
    call = {"fun": scipy.optimize.rosen, "x0": [0.5, 0.7], "constraints": ineq(lambda x: 1 - x @ x)}
    tiny, plain = minimize(**call, options={"eps": 1e-15}), minimize(**call)
    assert tiny.success and tiny.nfev < 2 * plain.nfev
    assert_allclose(tiny.x, plain.x, atol=1e-5)


def test_a_coarse_step_on_a_rounded_output_ends_within_it():
    calls = []
    for centre, weights in np.random.default_rng(0).uniform(1, 5, (7, 2, 3)):

        def printed(x, centre=centre, weights=weights):
            return round(10 + weights @ (x - centre) ** 2, 6)

        result = minimize(printed, np.ones(3), method="SLSQP", options={"eps": 1e-3})
        assert result.success
        assert_allclose(result.x, centre, atol=2e-3)
        calls.append(result.nfev)
    assert np.median(calls) < 50


@each(ALL)
def test_warm_starts_spare_a_loop_many_calls(name):
    call = _portfolio(1) | {"method": name, "constraints": INVESTED}
    warm, risk, calls = minimize(**call), call["fun"], np.zeros(2)
    for returns in np.random.default_rng(0).normal(0, 0.05, (8, 10)):
        call |= {"fun": lambda w, returns=returns: risk(w) - returns @ w, "x0": warm.x}
        cold, warm = minimize(**call), minimize(**call, options={"warm_start": warm})
        assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-7)
        calls += cold.nfev, warm.nfev
    assert calls[1] < 0.75 * calls[0]


@each(ALL)
@pytest.mark.parametrize("ftol", [None, 1e-9])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_misleading_warm_start_changes_no_answer(name, ftol, factor):
    other = _portfolio(2)
    tilted = {"type": "eq", "fun": lambda w: w @ np.linspace(0.5, 2, 10) - 1}
    stale = other | {"fun": lambda w: factor * other["fun"](w), "constraints": tilted}
    options = {"warm_start": minimize(**stale, method=name), "ftol": ftol}
    call = _portfolio(3) | {"method": name, "constraints": INVESTED}
    warm = minimize(**call, options=options)
    assert warm.success and warm.fun == pytest.approx(minimize(**call).fun, abs=1e-7)


def test_the_active_set_method_takes_the_working_set_of_a_warm_start():
    rng = np.random.default_rng(0)
    bowl = Quadratic(np.eye(6), 3 * rng.normal(size=6))
    call = {"fun": bowl, "x0": np.zeros(6), "method": "qp-active-set", "bounds": [(-1, 1)]}
    first = minimize(**call)
    solver = make_solver(**call, options={"warm_start": first})
    assert first.active_set.any() and np.array_equal(solver.result().active_set, first.active_set)
    assert_allclose(solver.run().x, first.x)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - [2, 0])])
def test_a_cusp_ends_near_its_tip(jac):
    cusp = NonlinearConstraint(lambda x: (1 - x[0]) ** 3 - x[1], 0, np.inf)
    call = {"jac": jac, "bounds": [(0, None)], "constraints": cusp}
    result = minimize(lambda x: np.sum((x - [2, 0]) ** 2), [0, 0], **call)
    assert result.success and result.nfev < 600
    assert_allclose(result.x, [1, 0], atol=5e-3)


def test_surplus_variables_from_a_stationary_start():
    basis = np.vander([0.2, 0.6, 1.0], 14, increasing=True)
    total = {"type": "eq", "fun": lambda c: (basis @ c).sum() - 6}
    result = minimize(lambda c: np.sum((basis @ c) ** 2), np.zeros(14), constraints=total)
    assert result.success and result.fun == pytest.approx(12, abs=1e-6)
    assert result.nfev < 160


@pytest.mark.parametrize("seed", range(5))
def test_a_start_at_a_free_minimum_costs_about_one_gradient(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(80, 8)), rng.normal(size=80)
    call = {"fun": lambda b: np.sum((X @ b - y) ** 2), "x0": np.linalg.lstsq(X, y)[0]}
    for jac, most in ((None, 4 * 9), (lambda b: 2 * X.T @ (X @ b - y), 4)):
        result = minimize(**call, jac=jac, method="SLSQP")
        assert result.success and result.nfev <= most


def test_a_gradient_in_single_precision_ends_promptly():
    calls = []
    for rng in map(np.random.default_rng, range(5)):
        X = rng.normal(size=(200, 10)).astype(np.float32)
        y = (X @ rng.normal(size=10) + rng.normal(size=200)).astype(np.float32)

        def loss(w, X=X, y=y):
            r = X @ w.astype(np.float32) - y
            return float(np.mean(r * r)), (X.T @ r / 100).astype(float)

        result = minimize(loss, np.zeros(10), jac=True, method="SLSQP")
        assert result.success
        assert_allclose(result.x, np.linalg.lstsq(X.astype(float), y)[0], atol=5e-3)
        calls.append(result.nfev)
    assert np.median(calls) < 40


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (NonlinearConstraint(lambda x: x, [2, 1], [2, np.inf]), "Equality and inequality"),
        (
            NonlinearConstraint(lambda x: x, [-np.inf, 1], np.inf),
            "At least one constraint is unbounded",
        ),
        (NonlinearConstraint(np.sum, 0, 9, keep_feasible=True), "Constraint options `finite_diff"),
        (LinearConstraint([1, 1], 0, 9, keep_feasible=True), "Constraint option `keep_feasible`"),
    ],
)
def test_warnings_begin_with_scipy_s_words(row, words):
    for solve in (minimize, scipy.optimize.minimize):
        with pytest.warns(scipy.optimize.OptimizeWarning, match=f"^{words}"):
            solve(lambda x: x @ x, [3, 0], method="SLSQP", constraints=row)


@pytest.mark.parametrize("step", [1e-7, 1e-6, 1e-5])
@pytest.mark.parametrize("x0", [[-1.2, 1, 0.5], [1, 1, 1]], ids=["far", "at the answer"])
def test_a_gradient_that_the_caller_differences_is_good_enough(step, x0):
    def jac(x):
        return scipy.optimize.approx_fprime(x, scipy.optimize.rosen, step)

    starts = [np.add(x0, k * 1e-12) for k in range(5)]
    results = [minimize(scipy.optimize.rosen, x, jac=jac, method="SLSQP") for x in starts]
    assert sum(result.success and result.nfev < 120 for result in results) >= 3
    assert_allclose([result.x for result in results], 1, atol=2e3 * step)


@pytest.mark.parametrize("wrong", [[1, -1, 1], [-1, -1, -1]])
def test_a_wrong_gradient_does_not_pass_for_an_inexact_one(wrong):
    call = {"jac": lambda x: wrong * scipy.optimize.rosen_der(x), "method": "SLSQP"}
    result = minimize(scipy.optimize.rosen, [-1.2, 1, 0.5], **call)
    assert result.reason in ("bad-derivative", "stalled")


@pytest.mark.parametrize("eps", [0.05, 0.1])
def test_the_bias_of_a_coarse_eps_is_no_pole(eps):
    weights, centre = np.array([3.0, 12, 19]), np.array([2.5, 4.1, 3.3])
    call = {"method": "SLSQP", "options": {"eps": eps}}
    result = minimize(lambda x: weights @ (x - centre) ** 2, np.ones(3), **call)
    assert result.success
    assert_allclose(result.x, centre, atol=eps)
