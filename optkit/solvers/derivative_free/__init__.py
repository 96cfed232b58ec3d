"""Methods that use values alone."""

from optkit.solvers.derivative_free import certified, model_based, nelder_mead, powell  # noqa: F401
