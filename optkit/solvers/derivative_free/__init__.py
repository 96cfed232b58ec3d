"""Methods that use values alone."""

from optkit.solvers.derivative_free import certified, coby, nelder_mead, powell  # noqa: F401
