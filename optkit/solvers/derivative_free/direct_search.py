"""What the methods that only compare values share: limits, and polls that measure what is left."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.linalg.lapack import dpotrf

from optkit.arrays import EPS, TINY, Array
from optkit.core.options import CommonOptions
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.linalg.vectors import is_finite, max_norm
from optkit.problem.point import Point
from optkit.steps.bundle import Bundle
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.direct_search.offsets import learn_offsets
from optkit.steps.direct_search.poll import PROBE, Poll
from optkit.termination.certificate import Check, check_divergence
from optkit.termination.criterion import (
    LOOSE,
    RESOLVED,
    Comparison,
    Estimate,
    allowed_decrease,
    default_test,
    within,
)
from optkit.termination.divergence import unbounded
from optkit.termination.family import Family
from optkit.termination.run import Action, Outcome, Remedy

SCIPY_TOL = 1e-4  # SciPy's default for xatol, fatol, xtol and ftol
FIRST_STEP = 0.05  # of x: SciPy's first simplex, and the longest steps of any restart
_OF_GAIN = 1e-4  # what a probe changes f by, which keeps noise out of the early polls
_FAIR = 0.1  # of the predicted gain
_POLLS_AT_REST = 3  # each sees a valley that is narrower by some orders of magnitude
_FLATTER = 20.0  # a valley's floor must be this much flatter than the default test asks
_FULL_MODEL = 3000  # n² up to which a poll may spend n²/2 evaluations, however short the run was
_EXTENSION = 5  # of the default maxfev, for checking and mending a point where SciPy would stop


class DirectSolver(Family, Solver):
    """A method that compares values, and has polls measure the decrease that is left.

    Where f looks smooth and curves upward, polls take Newton's steps to the end. Otherwise the
    method iterates until it comes to rest, and starts afresh if a poll then finds a way down. A
    subclass writes `lay_out`, `iterate` and `restart`, and evaluates f through `incumbent`.

    Attributes
    ----------
    resting : bool
        Whether the method has no more to do by itself.
    requested : Comparison or None
        A tolerance of the caller's that the method has met.
    left : float
        The decrease that the last poll's step has left, or inf if that is not known.
    poll : Poll or None
        The poll that takes the next step, in place of the method.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    # The default for maxfev, for each variable.
    allowance: ClassVar[int]
    # Whether the method can slide along the edge of the region where f is finite.
    follows_walls: ClassVar[bool] = False
    # Whether polls follow a curved valley faster than the method does.
    polls_in_valleys: ClassVar[bool] = False
    # Whether SciPy's method begins with steps of 1, and not with a share of x.
    starts_near: ClassVar[bool] = False
    # The decrease that overrules a tolerance of the caller's, as a multiple of that tolerance.
    overrule_factor: ClassVar[float]

    class Options(CommonOptions):  # type: ignore[override]
        pass

    @abstractmethod
    def lay_out(self) -> None:
        """Prepare the first iteration, from the scales of x or the caller's options."""

    @abstractmethod
    def iterate(self) -> None:
        """Do one iteration of the method, and set `resting` if it has no more to do."""

    @abstractmethod
    def restart(self, axes: Array, distance: float) -> None:
        """Begin again at the best point, along `axes`, with steps of `distance` relative to x."""

    def resume(self, axes: Array, distance: float) -> None:
        """Take over from polls, which have moved the best point by about `distance`."""
        self.start_afresh(axes, distance)

    def concludes(self, poll: Poll) -> bool:
        """Take over from polls that have come as near as the caller's tolerances ask, if any."""
        return False

    def resumes_for_tolerances(self) -> bool:
        """Go on from a minimum that a poll has accepted, if the caller's tolerances need that."""
        return False

    def default_maxiter(self) -> float:
        # Every iteration evaluates f, so a finite maxfev is the limit that counts.
        return self.allowance * self.problem.n if self.options.maxfev == math.inf else math.inf

    def start(self) -> None:
        super().start()
        problem, options = self.problem, self.options
        # As in SciPy, one finite limit from the caller lifts the other.
        if options.maxfev is None and options.maxiter in (None, math.inf):
            problem.budget.limit(self.allowance * problem.n, options.maxtime)
        self._may_extend = options.maxfev is None and options.maxiter is None
        self.free = np.arange(problem.n)
        if problem.box is not None:
            self.free = self.free[~problem.box.fixed]
        divergence = self.loop.divergence
        judge = partial(divergence.check, constrained=False)
        self.incumbent = Incumbent(self.point, 100 * divergence.farthest, judge)
        self.resting, self.failed_polls = False, 0
        self.requested: Comparison | None = None
        self.poll: Poll | None = None
        self.left, self._last_wall = math.inf if len(self.free) else 0.0, math.inf
        self._step = 0 * problem.x0
        self._model: Poll | None = None
        if not len(self.free) and math.isfinite(self.fun):
            self.evidence = "The bounds fix every variable."

    def advance(self) -> bool:
        self.left = math.inf
        try:
            if self.poll is not None:
                self._take_newton_step(self.poll)
            elif self.resting:
                return False
            elif self.nit or not self._begin():
                self.iterate()
        finally:
            self.point = self.incumbent.best
        return True

    def _begin(self) -> bool:
        """Learn the scales and lay out the method, unless a warm start has taken the first step."""
        if not self.options.safeguards:
            return False
        self.interventions["rescaling"] += learn_offsets(self.point, FIRST_STEP, self.starts_near)
        if (axes := self._earlier_axes()) is not None:
            signal = (PROBE / max(map(self.relative, axes))) ** 2
            self._take_newton_step(self.begin_polling(axes, signal / _OF_GAIN))
        if self.poll is None:
            self.lay_out()
        return self.poll is not None

    def _earlier_axes(self) -> Array | None:
        """Axes along which an earlier run found a curvature of 1, if they can be of use."""
        inverse, free = self.earlier.get("hess_inv"), self.free
        given = self.options.given & {"initial_simplex", "direc"}
        if inverse is None or given or len(free) ** 2 > _FULL_MODEL or not math.isfinite(self.fun):
            return None
        axes = np.zeros((len(free), self.problem.n))
        axes[:, free], failed = dpotrf(inverse.take(free, 0).take(free, 1))
        return None if failed or not is_finite(axes.ravel()) else axes

    def learnt(self) -> dict[str, Any]:
        poll = self._model
        return {} if poll is None else {"hess_inv": poll.axes.T.dot(poll.axes) / poll.signal}

    def predicted_decrease(self) -> float:
        return self.left

    def model_step(self) -> Array:
        return self._step

    def estimate(self, step: Array, stalled: bool) -> Estimate:
        # A poll measures the curvature, so that neither the last gain nor the slope adds anything.
        return Estimate(self.relative(step), noise=self.incumbent.noise)

    def adopt(self, point: Point) -> None:
        self.incumbent.set_best(point)

    def reset(self) -> None:
        self.start_afresh(self.axes(), FIRST_STEP)

    def axes(self) -> Array:
        """As rows, steps of the size of x that span the directions that the method may take."""
        x_scale, free = self.problem.scales.x_scale(self.incumbent.best.x), self.free
        axes = np.zeros((len(free), len(x_scale)))
        axes[np.arange(len(free)), free] = x_scale[free]
        return axes

    def spanning(self, poll: Poll) -> Array:
        """A poll's axes, or short ones in all directions if it has kept to a face of the box."""
        return poll.axes if len(poll.axes) == len(self.free) else PROBE * self.axes()

    def f_scale(self) -> float:
        """The size of f at the best point."""
        return self.problem.scales.f_scale(self.incumbent.lowest)

    def allowed(self) -> float:
        """The decrease that the best point may leave."""
        return allowed_decrease(self.f_scale(), self.incumbent.noise, self.options.rtol)

    def relative(self, step: Array) -> float:
        """The length of a step from the best point, relative to x."""
        return self.problem.scales.relative_step(self.incumbent.best.x, step)

    def extend_limits(self) -> None:
        """Raise the default limit once, so that it cuts short no run that SciPy would finish."""
        if self._may_extend:
            self._may_extend = False
            self.problem.budget.maxfev *= _EXTENSION

    def start_afresh(self, axes: Array, distance: float) -> None:
        """`restart` after a move of some `distance`, with steps ten times as long."""
        self.resting, self.requested, self.poll = False, None, None
        self.interventions["restart"] += 1
        self.restart(axes, min(10 * distance, FIRST_STEP))

    def _signal(self) -> float:
        """The least that a probe should change f by; the bias of a poll is about its square."""
        share = LOOSE * self.options.rtol if self.by_default else EPS**0.5
        return min(PROBE**2, share) * self.f_scale() + TINY

    # Polls that take the steps

    def begin_polling(self, axes: Array, gain: float) -> Poll:
        """Hand over to polls along axes of curvature 1, after a move that lowered f by `gain`."""
        self.poll, self._gain = Poll(self.incumbent, axes, 1.0), gain
        self._polled_from = self.incumbent.best
        return self.poll

    def _take_newton_step(self, poll: Poll) -> None:
        """Poll, and hand back to the method unless that has gained what a smooth f would give."""
        incumbent, before, last_gain = self.incumbent, self.incumbent.best, self._gain
        signal = max(_OF_GAIN * last_gain, self._signal())
        change = poll.newton_step(signal, self.polls_in_valleys)
        self.point, self._gain = incumbent.best, before.f - incumbent.lowest
        predicted, gain = poll.predicted_decrease, self._gain
        self.interventions["newton step"] += gain > 0
        self.loop.divergence.record(before.x, before.f)
        if change < math.inf:
            self._model, scales = poll, self.problem.scales
            # The curvature gives f a size, however little it has fallen.
            length = max_norm((poll.axes / scales.x_scale(before.x)).ravel())
            scales.note_rise(self.fun, poll.signal / (length * length + TINY))
            if not self.nit:  # it has changed from an earlier run's, which proves nothing
                return
            self._estimate_left(poll, change, last_gain, incumbent.best.x - before.x)
            if self.concludes(poll):
                return
            if len(poll.axes) < len(self.free):  # only a poll at rest tries the ways off a face
                self.resting, self.left = self.by_default and self.left <= self.allowed(), math.inf
                if self.resting:
                    self.poll = None
                    return
        # As in a trust region, a fair share of the prediction earns another step. That also takes
        # polls along a curved valley; but on a kink they gain little more than their probes do.
        in_valley = self.polls_in_valleys and _FAIR * gain > poll.signal
        if gain > _FAIR * predicted > 0 and (change < math.inf or in_valley):
            return
        self.poll, self.failed_polls = None, self.failed_polls + 1
        self.extend_limits()
        if self.nit:
            moved = incumbent.best.x - self._polled_from.x
            measures = self.measures(max(predicted, gain, _OF_GAIN * last_gain), moved)
            arrived = self._model is poll and default_test(measures, self.options.rtol, loose=True)
            self.resting = self.by_default and bool(arrived)
            if not self.resting:
                self.resume(self.spanning(poll), self.relative(moved))

    def _estimate_left(self, poll: Poll, change: float, last_gain: float, step: Array) -> None:
        """Newton's step errs as much as the Hessian changes along it.

        That `change` is known for the last move, and grows with the square root of the gain. The
        probes add an error of their own.
        """
        predicted, signal = poll.predicted_decrease, poll.signal
        drift = change * (predicted + signal) / 2
        error = min(abs(self._gain - predicted), predicted)
        self.left = max(
            drift * (drift / max(last_gain, signal)), error * (error / (predicted + TINY))
        )
        self._step = step * math.sqrt(self.left / (predicted + TINY))

    # Polls of a point at rest

    def probe(self) -> tuple[Poll, Comparison | None]:
        """Poll with care. The comparison says that what this gained was negligible."""
        incumbent, before, rtol = self.incumbent, self.incumbent.best, self.options.rtol
        poll = Poll(incumbent, PROBE * self.axes(), self._signal())
        poll.measure_noise()
        incumbent.negligible = self.allowed() / LOOSE if self.by_default else 0.0
        coupled = len(poll.axes) ** 2 <= max(4 * self.problem.budget.nfev, _FULL_MODEL)

        def negligible(factor: float, slope: float = 0.0) -> Comparison | None:
            self.point = incumbent.best
            measures = self.measures(before.f - incumbent.lowest, incumbent.best.x - before.x)
            return default_test(measures._replace(scaled_gradient=slope), factor * rtol)

        poll.probe()
        if not (kinked := coupled and poll.turns_sharply()):
            poll.follow_model(coupled)
        if kinked or (coupled and negligible(1.0) and poll.kink_meets_bounds()):
            comparison = self._follow_kink()
            if comparison is not None or not negligible(1.0):
                return poll, comparison if self.options.safeguards else negligible(LOOSE)
            poll.follow_model(coupled)
        factor = 1.0 if self.options.safeguards else LOOSE
        far = poll.valley_slope and self.loop.divergence.is_far(incumbent.best.x)
        for _ in range(_POLLS_AT_REST - 1):
            # A straight step gains little in a valley that curves, however much the valley holds.
            flat = not far and negligible(factor, _FLATTER * poll.valley_slope)
            if flat or not negligible(factor):
                return poll, negligible(factor)
            poll.probe()
            poll.follow_model(coupled)
        if far and negligible(factor) and max(map(self.relative, poll.axes)) > FIRST_STEP:
            raise unbounded("x has run off along a valley that levels out")
        return poll, negligible(factor if poll.clear else factor / LOOSE)

    def _follow_kink(self) -> Comparison | None:
        """Go down along a kink with the bundle method; the comparison says that it has arrived."""
        best, rtol = self.incumbent.best, LOOSE * self.options.rtol  # digits are dear on a kink
        bundle = Bundle(best, self.problem.scales.x_scale(best.x), rtol, 0.0)
        while bundle.advance():
            self.incumbent.set_best(bundle.centre)
            self.interventions["kink step"] += self.options.safeguards
        if not bundle.minimal:
            return None
        return within("On a kink, the decrease left", bundle.error, "rtol", bundle.tolerance)

    def poll_at_rest(self) -> Outcome:
        """Accept the point, or go on from a lower one that a poll finds."""
        incumbent, before, requested = self.incumbent, self.incumbent.best, self.requested
        if incumbent.lowest == math.inf:
            raise SolverStopped("nonfinite", "f is not finite at x0 or anywhere that was tried.")
        self.extend_limits()
        tolerated = -1.0 if requested is None else self.overrule_factor * requested.threshold
        try:
            poll, comparison = self.probe()
            self._refuse_if_uninformative(poll)
            if convex := poll.clear and poll.coupling < math.inf:
                self._model = poll
        except SolverStopped as stop:
            # The caller's tolerance may have been met within the caller's limit.
            if stop.reason != "maxfev" or before.f - incumbent.lowest > tolerated:
                raise
        finally:
            gain, after = before.f - incumbent.lowest, incumbent.best
            if gain <= tolerated or not self.options.safeguards:
                incumbent.set_best(before)
            self.point = incumbent.best
        if gain <= tolerated:
            return requested
        if comparison is not None:
            if poll.at_slanted_wall():
                return self._slide_along_wall(poll)
            return Action.MOVED if self.resumes_for_tolerances() else comparison
        if not self.options.safeguards:
            return None
        if self.by_default and convex:
            self.begin_polling(poll.axes / math.sqrt(poll.signal), gain)
            self._polled_from = before
        else:
            self.start_afresh(poll.axes, self.relative(after.x - before.x))
        return Action.MOVED

    def _slide_along_wall(self, poll: Poll) -> Outcome:
        """Restart at an edge of f's domain for as long as that gains something."""
        if not (self.follows_walls and self.options.safeguards):
            raise SolverStopped(
                "nonfinite",
                "f is huge or not finite just beyond this point, where it still falls; state the"
                " limit as a constraint, or try Nelder-Mead.",
            )
        gain, self._last_wall = self._last_wall - self.incumbent.lowest, self.incumbent.lowest
        if comparison := default_test(self.measures(gain, 0 * self._step), self.options.rtol, True):
            return comparison
        inward = np.sign(sum(wall.step for wall in poll.walls))
        self.start_afresh(self.axes() * np.where(inward, inward, 1.0), FIRST_STEP)
        return Action.MOVED

    def _refuse_if_uninformative(self, poll: Poll) -> None:
        incumbent, first = self.incumbent, self.incumbent.first
        if any(wall.sides == 0 for wall in poll.walls):
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        if poll.only_noise and first - incumbent.lowest <= RESOLVED * incumbent.noise:
            message = f"f shows nothing but noise, of size {incumbent.noise:.2g}, near x."
            raise SolverStopped("stalled", message)

    checks: ClassVar[Sequence[Check]] = (check_divergence,)
    remedies: ClassVar[Sequence[Remedy]] = (poll_at_rest,)
