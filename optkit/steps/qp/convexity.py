"""Whether a quadratic is convex or bounded, to the accuracy of its data."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix
from optkit.linalg.kkt.system import KKTSystem

# The shifts to try, as shares of Q's norm. The last covers data that were saved to five digits.
_SHIFTS = 3e-5 / 3.0 ** np.arange(10)[::-1]
# Along a ray, as shares of their terms: the most that the error of a step leaves of a move toward a
# limit, and the least fall of f, which must lie far above that.
RAY_ERROR, RAY_FALL = 1e-9, 1e-6


def is_convex(Q: Matrix, free: Array) -> bool:
    """Whether Q is positive semidefinite in the free variables, to about six digits of each row."""
    diagonal, sums = Q.diagonal() * free, (abs(Q) @ free) * free
    if (2 * diagonal >= sums).all():
        return True
    coupled = np.flatnonzero(sums > diagonal)
    system = KKTSystem(len(coupled), 0)
    scales = np.maximum(diagonal, 1e-6 * sums)[coupled] ** -0.5
    system.load(Q[coupled][:, coupled], np.zeros((0, len(coupled))), scales)
    system.factor(0.0, 0.0, shift=1e-6)
    return system.negatives() == 0


def with_least_shift(Q: Matrix, free: Array) -> tuple[Matrix, float] | None:
    """Q + δI and δ, for the least δ that makes it convex, within a factor of 3.

    None if δ would be more than the rounding of Q's entries explains.
    """
    if is_convex(Q, free):
        return Q, 0.0
    shifts = _SHIFTS * ((abs(Q) @ free) * free).max()
    identity = sp.diags_array(free, format="csr") if sp.issparse(Q) else np.diag(free)
    if not is_convex(Q + shifts[-1] * identity, free):
        return None
    shift = next(float(shift) for shift in shifts if is_convex(Q + shift * identity, free))
    return Q + shift * identity, shift
