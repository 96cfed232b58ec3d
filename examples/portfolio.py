"""The least risky portfolio that earns a target return, and what each rule costs."""

import numpy as np

from optkit import LinearConstraint, Quadratic, minimize

rng = np.random.default_rng(0)
returns = np.linspace(0.02, 0.12, 8)
exposures = rng.normal(size=(8, 2)) * returns[:, None]
risk = Quadratic(2 * (exposures @ exposures.T + np.diag(returns**2)), np.zeros(8))


def best_mix(target):
    rules = [LinearConstraint(np.ones(8), 1, 1), LinearConstraint(returns, target, np.inf)]
    return minimize(risk, np.full(8, 1 / 8), bounds=[(0, 0.2)], constraints=rules)


mix = best_mix(0.08)
_, (on_return,), on_limits = mix.v
print("weights:", mix.x.round(3), f"variance: {mix.fun:.6f}")
# Raising a limit by one unit changes the least variance by minus its multiplier.
print(f"0.1% more return should add {-on_return * 0.001:.6f} of variance;", end=" ")
print(f"solving again gives {best_mix(0.081).fun - mix.fun:.6f}.")
print("shadow prices of the limits on each asset:", on_limits.round(5))
