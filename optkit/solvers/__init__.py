"""The methods, by family. Importing a family registers its names."""

from optkit.solvers import (  # noqa: F401
    auto,
    constrained,
    derivative_free,
    nonsmooth,
    scalar,
    smooth,
)
