"""optkit: a drop-in for `scipy.optimize.minimize`.

The names in `__all__` are public, and so are those of `optkit.prox`, `optkit.linalg` and
`optkit.testproblems`. Every other module is internal.
"""

from importlib import import_module
from typing import Any

from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from optkit.api import make_solver, methods, minimize
from optkit.core.registry import register
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.problem.check import check_derivatives
from optkit.problem.structured import Quadratic

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
    "Quadratic",
    "Solver",
    "SolverStopped",
    "check_derivatives",
    "make_solver",
    "methods",
    "minimize",
    "register",
]

# Imported when first used, so that `import optkit` stays quick.
_LAZY = {
    "PartiallySeparable": "optkit.problem.separable",
    "SumOfSquares": "optkit.problem.squares",
    "as_scipy_method": "optkit.pipelines",
    "benchmark": "optkit.analysis.benchmark",
    "compare": "optkit.analysis.compare",
    "estimate_rate": "optkit.analysis.rates",
    "minimize_scalar": "optkit.scalar",
    "multistart": "optkit.analysis.multistart",
    "patch_scipy": "optkit.pipelines",
    "plot": "optkit.analysis.plots",
}


def __getattr__(name: str) -> Any:
    if name in ("linalg", "prox", "testproblems"):
        return import_module(f"optkit.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'optkit' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
