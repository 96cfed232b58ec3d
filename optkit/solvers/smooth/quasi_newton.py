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
from optkit.solvers.smooth.descent import NormedSolver
from optkit.steps.hessian.inverse import BFGSInverse, DFPInverse, InverseHessian


@register("BFGS")
class BFGS(NormedSolver):
    """Quasi-Newton with the BFGS update, O(n²) an iteration."""

    large_scale_method = "L-BFGS-B"
    update_rule: ClassVar[type[InverseHessian]] = BFGSInverse

    class Options(NormedSolver.Options):
        xrtol: float = option(0.0, "Stop when the step is this small relative to x.", nonnegative)
        hess_inv0: Any = option(None, "The first inverse Hessian, positive definite.")
        initial_hessian: str = option(
            "self-scaling",
            "Without `hess_inv0`, start from the identity times s'y/y'y, enlarged whenever it"
            " proves too small (`self-scaling`) or left so (`scaled-identity`), or from a"
            " `differenced` Hessian.",
            one_of("self-scaling", "scaled-identity", "differenced"),
        )

    def start(self) -> None:
        super().start()
        self.H = self.update_rule(self.problem.n)
        self.step_norm = np.inf
        self.self_scaling = (
            self.options.hess_inv0 is None and self.options.initial_hessian == "self-scaling"
        )
        self.reset()
        if self.options.hess_inv0 is not None:
            self.H.reset(_positive_definite(self.options.hess_inv0, self.problem.n))
            self.blank = False
        elif self.options.initial_hessian == "differenced":
            self.H.reset(_definite_inverse(self.problem.hessian.dense(self.point), self.g))
            self.blank = False

    def reset(self) -> None:
        super().reset()
        self.blank, self.updates = True, 0

    def direction(self) -> Array:
        if self.blank:
            return self.cautious_factor() * self.steepest_descent()
        return self.H.times(self.g, -1.0)

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        y = self.g - old.g
        if self.options.xrtol:
            self.step_norm = norm(s)
        sy = dot(s, y)
        if not sy > 0:  # no update could keep H positive definite
            return
        if self.blank:
            metric = np.ones(len(s)) if self.scales is None else self.scales**2
            self.H.reset(sy / dot(y, metric * y) * metric)
            self.blank = False
        Hy = self.H.times(y)
        yHy = dot(y, Hy)
        unexplored = self.updates < 3 * len(s)
        if self.self_scaling and sy > (1.05 if unexplored else 10) * yHy > 0:
            # The update soon shrinks an H that is too large, but enlarges one that is too small
            # only slowly, so that is done here (Oren and Luenberger, 1974; Al-Baali, 1998).
            self.H.factor *= sy / yHy
            Hy *= sy / yHy
            yHy = sy
        self.H.update(s, sy, Hy, yHy)
        self.updates += 1

    def meets_other_tolerance(self) -> bool:
        xrtol = self.options.xrtol
        return bool(xrtol) and self.meets(
            "The relative step", self.step_norm / (xrtol + norm(self.point.x)), "xrtol", xrtol
        )

    def fields(self) -> dict[str, Any]:
        never_updated = self.blank and not self.H.upper[0, 0]
        return {"hess_inv": np.eye(self.problem.n) if never_updated else self.H.full()}


@register("dfp")
class DFP(BFGS):
    """Quasi-Newton with the Davidon-Fletcher-Powell update, O(n²) an iteration."""

    update_rule = DFPInverse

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
