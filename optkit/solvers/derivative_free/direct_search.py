"""What the methods that only compare values share: limits, and the check of a resting point."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.options import CommonOptions
from optkit.core.solver import Solver
from optkit.core.stopping import Gauge
from optkit.errors import SolverStopped
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.direct_search.poll import Poll

FTOL = 1e-9  # a decrease this small beside f is no progress
_LOOKS = 3  # each sees a valley that is narrower by some orders of magnitude
_RUNAWAY = 1e5  # times the size of x0: a valley that is flat this far out is an asymptote
_EXTENSION = 5  # of the default limits, for checking and mending a point where SciPy would stop


class DirectSolver(Solver):
    """A method that iterates until it comes to rest, and then has the point polled.

    If the poll finds a way down, the method starts afresh from there. A subclass writes
    `advance` and `restart`, and evaluates f through `incumbent`.

    Attributes
    ----------
    resting : bool
        Whether the method's own test is met, so that the next step is a poll.
    tolerated : float or None
        Set if a tolerance of the caller's is what was met: the decrease that a poll must find
        to overrule it.
    done : bool
        Whether the point is accepted.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds"})
    # The default for maxiter and maxfev, for each variable.
    allowance: ClassVar[int]
    # Whether the method can slide along the edge of the region where f is finite.
    follows_walls: ClassVar[bool] = False

    class Options(CommonOptions):  # type: ignore[override]
        pass

    @abstractmethod
    def advance(self) -> None:
        """Do one iteration of the method, and set `resting` or `done` if its test is met."""

    @abstractmethod
    def restart(self, axes: Array, distance: float) -> None:
        """Begin again at the best point, along `axes`, with steps of `distance` relative to x."""

    def default_maxiter(self) -> float:
        # As in SciPy, one finite limit from the caller lifts the other.
        maxfev = self.options.maxfev
        return self.allowance * self.problem.n if maxfev in (None, math.inf) else math.inf

    def start(self) -> None:
        problem, options = self.problem, self.options
        if options.maxfev is None and options.maxiter in (None, math.inf):
            problem.budget.limit(self.allowance * problem.n, options.maxtime)
        self._may_extend = options.maxfev is None and options.maxiter is None
        if problem.box is not None:
            self.loop.horizon.lowest = -1e300  # a steep fall may yet end on a bound
        self.incumbent = Incumbent(self.point)
        self.gauge = Gauge(self.point)
        self.free = np.arange(problem.n)
        if problem.box is not None:
            self.free = self.free[~problem.box.fixed]
        self.resting, self.done = False, not len(self.free)
        self.tolerated: float | None = None
        self._last_wall = self._last_polish = math.inf

    def converged(self) -> bool:
        return self.done

    def step(self) -> None:
        incumbent = self.incumbent
        try:
            if self.resting:
                self._check()
            else:
                self.advance()
        finally:
            self.point = incumbent.best

    def axes(self) -> Array:
        """As rows, steps of the size of x that span the directions that the method may take."""
        axes = np.zeros((len(self.free), self.problem.n))
        axes[np.arange(len(axes)), self.free] = self.gauge.sizes(self.incumbent.best.x)[self.free]
        return axes

    def level(self) -> float:
        """The size of f that is to be believed: a constant added to f does not raise it."""
        return min(abs(self.incumbent.lowest), self.incumbent.first - self.incumbent.lowest)

    def distance_from(self, x: Array) -> float:
        """How far the best point is from x, relative to the size of each variable."""
        best = self.incumbent.best.x
        return max_norm((best - x) / self.gauge.sizes(best))

    def extend_limits(self) -> None:
        """Raise the default limits once, so that none cuts short a run that SciPy would finish."""
        if self._may_extend:
            self._may_extend = False
            self.loop.maxiter *= _EXTENSION
            self.problem.budget.maxfev *= _EXTENSION

    def seek_shortcut(self) -> None:
        """Poll a point that is not at rest, and start afresh if that finds a way down.

        Finding none proves nothing here, so the method then goes on as it was.
        """
        before = self.incumbent.best
        poll = self._poll(before)
        if self.incumbent.best is not before:
            self.extend_limits()
            self._start_afresh(poll.axes, min(10 * self.distance_from(before.x), 0.05))

    def _start_afresh(self, axes: Array, distance: float) -> None:
        self.resting, self.tolerated, self._last_polish = False, None, math.inf
        self.restart(axes, distance)

    def _check(self) -> None:
        """Poll the resting point: accept it, start afresh from a lower one, or give up."""
        incumbent, before, tolerated = self.incumbent, self.incumbent.best, self.tolerated
        if incumbent.lowest == math.inf:
            raise SolverStopped("nonfinite", "f is not finite at x0 or anywhere that was tried.")
        self.extend_limits()
        try:
            poll = self._poll(before)
        except SolverStopped as stop:
            if (
                tolerated is None
                or stop.reason != "maxfev"
                or before.f - incumbent.lowest > tolerated
            ):
                raise
            poll = None  # the caller's tolerance was met within the caller's limit
        if poll is None or (tolerated is not None and before.f - incumbent.lowest <= tolerated):
            if poll is not None:
                self._refuse_if_unsound(poll)
            incumbent.settle(before)
            self.done = True
        elif self._found_nothing(before, poll):
            self._conclude(before, poll)
        else:
            self._go_on(before, poll)

    def _go_on(self, before: Point, poll: Poll) -> None:
        """Start afresh, unless the poll only polished the point and will soon be content."""
        gain, distance = before.f - self.incumbent.lowest, self.distance_from(before.x)
        polished = distance <= 1e-3 and abs(gain - poll.predicted_decrease) <= gain / 2
        if polished and gain <= self._last_polish / 100 and self.tolerated is None:
            self._last_polish = gain
        else:
            self._start_afresh(poll.axes, min(10 * distance, 0.05))

    def _poll(self, before: Point) -> Poll:
        poll = Poll(self.incumbent, 1e-3 * self.axes(), self.level())
        # The n²/2 evaluations of a full model must stay in proportion to the run.
        coupled = len(poll.axes) ** 2 <= max(4 * self.problem.budget.nfev, 3000)
        poll.look(coupled)
        if coupled and self._found_nothing(before, poll) and poll.look_for_kink():
            poll.predicted_decrease = math.nan
            return poll
        for _ in range(_LOOKS - 1):
            if poll.clear or not self._found_nothing(before, poll):
                break
            poll.look(coupled)
        return poll

    def _found_nothing(self, before: Point, poll: Poll) -> bool:
        """Whether what the poll gained is negligible, or was the last step to the minimum."""
        incumbent = self.incumbent
        gain, drop = before.f - incumbent.lowest, incumbent.first - incumbent.lowest
        distance = self.distance_from(before.x)
        # A straight step gains little in a valley that curves, however much the valley holds.
        creeping = poll.in_valley and distance > 1e-5
        if gain <= max((1e-3 if creeping else 1.0) * FTOL * self.level(), 3 * incumbent.noise):
            return True
        foreseen = poll.clear and abs(gain - poll.predicted_decrease) <= 0.01 * gain
        return (
            (foreseen and distance <= 1e-3 and gain <= 1e-4 * drop)
            or (distance <= 1e-8 and gain <= 1e-7 * drop)
            # At a singular minimum x creeps on long after f has nothing left to give.
            or (distance <= 1e-4 and 0.02 * abs(before.f) <= gain <= 1e-16 * drop)
        )

    def _refuse_if_unsound(self, poll: Poll) -> None:
        if any(wall.sides == 0 for wall in poll.walls):
            raise SolverStopped("nonfinite", "f is not finite on either side of the best point.")
        if poll.at_pole():
            raise SolverStopped(
                "unbounded", f"f falls into a pole, to {self.incumbent.lowest:.3g}."
            )
        x, x0 = self.incumbent.best.x, self.gauge.x0
        if poll.in_valley and max_norm(x[x0 != 0]) > _RUNAWAY * max(max_norm(x0), 1.0):
            raise SolverStopped(
                "stalled",
                f"x has run off to {max_norm(x):.3g} along a valley that levels out; add bounds"
                " or start elsewhere.",
            )
        if (
            poll.drowned
            and self.incumbent.first - self.incumbent.lowest <= 30 * self.incumbent.noise
        ):
            raise SolverStopped(
                "stalled", f"f shows nothing but noise, of size {self.incumbent.noise:.2g}, near x."
            )

    def _conclude(self, before: Point, poll: Poll) -> None:
        incumbent = self.incumbent
        self._refuse_if_unsound(poll)
        if poll.at_slanted_wall():
            if not self.follows_walls:
                raise SolverStopped(
                    "nonfinite",
                    "f is not finite just beyond this point, where it still falls; state the"
                    " limit as a constraint, or try Nelder-Mead.",
                )
            if self._last_wall - incumbent.lowest > max(1e-6 * self.level(), 3 * incumbent.noise):
                self._last_wall = incumbent.lowest
                self._start_afresh(self.axes(), 0.05)
                return
        gain = before.f - incumbent.lowest
        self.loop.evidence = f"Probing all round the point lowered f by only {gain:.2g}.", ""
        self.done = True
