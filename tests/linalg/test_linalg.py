"""optkit.linalg against LAPACK, and against the proven rates."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import LinAlgError, norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from optkit import linalg

KRYLOV = ["cg", "conjugate-directions", "steepest-descent", "chebyshev", "gmres"]
SOLVERS = ["lu", "cholesky", *KRYLOV, "jacobi", "gauss-seidel", "sor"]


def poisson(k):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k))
    return sp.csr_array(sp.kronsum(line, line))


def with_singular_values(rng, m, s):
    U, V = (np.linalg.qr(rng.normal(size=(rows, len(s))))[0] for rows in (m, len(s)))
    return (U * s) @ V.T


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csr_array.toarray, aslinearoperator])
@pytest.mark.parametrize("scale", [1, 1e-100, 1e100])
def test_solve_agrees_with_lapack(method, form, scale, rng):
    A, b = scale * poisson(6), scale * rng.normal(size=36)
    if form is aslinearoperator and method not in KRYLOV:
        with pytest.raises(ValueError, match="entries"):
            linalg.solve(form(A), b, method)
        return
    found = linalg.solve(form(A), b, method, rtol=1e-11)
    assert found.converged, found.message
    assert_allclose(found.x, np.linalg.solve(A.toarray(), b), atol=1e-8)
    assert found.residuals[-1] == pytest.approx(norm(b - A @ found.x), abs=1e-14 * scale)
    assert len(found.residuals) == found.nit + 1


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_determinant_and_an_unsymmetric_matrix(form, rng):
    for A in rng.normal(size=(5, 7, 7)):
        assert linalg.solve(form(A), A[0]).determinant == pytest.approx(np.linalg.det(A))
        assert_allclose(linalg.solve(form(A), A[:, 0], "gmres").x, np.eye(7)[0], atol=1e-6)


@pytest.mark.parametrize("method", ["cg", "chebyshev"])
def test_error_obeys_the_chebyshev_bound(method, rng):
    values, x = np.linspace(1, 400, 300), rng.normal(size=300)
    extra = {"spectrum": (1, 400)} if method == "chebyshev" else {}
    for k in (5, 20, 60):
        error = linalg.solve(np.diag(values), values * x, method, maxiter=k, **extra).x - x
        assert np.sqrt(values @ error**2) <= 2 * (19 / 21) ** k * np.sqrt(values @ x**2)


@pytest.mark.parametrize("method", ["cg", "gmres", "chebyshev", "steepest-descent"])
def test_preconditioner_undoes_bad_scaling(method, rng):
    D = sp.diags_array(np.logspace(0, 3, 25))
    A = D @ poisson(5) @ D
    found = linalg.solve(A, rng.normal(size=25), method, M=lambda r: r / A.diagonal(), maxiter=300)
    assert found.converged


def test_sor_finds_the_optimal_omega_and_gains_by_it():
    A, b = poisson(30), np.ones(900)
    sor, seidel = (linalg.solve(A, b, method) for method in ("sor", "gauss-seidel"))
    assert sor.omega == pytest.approx(2 / (1 + np.sin(np.pi / 31)), abs=2e-3)
    assert sor.nit < seidel.nit / 12
    assert linalg.solve(A, b, "jacobi").nit == pytest.approx(2 * seidel.nit, rel=0.05)


@pytest.mark.parametrize(
    ("A", "method", "words"),
    [
        ([[1, 3], [3, 1]], "jacobi", "diverges"),
        ([[1, 0], [0, -4]], "cg", "positive definite"),
        ([[1, 0], [0, -4]], "chebyshev", "positive definite"),
        ([[1, 1], [1, 1]], "gmres", "singular"),
    ],
)
def test_failure_gives_its_cause(A, method, words):
    found = linalg.solve(A, [1, 2], method)
    assert not found.converged
    assert words in found.message
    assert np.isfinite(found.x).all()


@pytest.mark.parametrize(
    ("A", "method", "error", "words"),
    [
        ([[1, 1], [1, 1]], "lu", LinAlgError, "singular"),
        (sp.csr_array([[1, 2], [2, 1]]), "cholesky", LinAlgError, "positive definite"),
        ([[0, 1], [1, 1]], "sor", ValueError, r"A\[0, 0\]"),
        ([[1, np.nan], [1, 1]], "cg", ValueError, "finite"),
        ([[1j, 0], [0, 1]], "lu", ValueError, "complex"),
        ([[1, 2, 3], [4, 5, 6]], "lu", ValueError, "square"),
        (np.eye(3), "lu", ValueError, "shape"),
        (np.eye(2), "gauss_siedel", ValueError, "Did you mean 'gauss-seidel'"),
    ],
)
def test_bad_systems_are_named(A, method, error, words):
    with pytest.raises(error, match=words):
        linalg.solve(A, [1, 2], method)


@pytest.mark.parametrize(
    ("method", "condition"), [("normal", 1e3), ("qr", 1e9), ("svd", 1e9), ("blendenpik", 1e9)]
)
def test_lstsq_is_as_accurate_as_its_method_allows(method, condition, rng):
    A = with_singular_values(rng, 600, np.geomspace(1, 1 / condition, 12))
    x = rng.normal(size=12)
    assert_allclose(linalg.lstsq(A, A @ x, method, rng=0).x, x, atol=2e-6)
    b = rng.normal(size=600)
    best = norm(A @ np.linalg.lstsq(A, b)[0] - b)
    assert linalg.lstsq(A, b, method, rng=0).residual_norm == pytest.approx(best, rel=1e-9)


def test_rank_deficient_and_regularised_fits(rng):
    A, b = with_singular_values(rng, 200, [3, 2, 1, 0.1, 0]), rng.normal(size=200)
    for method in ("svd", "blendenpik"):
        assert_allclose(linalg.lstsq(A, b, method).x, np.linalg.pinv(A, 1e-10) @ b)
    for method in ("qr", "normal"):
        with pytest.raises(LinAlgError, match="dependent"):
            linalg.lstsq(A, b, method)
    assert_allclose(linalg.lstsq(A, b, "truncated-svd", rank=3).x, np.linalg.pinv(A, 0.1) @ b)
    ridge = np.linalg.solve(A.T @ A + 0.25 * np.eye(5), A.T @ b)
    for form in (np.asarray, sp.csr_array):
        assert_allclose(linalg.lstsq(form(A), b, "tikhonov", damp=0.5).x, ridge)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_sketch_meets_its_distortion_bound(form, rng):
    A, b = rng.normal(size=(3000, 10)), rng.normal(size=3000)
    best = linalg.lstsq(A, b).residual_norm
    bound = (np.sqrt(160) + np.sqrt(11)) / (np.sqrt(160) - np.sqrt(11))
    assert best < linalg.lstsq(form(A), b, "sketch", rng=1).residual_norm <= bound * best
    assert linalg.lstsq(form(A), b, "blendenpik", rng=1).residual_norm == pytest.approx(best)


def test_condition_number_is_reached_by_the_worst_change_of_b(rng):
    A, b = with_singular_values(rng, 30, [1, 0.1, 1e-3]), rng.normal(size=30)
    fit, change = linalg.lstsq(A, b, condition=True), 1e-6 * np.linalg.svd(A)[0][:, 2]
    growth = norm(linalg.lstsq(A, b + change).x - fit.x) / norm(fit.x) / (1e-6 / norm(b))
    assert growth == pytest.approx(fit.condition_b, rel=1e-4)
    assert fit.condition_A >= 1e3


@pytest.mark.parametrize("method", ["householder", "mgs", "givens"])
@pytest.mark.parametrize("shape", [(9, 5), (5, 5), (3, 6)])
@pytest.mark.parametrize("dependent", [False, True])
def test_qr(method, shape, dependent, rng):
    A = rng.normal(size=shape)
    A[:, 1] = A[:, 0] if dependent else A[:, 1]
    Q, R = linalg.qr(A, method)
    assert_allclose(Q @ R, A, atol=1e-13)
    assert_allclose(Q.T @ Q, np.eye(min(shape)), atol=1e-12)
    assert not np.tril(R, -1).any()


def test_low_rank_errors(rng):
    s = 0.8 ** np.arange(60)
    A = with_singular_values(rng, 200, s)
    U, kept, Vt = linalg.low_rank(A, 8)
    assert norm(A - (U * kept) @ Vt, 2) == pytest.approx(s[8])
    for steps, factor in ((0, 1 + 4 * np.sqrt(18 * 60) / 9), (3, 1.01)):
        U, kept, Vt = linalg.low_rank(
            aslinearoperator(A), 8, "randomized", power_steps=steps, rng=0
        )
        assert norm(A - (U * kept) @ Vt, 2) <= factor * s[8]


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
@pytest.mark.parametrize(
    ("method", "k", "shift"),
    [
        ("power", 1, None),
        ("inverse", 1, None),
        ("inverse", 1, 20.0),
        ("rayleigh", 1, 20.1),
        ("subspace", 3, None),
        ("subspace", 2, 10.2),
        ("arnoldi", 4, None),
        ("arnoldi", 3, 30.3),
    ],
)
def test_eig_finds_the_wanted_values(form, method, k, shift):
    A = sp.diags_array([0.1, np.arange(1.0, 81), 0.1], offsets=[-1, 0, 1], shape=(80, 80)).tocsr()
    values = np.linalg.eigvalsh(A.toarray())
    centre = 0 if method == "inverse" and shift is None else 1e3 if shift is None else shift
    found = linalg.eig(form(A), method, k=k, shift=shift)
    assert found.converged
    assert_allclose(found.values, values[np.argsort(abs(values - centre))[:k]])
    assert_allclose(A @ found.vectors, found.vectors * found.values, atol=1e-7)


@pytest.mark.parametrize("method", ["qr", "arnoldi", "subspace"])
def test_complex_pairs(method, rng):
    A = rng.normal(size=(70, 70)) + scipy.linalg.block_diag([[0, 30], [-30, 0]], np.zeros((68, 68)))
    found = linalg.eig(A, method, k=2)
    want = np.linalg.eigvals(A)
    assert_allclose(
        np.sort_complex(found.values), np.sort_complex(want[np.argsort(-abs(want))[:2]])
    )
    assert not linalg.eig(A, "power", maxiter=100).converged
    T, Z = linalg.eig(A).schur
    assert_allclose(Z @ T @ Z.T, A, atol=1e-11)


@pytest.mark.parametrize("shift", [None, 0.7])
def test_the_qr_iteration_reverses_the_factors(shift, rng):
    A = T = rng.normal(size=(5, 5))
    offset = (shift or 0) * np.eye(5)
    for _ in range(3):  # R is the Cholesky factor of the Gram matrix
        R = scipy.linalg.cholesky((T - offset).T @ (T - offset))
        T = R @ T @ np.linalg.inv(R)
    found = linalg.eig(A, "qr-iteration", shift=shift, maxiter=3)
    assert (found.nit, found.converged) == (3, False)
    assert_allclose(found.schur[0], T, atol=1e-9)
    assert_allclose(found.schur[1] @ T @ found.schur[1].T, A, atol=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_the_qr_iteration_converges_as_the_closest_ratio(scale, rng):
    V = rng.normal(size=(5, 5))
    A = V @ scipy.linalg.block_diag(8, [[3, 4], [-4, 3]], -4, 1) @ np.linalg.inv(V)
    found = linalg.eig(scale * A, "qr-iteration")
    assert found.converged
    assert_allclose(np.sort_complex(found.values) / scale, [-4, 1, 3 - 4j, 3 + 4j, 8])
    assert_allclose(A @ found.vectors, found.vectors * (found.values / scale), atol=1e-8)
    assert (found.residuals[-1] / found.residuals[-61]) ** (1 / 60) == pytest.approx(0.8, abs=0.02)


def test_the_qr_iteration_needs_a_shift_for_values_of_one_size():
    assert not linalg.eig([[0, 1], [1, 0]], "qr-iteration", maxiter=50).converged
    assert_allclose(linalg.eig([[0, 1], [1, 0]], "qr-iteration", shift=0.5).values, [1, -1])
    assert_allclose(linalg.eig([[3]], "qr-iteration").values, [3])


@pytest.mark.parametrize("shape", [(6, 6), (7, 3), (3, 7), (1, 1)])
def test_lu_pivots_on_the_largest_entry(shape, rng):
    A = rng.normal(size=shape)
    p, L, U = linalg.lu(A)
    assert_allclose(L @ U, A[p], atol=1e-13)
    assert sorted(p) == list(range(len(A))) and abs(L).max() == 1 and (L.diagonal() == 1).all()
    assert not np.triu(L, 1).any() and not np.tril(U, -1).any()


def test_rayleigh_iteration_is_cubic():
    A = np.diag([1.0, 2, 4, 8])
    r = linalg.eig(A, "rayleigh", x0=[0.3, 1, 0.2, 0.05]).residuals
    assert r[1] == pytest.approx(r[0] ** 3, rel=1)
    assert r[1] < 2 * r[0] ** 3


def test_arnoldi_bidiagonalisation_and_woodbury(rng):
    A, b = rng.normal(size=(12, 12)), rng.normal(size=12)
    Q, H = linalg.arnoldi(aslinearoperator(A), b, 5)
    assert_allclose(A @ Q[:, :5], Q @ H, atol=1e-13)
    assert_allclose(Q.T @ Q, np.eye(6), atol=1e-13)
    assert linalg.arnoldi(np.eye(12), b, 5)[1].shape == (1, 1)
    for part in (A[:, :7], A[:5], np.outer(b, b)):
        U, B, V = linalg.bidiagonalize(part)
        assert_allclose(U @ B @ V.T, part, atol=1e-12)
        assert_allclose(V.T @ V, np.eye(V.shape[1]), atol=1e-12)
    U, V = rng.normal(size=(2, 12, 3))
    assert_allclose(linalg.woodbury_solve(A, U, V, b), np.linalg.solve(A + U @ V.T, b))
    with pytest.raises(LinAlgError, match="singular"):
        linalg.woodbury_solve(np.eye(2), [1, 0], [-1, 0], [1, 1])


def test_a_run_that_is_undone_leaves_x_and_its_residual_in_step():
    starts = []

    def product(v):  # the identity, but for a spoiled first product
        starts.append(v.copy())
        return v * (1e-9 if len(starts) == 1 else 1.0)

    b = np.array([3.0, 4.0])
    found = linalg.solve(LinearOperator((2, 2), product, dtype=float), b, "cg")
    assert not found.converged
    assert "diverges" in found.message
    assert found.residuals[-1] == norm(b - found.x) == 5
    assert len(starts) == 2


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_cholesky_takes_asymmetry_that_is_only_rounding(form, rng):
    X, w = rng.normal(size=(60, 20)).astype("f4"), rng.random(60).astype("f4")
    for A in ((X.T * w) @ X, np.linalg.inv(scipy.linalg.hilbert(6) + 1e-5 * np.eye(6))):
        b = rng.normal(size=len(A))
        found = linalg.solve(form(A), b, "cholesky", rtol=1e-10)
        assert found.converged
        assert_allclose(found.x, np.linalg.solve(A.astype(float), b), rtol=1e-7)
    with pytest.raises(LinAlgError, match="not symmetric"):
        linalg.solve(form([[1e12, 0, 0], [0, 2, 1], [0, 0, 2]]), np.ones(3), "cholesky")


@pytest.mark.parametrize("least", [1e-8, 1e-12, 1e-14, 1e-16, 1e-30])
@pytest.mark.parametrize("form", [np.asarray, np.diag, lambda d: lambda r: r / d])
def test_woodbury_is_accurate_or_says_that_it_cannot_be(least, form, rng):
    d, U, b = np.append(least, np.ones(49)), rng.normal(size=(50, 2)), rng.normal(size=50)
    want = np.linalg.solve(np.diag(d) + U @ U.T, b)
    try:
        found = linalg.woodbury_solve(form(d), U * [1e9, 1], U * [1e-9, 1], b)
    except LinAlgError as error:
        assert least < 1e-15
        assert "ill conditioned" in str(error)
    else:
        assert norm(found - want) <= 1e-11 * norm(want)


@pytest.mark.parametrize("n", [6, 10, 14, 40])
def test_gram_schmidt_reproduces_a_wide_ill_conditioned_matrix(n, rng):
    A = np.hstack((scipy.linalg.hilbert(n), rng.normal(size=(n, 3))))
    Q, R = linalg.qr(A, "mgs")
    assert_allclose(Q @ R, A, rtol=0, atol=1e-13)
    assert_allclose(Q.T @ Q, np.eye(n), atol=1e-13)


@pytest.mark.parametrize("method", ["svd", "blendenpik", "tikhonov"])
def test_rank_does_not_depend_on_the_units_of_the_columns(method):
    t = np.linspace(0, 1e4, 2000)
    A, b = np.vander(t, 5), np.sin(t / 2e3)
    want = np.polyfit(t, b, 4)
    extra = {"damp": 1e-9} if method == "tikhonov" else {}
    fit = linalg.lstsq(A, b, method, **extra)
    assert fit.rank == 5
    assert_allclose(fit.x, want, rtol=1e-8)
    repeated = linalg.lstsq(np.column_stack((A, A[:, 4], 0 * t)), b, method, **extra)
    assert repeated.rank == 5
    assert repeated.residual_norm == pytest.approx(norm(A @ want - b))
    assert_allclose(repeated.x[4:], [want[4] / 2, want[4] / 2, 0], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("method", ["svd", "blendenpik"])
def test_least_norm_is_measured_in_the_callers_units(method, rng):
    A, b = rng.normal(size=(4, 9)) * np.logspace(-2, 2, 9), rng.normal(size=4)
    assert_allclose(linalg.lstsq(A, b, method).x, np.linalg.pinv(A) @ b)
    assert not linalg.lstsq(0 * A, b, method).x.any()


@pytest.mark.parametrize("damp", [1.0, 1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("kind", ["wide", "tall", "ill conditioned"])
def test_sparse_tikhonov_agrees_with_the_filtered_svd(kind, damp, rng):
    A = rng.normal(size=(10, 50)) * (rng.random((10, 50)) < 0.3)
    if kind != "wide":
        A = A.T if kind == "tall" else with_singular_values(rng, 80, np.logspace(0, -8, 12))
    b = rng.normal(size=len(A))
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    want = (b @ U * s / (s**2 + damp**2)) @ Vt
    fit = linalg.lstsq(sp.csr_array(A), b, "tikhonov", damp=damp)
    assert fit.converged
    assert norm(fit.x - want) <= 1e-6 * norm(want)


def test_advice_for_dependent_sparse_columns_can_be_followed():
    A = sp.csr_array(np.ones((3, 2)))
    with pytest.raises(LinAlgError, match="use blendenpik"):
        linalg.lstsq(A, [1, 2, 3], "normal")
    assert_allclose(linalg.lstsq(A, [1, 2, 3], "blendenpik").x, [1, 1])


ONE_WAY = LinearOperator((3, 3), lambda v: v, dtype=float)
SPOILED = LinearOperator((3, 3), lambda v: v * np.nan, lambda v: v * np.nan, dtype=float)
EYE, ONES = np.eye(3), np.ones(3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: linalg.low_rank(ONE_WAY, 1, "randomized"), "rmatvec"),
        (lambda: linalg.lstsq(ONE_WAY, ONES, "blendenpik"), "rmatvec"),
        (lambda: linalg.bidiagonalize(ONE_WAY), "rmatvec"),
        (lambda: linalg.solve(SPOILED, ONES, "cg"), "with A is not finite"),
        (lambda: linalg.solve(SPOILED, ONES, "chebyshev"), "with A is not finite"),
        (lambda: linalg.solve(EYE, ONES, "gmres", M=SPOILED), "with M is not finite"),
        (lambda: linalg.lstsq(SPOILED, ONES, "sketch"), "with A is not finite"),
        (lambda: linalg.low_rank(SPOILED, 1, "randomized"), "with A is not finite"),
        (lambda: linalg.eig(SPOILED, "arnoldi"), "with A is not finite"),
        (lambda: linalg.solve(EYE, ONES, rtol=None), "rtol must be"),
        (lambda: linalg.solve(EYE, ONES, "sor", omega="best"), "omega must be"),
        (lambda: linalg.solve(EYE, ONES, "chebyshev", spectrum=1), "spectrum must"),
        (lambda: linalg.eig(EYE, "power", rtol=None), "rtol must be"),
        (lambda: linalg.eig(EYE, "inverse", shift=1j), "shift must be"),
        (lambda: linalg.lstsq(EYE, ONES, "tikhonov", damp=-1), "damp must be"),
    ],
)
def test_bad_operators_and_numbers_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def path_laplacian(n):
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return sp.csr_array(steps.T @ steps)


@pytest.mark.parametrize("shift", [None, 0.0])
@pytest.mark.parametrize("k", [1, 2, 3, 6, 10])
@pytest.mark.parametrize(
    "A",
    [poisson(10), poisson(20), path_laplacian(60), sp.block_diag([path_laplacian(40)] * 4)],
    ids=["poisson-10", "poisson-20", "singular", "fourfold"],
)
def test_arnoldi_finds_repeated_and_zero_eigenvalues(A, k, shift):
    values = np.linalg.eigvalsh(A.toarray())
    found = linalg.eig(A, "arnoldi", k=k, shift=shift)
    assert found.converged, found.message
    assert_allclose(found.values, (values[::-1] if shift is None else values)[:k], atol=1e-11)
    assert_allclose(found.vectors.T @ found.vectors, np.eye(k), atol=1e-10)


def test_arnoldi_with_a_shift_at_an_eigenvalue_of_an_unsymmetric_matrix(rng):
    rates = rng.random((80, 80)) * (rng.random((80, 80)) < 0.2)
    A = rates - np.diag(rates.sum(axis=1))
    for matrix in (A, scipy.linalg.block_diag(A, A)):
        found = linalg.eig(matrix, "arnoldi", k=4, shift=0)
        assert found.converged
        assert_allclose(abs(found.values), np.sort(abs(np.linalg.eigvals(matrix)))[:4], atol=1e-9)


def test_arnoldi_claims_nothing_before_its_fresh_start():
    A, first = sp.diags_array(np.arange(1.0, 201)), np.eye(200)[0]
    assert linalg.eig(A, "arnoldi", x0=first).values == pytest.approx([200])
    whole = linalg.eig(poisson(20), "arnoldi", k=3)
    cut_short = linalg.eig(poisson(20), "arnoldi", k=3, maxiter=whole.nit - 1)
    assert not cut_short.converged
    assert "fresh start" in cut_short.message
