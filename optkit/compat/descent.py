"""SciPy's spellings for its gradient-based methods without constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from scipy.optimize import OptimizeWarning

from optkit.compat.dialect import MAXITER, NAN, PRECISION_LOSS, SUCCESS, SciPyDialect, speaks_for


@speaks_for("BFGS", "CG")
class LineSearchDialect(SciPyDialect):
    has_return_all = True
    failure_warning = OptimizeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, MAXITER),
        "stalled": (2, PRECISION_LOSS),
        "nonfinite": (3, NAN),
    }
