"""optkit: a drop-in for `scipy.optimize.minimize`.

The names in `__all__` are public, and so are those of `optkit.prox`, `optkit.linalg` and
`optkit.testproblems`. Every other module is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

import optkit.compat.originals  # noqa: F401

if _TYPE_CHECKING:
    from optkit import linalg, prox, testproblems
    from optkit.analysis.comparison import compare
    from optkit.analysis.plots import plot
    from optkit.analysis.profiles import benchmark
    from optkit.analysis.rates import estimate_rate
    from optkit.analysis.starts import multistart
    from optkit.api import make_solver, methods, minimize, register
    from optkit.batch.api import minimize_batch
    from optkit.compat.legacy.constrained import fmin_cobyla, fmin_l_bfgs_b, fmin_slsqp, fmin_tnc
    from optkit.compat.legacy.scalar import brent, fminbound, golden
    from optkit.compat.legacy.unconstrained import fmin, fmin_bfgs, fmin_cg, fmin_ncg, fmin_powell
    from optkit.compat.pipelines.methods import as_scipy_method
    from optkit.compat.pipelines.patch import patch_scipy
    from optkit.core.solver import Solver
    from optkit.errors import SolverStopped
    from optkit.problem.derivatives.check import check_derivatives
    from optkit.problem.separable import PartiallySeparable
    from optkit.problem.squares import SumOfSquares
    from optkit.problem.structured import Quadratic
    from optkit.scalar import minimize_scalar

__version__ = "0.3.0"

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "OptimizeWarning",
    "PartiallySeparable",
    "Quadratic",
    "Solver",
    "SolverStopped",
    "SumOfSquares",
    "as_scipy_method",
    "benchmark",
    "brent",
    "check_derivatives",
    "compare",
    "estimate_rate",
    "fmin",
    "fmin_bfgs",
    "fmin_cg",
    "fmin_cobyla",
    "fmin_l_bfgs_b",
    "fmin_ncg",
    "fmin_powell",
    "fmin_slsqp",
    "fmin_tnc",
    "fminbound",
    "golden",
    "linalg",
    "make_solver",
    "methods",
    "minimize",
    "minimize_batch",
    "minimize_scalar",
    "multistart",
    "patch_scipy",
    "plot",
    "prox",
    "register",
    "testproblems",
]

# Imported when first used, so that `import optkit` stays quick.
_MODULES = {
    "analysis.comparison": ["compare"],
    "analysis.plots": ["plot"],
    "analysis.profiles": ["benchmark"],
    "analysis.rates": ["estimate_rate"],
    "analysis.starts": ["multistart"],
    "api": ["make_solver", "methods", "minimize", "register"],
    "batch.api": ["minimize_batch"],
    "core.solver": ["Solver"],
    "errors": ["SolverStopped"],
    "compat.legacy.constrained": ["fmin_cobyla", "fmin_l_bfgs_b", "fmin_slsqp", "fmin_tnc"],
    "compat.legacy.scalar": ["brent", "fminbound", "golden"],
    "compat.legacy.unconstrained": ["fmin", "fmin_bfgs", "fmin_cg", "fmin_ncg", "fmin_powell"],
    "compat.pipelines.methods": ["as_scipy_method"],
    "compat.pipelines.patch": ["patch_scipy"],
    "problem.derivatives.check": ["check_derivatives"],
    "problem.separable": ["PartiallySeparable"],
    "problem.squares": ["SumOfSquares"],
    "problem.structured": ["Quadratic"],
    "scalar": ["minimize_scalar"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'optkit' has no attribute {name!r}")
    module = _import_module(f"optkit.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
