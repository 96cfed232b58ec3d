"""Solves with KKT matrices, against LAPACK on the assembled matrix."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from optkit.linalg.kkt.ordering import elimination_order
from optkit.linalg.kkt.system import KKTSystem, LowRank

SHAPES = pytest.mark.parametrize(
    ("n", "m", "density"),
    [(6, 0, 1), (8, 3, 1), (10, 200, 1), (200, 80, 0.01)],
    ids=["no rows", "small", "tall", "sparse"],
)


def parts(n, m, density, seed=0):
    rng = np.random.default_rng(seed)
    H = rng.normal(size=(n, n)) * (rng.random((n, n)) < density)
    J = rng.normal(size=(m, n)) * (rng.random((m, n)) < density) + np.eye(m, n)
    e = 10 ** rng.uniform(-6, 3, m) * (np.arange(m) >= min(m, n) // 2)
    convert = np.asarray if density == 1 else sp.csr_array
    return convert(H + H.T), convert(J), rng.uniform(0.1, 1, n), e


def assembled(H, J, d, e):
    return sp.block_array([[sp.csr_array(H), J.T], [J, None]]).toarray() + np.diag(np.r_[d, -e])


def assert_solves(system, K):
    b = np.cos(np.arange(len(K)))
    expected = np.linalg.solve(K, b)
    found = np.concatenate(system.solve(b[: system.n], b[system.n :], 1e-13))
    assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


@SHAPES
@pytest.mark.parametrize("rank", [0, 4])
def test_solution_and_inertia(n, m, density, rank):
    H, J, d, e = parts(n, m, density)
    rng = np.random.default_rng(1)
    V, signs = rng.normal(size=(n, rank)), np.resize([1.0, -1.0, -1.0], rank)
    K = assembled(H + V * signs @ V.T, J, d, e)
    system = KKTSystem(n, m)
    system.load(H, J, rng.uniform(0.5, 2, n + m), LowRank(V, signs))
    system.factor(d, e)
    assert system.negatives() == (np.linalg.eigvalsh(K) < 0).sum()
    assert_solves(system, K)
    assert_solves(pickle.loads(pickle.dumps(system)), K)
    system.pivot_for_size()
    assert_solves(system, K)


@SHAPES
def test_shift_makes_the_model_convex(n, m, density):
    H, J, d, e = parts(n, m, density)
    system = KKTSystem(n, m)
    system.load(H, J)
    assert system.factor_convex(d, e)
    K = assembled(H, J, d + system.shift, e)
    assert (np.linalg.eigvalsh(K) < 0).sum() == m
    assert_solves(system, K)
    assert system.factor_convex(d + 100, e)
    assert system.shift == 0


@pytest.mark.parametrize("n", [4, 400])
def test_repeated_row_gives_the_step_of_one_row(n):
    system = KKTSystem(n, 2)
    system.load(None, np.ones((2, n)))
    assert system.factor_convex(1.0, 0.0)
    x, _ = system.solve(np.zeros(n), np.full(2, float(n)))
    assert_allclose(x, 1, rtol=1e-7)


@pytest.mark.parametrize("lowest", [0.1, -1.0], ids=["definite", "indefinite"])
@pytest.mark.parametrize("width", [1, 15], ids=["chain", "mesh"])
def test_diagonal_hessian_with_banded_rows(lowest, width):
    rng = np.random.default_rng(0)
    n, m = 600, 300
    links = 2 * sp.eye_array(m) - sp.eye_array(m, k=-1) - sp.eye_array(m, k=-width)
    chain = sp.hstack([links, 0.1 * sp.eye_array(m)]).tocsr()
    J, H = chain[rng.permutation(m)], sp.diags_array(rng.uniform(lowest, 2, n), format="csr")
    K = assembled(H, J, np.zeros(n), np.zeros(m))
    system = KKTSystem(n, m)
    system.load(H, J)
    system.factor(0.0, 0.0)
    assert system.negatives() == (np.linalg.eigvalsh(K) < 0).sum()
    assert_solves(pickle.loads(pickle.dumps(system)), K)


def test_pattern_may_change_between_loads():
    system = KKTSystem(200, 80)
    for seed in (0, 1, 0):
        H, J, d, e = parts(200, 80, 0.01, seed)
        system.load(H, J)
        system.factor(d, e)
        assert_solves(system, assembled(H, J, d, e))


def test_unknown_with_no_scale_is_left_out():
    system = KKTSystem(2, 1)
    system.load(np.eye(2), np.ones((1, 2)), np.array([1.0, 0.0, 1.0]))
    system.factor(0.0, 0.0)
    assert system.negatives() == 1
    assert_allclose(system.solve(np.ones(2), np.array([3.0]))[0], [3, 0])


def test_matrix_that_is_not_finite_is_refused():
    system = KKTSystem(2, 0)
    system.load(np.full((2, 2), np.nan), np.zeros((0, 2)))
    assert not system.factor_convex(0.0, 0.0)


def test_full_row_is_ordered_last():
    arrow = sp.lil_array(sp.eye_array(500))
    arrow[7, :], arrow[:, 7] = 1, 1
    places = elimination_order(*arrow.nonzero(), 500).places
    assert places[7] == 499
    assert sorted(places) == list(range(500))


@pytest.mark.parametrize("m", [0, 40])
def test_factor_that_would_fill_in_goes_to_lapack(m, monkeypatch):
    for module in ("ldl", "system"):
        monkeypatch.delattr(f"optkit.linalg.kkt.{module}.sparse_lu")
    H, J, d, e = parts(600, m, 0.02)
    K = assembled(H, J, d, e)
    system = KKTSystem(600, m)
    system.load(H, J)
    system.factor(d, e)
    assert system.negatives() == (np.linalg.eigvalsh(K) < 0).sum()
    assert_solves(pickle.loads(pickle.dumps(system)), K)
    assert system.pivot_for_size()
    assert_solves(system, K)


def test_wide_band_stays_sparse(monkeypatch):
    monkeypatch.setattr("optkit.linalg.kkt.ldl.dsytrf", None)
    H = sp.csr_array(sum(sp.eye_array(600, k=k) for k in range(-20, 21)))
    system = KKTSystem(600, 0)
    system.load(H, np.zeros((0, 600)))
    system.factor(50.0, 0.0)
    assert_solves(system, H.toarray() + 50 * np.eye(600))


@pytest.mark.parametrize("diagonal", [4.5, 1.37], ids=["definite", "indefinite"])
def test_shuffled_mesh_with_no_rows(diagonal, monkeypatch):
    order = np.random.default_rng(0).permutation(400)
    H = -sp.csr_array(sum(sp.eye_array(400, k=k) for k in (-20, -1, 1, 20)))[order][:, order]
    K, system = H.toarray() + diagonal * np.eye(400), KKTSystem(400, 0)
    system.load(H, np.zeros((0, 400)), np.full(400, 0.5))
    with monkeypatch.context() as without_superlu:
        without_superlu.delattr("optkit.linalg.kkt.ldl.sparse_lu")
        assert system.factor_convex(diagonal, 0.0)
    shifted = K + 4 * system.shift * np.eye(400)
    assert np.linalg.eigvalsh(shifted)[0] > 0
    assert_solves(pickle.loads(pickle.dumps(system)), shifted)
    system.factor(diagonal, 0.0)
    assert system.negatives() == (np.linalg.eigvalsh(K) < 0).sum()
    assert_solves(system, K)
