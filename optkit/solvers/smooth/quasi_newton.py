"""Quasi-Newton methods with a dense inverse Hessian."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy.linalg.lapack import dpotrf

from optkit.arrays import Array, as_dense, as_matrix
from optkit.core.options import nonnegative, one_of, option
from optkit.core.registry import register
from optkit.linalg.vectors import dot, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import NORM, Descent, LineSearchSolver
from optkit.steps.hessian.inverse import BFGSInverse, DFPInverse, InverseHessian
from optkit.termination.criterion import Comparison, within

# The update soon shrinks an H that is too large, but enlarges one that is too small only slowly.
# So H is scaled up if it falls short by these factors: at first, and after 3n updates (Oren and
# Luenberger, 1974; Al-Baali, 1998).
_SHORTFALL_AT_FIRST, _SHORTFALL_LATER = 1.05, 10.0


class BFGSDescent(Descent):
    """-Hg, for an estimate H of the inverse Hessian."""

    update_rule: ClassVar[type[InverseHessian]] = BFGSInverse

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        options, n = at.options, at.problem.n
        self.H, self.step_norm = self.update_rule(n), np.inf
        self.self_scaling = options.hess_inv0 is None and options.initial_hessian == "self-scaling"
        if options.hess_inv0 is not None:
            self.H.reset(_positive_definite(options.hess_inv0, n))
            self.informed = True
        elif options.initial_hessian == "identity":
            self.H.reset(np.ones(n))
            self.informed = True
        elif options.initial_hessian == "differenced":
            self.H.reset(_definite_inverse(at.problem.hessian.dense(at.point), at.g))
            self.informed = True

    def reset(self) -> None:
        self.informed, self.updates = False, 0

    def direction(self, at: SmoothSolver) -> Array:
        if self.informed:
            return self.H.times(at.g, -1.0)
        return at.cautious_factor() * at.steepest_descent()

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        y = at.g - old.g
        if at.options.xrtol:
            self.step_norm = norm(s)
        sy = dot(s, y)
        if not sy > 0:  # no update could keep H positive definite
            return
        if not self.informed:
            squares = np.ones(len(s)) if at.metric is None else at.metric**2
            self.H.reset(sy / dot(y, squares * y) * squares)
            self.informed = True
        Hy = self.H.times(y)
        yHy = dot(y, Hy)
        shortfall = _SHORTFALL_AT_FIRST if self.updates < 3 * len(s) else _SHORTFALL_LATER
        if self.self_scaling and sy > shortfall * yHy > 0:
            self.H.factor *= sy / yHy
            Hy *= sy / yHy
            yHy = sy
        self.H.update(s, sy, Hy, yHy)
        self.updates += 1

    def fields(self, at: SmoothSolver) -> dict[str, Any]:
        return {"hess_inv": np.eye(at.problem.n) if self.H.matrix is None else self.H.full()}


class DFPDescent(BFGSDescent):
    update_rule = DFPInverse


def _requested_test(solver: LineSearchSolver) -> Comparison | None:
    """`gtol`, or the short step of `xrtol`."""
    met, xrtol = SmoothSolver.requested_test(solver), solver.options.xrtol
    if met or not xrtol:
        return met
    step = solver.descent.step_norm / (xrtol + norm(solver.point.x))
    return within("The relative step", step, "xrtol", xrtol)


@register("BFGS")
class BFGS(LineSearchSolver):
    """Quasi-Newton with the BFGS update, O(n²) an iteration."""

    descent_class = BFGSDescent
    large_scale_method = "L-BFGS-B"
    requested_test = _requested_test

    class Options(LineSearchSolver.Options):
        norm: float = NORM
        xrtol: float = option(0.0, "Stop when the step is this small relative to x.", nonnegative)
        hess_inv0: Any = option(None, "The first inverse Hessian, positive definite.")
        initial_hessian: str = option(
            "self-scaling",
            "Without `hess_inv0`, start from the identity times s'y/y'y, enlarged whenever it"
            " proves too small (`self-scaling`) or left so (`scaled-identity`), from the plain"
            " `identity`, or from a `differenced` Hessian.",
            one_of("self-scaling", "scaled-identity", "identity", "differenced"),
            textbook="identity",
        )

        def unused(self) -> dict[str, str]:
            overruled = {} if self.hess_inv0 is None else {"initial_hessian": "hess_inv0"}
            return super().unused() | overruled


@register("dfp")
class DFP(LineSearchSolver):
    """Quasi-Newton with the Davidon-Fletcher-Powell update, O(n²) an iteration."""

    descent_class = DFPDescent
    large_scale_method = "L-BFGS-B"
    requested_test = _requested_test

    class Options(BFGS.Options):
        c2 = 0.1  # DFP corrects a poor H slowly unless its searches are accurate


def _definite_inverse(hessian: Array, g: Array) -> Array:
    """The inverse of a Hessian whose eigenvalues have been made positive."""
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    floor = 1e-10 * max_norm(values) or norm(g) or 1.0
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def _positive_definite(given: Any, n: int) -> Array:
    matrix = as_dense(as_matrix(given, (n, n), "The option hess_inv0"))
    symmetric = np.allclose(matrix, matrix.T, rtol=1e-8, atol=1e-8 * np.abs(matrix).max())
    if not symmetric or dpotrf(matrix)[1] != 0:
        raise ValueError("'hess_inv0' matrix isn't positive definite.")
    return matrix
