"""Calibrate a stochastic epidemic, whose every run gives a different answer."""

import numpy as np

from optkit import minimize

TRUTH = {"infection": 0.45, "recovery": 0.15}
PEOPLE, DAYS = 1_000_000, 60
rng = np.random.default_rng(0)


def infected(infection, recovery):
    """The share of people who are ill on each day, in one run."""
    healthy, ill, shares = PEOPLE - 2000, 2000, []
    for _ in range(DAYS):
        new = rng.binomial(healthy, 1 - np.exp(-infection * ill / PEOPLE))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, recovery)
        shares.append(ill / PEOPLE)
    return np.array(shares)


observed = infected(**TRUTH)


def misfit(rates):
    return np.sum((infected(*rates) - observed) ** 2)


for method in ("auto", "scipy:L-BFGS-B"):
    fit = minimize(misfit, [0.3, 0.1], method=method, bounds=[(0, 1), (0, 1)])
    rates = ", ".join(f"{name} {rate:.3f}" for name, rate in zip(TRUTH, fit.x, strict=True))
    print(f"{fit.solver:15} {rates}, misfit {fit.fun:.1e}, {fit.nfev} runs, {fit.reason}")
print(f"{'truth':15} {TRUTH}")
