"""The Newton and trust-region methods: how they end, and what they cost."""

import numpy as np
import pytest

from optkit import minimize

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
    np.testing.assert_allclose(result.x, [1e6, 2e-6], rtol=1e-5)
