"""Methods that use values alone."""

from optkit.solvers.derivative_free import certified, nelder_mead, powell  # noqa: F401
