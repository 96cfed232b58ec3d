"""Methods for smooth problems with constraints."""

from optkit.solvers.constrained import (  # noqa: F401
    exact_penalty,
    interior_point,
    penalty,
    qp_active_set,
    qp_interior_point,
    sqp,
    trust_constr,
)
