"""Runs at the edge of a function's domain or of a budget, and solvers that are driven by hand."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

from optkit import SumOfSquares, make_solver, minimize

UNITS = np.array([1, 1e6])


@pytest.mark.timeout(30)
def test_fista_on_a_fit_that_ends_at_the_edge_of_its_domain():
    fit = SumOfSquares(lambda x: x - 1 if x[0] < 0.3 else np.full(3, np.nan))
    result = minimize(fit, np.zeros(3), method="fista")
    assert not result.success and result.fun < fit(np.zeros(3))


def test_auto_has_a_value_when_the_budget_ends_at_the_start():
    call = {"jac": rosen_der, "hess": lambda x: sp.csr_array(rosen_hess(x)), "method": "auto"}
    options = {"maxfev": 10, "check_derivatives": True}
    result = minimize(rosen, [0, 0], bounds=[(0, 2)] * 2, options=options, **call)
    assert result.fun == pytest.approx(rosen(result.x))


def test_linearised_constraint_that_is_undefined_on_one_side():
    ball = NonlinearConstraint(lambda x: np.nan if x[0] < 1 else x @ x, 0, 20)
    call = {"jac": lambda x: 2 * (x - 4), "method": "linearly-constrained-lagrangian"}
    result = minimize(lambda x: (x - 4) @ (x - 4), [1, 1], constraints=ball, **call)
    assert result.success and result.x == pytest.approx(10**0.5, rel=1e-4)


def test_gauss_newton_at_the_edge_of_the_domain():
    fit = SumOfSquares(lambda x: np.array([np.nan, 1]) if x[0] > 1.1 else x**2 - 4)
    assert minimize(fit, [1, 1], method="gauss-newton").fun < fit(np.ones(2))


def test_log_barrier_calls_constraints_only_inside_the_bounds():
    seen = []
    circle = NonlinearConstraint(lambda x: seen.append(x.copy()) or x @ x, 1, 1)
    minimize(rosen, [0.3, 0.5], method="log-barrier", bounds=[(0, 0.1)] * 2, constraints=circle)
    assert np.min(seen) >= 0 and np.max(seen) <= 0.1


def in_mixed_units(x):
    return rosen(x / UNITS), rosen_der(x / UNITS) / UNITS


def hessian_in_mixed_units(x):
    return rosen_hess(x / UNITS) / np.outer(UNITS, UNITS)


def test_solver_pickles_when_it_has_rescaled_its_variables():
    call = {"jac": True, "hess": hessian_in_mixed_units, "method": "trust-ncg"}
    solver = make_solver(in_mixed_units, [-1.2, 1e6], **call)
    solver.step()
    assert pickle.loads(pickle.dumps(solver)).run().success


def test_fista_by_hand_costs_the_same():
    def fun(x):
        return np.cosh(np.arange(1, 6) * (x - 1)).sum()

    solver = make_solver(fun, np.zeros(5), method="fista")
    while not solver.converged():
        solver.step()
    assert solver.result().nfev == minimize(fun, np.zeros(5), method="fista").nfev
