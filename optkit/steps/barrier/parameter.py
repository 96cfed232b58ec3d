"""How the barrier parameter μ is driven down."""

from __future__ import annotations

from optkit.arrays import EPS
from optkit.linalg.vectors import dot
from optkit.steps.barrier.filter import MARGIN, Filter
from optkit.steps.barrier.iterate import Iterate
from optkit.steps.barrier.primal_dual import RESOLUTION, PrimalDual, centring, longest_step

# How far μ may move in one run or one step: above its first value, below the mean of gap·z, and
# ahead of the infeasibility.
_RANGE = 1e3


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
        self.mu, self.largest = mu, _RANGE * mu
        self.free = True
        self.progress = Filter()

    def fix(self, mu: float) -> None:
        """Stay at a μ until its barrier problem is solved."""
        self.mu, self.free = mu, False

    def update(self, now: Iterate, affine: PrimalDual, noise: float) -> None:
        """Choose μ for the next step; f is known to within `noise`."""
        f, theta, f_scale = now.point.f, now.trial.theta, now.nlp.f_scale
        # Any lower, and active gaps would be lost in the rounding of x.
        slope = now.nlp.scaled_gradient(now.point) + EPS * f_scale
        lowest = (RESOLUTION * slope + 10 * now.rounding) / len(now.state.z)
        progressed = self.progress.accepts(theta, f)
        if self.free and not progressed:
            self.fix(max(min(0.8 * now.state.mean_product(), self.largest), lowest))
        elif not self.free and progressed:
            self.free = self._solved(now)
        if self.free:
            self.progress.add((1 - MARGIN) * theta, f - noise)
            self.mu = max(self._pick(now, affine), lowest)
        while not self.free and self.mu > lowest and self._solved(now):
            self.mu = max(self.mu * min(0.2, (self.mu / f_scale) ** 0.5), lowest)

    def _solved(self, now: Iterate) -> bool:
        return now.error(self.mu) <= 10 * self.mu / now.nlp.f_scale

    def _pick(self, now: Iterate, affine: PrimalDual) -> float:
        """Mehrotra's μ, unless that is far ahead of the infeasibility."""
        state, f_scale = now.state, now.nlp.f_scale
        mean, error = state.mean_product(), now.infeasibility()
        lengths = longest_step(state.gap, affine.gap), longest_step(state.z, affine.z)
        factor = max(centring(state, affine, *lengths), min(1 / _RANGE, (mean / f_scale) ** 0.5))
        # A μ that falls too fast pins the iterate to the wrong limits.
        mu = max(factor * mean, min(self.mu, error * min(error, 1.0) ** 0.5 * f_scale / _RANGE))
        # That rule never raises μ. Where f must grow by orders of magnitude to meet the equations,
        # each step then ends at the next limit. So a blocked step gets its share of that, v'r.
        v = state.v * now.nlp.problem.constraints.equality
        growth = abs(dot(v, now.trial.residual)) / len(state.z)
        return max(min(mu, self.largest), (1 - lengths[0]) ** 3 * growth)
