"""The Newton and trust-region methods: how they end, and what they cost."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from optkit import minimize
from optkit.steps.hessian.inverse import BFGSInverse, DFPInverse
from optkit.steps.trust_region.secular import FINE
from optkit.steps.trust_region.subproblems import Exact

FACTORISING = ["dogleg", "trust-exact", "trust-subspace", "newton"]


def badly_scaled(x):
    """Brown's function, as residuals and their Jacobian."""
    r = np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])
    return r, np.array([[1, 0], [0, 1], [x[1], x[0]]])


@pytest.mark.parametrize("method", FACTORISING)
def test_a_variable_that_ends_small_is_not_taken_for_zero(method):
    def fun(x):
        r, J = badly_scaled(x)
        return r @ r / 2, r @ J

    def hess(x):
        r, J = badly_scaled(x)
        return J.T @ J + r[2] * np.array([[0, 1], [1, 0]])

    result = minimize(fun, [1.0, 1.0], jac=True, hess=hess, method=method)
    assert result.success
    assert_allclose(result.x, [1e6, 2e-6], rtol=1e-5)


def test_tnc_follows_a_curved_valley_by_differences():
    starts = [-2, 1], [-1.2, 1], [2, 2], [-1, -1], [0, 3], [-3, 2]
    ours = [minimize(rosen, x0, method="TNC") for x0 in starts]
    theirs = [scipy.optimize.minimize(rosen, x0, method="TNC") for x0 in starts]
    assert all(result.success and result.fun < 1e-8 for result in ours)
    assert sum(result.nfev for result in ours) < 1.3 * sum(result.nfev for result in theirs)


@pytest.mark.parametrize("rule", [BFGSInverse, DFPInverse])
@pytest.mark.parametrize("dense_start", [False, True])
def test_a_large_inverse_follows_the_textbook_formula(rule, dense_start, rng):
    n = 110
    H = np.diag(rng.uniform(1, 2, n)) + dense_start * 0.01
    inverse = rule(n)
    inverse.reset(H if dense_start else H.diagonal())
    for _ in range(70):
        s = rng.normal(size=n)
        y = s * rng.uniform(0.5, 2, n)
        Hy = H @ y
        assert_allclose(inverse.times(y), Hy, atol=1e-10)
        inverse.update(s, y, s @ y, np.inf)
        V = np.eye(n) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V if rule is BFGSInverse else H - np.outer(Hy, Hy) / (y @ Hy)
        H += np.outer(s, s) / (s @ y)
    assert_allclose(inverse.full(), H, atol=1e-10)
    assert np.array_equal(inverse.full(), inverse.full().T)


@pytest.mark.parametrize("lowest", [-2.0, 0.01])
@pytest.mark.parametrize("hard", [False, True])
def test_a_large_exact_step_meets_the_optimality_conditions(lowest, hard, rng):
    n, radius = 120, 5.0
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    H, g = Q * np.append(lowest, rng.uniform(1, 2, n - 1)) @ Q.T, Q[:, hard:].sum(axis=1)
    p = Exact(g, H, FINE).solve(radius).p
    shift = -p @ (g + H @ p) / (p @ p)
    assert_allclose(np.linalg.norm(p), radius)
    assert_allclose(H @ p + shift * p, -g, atol=1e-7)
    assert shift >= max(-lowest, 0) - 1e-9


@pytest.mark.parametrize("method", ["dogleg", "trust-exact", "trust-ncg", "trust-krylov"])
def test_no_step_is_far_longer_than_the_steps_before(method):
    path = [[40.5]]

    def fun(x):
        return max(x[0] - 40, 0) ** 2 + 10 + 0.01 * x[0] + 1e-4 * x[0] ** 2

    def jac(x):
        return 2 * np.maximum(x - 40, 0) + 0.01 + 2e-4 * x

    def hess(x):
        return np.diag(2 * (x > 40) + 2e-4)

    result = minimize(fun, path[0], jac=jac, hess=hess, method=method, callback=path.append)
    assert_allclose(result.x, -50)
    lengths = np.abs(np.diff(np.ravel(path)))
    assert (lengths[1:] <= 10.001 * np.maximum.accumulate(lengths)[:-1]).all()
