"""Methods for f + h, where h has a prox, and for an f that has only subgradients."""

from optkit.solvers.nonsmooth import proximal, subgradient  # noqa: F401
