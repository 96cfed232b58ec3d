"""Time qp-interior-point beside PIQP on the Maros-Meszaros quadratic programmes.

The folder holds one .mat file for each problem, with P, q, r, A, l and u for: minimise
x'Px/2 + q'x + r subject to l <= Ax <= u, where the last n rows of A are the identity. A problem
counts as solved if the solver says so, each row holds to 1e-6 of the size of its terms, and f is
within 1e-6, relatively, of the lower of the two solvers' feasible values.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import piqp
import scipy.io
import scipy.sparse as sp

from optkit import Bounds, LinearConstraint, Quadratic, minimize

LARGE = 1000  # below this n, a solve is mostly the overhead of calls


class Programme:
    def __init__(self, path):
        data = scipy.io.loadmat(path)
        self.q, r, self.low, self.high = (data[key].astype(float).ravel() for key in "qrlu")
        self.low[self.low < -9e19], self.high[self.high > 9e19] = -np.inf, np.inf
        self.P, self.A = sp.csc_array(data["P"], dtype=float), sp.csr_array(data["A"], dtype=float)
        self.r, self.n = r[0], len(self.q)

    def feasible_value(self, x):
        """f at x, or inf if x is not feasible."""
        rows = self.A @ x
        excess = np.maximum(self.low - rows, rows - self.high) / (1 + abs(self.A) @ abs(x))
        return x @ (self.P @ x / 2 + self.q) + self.r if excess.max() <= 1e-6 else np.inf


def with_optkit(qp):
    n = qp.n
    result = minimize(
        Quadratic(qp.P, qp.q, qp.r),
        np.zeros(n),
        method="qp-interior-point",
        bounds=Bounds(qp.low[-n:], qp.high[-n:]),
        constraints=LinearConstraint(qp.A[:-n], qp.low[:-n], qp.high[:-n]),
    )
    return result.success, result.x


def with_piqp(qp):
    n = qp.n
    rows, low, high = qp.A[:-n], qp.low[:-n], qp.high[:-n]
    equal = low == high
    P, A, G = map(sp.csc_matrix, (qp.P, rows[equal], rows[~equal]))
    solver = piqp.SparseSolver()
    solver.setup(P, qp.q, A, low[equal], G, low[~equal], high[~equal], qp.low[-n:], qp.high[-n:])
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x


def timed(solve, qp):
    """CPU seconds, and the value reached; inf for a failure."""
    start = time.process_time()
    success, x = solve(qp)
    return time.process_time() - start, qp.feasible_value(x) if success else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the .mat files are")
    paths = sorted(parser.parse_args().folder.glob("*.mat"))
    if not paths:
        parser.error("the folder holds no .mat file")
    print("| problem | n | rows | optkit ms | PIQP ms | ratio | not solved by |")
    print("|---|--:|--:|--:|--:|--:|---|")
    solved, ratios = {"optkit": 0, "PIQP": 0}, {True: [], False: []}
    for path in paths:
        qp = Programme(path)
        (ours, f), (theirs, peer_f) = timed(with_optkit, qp), timed(with_piqp, qp)
        best = min(f, peer_f)
        enough = best + 1e-6 * max(1, abs(best))
        failed = [
            name for name, value in zip(solved, (f, peer_f), strict=True) if not value < enough
        ]
        for name in solved:
            solved[name] += name not in failed
        if not failed:
            ratios[qp.n >= LARGE].append(ours / theirs)
        print(
            f"| {path.stem} | {qp.n} | {qp.A.shape[0] - qp.n} | {1e3 * ours:.1f}"
            f" | {1e3 * theirs:.1f} | {ours / theirs:.1f}x | {', '.join(failed)} |",
            flush=True,
        )
    print(
        f"\nOf {len(paths)} problems, optkit solves {solved['optkit']} and PIQP {solved['PIQP']}."
    )
    for large, found in ratios.items():
        if found:
            where = f"n {'>=' if large else '<'} {LARGE}"
            print(
                f"Where {where}, the geometric mean of the ratio is {geometric_mean(found):.1f}x."
            )


if __name__ == "__main__":
    main()
