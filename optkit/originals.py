"""SciPy's own entry points, bound when optkit is imported: they may be replaced by ours later."""

from scipy.optimize import minimize as scipy_minimize
from scipy.optimize import minimize_scalar as scipy_minimize_scalar

__all__ = ["scipy_minimize", "scipy_minimize_scalar"]
