"""A minimum on a kink is a success, and nothing else passes for one."""

import pickle

import numpy as np
import pytest
from last_bits import but_for_last_bit
from scipy.optimize import linprog

from optkit import make_solver, minimize

WISH = np.array([0.6, 0.3, 0.1, 0.2, 0.8])
INVESTED = {"type": "eq", "fun": lambda w: w.sum() - 1}


class L1Fit:
    """Least absolute deviations, with the answer from the linear programme."""

    def __init__(self, n, seed=0, bounds=(None, None)):
        rng, m = np.random.default_rng(seed), 10 * n + 30
        self.A = rng.normal(size=(m, n))
        self.y = self.A @ rng.normal(size=n) + rng.standard_t(3, m)
        cost, rows = np.r_[np.zeros(n), np.ones(2 * m)], np.c_[self.A, np.eye(m), -np.eye(m)]
        limits = [bounds] * n + [(0, None)] * 2 * m
        self.least = linprog(cost, A_eq=rows, b_eq=self.y, bounds=limits).fun
        self.x0 = np.ones(n)

    def __call__(self, x):
        return np.abs(self.A @ x - self.y).sum()

    def gradient(self, x):
        return self.A.T @ np.sign(self.A @ x - self.y)


def distance(w):
    return np.sum((w - WISH) ** 2)


def assert_solved(result, least, rel=1e-5):
    assert result.success, result.message
    assert result.fun == pytest.approx(least, rel=rel, abs=1e-6 * (not least))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "CG", "TNC", "SLSQP"])
def test_least_absolute_deviations(method, exact):
    fit = L1Fit(4)
    result = minimize(fit, fit.x0, jac=fit.gradient if exact else None, method=method)
    assert_solved(result, fit.least)
    assert result.fun == but_for_last_bit(fit(result.x)) and result.interventions["kink step"] > 0
    assert result.nfev < 500


@pytest.mark.parametrize("method", ["L-BFGS-B", "TNC", "SLSQP"])
def test_bounds_are_never_left(method):
    fit = L1Fit(6, bounds=(0, 1))

    def inside(x):
        assert ((x >= 0) & (x <= 1)).all()
        return fit(x)

    assert_solved(minimize(inside, fit.x0, bounds=[(0, 1)] * 6, method=method), fit.least)


def test_thirty_kinks_meet_at_the_answer():
    fit = L1Fit(30)
    result = minimize(fit, fit.x0, jac=fit.gradient)
    assert_solved(result, fit.least)
    assert result.njev < 20 * 30


@pytest.mark.parametrize(
    ("factor", "offset", "units", "origin"),
    [(1e-9, 0, 1, 0), (1e12, 0, 1, 0), (1, 1e6, 1, 0), (1, 0, [1e4, 1, 1e-3], 0), (1, 0, 1, 1e6)],
)
def test_units_and_origins_do_not_matter(factor, offset, units, origin):
    fit = L1Fit(3)
    result = minimize(
        lambda x: factor * fit((x - origin) / units) + offset, fit.x0 * units + origin
    )
    assert result.success
    assert fit((result.x - origin) / units) == pytest.approx(fit.least, rel=1e-4)


def test_lasso_is_soft_thresholding():
    result = minimize(lambda w: distance(w) + 0.5 * np.abs(w).sum(), np.zeros(5))
    assert result.success
    np.testing.assert_allclose(result.x, np.maximum(WISH - 0.25, 0), atol=1e-3)


def test_smallest_circle_round_a_triangle():
    corners = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]])
    result = minimize(lambda c: ((corners - c) ** 2).sum(axis=1).max(), [0.0, 0.0])
    assert_solved(result, 5.0)  # round (2, 1)


@pytest.mark.parametrize("fun", [lambda x: np.abs(x - WISH).max(), lambda x: abs(x @ x - 2)])
def test_a_least_value_of_zero(fun):
    assert_solved(minimize(fun, np.full(5, 0.2)), 0.0)


def test_a_curved_kink_is_followed_to_its_end():
    assert_solved(
        minimize(lambda x: 4 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2 + 1, [-1, 1]), 1, 1e-4
    )


def test_a_concave_kink_is_left():
    def gradient(x):
        return [2 * (abs(x[0]) - 1) * np.sign(x[0]), 10 * np.sign(x[1] - 1)]

    result = minimize(lambda x: (abs(x[0]) - 1) ** 2 + 10 * abs(x[1] - 1), [0, 0], jac=gradient)
    assert_solved(result, 0.0)


def test_a_slight_kink_in_a_smooth_likelihood():
    y = np.random.default_rng(4).standard_t(5, 200)

    def nll(p):
        log_variance = p[1] + p[2] * np.abs(np.roll(y - p[0], 1))
        return np.sum(log_variance + (y - p[0]) ** 2 * np.exp(-log_variance)) / 2

    simplex = minimize(nll, [0, 0, 0.1], method="scipy:Nelder-Mead", tol=1e-10)
    assert_solved(minimize(nll, [0, 0, 0.1], method="SLSQP"), simplex.fun)


def test_a_cap_on_turnover():
    held = np.array([0.1, 0.35, 0.2, 0.2, 0.15])
    wish = held + np.array([0.25, -0.25, 0.04, -0.06, 0.02])
    cap = {"type": "ineq", "fun": lambda w: 0.3 - np.abs(w - held).sum()}
    result = minimize(
        lambda w: np.sum((w - wish) ** 2), held, bounds=[(0, 1)] * 5, constraints=[INVESTED, cap]
    )
    assert result.success and result.constr_violation < 1e-7
    np.testing.assert_allclose(result.x - held, [0.15, -0.15, 0, 0, 0], atol=1e-3)
    assert result.multipliers[1] == pytest.approx(0.2, rel=0.02)  # twice the threshold


@pytest.mark.parametrize(
    ("kind", "row", "answer"),
    [
        ("eq", lambda w: abs(w.sum() - 1), WISH - 0.2),
        ("ineq", lambda w: -abs(w.sum() - 1), WISH - 0.2),
        ("eq", lambda w: abs(w @ w - 0.25), WISH / np.linalg.norm(WISH) / 2),
        ("eq", lambda w: np.abs(w).sum() - 1, np.maximum(WISH - 0.7 / 3, 0)),
    ],
)
def test_equations_with_abs(kind, row, answer):
    result = minimize(distance, np.full(5, 0.2), constraints={"type": kind, "fun": row})
    assert_solved(result, distance(answer))


def test_a_kinked_constraint_that_cannot_be_met():
    row = {"type": "ineq", "fun": lambda w: -1 - np.abs(w).sum()}
    assert not minimize(distance, np.full(5, 0.2), constraints=row).success


def test_a_kink_that_falls_for_ever():
    assert not minimize(lambda x: abs(x[0] - x[1]) - 0.1 * x[1], [1.0, 0.0]).success


@pytest.mark.parametrize("weight", [10, 1e3, 1e6])
def test_a_steep_kink_does_not_hide_the_slope_along_it(weight):
    starts = [np.full(5, 0.2) + k * 1e-3 * np.array([1, -1, 0, 0, 0]) for k in range(5)]
    runs = [minimize(lambda w: distance(w) + weight * abs(w.sum() - 1), x0) for x0 in starts]
    # The steepest kink drowns the slope along it, and a run must get there or say it is stuck.
    right = [run.success and run.fun == pytest.approx(0.2, rel=1e-3) for run in runs]
    stuck = [weight > 1e3 and run.reason == "stalled" for run in runs]
    assert sum(right) + sum(stuck) >= (3 if weight > 1e3 else 5)


@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_gradient_is_no_kink(seed):
    fit = L1Fit(3, seed)
    assert not minimize(fit, fit.x0, jac=lambda x: fit.gradient(x) + np.array([20, 0, 0])).success


def test_a_jump_is_no_kink():
    result = minimize(lambda x: abs(x[0]) + (x[0] < 0) + (x[1] - 1) ** 2 * 1e-2 + 1, [1.0, 5.0])
    assert result.reason == "stalled"  # at the jump, where f still falls along x[1]
    assert result.x[0] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_noise_is_no_kink(noise):
    rng = np.random.default_rng(0)
    result = minimize(lambda w: 1 + distance(w) + noise * rng.normal(), np.ones(5))
    assert "kink step" not in result.interventions


def test_each_move_is_an_iteration_that_lowers_f():
    fit, seen = L1Fit(4), []
    result = minimize(fit, fit.x0, callback=lambda x: seen.append(fit(x)))
    assert len(seen) == result.nit and (np.diff(seen) <= 0).all()
    short = minimize(fit, fit.x0, options={"maxiter": result.nit - 2})
    assert short.reason == "maxiter" and short.fun == but_for_last_bit(seen[-3])
    short = minimize(fit, fit.x0, options={"maxfev": result.nfev - 30})
    assert (
        short.reason == "maxfev"
        and short.nfev <= result.nfev - 30
        and short.fun == but_for_last_bit(fit(short.x))
    )


def test_no_move_without_safeguards():
    fit = L1Fit(4)
    result = minimize(fit, fit.x0, options={"safeguards": False})
    assert not result.success and not result.interventions


def test_a_run_goes_on_after_exceptions_and_pickling():
    fit, calls = L1Fit(3), 0

    def failing(x):
        nonlocal calls
        calls += 1
        if calls % 47 == 0:
            raise KeyError
        return fit(x)

    solver = make_solver(failing, fit.x0)
    for _ in range(100):
        try:
            solver.run()
        except KeyError:
            continue
    assert_solved(solver.result(), fit.least)
    solver = make_solver(fit, fit.x0)
    while not solver.converged():
        solver = pickle.loads(pickle.dumps(solver))
        solver.step()
    assert_solved(solver.result(), fit.least)
