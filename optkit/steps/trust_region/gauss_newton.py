"""The Gauss-Newton model ‖r + Jp‖²/2 within a radius and within bounds, without forming J'J."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import svd

from optkit.arrays import EPS, Array, Matrix, as_dense
from optkit.linalg.kkt.system import KKTSystem
from optkit.linalg.vectors import dot, max_norm
from optkit.problem.bounds import Box
from optkit.steps.trust_region.secular import ROUGH, Tridiagonal, definite_step, tridiagonal_step
from optkit.steps.trust_region.truncated_cg import Step

_DENSE_ENTRIES = 100_000  # up to this size an SVD beats a sparse factorisation


def column_norms(J: Matrix) -> Array:
    """The 2-norm of each column of a dense or sparse matrix."""
    return np.sqrt(J.multiply(J).sum(axis=0) if sp.issparse(J) else np.einsum("ij,ij->j", J, J))


def truncated_svd(J: Array, error: float) -> tuple[Array, Array, Array]:
    """U, s and Vt without the singular values that are zero to rounding, or to J's own error."""
    U, s, Vt = svd(J, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    rank = np.count_nonzero(s > max(len(s) * EPS, error) * max_norm(s))
    return U[:, :rank], s[:rank], Vt[:rank]


class _BySVD:
    """In the singular vectors the model is diagonal, and its least-norm minimum is at hand."""

    def __init__(self, J: Array, error: float) -> None:
        self.U, self.s, self.Vt = truncated_svd(J, error)

    def solve(self, r: Array, radius: float, rtol: float) -> Step:
        s = self.s
        if not len(s):
            return Step(np.zeros(self.Vt.shape[1]), 0.0, True)
        T = Tridiagonal(s * s, np.zeros(len(s) - 1))
        step = tridiagonal_step(T, s * (r @ self.U), radius, rtol)
        return step._replace(p=step.p @ self.Vt)


class _Augmented:
    """[λI J'; J -I] is as sparse as J and no worse conditioned, and it solves with J'J + λI."""

    def __init__(self, J: Matrix) -> None:
        self.J, self.system = J, KKTSystem(J.shape[1], J.shape[0])
        self.system.load(None, J)

    def factorise(self, shift: float) -> bool:
        self.system.factor(shift + 1e-16, 1.0)
        return self.system.negatives() is not None

    def solve(self, b: Array) -> Array:
        return self.system.solve(b, np.zeros(self.J.shape[0]))[0]


class _Sparse:
    def __init__(self, J: Matrix) -> None:
        self.shifted = _Augmented(J)

    def solve(self, r: Array, radius: float, rtol: float) -> Step:
        shifted, g = self.shifted, r @ self.shifted.J
        if not (shifted.factorise(0.0) or shifted.factorise(1e-10)):
            return Step(0 * g, 0.0, False)
        return definite_step(shifted, g, radius, shifted.system.solve(0 * g, -r)[0], rtol)


class GaussNewtonModel:
    """The model at one point, in scaled variables.

    Parameters
    ----------
    J, r
        The Jacobian, with its columns scaled, and the residuals.
    room : Box or None
        The bounds on the step.
    active : ndarray of bool or None
        The variables that stay where they are.
    error : float
        The relative error of J.
    rtol : float
        The tolerance on the length of a step that meets the radius.
    """

    def __init__(
        self, J: Matrix, r: Array, room: Box | None, active: Any, error: float, rtol: float = ROUGH
    ) -> None:
        self.J = as_dense(J) if J.shape[0] * J.shape[1] <= _DENSE_ENTRIES else J
        self.r, self.room, self.error, self.rtol = r, room, error, rtol
        self.free = np.ones(J.shape[1], bool) if active is None else ~active
        self._factors = self._factorised(self.free)

    def _factorised(self, free: np.ndarray) -> _BySVD | _Sparse:
        J = self.J if free.all() else self.J[:, free]
        if sp.issparse(J) and J.shape[1]:
            return _Sparse(sp.csr_array(J))
        return _BySVD(as_dense(J), self.error)

    def gain(self, p: Array) -> float:
        """The decrease of the model at p."""
        change = self.J @ p
        return -dot(change, self.r + change / 2)

    def solve(self, radius: float) -> Step:
        """The step; variables that would cross a bound stop on it, and the others try again."""
        free, factors, room = self.free, self._factors, self.room
        p, best = np.zeros(len(free)), Step(np.zeros(len(free)), 0.0, False)
        for _ in range(5):
            p[free] = 0.0
            left = math.sqrt(max(radius * radius - dot(p, p), 1e-4 * radius * radius))
            step = factors.solve(self.r + self.J @ p if p.any() else self.r, left, self.rtol)
            p[free] = step.p
            if room is None or room.contains(p):
                last = Step(p, step.gain if free is self.free else self.gain(p), step.interior)
                return last if last.gain >= best.gain else best
            # Cut short at the first bound it is sure to gain, and projected it may gain more.
            cut = min(float(room.room(np.zeros(len(p)), p).min()), 1.0) * (1 + 4 * EPS) * p
            for trial in map(room.project, (p, cut)):
                if (gain := self.gain(trial)) > best.gain:
                    best = Step(trial, gain, False)
            free, p = free & (room.violations(p) == 0), room.project(p)
            factors = self._factorised(free)
        return best
