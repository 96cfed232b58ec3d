"""Nonlinear least squares: the Gauss-Newton model with a line search or in a trust region."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, as_dense
from optkit.core.registry import register
from optkit.core.report import known
from optkit.linalg.vectors import dot, max_norm, smallest
from optkit.problem.bounds import Box
from optkit.problem.calibration import learn_scales
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.problem.scales import ALIKE
from optkit.problem.squares import ResidualObjective
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import Descent, LineSearchSolver
from optkit.solvers.smooth.trust_region import TrustRegionSolver
from optkit.steps.trust_region.gauss_newton import GaussNewtonModel, column_norms, truncated_svd
from optkit.steps.trust_region.secular import ROUGH
from optkit.steps.trust_region.subproblems import Subproblem
from optkit.steps.trust_region.truncated_cg import Step

_LARGEST_SPARSE_COVARIANCE = 10**7  # entries of J that may be made dense for the covariance


class LeastSquares:
    """The Gauss-Newton models of a `SumOfSquares`, each variable scaled by its column of J."""

    def __init__(self, problem: Problem) -> None:
        self.squares: ResidualObjective = problem.use_structure()
        self.norms = np.zeros(problem.n)
        # The last model's x and residuals: trial points may push them out of the objective's cache.
        self._modelled: tuple[Array | None, Any] = None, None

    def rescale(self, at: Any) -> None:
        """Forget the columns seen so far."""
        learn_scales(at.point)
        self.norms = np.zeros(at.problem.n)
        self._follow_columns(at)
        at.interventions["rescaling"] += max_norm(at.metric) > ALIKE * smallest(at.metric)

    def _follow_columns(self, at: SmoothSolver) -> None:
        if not at.options.safeguards:
            at.metric = np.ones(at.problem.n)
            return
        # The largest norm so far (Moré, 1978): a variable whose effect fades must not run away.
        self.norms = np.maximum(self.norms, column_norms(self.squares.jacobian(at.point.x)))
        otherwise = at.problem.scales.typical / (math.sqrt(2 * at.point.f) or 1.0)
        at.metric = np.where(self.norms > 0, 1 / self.norms, otherwise)

    def model(self, at: Any, rtol: float = ROUGH) -> GaussNewtonModel:
        """The model at the iterate, in the variables x / metric."""
        self._follow_columns(at)
        x, box, metric = at.point.x, at.problem.box, at.metric
        J, r = self.squares.jacobian(x), self.squares.residuals(x)
        self._modelled = x, r
        J = J @ sp.diags_array(metric) if sp.issparse(J) else J * metric
        room = None if box is None else Box((box.lower - x) / metric, (box.upper - x) / metric)
        return GaussNewtonModel(J, r, room, at.active_bounds(), self._error(), rtol)

    def _error(self) -> float:
        """The singular values, relative to the largest, that differences blur into zero."""
        differences = self.squares.differences
        return 0.0 if differences is None else min(3 * differences.error(), 1e-6)

    def fields(self, point: Point) -> dict[str, Any]:
        """The residuals at a point, and the covariance of the parameters."""
        x, r = self._modelled
        r = r if x is point.x else self.squares.residuals(point.x)
        return {
            "residuals": r.copy(),
            "covariance": known(lambda: self._covariance(point, r), None),
        }

    def _covariance(self, point: Point, r: Array) -> Array | None:
        """s²(J'J)⁻¹ for s² = r'r/(m - rank); inf for the parameters that the data leave open."""
        J, box, n = self.squares.jacobian(point.x), point.problem.box, point.problem.n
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


class GaussNewtonDescent(Descent):
    """The step of the Gauss-Newton model."""

    def direction(self, at: Any) -> Array:
        # The radius only tames the step where the Jacobian is all but singular.
        step = at.fit.model(at).solve(10 * at.extent() if at.options.safeguards else math.inf)
        return at.metric * step.p


@register("gauss-newton")
class GaussNewton(LineSearchSolver):
    """Gauss-Newton with a line search, on a `SumOfSquares`; for fits with a good start."""

    descent_class = GaussNewtonDescent
    supports, needs = frozenset({"jac", "bounds"}), frozenset({"SumOfSquares"})

    def first_point(self) -> Point:
        self.fit = LeastSquares(self.problem)
        return super().first_point()

    def rescale(self) -> None:
        self.fit.rescale(self)

    def fields(self) -> dict[str, Any]:
        return self.fit.fields(self.point)


@register("levenberg-marquardt")
class LevenbergMarquardt(TrustRegionSolver):
    """Levenberg-Marquardt in trust-region form, on a `SumOfSquares`; the usual choice for fits."""

    supports, needs = frozenset({"jac", "bounds"}), frozenset({"SumOfSquares"})

    def first_point(self) -> Point:
        self.fit = LeastSquares(self.problem)
        return super().first_point()

    def rescale(self) -> None:
        self.fit.rescale(self)

    def fields(self) -> dict[str, Any]:
        return self.fit.fields(self.point)

    def subproblem(self) -> Subproblem:
        return self.fit.model(self, self.length_rtol)

    def unconfined(self) -> Step | None:
        step = self.proposal()
        if step.interior or step.gain > self.options.rtol * self.problem.scales.largest_f_scale(
            self.fun
        ):
            return step
        assert self._model is not None
        return self._model.solve(self.extent())
