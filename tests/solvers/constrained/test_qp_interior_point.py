"""The interior-point method for quadratic programmes, against the KKT conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from optkit import Bounds, LinearConstraint, OptimizeWarning, Quadratic, minimize


def solve(Q, q, rows=(), bounds=None, c=0.0, **keywords):
    return minimize(
        Quadratic(Q, q, c),
        np.zeros(len(q)),
        method="qp-interior-point",
        bounds=bounds,
        constraints=rows,
        **keywords,
    )


def limits_around(values, rng):
    """Limits of every kind that some values meet, and multipliers that they allow."""
    kind, size = rng.integers(0, 7, len(values)), rng.uniform(0.5, 2, len(values))
    below = np.array([0, 0, 1, np.inf, 1, np.inf, 0])[kind]
    above = np.array([0, np.inf, 0, 0, 2, np.inf, 1])[kind]
    sign = np.array([1, -1, 1, 1, 0, 0, 0])[kind]  # the last kind is degenerate
    return values - below, values + above, sign * size


def planted(seed, n, m, rank, sparse=False):
    """A problem built around a point that meets the KKT conditions, with repeated rows."""
    rng = np.random.default_rng(seed)
    density = 3 / n if sparse else 1
    root, A = (rng.normal(size=(k, n)) * (rng.random((k, n)) < density) for k in (rank, m))
    A[m // 2 :][:2] = A[: min(2, m - m // 2)]
    Q, x = root.T @ root, rng.normal(size=n)
    *row_limits, v = limits_around(A @ x, rng)
    *bounds, z = limits_around(x, rng)
    convert = sp.csr_array if sparse else np.asarray
    rows = LinearConstraint(convert(A), *row_limits)
    return convert(Q), -(Q @ x + v @ A + z), rows, Bounds(*bounds), x


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "shape", [(5, 3, 5), (12, 8, 4), (10, 6, 0), (6, 150, 3), (200, 120, 100, True)], ids=str
)
def test_planted_minimum(seed, shape):
    Q, q, rows, bounds, x = planted(seed, *shape)
    result = solve(Q, q, rows, bounds)
    assert result.success, result.message
    assert result.fun == pytest.approx(Quadratic(Q, q)(x), rel=1e-7, abs=1e-7)
    assert result.constr_violation < 1e-7
    v, z = result.v
    assert_allclose(Q @ result.x + q + v @ rows.A + z, 0, atol=1e-5)
    assert result.nit < 30


@pytest.mark.parametrize(
    ("scale", "offset", "unit"),
    [(1e-9, 0, 1), (1e12, 0, 1), (1, 1e9, 1), (1, 0, 1e-9), (1, 0, 1e10)],
)
def test_units_do_not_matter(scale, offset, unit):
    Q, q = scale * np.eye(3) / unit**2, -scale * np.array([2.0, 3, -4]) / unit
    rows = LinearConstraint(np.ones(3) / unit, -np.inf, 3)
    result = solve(Q, q, rows, Bounds(0, 5 * unit), offset)
    assert result.success, result.message
    assert_allclose(result.x / unit, [1, 2, 0], atol=1e-6)
    assert_allclose(result.v[0] / scale, 1, rtol=1e-5)


@pytest.mark.parametrize("far", [1e8, 1e15, 1e20])
def test_bounds_that_stand_for_infinity(far):
    result = solve(np.eye(2), [-1.0, 2], bounds=Bounds([-far, 0], far))
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("Q", [np.zeros((2, 2)), np.eye(2)])
def test_minimum_where_every_term_vanishes(Q):
    result = solve(Q, [0.0, 0.0], LinearConstraint([1, -1], 0, 0), Bounds(0, 1))
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-12)


def test_infeasible_problem_gives_the_least_infeasible_point():
    rows = LinearConstraint([[1, 0], [1, 1]], [-np.inf, 5], [9, np.inf])
    result = solve(np.eye(2), [1.0, 1.0], rows, Bounds(0, 2))
    assert result.reason == "infeasible"
    assert "row 1 of constraints[0]" in result.message
    assert_allclose(result.x, [2, 2], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(12, 8, 4), (200, 120, 100, True)], ids=str)
def test_contradiction_and_ray_are_told_apart(seed, shape):
    Q, q, rows, bounds, _ = planted(seed, *shape)
    ones = np.ones((2, len(q)))
    apart = LinearConstraint(ones, [1.01, -np.inf], [np.inf, 1])
    assert solve(Q, q, [rows, apart], bounds).reason == "infeasible"
    # Two more variables can grow together for ever, and at a profit.
    A = sp.block_diag((sp.csr_array(rows.A), [[1.0, -1.0]]))
    wider = LinearConstraint(A, np.append(rows.lb, 0), np.append(rows.ub, 1))
    box = Bounds(np.append(bounds.lb, [0, 0]), np.append(bounds.ub, [np.inf, np.inf]))
    result = solve(sp.block_diag((Q, sp.csr_array((2, 2)))), np.append(q, [1, -1.5]), wider, box)
    assert result.reason == "unbounded"
    assert result.constr_violation < 1e-5 * (1 + np.abs(result.x).max())


def test_unbounded_with_no_limits_at_all():
    assert solve(np.diag([1.0, 0.0]), [1.0, 1.0]).reason == "unbounded"


def test_slight_curvature_is_not_taken_for_a_ray():
    result = solve(np.diag([1.0, 1e-12]), [1.0, -1.0], bounds=Bounds(0, np.inf))
    assert result.success
    assert result.fun == pytest.approx(-0.5e12, rel=1e-8)


def test_operator_and_tolerance():
    Q, q, rows, bounds, x = planted(0, 8, 3, 12)
    exact = solve(aslinearoperator(Q), q, rows, bounds)
    assert_allclose(exact.x, x, atol=1e-3)
    assert solve(Q, q, rows, bounds, tol=1e-2).nit < exact.nit
    assert solve(Q, q, rows, bounds, tol=0).success


def test_what_is_no_convex_programme_is_refused():
    saddle = [[1.0, 2.0], [2.0, 1.0]]
    with pytest.raises(ValueError, match="not positive semidefinite"):
        solve(saddle, [0.0, 0.0], bounds=Bounds(-1, 1))
    assert solve(saddle, [0.0, 0.0], bounds=[(-9, 9), (1, 1)]).x == pytest.approx([-2, 1])
    with pytest.raises(ValueError, match=r"constraints\[0\] is not"):
        solve(np.eye(2), [0.0, 0.0], {"type": "eq", "fun": np.sum})


def portfolio(method, Q, best_gain, bounds):
    n = len(Q)
    objective, budget = (
        Quadratic(Q, -np.linspace(0, best_gain, n)),
        LinearConstraint(np.ones(n), 1, 1),
    )
    return minimize(objective, np.full(n, 1 / n), method=method, bounds=bounds, constraints=budget)


SINGULAR_COVARIANCE = np.cov(np.random.default_rng(1).normal(0, 0.2, (15, 30)).T)


@pytest.mark.parametrize("method", ["qp-interior-point", "qp-active-set"])
@pytest.mark.parametrize(
    ("best_gain", "bounds"),
    [(0.02, Bounds(0, 1)), (0.02, Bounds(0, np.inf)), (0, Bounds(-1, 1)), (0, None)],
)
def test_q_that_rounding_made_indefinite_is_solved_with_a_warning(method, best_gain, bounds):
    clean = portfolio(method, SINGULAR_COVARIANCE, best_gain, bounds)
    with pytest.warns(OptimizeWarning, match="indefinite"):
        saved = portfolio(method, SINGULAR_COVARIANCE.round(6), best_gain, bounds)
    assert clean.success and saved.success
    assert saved.fun == pytest.approx(clean.fun, abs=1e-6)


@pytest.mark.parametrize("method", ["qp-interior-point", "qp-active-set"])
def test_convexifying_q_does_not_hide_a_ray(method):
    with pytest.warns(OptimizeWarning, match="indefinite"):
        assert portfolio(method, SINGULAR_COVARIANCE.round(6), 0.02, None).reason == "unbounded"


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_saves_iterations_and_a_stale_one_keeps_the_answer(seed):
    rng = np.random.default_rng(seed)
    root, A, q = rng.normal(size=(20, 30)), rng.normal(size=(15, 30)), 5 * rng.normal(size=30)

    def solve(q, x0, earlier=None):
        call = {"bounds": [(-1, 1)], "constraints": LinearConstraint(A, -1, 1)}
        call |= {"method": "qp-interior-point", "options": {"warm_start": earlier}}
        return minimize(Quadratic(root.T @ root, q), x0, **call)

    first = solve(q, np.zeros(30))
    for other, related in ((q + 0.05 * rng.normal(size=30), True), (-1e4 * q, False)):
        cold, warm = solve(other, first.x), solve(other, first.x, first)
        assert warm.success and warm.fun == pytest.approx(cold.fun, rel=1e-7)
        assert warm.nit < cold.nit or not related
