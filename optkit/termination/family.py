"""The order of stepping, testing, certifying and recovering, which every family inherits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

from optkit.errors import SolverStopped
from optkit.problem.point import Point
from optkit.problem.scales import ALL_BUT_ZERO
from optkit.termination.certificate import CHECKS, Check, check_divergence
from optkit.termination.criterion import LOOSE, Comparison, Measures, default_test
from optkit.termination.curvature import finds_gain
from optkit.termination.diagnosis import diagnosis, end_if_rough
from optkit.termination.kinks import examine_kink, meets_kink
from optkit.termination.monitor import Monitor
from optkit.termination.recovery import REMEDIES, accept_loosely, restart
from optkit.termination.run import Action, Outcome, Remedy, Run

# The tolerances that judge the last step. After a point was refuted, a short one says nothing.
_OF_A_STEP = ("ftol", "xtol", "xrtol")
# Doubt ends after this many refutations in a row that each gained under this share of f's scale.
_ROUNDS, _LITTLE = 4, 1e-3


class Family(Run):
    """Gives a solver its `step` and `converged`; list it before `Solver` among the bases.

    The solver writes the hooks of `Run`, and its `start` calls this one first. It may put checks
    and remedies of its own among the shared ones.
    """

    movable: ClassVar[bool] = False
    checks: ClassVar[Sequence[Check]] = CHECKS
    remedies: ClassVar[Sequence[Remedy]] = REMEDIES
    # The moves over which progress is judged: a quasi-Newton method that has gained nothing in a
    # dozen will not do so later.
    patience: ClassVar[int] = 12

    evidence: Comparison | str | None = None

    def start(self) -> None:
        self.monitor = Monitor(self.point, self.fun, self.patience)

    def converged(self) -> bool:
        return self.evidence is not None

    def step(self) -> None:
        monitor = self.monitor
        if monitor.pending is not None:
            self._go_to(monitor.pending)
        elif (
            monitor.bundle
            or (self.by_default and meets_kink(self))
            or monitor.stalled
            or not self.advance()
        ):
            monitor.calls = self.problem.budget.nfev
            while self._recover() and not self.advance():
                self.problem.budget.check()

    def assess(self) -> None:
        """Test the iterate and certify it. The loop calls this after `start` and each `step`."""
        if self.evidence is not None:
            return
        monitor = self.monitor
        if monitor.record(self.point, self.fun):
            self.review()
        while monitor.bundle is None and self.evidence is None and monitor.pending is None:
            measures, comparison = None, self.requested_test()
            if comparison and comparison.test in _OF_A_STEP and self._doubts_step(comparison):
                comparison = None
            if comparison is None:
                if not self.by_default or (measures := self._near_measures()) is None:
                    return
                comparison = default_test(measures, self.options.rtol)
                if comparison and self.wants_smaller_residual():
                    return
            if comparison is None or self._certify(comparison, measures) is not Action.RETRY:
                return

    def _doubts_step(self, comparison: Comparison) -> bool:
        """Whether the step may be short only because the model is new, or an earlier run's."""
        if self.monitor.is_recovering():
            return True
        if self.inherits() and finds_gain(self, comparison.threshold * max(abs(self.fun), 1.0)):
            restart(self)
            self.monitor.refuted_after = self.monitor.moves
        return self.monitor.is_recovering()

    def _near_measures(self) -> Measures | None:
        """The measures, unless scalars alone show that the default test must fail."""
        (predicted, step), problem, f = self.prediction(), self.problem, self.fun
        ceiling = self.options.rtol * problem.scales.largest_f_scale(f)
        if abs(f) <= ALL_BUT_ZERO:  # the model may yet show f to have vanished
            ceiling += ALL_BUT_ZERO
        if problem.objective.differences is not None or problem.constrained:
            ceiling += 1e3 * problem.precision.noise(f)
        return self.measures(predicted, step()) if predicted <= ceiling else None

    def review(self) -> None:
        """Every so many moves, see whether the run still gains more than its errors."""
        self.problem.scales.largest_f_scale(self.fun)
        gain = self.monitor.review(self.idle_change(), self.optimality(), self.relative_violation())
        self.loop.divergence.record(self.point.x, self.fun)
        if not (self.follows_kinks and self.options.safeguards) or self.monitor.bundle:
            return
        end_if_rough(self, gain)
        if self.inherits() and self.monitor.moves > 2 * (self.problem.n + self.patience):
            restart(self)  # a cold run would have learnt more by now
        # Along a ridge that is all but level, the model goes on promising a little for ever.
        level = self.by_default and gain <= self.refuting(self.problem.scales.f_scale(self.fun))
        if (
            level
            and not self.first_order
            and isinstance(comparison := accept_loosely(self), Comparison)
        ):
            self._certify(comparison, self._last_measures())

    def _certify(self, comparison: Comparison, measures: Measures | None) -> Outcome:
        """Accept the iterate, or return the first objection; `measures` are the default test's."""
        monitor = self.monitor
        if self.fun > monitor.ceiling:
            return None
        # The other checks take f to be smooth.
        for check in (check_divergence,) if comparison.test == "kink" else self.checks:
            if (outcome := check(self, measures)) is None:
                continue
            if isinstance(outcome, Point):
                if not self.options.safeguards:
                    decrease = self.value_at(self.point) - self.value_at(outcome)
                    negligible = self.negligible(self._last_measures())
                    monitor.require_decrease(self.fun, decrease, negligible)
                    return None
                if not self._is_worth_going_on(outcome):
                    continue
                monitor.pending = outcome
            return outcome
        self.evidence = comparison
        return comparison

    def _is_worth_going_on(self, lower: Point) -> bool:
        """Whether to follow a refutation. Once several in a row have gained little, none is."""
        f_scale, gain = self.problem.scales.f_scale(self.fun), self.fun - self.value_at(lower)
        if self.monitor.refute(lower.f, _LITTLE * f_scale) <= _ROUNDS:
            return True
        if gain <= LOOSE * self.options.rtol * f_scale:
            return False
        self.adopt(lower)
        raise SolverStopped(
            "stalled",
            "Each point that passes for a minimum has a slightly lower one nearby. f may be rough;"
            " smooth it, or raise rtol.",
        )

    def _recover(self) -> bool:
        """Apply the first remedy that fits, or end the run; True if a step is to be tried again."""
        self.monitor.stalled = False
        for remedy in (examine_kink,) if self.monitor.bundle else self.remedies:
            outcome = remedy(self)
            if isinstance(outcome, Comparison):
                outcome = self._certify(outcome, self._last_measures())
            elif isinstance(outcome, Point) and not self.options.safeguards:
                break
            elif isinstance(outcome, Point) and not self._is_worth_going_on(outcome):
                continue
            if isinstance(outcome, Point):
                self._go_to(outcome)
            if outcome is not None:
                return outcome is Action.RETRY
        raise diagnosis(self)

    def _last_measures(self) -> Measures:
        if (predicted := self.predicted_decrease()) < math.inf:
            return self.measures(predicted, self.model_step(), stalled=True)
        return self.measures(0.0, 0 * self.point.x, stalled=True)

    def _go_to(self, point: Point) -> None:
        if self.monitor.refuted is None:
            self.monitor.refuted = self.point.x
        if not (point is self.monitor.pending and self.absorb(point)):
            self.adopt(point)
            self.begin_afresh()
        self.monitor.pending, self.monitor.refuted_after = None, self.monitor.moves
