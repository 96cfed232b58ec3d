"""Levenberg-Marquardt in lockstep."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, Mask
from optkit.batch.functions import Arguments
from optkit.batch.lockstep import FEWEST_BITS, LONGEST_STEP, MISJUDGED, Lockstep, along_axes
from optkit.batch.stacked import SINGULAR, decrease, diagonal, dots, generalised_inverse, solve
from optkit.core.report import STATUS
from optkit.linalg.vectors import scattered
from optkit.problem.derivatives.differences import forward_targets
from optkit.termination.criterion import LOOSE

_FIRST_DAMPING = 1e-2  # of the diagonal: starts are rough
_ACCEPTED = 1e-2  # of its predicted decrease: a step that gains less is not taken
_MOST_FAILURES = 8  # by then the damping has grown by twelve orders
_BETTER = 10.0  # a Jacobian is measured again only if that can make it this much better
_SIGNAL = 10.0  # a model is taken to be linear until it has changed by this many residuals


class LevenbergMarquardt(Lockstep):
    """Gauss-Newton steps, damped by Nielsen's rule in Moré's scaling. B is J'J.

    Residuals and Jacobians exist for one chunk at a time, so the state does not grow with m.

    Attributes
    ----------
    damping, weights, gain : ndarray
        The factors of what is added to the diagonal of B, and what the planned step should gain.
    rounding, error : ndarray
        The error of the residuals, and the largest relative error of a free column of J.
    """

    gain: Array
    rounding: Array
    error: Array

    def start(self) -> None:
        self.steps = self.functions.eps**0.5 * self.size
        self.damping, self.weights = np.full(len(self.f), _FIRST_DAMPING), np.zeros_like(self.x)
        self.f, self.g, self.B = self._linearise(self.x, np.full(len(self.f), np.inf))
        self.f0 = self.f
        self.retire(~np.isfinite(self.f), STATUS["nonfinite"])
        self.settle(self._revise_steps(), "rounding", "error")

    def measure(self) -> Mask:
        _, self.g, self.B = self._linearise(self.x, np.full(len(self.f), np.inf))
        return self._revise_steps()

    def propose(self) -> tuple[Array, Mask]:
        self.weights = np.maximum(self.weights / 2, diagonal(self.B))
        # A variable whose column is weak is damped by its relative change, lest it fly off.
        weights = np.maximum(self.weights, (self.f / 2 + TINY) / self.span() ** 2)
        damped = self.B.copy()
        diagonal(damped)[:] += self.damping * weights
        self.plan(damped)
        self.gain = decrease(self.B, self.g, self.step)
        ready = self.gain <= self.negligible(self.f, self._noise(False))
        if self.failures.any():
            ready |= (self.failures > 0) & self.passes(self.gain, self.f, self._noise(True), LOOSE)
        return self.gain, ready | (self.failures >= _MOST_FAILURES)

    def advance(self, is_last: bool) -> None:
        x, before = self.box.project(self.x + self.step), self.error
        ceiling = self.f - _ACCEPTED * np.maximum(self.gain, 0.0)
        f, g, B = self._linearise(x, ceiling)
        accepted = (f < ceiling) & np.isfinite(diagonal(B).sum(axis=0))
        excess = 2 * (self.f - f) / self.gain - 1
        relaxed = np.maximum(self.damping * np.maximum(0.1, 1 - excess * excess**2), SINGULAR)
        raised = np.maximum(self.damping, _FIRST_DAMPING**2) * (3 << self.failures)
        self.damping = np.where(accepted, relaxed, raised)
        self.move(accepted, x=x, f=f, g=g, B=B)
        misjudged = self._revise_steps()
        # A step may have failed for a Jacobian that the revised steps would improve.
        misjudged |= ~accepted & (before > _BETTER * self.error)
        self.error = np.where(accepted, self.error, before)
        self.settle(misjudged, "rounding", "error")

    def record(self) -> None:
        super().record()
        if len(known := np.flatnonzero(np.isfinite(self.f))):
            part = self if len(known) == len(self.f) else self[known]
            self.result.covariance[..., part.ids] = part.covariance()

    def covariance(self) -> Array:
        """s²(J'J)⁻¹ as in `minimize`: inf for what the data leave open, 0 for what is fixed."""
        inverse, rank, undetermined = generalised_inverse(self.B)
        spare, fixed = self.functions.m - rank, self.box.fixed
        undetermined |= spare <= 0
        covariance = inverse * (2 * self.f / spare)
        covariance[undetermined[:, None] | undetermined] = np.inf
        covariance[fixed[:, None] | fixed] = 0.0
        return covariance

    # The model

    def _linearise(self, x: Array, ceiling: Array) -> tuple[Array, Array, Array]:
        """f at x and, where it is below the ceiling, the gradient and J'J."""
        evaluator, functions, n = self.evaluator, self.functions, self.n
        f, products = np.empty(len(ceiling)), np.zeros((n, n + 1, len(ceiling)))
        targets = forward_targets(x, self.steps, self.box)
        for chunk in evaluator.chunks(len(f)):
            ids, which = self.ids[chunk], chunk
            args: Arguments | None = evaluator.arguments(ids)
            r = evaluator.call(functions.output, x[:, chunk], args).astype(float)
            f[chunk] = dots(r, r) / 2
            evaluator.nfev[ids] += 1
            if not len(lower := np.flatnonzero(f[chunk] < ceiling[chunk])):
                continue
            if functions.jac is not None:
                J = evaluator.call(functions.derivative, x[:, chunk], args)
                products[..., chunk] = _products(r, np.asarray(J, float).transpose(1, 0, 2), n)
                continue
            if len(lower) < len(ids):
                ids, which, r, args = ids[lower], chunk.start + lower, r.take(lower, -1), None
            points = along_axes(x[:, which], targets[:, which])
            evaluator.nfev[ids] += n
            moved = evaluator.each(functions.output, points, ids, args)
            products[..., which] = _products(r, (other - r for other in moved), n)
        h = targets - x
        factors: Any = ~self.box.fixed if functions.jac else np.where(h == 0, 0.0, 1 / h)
        products *= factors[:, None]
        return f, products[:, 0].copy(), products[:, 1:] * factors

    def _revise_steps(self) -> Mask:
        """Estimate the error of J, and choose the steps that make it least.

        Rounding spoils a step that is short beside its variable's resolution, and curvature one
        that is long beside the length over which the model is linear.
        """
        norms, misfit, used = np.sqrt(diagonal(self.B)), np.sqrt(2 * self.f), self.steps
        # Each residual is the small difference of terms as large as those of the variables.
        self.rounding = self.functions.eps * (misfit + dots(norms, np.abs(self.x)))
        if self.functions.jac is not None:
            self.error = np.full(len(self.f), self.functions.eps)
            return np.zeros(len(self.f), bool)
        resolutions, scale = self.rounding / norms, self.x_scale()
        if (enlarged := resolutions * MISJUDGED**2 > scale).any():
            enlarged, scale = self.enlarge(enlarged), self.x_scale()
        # An exact fit has no residuals to tell the size of the signal, but its start has.
        signal = np.maximum(_SIGNAL * misfit, np.sqrt(self.f0) / _SIGNAL**3)
        lengths = np.fmin(np.maximum(signal, FEWEST_BITS**2 * self.rounding) / norms, scale)
        self.steps = np.fmin(np.sqrt(resolutions * lengths), LONGEST_STEP * scale)
        errors = resolutions / used + used / lengths
        self.error = np.fmax.reduce(errors * (self.free() & (norms > 0)), initial=0.0)
        changed = (self.steps > _BETTER * used) | (used > _BETTER * self.steps)
        off = enlarged | (changed & (errors > 1 / MISJUDGED) & ~self.box.fixed)
        return off.any(axis=0) & (self.f > 0)

    # The verdict

    def _noise(self, failed: Any) -> Array:
        """The error of f, once a step has failed. Until then, the f of an exact fit."""
        share = np.sqrt(2 * self.f / self.functions.m) * failed
        # Where the data are zero, the rounding shrinks with x for ever.
        return self.rounding * (share + self.rounding) + EPS**4 * self.f0

    def judge(self) -> tuple[Mask, Mask]:
        f, m, free = self.f, self.functions.m, self.free()
        plateau = self.is_plateau(diagonal(self.B), free)
        free, regular = free & (diagonal(self.B) > 0), self.B.copy()
        diagonal(regular)[:] *= 1 + SINGULAR
        step, pivots = solve(regular, -self.g, free)
        predicted, f_scale = self.assess(dots(self.g, step) / -2, step, False)
        # Gauss-Newton follows f to zero at little cost, so a vanished f needs no larger scale.
        f_scale, noise = np.minimum(f_scale, f), self._noise(True)
        # An error E in J moves the model's minimum by (J'J)⁻¹E'r, and E'r is about |E||r|/√m.
        hidden = (self.error**2 + EPS) / np.abs(pivots).min(axis=0) / m
        hidden = f * np.where(plateau, 1.0, np.fmin(hidden, 1.0))
        passed = self.passes(predicted, f_scale, self._noise(self.failures > 0))
        passed |= (self.failures > 1) & self.passes(predicted, f_scale, noise, LOOSE)
        solved = passed & self.passes(hidden, f_scale, noise, LOOSE)
        # If only the damping has kept the step short, the next one goes without.
        self.damping[(self.failures == 0) & (self.gain <= self.negligible(f, noise))] = SINGULAR
        stuck = (self.failures >= _MOST_FAILURES) | ~np.isfinite(self.gain)
        return solved & ~self._falls_aside(solved), passed | stuck

    def _falls_aside(self, passed: Mask) -> Mask:
        """Whether f is lower a little way along the variables that have not left their start.

        Symmetry may hold them on a saddle, which J'J cannot show.
        """
        aside = LONGEST_STEP * np.fmin(np.sqrt(self.f / diagonal(self.B)), self.span())
        distance = np.abs(self.x - self.result.x[:, self.ids])
        unmoved = (distance < aside / MISJUDGED) & ~self.box.fixed
        unmoved &= np.abs(self.g) <= diagonal(self.B) * aside  # and no bound holds them
        falls = np.zeros(len(passed), bool)
        if len(w := np.flatnonzero(passed & unmoved.any(axis=0))):
            x = forward_targets(self.x, unmoved * aside * scattered(self.n)[:, None], self.box)
            f = self.evaluator.objective(x[None, :, w], self.ids[w])[0, 0]
            falls[w] = f < self.f[w] * (1 - self.options.rtol)
        return falls


def _products(r: Array, columns: Iterable[Array], n: int) -> Array:
    """J'[r J], from the columns of J."""
    products, known = np.empty((n, n + 1, r.shape[1])), [r]
    for i, column in enumerate(columns):
        known.append(column)
        for place, other in enumerate(known):
            np.einsum("mj,mj->j", column, other, out=products[i, place])
        products[:i, i + 1] = products[i, 1 : i + 1]
    return products
