"""How the barrier parameter μ is driven down."""

from __future__ import annotations

import math

from optkit.steps.barrier.filter import Filter
from optkit.steps.barrier.iterate import Iterate
from optkit.steps.barrier.primal_dual import PrimalDual, centring, longest_step

_LAG_SHARE = 1e-3  # of the infeasibility, in natural units: how far μ may fall ahead of it


class Schedule:
    """Picks μ afresh at each iteration, for as long as each lowers f or the infeasibility.

    When one does not, μ is fixed until its barrier problem is solved, which is what guarantees
    convergence (Nocedal, Wächter and Waltz, 2009).

    Attributes
    ----------
    mu : float
        In the units of f.
    free : bool
        Whether μ is being picked afresh.
    """

    def __init__(self, mu: float) -> None:
        self.mu, self.largest = mu, 1e3 * mu
        self.free = True
        self.progress = Filter()
        self._last = math.inf, math.inf, math.inf

    def fix(self, mu: float) -> None:
        """Stay at a μ until its barrier problem is solved."""
        self.mu, self.free = mu, False

    def update(self, now: Iterate, affine: PrimalDual, noise: float) -> None:
        """Choose μ for the next step; f is known to within `noise`."""
        # A barrier problem on which a step has changed nothing is solved as well as it can be.
        (f, theta, error), self._last = self._last, (now.point.f, now.trial.theta, math.inf)
        stuck = abs(now.point.f - f) <= 10 * noise and now.trial.theta >= 0.99 * theta
        if stuck:
            self._last = now.point.f, now.trial.theta, now.error(self.mu)
            stuck = self._last[2] >= 0.7 * error
        f_scale, slope = now.view.f_scale, now.view.scaled_gradient(now.point)
        # Any lower, and active gaps would be lost in the rounding of x.
        lowest = (1e-13 * slope + 10 * now.rounding) / len(now.state.z) + 1e-30 * f_scale
        progressed = self.progress.accepts(now.trial.theta, now.point.f)
        if self.free and not progressed:
            self.fix(max(min(0.8 * now.state.mean_product(), self.largest), lowest))
        elif not self.free and progressed:
            self.free = self._solved(now)
        if self.free:
            self.mu = max(min(self._pick(now, affine), self.largest), lowest)
        while not self.free and self.mu > lowest and (stuck or self._solved(now)):
            self.mu, stuck = max(self.mu * min(0.2, (self.mu / f_scale) ** 0.5), lowest), False

    def _solved(self, now: Iterate) -> bool:
        return now.error(self.mu) <= 10 * self.mu / now.view.f_scale

    def _pick(self, now: Iterate, affine: PrimalDual) -> float:
        f_scale, theta = now.view.f_scale, now.trial.theta
        mean, lag = now.state.mean_product(), now.infeasibility()
        margin = 1e-5 * min(max(lag, mean / f_scale), 1.0)
        self.progress.add(max(theta - margin, 0.99 * theta), now.point.f - margin * f_scale)
        lengths = longest_step(now.state.gap, affine.gap), longest_step(now.state.z, affine.z)
        factor = max(centring(now.state, affine, *lengths), min(1e-3, (mean / f_scale) ** 0.5))
        # A μ that falls far ahead of the infeasibility pins the iterate to the wrong limits.
        return max(factor * mean, min(self.mu, _LAG_SHARE * lag * min(lag, 1.0) ** 0.5 * f_scale))
