"""Nonlinear least squares: the Gauss-Newton model with a line search or in a trust region."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import EPS, Array, as_dense
from optkit.core.registry import register
from optkit.core.report import known
from optkit.linalg.vectors import dot, largest, max_norm, norm, smallest
from optkit.problem.bounds import Box
from optkit.problem.calibration import learn_scales
from optkit.problem.point import Point
from optkit.problem.scales import ALIKE
from optkit.problem.squares import ResidualObjective
from optkit.solvers.smooth.descent import Descent, LineSearchSolver
from optkit.solvers.smooth.trust_region import TrustRegionSolver
from optkit.steps.trust_region.gauss_newton import GaussNewtonModel, SingularValues, column_norms
from optkit.steps.trust_region.secular import ROUGH
from optkit.steps.trust_region.truncated_cg import Step
from optkit.termination.certificate import check_differences, check_divergence
from optkit.termination.criterion import Estimate, Measures
from optkit.termination.curvature import check_unexplored
from optkit.termination.family import Family
from optkit.termination.run import Outcome

_LARGEST_SPARSE_COVARIANCE = 10**7  # entries of J that may be made dense for the covariance
# Differences blur a singular value into zero at this many times their error, but never one above
# this share of its columns.
_BLUR, _MOST_BLUR = 3.0, 1e-6
# The step stands in for the slope in the test, with this weight. At the default rtol it must then
# be 2e-5 of each parameter, which leaves four digits where convergence is slow.
_STEP_WEIGHT = 10.0
# A fit that leaves no residual converges so fast that it can afford two more digits than others.
_EXACT_WEIGHT = 100.0
# A parameter is taken for zero only below this share of its scale. If it is zero, one more step
# shows that.
_ZERO = 1e-6
# A step is corrected if that should gain this share of what the step was to gain, and moves it by
# no more than this share of its length: further off, the residuals are no parabola.
_WORTH, _LONGEST_CORRECTION = 0.1, 0.5


def check_rank(fit: LeastSquares, measures: Measures | None) -> Outcome:
    """Probe only after a symmetric start, or where the Jacobian leaves a direction unknown."""
    return check_unexplored(fit, None if fit.model.error_ratio() < math.inf else measures)


class LeastSquares(Family):
    """The Gauss-Newton model of a `SumOfSquares`, and the tests that suit it.

    Each variable is scaled by its column of J. List this before the solver among the bases.
    """

    supports, needs = frozenset({"jac", "bounds"}), frozenset({"SumOfSquares"})
    checks = (check_differences, check_rank, check_divergence)
    length_rtol = ROUGH

    def first_point(self) -> Point:
        self.squares: ResidualObjective = self.problem.use_structure()
        self._modelled: Point | None = None
        return self.problem.at(self.problem.x0)

    def rescale(self) -> None:
        if self.nit or self.squares.differences is None:  # the first differences find their own
            learn_scales(self.point, probe=False)
        self._largest_norms, self._modelled = np.zeros(self.problem.n), None
        self._linearise()
        self.interventions["rescaling"] += largest(self.metric) > ALIKE * smallest(self.metric)

    @property
    def model(self) -> GaussNewtonModel:
        """The model at the iterate, in the variables x / metric."""
        if self._modelled is not self.point:
            self._linearise()
        return self._fit

    def _linearise(self) -> None:
        x, box = self.point.x, self.problem.box
        J, r = self.squares.jacobian(x), self.squares.residuals(x)
        self._norms = norms = column_norms(J)
        # The largest norm so far (Moré, 1978): a variable whose effect fades must not run away.
        widest = np.maximum(self._largest_norms, norms, out=self._largest_norms)
        self.metric: Any = 1 / widest if self.options.safeguards else np.ones(len(x))
        if self.options.safeguards and not smallest(widest):
            self.metric[widest == 0] = self.problem.scales.typical[widest == 0] / (norm(r) or 1.0)
        metric = self.metric
        J = J * metric if type(J) is np.ndarray else J @ sp.diags_array(metric)
        room = None if box is None else Box((box.lower - x) / metric, (box.upper - x) / metric)
        errors = norms * metric * self._blur()
        self._fit = GaussNewtonModel(J, r, room, self.active_bounds(), errors, self.length_rtol)
        self._modelled = self.point

    def _blur(self) -> float:
        differences = self.squares.differences
        return 0.0 if differences is None else min(_BLUR * differences.error(), _MOST_BLUR)

    def hidden_by_differences(self) -> float | None:
        # An error E in J moves the model's minimum by (J'J)⁻¹E'r, which shrinks with r. Its signs
        # vary from row to row, so that E'r is about |E||r|/√m.
        if (differences := self.squares.differences) is None:
            return 0.0
        error = self.model.error_ratio() * differences.stretch / _BLUR
        return error * error * self.fun / max(len(self.model.r), 1) if self.fun else 0.0

    def value_error(self) -> float:
        """What rounding does to f, if each residual is the small difference of large terms."""
        r = self.model.r
        return EPS * norm(r) * dot(self._norms, np.abs(self.point.x)) / math.sqrt(len(r) or 1)

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        scales, f = self.problem.scales, self.fun
        sizes = np.maximum(scales.magnitudes(self.point.x), _ZERO * scales.typical)
        relative_step = max_norm(step / sizes)
        if stalled:
            return Estimate(_EXACT_WEIGHT * relative_step, noise=self.noise() + self.value_error())
        f_scale = scales.f_scale(f, self.predicted_decrease(), _EXACT_WEIGHT * relative_step)
        if f_scale > f:  # f has vanished; while it still plunges, a tiny residual may lie ahead
            return Estimate(_EXACT_WEIGHT * relative_step, trusted=False)
        return Estimate(_EXACT_WEIGHT * relative_step, _STEP_WEIGHT * relative_step * f_scale)

    def measures(self, predicted: float, step: Array, stalled: bool = False) -> Measures:
        # Data in small units make any f look like zero, so f vanishes only once x is at rest.
        measures = super().measures(predicted, step, stalled)
        if measures.f_scale > self.fun:
            relative_step = max_norm(step / self.problem.scales.x_scale(self.point.x))
            if not stalled and relative_step > math.sqrt(self.options.rtol):
                return measures._replace(f_scale=self.fun)
        return measures

    def fields(self) -> dict[str, Any]:
        # Trial points may have pushed the iterate's residuals out of the objective's cache.
        x = self.point.x
        r = self._fit.r if self._modelled is self.point else self.squares.residuals(x)
        return {"residuals": r.copy(), "covariance": known(lambda: self._covariance(r), None)}

    def _covariance(self, r: Array) -> Array | None:
        """s²(J'J)⁻¹ for s² = r'r/(m - rank); inf for the parameters that the data leave open."""
        J, box, n = self.squares.jacobian(self.point.x), self.problem.box, self.problem.n
        if type(J) is not np.ndarray and max(len(r), n) * n > _LARGEST_SPARSE_COVARIANCE:
            return None
        norms = column_norms(J)
        norms[norms == 0] = 1.0
        if box is not None:
            norms[box.fixed] = math.inf
        svd = SingularValues(as_dense(J) / norms, np.full(n, 10 * self._blur()))
        rank, half = len(svd.s), svd.Vt / svd.s[:, None] / norms
        if len(r) > rank == n:
            return dot(r, r) / (len(r) - n) * half.T.dot(half)
        variance = dot(r, r) / (len(r) - rank) if len(r) > rank else math.inf
        covariance, fixed = variance * half.T.dot(half), norms == math.inf
        undetermined = (np.square(svd.Vt).sum(axis=0) < 1 - 1e-8) | (variance == math.inf)
        covariance[undetermined] = covariance[:, undetermined] = math.inf
        covariance[fixed] = covariance[:, fixed] = 0.0
        return covariance


class GaussNewtonDescent(Descent):
    """The step of the Gauss-Newton model."""

    needs_slopes = True  # a search by values goes beyond the model's step, and onto plateaus

    def direction(self, at: Any) -> Array:
        # The radius only tames the step where the Jacobian is all but singular.
        model = at.model
        size = norm(at.problem.scales.x_scale(at.point.x) / at.metric)
        step = model.solve(10 * size if at.options.safeguards else math.inf)
        return at.metric * step.p


@register("gauss-newton")
class GaussNewton(LeastSquares, LineSearchSolver):
    """Gauss-Newton with a line search, on a `SumOfSquares`; for fits with a good start."""

    descent_class = GaussNewtonDescent

    def advance(self) -> bool:
        # A search cannot find a gain that rounding hides, so only the whole step is tried then.
        if self.by_default and self.predicted_decrease() <= self.value_error():
            x, box = self.point.x + self.planned_direction(), self.problem.box
            if not self.problem.at(x if box is None else box.project(x)).f < self.fun:
                return False
        return super().advance()


@register("levenberg-marquardt")
class LevenbergMarquardt(LeastSquares, TrustRegionSolver):
    """Levenberg-Marquardt in trust-region form, on a `SumOfSquares`; the usual choice for fits."""

    def subproblem(self) -> GaussNewtonModel:
        model = self.model
        model.rtol = self.length_rtol
        return model

    def unconfined(self) -> Step | None:
        step, ceiling = self.proposal(), self.problem.scales.largest_f_scale(self.fun)
        if step.interior or step.gain > self.options.rtol * ceiling:
            return step
        return self.model.solve(max(self.extent(), self.radius))

    def corrected(self, trial: Point, step: Step) -> Point:
        """Solve again with what the trial has shown of the residuals' curvature (Fletcher, 1982).

        That follows a curved valley for one more evaluation, where a new Jacobian takes n.
        """
        shortfall, model = trial.f - (self.fun - step.gain), self.model
        if not (self.options.safeguards and _WORTH * step.gain < shortfall < math.inf):
            return trial
        shifted = self.squares.residuals(trial.x) - model.J @ step.p
        p, gain, _ = model.solve(self.radius, shifted)
        expected = dot(shifted, shifted) / 2 - gain
        near = norm(p - step.p) <= _LONGEST_CORRECTION * norm(step.p)
        if not (near and expected < min(trial.f, self.fun) - _WORTH * step.gain):
            return trial
        better = self.problem.at(self.place(p))
        self.interventions["second-order correction"] += better.f < trial.f
        return better if better.f < trial.f else trial
