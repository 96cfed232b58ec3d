"""Descent methods for smooth problems, with bounds at most."""

from optkit.solvers.smooth import (  # noqa: F401
    conjugate_gradient,
    gradient,
    lbfgs,
    least_squares,
    newton,
    partitioned,
    quasi_newton,
    trust_region,
)
