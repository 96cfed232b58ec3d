"""Train a soft-margin support vector machine as a quadratic programme.

    minimise ‖w‖²/2 + C·Σ slack    subject to    label·(w·point + b) + slack >= 1, slack >= 0

The multipliers of the rows are the solution of the dual, and pick out the support vectors.
"""

import numpy as np
import scipy.sparse as sp

from optkit import Bounds, LinearConstraint, Quadratic, minimize

SAMPLES, FEATURES, C = 2000, 10, 0.5
rng = np.random.default_rng(0)


def draw(count):
    """Two clouds that overlap."""
    labels = rng.choice([-1.0, 1.0], count)
    return rng.normal(size=(count, FEATURES)) + 0.5 * labels[:, None], labels


points, labels = draw(SAMPLES)
parts = [FEATURES, 1, SAMPLES]  # x = (w, b, slack)
cost = Quadratic(sp.diags_array(np.repeat([1.0, 0, 0], parts)), np.repeat([0, 0, C], parts))
margins = sp.hstack([labels[:, None] * points, labels[:, None], sp.eye_array(SAMPLES)])
result = minimize(
    cost,
    np.zeros(sum(parts)),
    method="qp-interior-point",
    bounds=Bounds(np.repeat([-np.inf, -np.inf, 0], parts), np.inf),
    constraints=LinearConstraint(margins, 1, np.inf),
)

w, b = result.x[:FEATURES], result.x[FEATURES]
alpha = -result.v[0]  # a multiplier is negative at a lower limit
unseen, answers = draw(10_000)
print(f"{result.reason} after {result.nit} iterations")
print(f"{np.sum(alpha > 1e-3 * C)} of {SAMPLES} samples are support vectors")
print(f"w is their weighted sum to within {abs(w - (alpha * labels) @ points).max():.0e}")
print(f"accuracy on new samples: {np.mean(np.sign(unseen @ w + b) == answers):.1%}")
