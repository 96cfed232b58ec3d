"""Time interior-point beside IPOPT on a sparse optimal-control problem, with peak memory.

The state of y' = u - y³ is steered along a wave with |u| <= 2. Each solve runs in a process of
its own, on one thread. IPOPT comes with casadi, and its time leaves out building the model.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import scipy.sparse as sp

from optkit import Bounds, NonlinearConstraint, minimize


class Control:
    """The problem in x = (y, u), with n/2 implicit Euler steps."""

    def __init__(self, n):
        self.steps = m = n // 2
        self.dt = 10 / m
        self.goal = np.append(1.5 * np.sin(self.dt * np.arange(m) + 0.5), np.zeros(m))
        self.weights = np.repeat([1.0, 0.1], m)
        self.reach = np.repeat([np.inf, 2.0], m)
        change = sp.eye_array(m) - sp.eye_array(m, k=-1)
        self.linear = sp.hstack([change, -self.dt * sp.eye_array(m)], format="csr")


def with_optkit(p):
    m, dt = p.steps, p.dt
    dynamics = NonlinearConstraint(
        lambda x: p.linear @ x + dt * x[:m] ** 3,
        0,
        0,
        jac=lambda x: p.linear + sp.diags_array(3 * dt * x[:m] ** 2, shape=(m, 2 * m)),
        hess=lambda x, v: sp.diags_array(np.append(6 * dt * x[:m] * v, np.zeros(m))),
    )
    start = time.process_time()
    result = minimize(
        lambda x: 0.5 * p.weights @ (x - p.goal) ** 2,
        np.zeros(2 * m),
        method="interior-point",
        jac=lambda x: p.weights * (x - p.goal),
        hess=lambda x: sp.diags_array(p.weights),
        bounds=Bounds(-p.reach, p.reach),
        constraints=dynamics,
    )
    return time.process_time() - start, result.success, result.nit, result.fun


def with_ipopt(p):
    import casadi

    x = casadi.SX.sym("x", 2 * p.steps)
    rows = casadi.DM(sp.csc_matrix(p.linear)) @ x + p.dt * x[: p.steps] ** 3
    model = {"x": x, "f": 0.5 * casadi.dot(casadi.DM(p.weights), (x - p.goal) ** 2), "g": rows}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("control", "ipopt", model, quiet)
    start = time.process_time()
    result = solver(x0=0, lbx=-p.reach, ubx=p.reach, lbg=0, ubg=0)
    seconds, stats = time.process_time() - start, solver.stats()
    return seconds, stats["success"], stats["iter_count"], float(result["f"])


def measure(solve, n):
    """The solver's figures, and the peak memory of the process in MB."""
    figures = solve(Control(n))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *figures, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="*", default=[2_000, 20_000, 200_000])
    parser.add_argument("--ipopt-up-to", type=int, default=20_000, metavar="N")
    arguments = parser.parse_args()
    print("| n | solver | solved | iterations | f | CPU seconds | against optkit | peak MB |")
    print("|--:|---|---|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for n in arguments.sizes:
            solvers = {"optkit": with_optkit, "IPOPT": with_ipopt}
            if n > arguments.ipopt_up_to:
                del solvers["IPOPT"]
            runs = {
                name: pool.submit(measure, solve, n).result() for name, solve in solvers.items()
            }
            for name, (seconds, solved, nit, f, peak) in runs.items():
                print(
                    f"| {n:,} | {name} | {'yes' if solved else 'no'} | {nit} | {f:.9g}"
                    f" | {seconds:.2f} | {seconds / runs['optkit'][0]:.1f}x | {peak:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
