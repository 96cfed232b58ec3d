"""The stationary methods beside Chebyshev and CG, on Poisson's equation over a 40-by-40 grid."""

import numpy as np
import scipy.sparse as sp

from optkit.linalg import solve

line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
A = sp.kronsum(line, line)
for method in ("jacobi", "gauss-seidel", "sor", "chebyshev", "cg"):
    found = solve(A, np.ones(1600), method)
    relaxation = f" with omega = {found.omega:.3f}" if method == "sor" else ""
    print(f"{method:13} {found.nit:5} iterations{relaxation}")
