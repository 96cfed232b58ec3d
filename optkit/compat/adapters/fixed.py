"""What SciPy's bounded methods report of variables that equal bounds pin."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.core.solver import Solver

_ALL_FIXED = "All independent variables were fixed by bounds"


def report_fixed(result: OptimizeResult, solver: Solver, dropped: bool) -> None:
    """Adjust a result as SciPy does; `dropped` says if it would take the variables out."""
    problem = solver.problem
    if problem.box is None or not np.count_nonzero(fixed := problem.box.fixed):
        return
    if dropped:
        result["jac"][fixed] = np.nan
        if "hess_inv" in result:
            result["hess_inv"] = None
    if not fixed.all():
        return
    result.setdefault("nhev", 0)
    if not problem.constrained:
        result["message"] = f"{_ALL_FIXED}." if result.success else result.message
    elif result.success:
        result["message"] = f"{_ALL_FIXED} at values that satisfy the constraints."
    else:
        result["message"] = f"{_ALL_FIXED}, but they violate the constraints. {result.message}"
