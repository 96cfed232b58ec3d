"""The QP solvers, against the optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optkit.linalg.cholesky import backward, cholesky, forward
from optkit.steps.qp.active_set import DualActiveSet, Limits
from optkit.steps.qp.working_set import solve_qp

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("guessing", [False, True])
@given(seeds, st.sampled_from([np.inf, 0.5]))
def test_qp_meets_the_kkt_conditions_with_dependent_rows(guessing, seed, cap):
    rng = np.random.default_rng(seed)
    root, A, g = rng.normal(size=(5, 5)), rng.normal(size=(8, 5)), 5 * rng.normal(size=5)
    H, A[1], A[2] = root @ root.T + 0.1 * np.eye(5), A[0], A[0] + A[3]
    inside = np.vstack((np.eye(5), A)) @ rng.normal(size=5)
    lower, upper = inside - rng.choice([0, 1, np.inf], 13), inside + rng.choice([0, 1], 13)
    caps = np.append(np.full(5, np.inf), np.full(8, cap))
    limits, guess = (
        Limits(A, lower, upper, caps, np.full(13, 1e-12)),
        np.ones(13) * (lower == upper),
    )
    method = DualActiveSet(np.linalg.cholesky(H), A)
    d, v, _, feasible = solve_qp(H, g, limits, guess) if guessing else method.solve(g, limits)
    values = limits.values(d)
    assert feasible
    assert_allclose(H @ d + g + v[:5] + v[5:] @ A, 0, atol=1e-7)
    assert (abs(v) <= caps + 1e-9).all()
    assert ((values <= upper + 1e-7) | (v >= caps - 1e-9)).all()
    assert ((values >= lower - 1e-7) | (-v >= caps - 1e-9)).all()
    assert ((v <= 1e-9) | (values >= upper - 1e-7)).all()
    assert ((v >= -1e-9) | (values <= lower + 1e-7)).all()


@pytest.mark.parametrize(("n", "columns"), [(3, 2), (70, 3), (70, 60), (200, 10)])
def test_the_triangular_solves_invert_the_factor_at_every_size(n, columns, rng):
    root, B = rng.normal(size=(n, 2 * n)), rng.normal(size=(n, columns))
    R = cholesky(root @ root.T)
    assert_allclose(R.T @ R, root @ root.T, atol=1e-9)
    assert_allclose(R.T @ forward(R, B), B, atol=1e-9)
    assert_allclose(root @ root.T @ backward(R, forward(R, B[:, 0])), B[:, 0], atol=1e-9)
    assert cholesky(root @ root.T - 9 * n * np.eye(n)) is None
