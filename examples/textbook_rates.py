"""First-order methods without safeguards, beside their proven rates, as the condition number grows.

f is a quadratic with eigenvalues from 1 to κ. A method that shrinks the error by the factor ρ in
each iteration needs -1/log10(ρ) iterations for each digit of x.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from optkit import Quadratic, make_solver

CONDITIONS = np.array([10, 30, 100, 300, 1000])
N = 500  # more than conjugate gradients take iterations, so that they cannot finish early


def methods(kappa):
    """For each label the method, its options and its proven ρ."""
    root, known = np.sqrt(kappa), {"lipschitz": kappa, "strong_convexity": 1}
    fixed, best = {"line_search": "fixed", "step": 1 / kappa}, (root - 1) / (root + 1)
    return {
        "gradient descent, step 1/L": ("gradient-descent", fixed, 1 - 1 / kappa),
        "gradient descent, exact step": ("gradient-descent", {}, (kappa - 1) / (kappa + 1)),
        "Nesterov": ("nesterov", known, 1 - 1 / root),
        "heavy ball": ("heavy-ball", known, best),
        "conjugate gradients": ("linear-cg", {}, best),
    }


def iterations_per_digit(kappa, method, options):
    """The mean from the fourth digit to the eighth, by when the start is forgotten."""
    # Eigenvalues that crowd at both ends, as Chebyshev's points do, are the worst case.
    eigenvalues = 1 + (kappa - 1) * np.sin(np.linspace(0, np.pi / 2, N)) ** 2
    bowl = Quadratic(sp.diags_array(eigenvalues), np.zeros(N))
    options = options | {"safeguards": False, "gtol": 0}
    solver, counts = make_solver(bowl, np.ones(N), method=method, options=options), []
    for error in (1e-4, 1e-8):
        while np.linalg.norm(solver.x) > error * np.sqrt(N):
            solver.step()
        counts.append(solver.nit)
    return (counts[1] - counts[0]) / 4


figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
print(f"{'measured/proven, for κ =':29}" + "".join(f"{kappa:12}" for kappa in CONDITIONS))
for label, marker in zip(methods(1), "osD^x", strict=True):
    settings = [methods(kappa)[label] for kappa in CONDITIONS]
    measured = [iterations_per_digit(k, *s[:2]) for k, s in zip(CONDITIONS, settings, strict=True)]
    proven = [-1 / np.log10(rate) for *_, rate in settings]
    (dots,) = axes.loglog(CONDITIONS, measured, marker, label=label, fillstyle="none")
    axes.loglog(CONDITIONS, proven, color=dots.get_color(), linewidth=1)
    cells = (f"{m:.0f}/{p:.0f}" for m, p in zip(measured, proven, strict=True))
    print(f"{label:29}" + "".join(f"{cell:>12}" for cell in cells))
axes.set(xlabel="condition number κ", ylabel="iterations for each digit of x")
axes.set_title("Measured (marks) and proven (lines), with safeguards=False")
axes.legend()
figure.savefig("textbook_rates.png", dpi=80)
