"""Methods that use values alone."""

from optkit.solvers.derivative_free import coby, lipschitz, nelder_mead, powell  # noqa: F401
