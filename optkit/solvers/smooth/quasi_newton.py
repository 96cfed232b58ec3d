"""Quasi-Newton methods with a dense inverse Hessian."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.linalg.lapack import dpotrf

from optkit.arrays import TINY, Array, as_dense, as_matrix
from optkit.core.options import nonnegative, one_of, option
from optkit.core.registry import register
from optkit.linalg.vectors import dot, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import NORM, SCIPY_GTOL, Descent, LineSearchSolver
from optkit.steps.hessian.inverse import BFGSInverse, DFPInverse, InverseHessian
from optkit.steps.hessian.limited_memory import Pair, make_conjugate
from optkit.termination.criterion import Comparison, within

# H is enlarged if it falls short by these factors: at first, and after 3n updates.
_SHORTFALL_AT_FIRST, _SHORTFALL_LATER = 1.05, 10.0


class BFGSDescent(Descent):
    """-Hg, for an estimate H of the inverse Hessian."""

    update_rule: ClassVar[type[InverseHessian]] = BFGSInverse

    def __init__(self, at: SmoothSolver) -> None:
        super().__init__(at)
        options, n = at.options, at.problem.n
        self.H, self.step_norm = self.update_rule(n), np.inf
        self.self_scaling = options.hess_inv0 is None and options.initial_hessian == "self-scaling"
        self.conjugates = self.self_scaling and self.update_rule is BFGSInverse
        if options.hess_inv0 is not None:
            self.H.reset(_positive_definite(options.hess_inv0, n))
            self.informed = True
        elif (earlier := inverse_from(at.earlier)) is not None:
            self.H.reset(earlier)
            self.informed, self.updates = True, 3 * n
        elif options.initial_hessian == "identity":
            self.H.reset(np.ones(n))
            self.informed = True
        elif options.initial_hessian == "differenced":
            self.H.reset(_definite_inverse(at.problem.hessian.dense(at.point), at.g))
            self.informed = True

    def reset(self) -> None:
        self.informed, self.updates = False, 0
        self.last: Pair | None = None

    def direction(self, at: SmoothSolver) -> Array:
        if self.informed:
            return self.H.times(at.g, -1.0)
        return at.cautious_factor() * at.steepest_descent()

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        y = at.g - old.g
        if at.options.xrtol:
            self.step_norm = norm(s)
        sy = dot(s, y)
        if not sy > TINY:  # no update could keep H positive definite
            return
        if not self.informed:
            squares = np.ones(len(s)) if at.metric is None else at.metric**2
            self.H.reset(sy / (dot(y, squares * y) + TINY) * squares)
            self.informed = True
        elif self.last is not None and self.conjugates:
            sy = make_conjugate(s, y, sy, self.last)[0]
        shortfall = _SHORTFALL_AT_FIRST if self.updates < 3 * len(s) else _SHORTFALL_LATER
        self.H.update(s, y, sy, shortfall if self.self_scaling else math.inf)
        self.updates, self.last = self.updates + 1, (s, y, sy)

    def fields(self, at: SmoothSolver) -> dict[str, Any]:
        self.reported = None if self.H.matrix is None else self.H.full()
        return {"hess_inv": np.eye(at.problem.n) if self.reported is None else self.reported}

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        return {"hess_inv": self.reported}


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
    scipy_gtol = SCIPY_GTOL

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


def inverse_from(earlier: Mapping[str, Any]) -> Array | None:
    """The inverse Hessian that an earlier run has left, if any."""
    if earlier.get("hess") is not None and earlier.get("hess_inv") is None:
        return _definite_inverse(earlier["hess"], np.zeros(0))
    return earlier.get("hess_inv")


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
