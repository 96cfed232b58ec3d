"""The methods of `minimize_scalar`."""

from optkit.solvers.scalar import slopes, values  # noqa: F401
