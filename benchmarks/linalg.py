"""optkit.linalg beside LAPACK, scikit-learn and scipy.sparse.linalg, with each side's error."""

from measure import header, row, timed  # isort: skip

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.linalg import norm
from sklearn.utils.extmath import randomized_svd

from optkit import linalg

rng = np.random.default_rng(0)


def race(task, error, theirs, ours):
    (their_time, their_answer), (our_time, our_answer) = timed(theirs), timed(ours)
    row(task, their_time, our_time, their_time / our_time, error(their_answer), error(our_answer))


def with_spectrum(m, s):
    return rng.normal(size=(m, len(s))) @ (
        s[:, None] * np.linalg.qr(rng.normal(size=(len(s),) * 2))[0]
    )


def poisson(k):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k))
    return sp.csr_array(sp.kronsum(line, line))


def tall_least_squares():
    A = with_spectrum(100_000, np.logspace(0, -6, 400))
    b = A @ rng.normal(size=400) + 1e-3 * rng.normal(size=len(A))
    race(
        "blendenpik, 100,000 x 400, condition 1e6",
        lambda x: norm((A @ x - b) @ A) / norm(b @ A),
        lambda: scipy.linalg.lstsq(A, b)[0],
        lambda: linalg.lstsq(A, b, "blendenpik", rng=0).x,
    )


def randomized():
    A = with_spectrum(5000, 1 / np.arange(1, 2001))
    race(
        "randomized, 5000 x 2000, rank 50, 4 power steps",
        lambda f: norm(A - (f[0] * f[1]) @ f[2]) / norm(A),
        lambda: randomized_svd(A, 50, n_iter=4, random_state=0),
        lambda: linalg.low_rank(A, 50, "randomized", rng=0),
    )


def krylov(method, k, **keywords):
    A, b = poisson(k), rng.normal(size=k * k)
    race(
        f"{method}, Poisson, n = {k * k:,}",
        lambda x: norm(A @ x - b) / norm(b),
        lambda: getattr(scipy.sparse.linalg, method)(A, b, rtol=1e-8, **keywords)[0],
        lambda: linalg.solve(A, b, method, **keywords).x,
    )


header("task", "peer s", "optkit s", "speed-up", "peer error", "optkit error")
tall_least_squares()
randomized()
krylov("cg", 30)
krylov("cg", 300)
krylov("gmres", 30, restart=30)
krylov("gmres", 100, restart=30)

A, b = poisson(1000), np.ones(10**6)
product = timed(A.dot, b, repeats=9)[0]
few, many = (timed(linalg.solve, A, b, "sor", omega=1.5, maxiter=k)[0] for k in (1, 61))
print(f"\nAt n = 1,000,000 a sweep and residual cost {(many - few) / 60 / product:.1f} products,")
print(f"after a set-up of {few / product:.0f}.")
