"""The Gauss-Newton model ‖r + Jp‖²/2 within a radius and within bounds, without forming J'J."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgesvd

from optkit.arrays import EPS, Array, Matrix, as_dense
from optkit.linalg.kkt.system import KKTSystem
from optkit.linalg.vectors import dot, norm
from optkit.problem.bounds import Box
from optkit.steps.trust_region.secular import ROUGH, Tridiagonal, definite_step
from optkit.steps.trust_region.truncated_cg import Step

_DENSE_ENTRIES = 100_000  # up to this size an SVD beats a sparse factorisation
# SciPy's SVD costs far less to call than NumPy's, and starts no threads below these sizes.
_THREADED_ENTRIES, _THREADED_COLUMNS = 8192, 26


def column_norms(J: Matrix) -> Array:
    """The 2-norm of each column of a dense or sparse matrix."""
    return np.sqrt(np.vecdot(J.T, J.T) if type(J) is np.ndarray else J.multiply(J).sum(axis=0))


class SingularValues:
    """In J's singular vectors the model is diagonal, and its least-norm minimum is at hand.

    Singular values are left out if they are zero to rounding, or to the errors of the columns,
    which are given as norms.
    """

    def __init__(self, J: Array, errors: Array) -> None:
        small = 0 < J.size < _THREADED_ENTRIES and J.shape[1] < _THREADED_COLUMNS
        U, s, Vt = dgesvd(J, 1, 0)[:3] if small else np.linalg.svd(J, full_matrices=False)
        if len(s) and not s.item(-1) > (rounding := len(s) * EPS * s.item(0)) + norm(errors):
            kept = s > rounding + column_norms((Vt * errors).T)
            U, s, Vt = U[:, kept], s[kept], Vt[kept]
        self.U, self.s, self.Vt = U, s, Vt

    def solve(self, r: Array, radius: float, rtol: float) -> Step:
        s, parts = self.s, r.dot(self.U)
        if norm(newton := parts / s) <= radius:
            return Step(-newton.dot(self.Vt), dot(parts, parts) / 2, True)
        T = Tridiagonal(s * s, np.zeros(len(s) - 1))
        T.factorise(0.0)
        p, gain, _ = definite_step(T, s * parts, radius, -newton, rtol)
        return Step(p.dot(self.Vt), gain, False)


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
        self.regular = True

    def solve(self, r: Array, radius: float, rtol: float) -> Step:
        shifted, g = self.shifted, r @ self.shifted.J
        self.regular = shifted.factorise(0.0)
        if not (self.regular or shifted.factorise(1e-10)):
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
    errors : ndarray
        The norm of the error in each column of J.
    rtol : float
        The tolerance on the length of a step that meets the radius.
    """

    def __init__(
        self, J: Matrix, r: Array, room: Box | None, active: Any, errors: Array, rtol: float = ROUGH
    ) -> None:
        self.J = as_dense(J) if J.shape[0] * J.shape[1] <= _DENSE_ENTRIES else J
        self.r, self.room, self.errors, self.rtol = r, room, errors, rtol
        self.free: Any = slice(None) if active is None else ~active
        self.factors = self._factorised(self.free)

    def _factorised(self, free: Any) -> SingularValues | _Sparse:
        J = self.J[:, free]
        if type(J) is not np.ndarray and J.shape[1]:
            return _Sparse(sp.csr_array(J))
        return SingularValues(as_dense(J), self.errors[free])

    def error_ratio(self) -> float:
        """The error of J over its size, along its weakest directions; inf if it is singular."""
        if isinstance(svd := self.factors, _Sparse):
            return 0.0 if svd.regular else math.inf
        if len(svd.s) < svd.Vt.shape[1]:
            return math.inf
        return norm((svd.Vt * self.errors[self.free] / svd.s[:, None]).ravel())

    def gain(self, p: Array, r: Array) -> float:
        """The decrease of the model at p."""
        change = self.J @ p
        return -dot(change, r + change / 2)

    def solve(self, radius: float, r: Array | None = None) -> Step:
        """The step, for other residuals if given.

        Variables that would cross a bound stop on it, and the others try again.
        """
        r = self.r if r is None else r
        free, factors, room = self.free, self.factors, self.room
        if room is None:
            return factors.solve(r, radius, self.rtol)
        p, best = np.zeros(len(free)), Step(np.zeros(len(free)), 0.0, False)
        for _ in range(5):
            p[free] = 0.0
            left = math.sqrt(max(radius * radius - dot(p, p), 1e-4 * radius * radius))
            step = factors.solve(r + self.J @ p if p.any() else r, left, self.rtol)
            p[free] = step.p
            if room.contains(p):
                last = Step(p, step.gain if free is self.free else self.gain(p, r), step.interior)
                return last if last.gain >= best.gain else best
            # Cut short at the first bound it is sure to gain, and projected it may gain more.
            cut = min(float(room.room(np.zeros(len(p)), p).min()), 1.0) * (1 + 4 * EPS) * p
            for trial in map(room.project, (p, cut)):
                if (gain := self.gain(trial, r)) > best.gain:
                    best = Step(trial, gain, False)
            free, p = free & (room.violations(p) == 0), room.project(p)
            factors = self._factorised(free)
        return best
