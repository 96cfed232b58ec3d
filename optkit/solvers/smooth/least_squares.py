"""Nonlinear least squares: the Gauss-Newton model with a line search or in a trust region."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, as_dense
from optkit.core.registry import register
from optkit.core.report import known
from optkit.linalg.vectors import dot
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.problem.squares import ResidualObjective
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import LineSearchSolver
from optkit.solvers.smooth.trust_region import TrustRegionSolver
from optkit.steps.trust_region.gauss_newton import GaussNewtonModel, column_norms, truncated_svd
from optkit.steps.trust_region.subproblems import Subproblem

_LARGEST_SPARSE_COVARIANCE = 10**7  # entries of J that may be made dense for the covariance


class LeastSquaresSolver(SmoothSolver):
    """A method on a `SumOfSquares`, with each variable scaled by its column of the Jacobian."""

    supports: ClassVar[frozenset[str]] = frozenset({"jac", "bounds"})
    needs: ClassVar[frozenset[str]] = frozenset({"SumOfSquares"})

    scales: Array
    # The last model's x and residuals: trial points may push them out of the objective's cache.
    _modelled: tuple[Array | None, Any] = None, None

    def first_point(self) -> Point:
        self.squares: ResidualObjective = self.problem.use_structure()
        return super().first_point()

    def rescale(self) -> None:
        self.problem.learn_sizes(self.point)
        self.norms = np.zeros(self.problem.n)
        self._follow_columns()

    def _follow_columns(self) -> None:
        # The largest norm so far (Moré, 1978): a variable whose effect fades must not run away.
        self.norms = np.maximum(self.norms, column_norms(self.squares.jacobian(self.point.x)))
        otherwise = self.problem.typical / (math.sqrt(2 * self.point.f) or 1.0)
        self.scales = np.where(self.norms > 0, 1 / self.norms, otherwise)

    def model(self) -> GaussNewtonModel:
        """The model at the current point, in the variables x / scales."""
        self._follow_columns()
        x, box, scales = self.point.x, self.problem.box, self.scales
        J, r = self.squares.jacobian(x), self.squares.residuals(x)
        self._modelled = x, r
        J = J @ sp.diags_array(scales) if sp.issparse(J) else J * scales
        room = None if box is None else Box((box.lower - x) / scales, (box.upper - x) / scales)
        return GaussNewtonModel(J, r, room, self.active, self._error())

    def _error(self) -> float:
        """The singular values, relative to the largest, that differences blur into zero."""
        differences = self.squares.differences
        return 0.0 if differences is None else min(3 * differences.error(), 1e-6)

    def fields(self) -> dict[str, Any]:
        self.problem.budget.check_open()
        x, r = self._modelled
        r = r if x is self.point.x else self.squares.residuals(self.point.x)
        return {"residuals": r.copy(), "covariance": known(lambda: self._covariance(r), None)}

    def _covariance(self, r: Array) -> Array | None:
        """s²(J'J)⁻¹ for s² = r'r/(m - rank); inf for the parameters that the data leave open."""
        J, box, n = self.squares.jacobian(self.point.x), self.problem.box, self.problem.n
        if sp.issparse(J) and max(len(r), n) * n > _LARGEST_SPARSE_COVARIANCE:
            return None
        free = np.ones(n, bool) if box is None else ~box.fixed
        norms = column_norms(J)
        norms[norms == 0] = 1.0
        _, s, Vt = truncated_svd(as_dense(J) * free / norms, 10 * self._error())
        variance = dot(r, r) / (len(r) - len(s)) if len(r) > len(s) else math.inf
        half = Vt / s[:, None] / norms
        covariance = variance * (half.T @ half)
        undetermined = (np.square(Vt).sum(axis=0) < 1 - 1e-8) | (variance == math.inf)
        covariance[undetermined] = covariance[:, undetermined] = math.inf
        covariance[~free] = covariance[:, ~free] = 0.0
        return covariance


@register("gauss-newton")
class GaussNewton(LeastSquaresSolver, LineSearchSolver):
    """Gauss-Newton with a line search, on a `SumOfSquares`; for fits with a good start."""

    class Options(LineSearchSolver.Options):
        pass

    def direction(self) -> Array:
        # The radius only tames the step where the Jacobian is all but singular.
        step = self.model().solve(10 * self.extent())
        return self.scales * step.p


@register("levenberg-marquardt")
class LevenbergMarquardt(LeastSquaresSolver, TrustRegionSolver):
    """Levenberg-Marquardt in trust-region form, on a `SumOfSquares`; the usual choice for fits."""

    class Options(TrustRegionSolver.Options):
        pass

    def subproblem(self) -> Subproblem:
        return self.model()

    def model_step(self) -> Array | None:
        step = self.proposal()
        return self.unscaled(step.p if step.interior else self.model().solve(self.extent()).p)
