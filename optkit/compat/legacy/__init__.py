"""SciPy's older functions, each of which is one call of `minimize` or `minimize_scalar`.

Importing the files adds their functions to `SPELLINGS`.
"""

from optkit.compat.legacy import constrained, scalar, unconstrained

__all__ = ["constrained", "scalar", "unconstrained"]
