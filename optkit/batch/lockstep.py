"""What the lockstep methods share: their state, their loop and the call of the stopping test."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from optkit.arrays import EPS, Array, Mask
from optkit.batch.functions import Evaluator, Indices
from optkit.batch.inputs import Block
from optkit.batch.result import UNFINISHED, BatchResult
from optkit.batch.stacked import bounded_step, diagonal
from optkit.core.report import STATUS
from optkit.problem.bounds import Box
from optkit.problem.scales import OFFSET, first_sizes, size_of_f, variation_of_f
from optkit.termination.criterion import Measures, allowed_decrease, is_met

# A difference step is at most this share of its variable, and at least this many of its last bits.
LONGEST_STEP, FEWEST_BITS = 1e-2, 100.0
# Differences are taken again if they show that their steps were off by this factor, up to this
# many times. That serves a date in seconds at a peak a millisecond wide.
MISJUDGED, _MOST_MEASUREMENTS = 100.0, 5
# A variable on a bound often takes away the effect of others, as a height of zero does. So a step
# stops at this share of the way to a bound, unless the step before was stopped by it too.
_APPROACH = 0.8
# A stage has this many steps, and one more for each variable. A problem that outlasts all stages
# has met something that the ordinary solver knows more about.
_STAGE, _MOST_STAGES = 6, 12
# While its step is this share of x, a problem is not solved, however little the step should gain:
# f may be levelling off towards infinity, or bend less than the model's floor.
_AT_REST = 0.1


class Lockstep(ABC):
    """The running problems of a block. Every array attribute has a last axis for them.

    Attributes
    ----------
    ids, x, f, g, B : ndarray
        The place of each problem in the block, its iterate, and the quadratic model there.
    f0, size, steps : ndarray
        f at the start, the least scale of each variable, and the difference steps.
    step, stopped, arriving : ndarray
        The planned step, the variables that a bound stops in it, and those stopped in the last.
    failures : ndarray
        How many steps in a row have failed to lower f.
    """

    g: Array
    B: Array
    f0: Array
    steps: Array
    step: Array
    stopped: Mask

    def __init__(
        self, evaluator: Evaluator, block: Block, result: BatchResult, ids: Indices, options: Any
    ) -> None:
        self.evaluator, self.result, self.options, self.ids = evaluator, result, options, ids
        self.functions, self.n = evaluator.functions, block.n
        self.x = result.x.take(ids, -1)
        self.lower, self.upper = block.lower.take(ids, -1), block.upper.take(ids, -1)
        self.width = np.where(self.box.fixed, np.inf, self.upper - self.lower)
        self.size, self.arriving = first_sizes(self.x), np.zeros(self.x.shape, bool)
        self.f = np.full(len(ids), np.nan)
        self._waiting: list[Lockstep] = []
        self.nit, self.failures = np.zeros(len(ids), int), np.zeros(len(ids), int)

    @abstractmethod
    def start(self) -> None:
        """Evaluate f and make the first model."""

    @abstractmethod
    def propose(self) -> tuple[Array, Mask]:
        """Plan the next step. Return what it should gain, and which problems are ready to judge."""

    @abstractmethod
    def advance(self, is_last: bool) -> None:
        """Try the planned step, and update the model unless it is about to be measured anyway."""

    @abstractmethod
    def judge(self) -> tuple[Mask, Mask]:
        """Which problems are solved, and which can get no further in lockstep."""

    @abstractmethod
    def measure(self) -> Mask:
        """Make the model by differences and revise their steps; True where those were far off."""

    @np.errstate(all="ignore")
    def run(self, deadline: float) -> None:
        """Write every problem to the result; those for the ordinary solver as `UNFINISHED`."""
        maxiter = np.inf if self.options.maxiter is None else self.options.maxiter
        try:
            self.start()
            for stage in range(_MOST_STAGES):
                if not len(self.ids):
                    break
                self._descend(stage > 0, maxiter, deadline)
                solved, ended = self.judge()
                late = time.time() >= deadline
                status = np.full(len(solved), STATUS["maxtime"] if late else UNFINISHED)
                status[self.nit >= maxiter], status[solved] = STATUS["maxiter"], STATUS["converged"]
                self.retire(ended | (status != UNFINISHED), status)
        finally:
            for part in (self, *self._waiting):
                part.retire(np.ones(len(part.ids), bool), UNFINISHED)

    def _descend(self, judged: bool, maxiter: float, deadline: float) -> None:
        """One stage of steps. A problem that is ready drops out, and waits for the others.

        Judging costs several steps' overhead, which is thus paid once for all of them.
        """
        for remaining in reversed(range(_STAGE + self.n)):
            gain, ready = self.propose()
            ready = ~np.isfinite(gain) | (self.nit >= maxiter) | (ready & (not judged))
            if ready.all() or time.time() >= deadline:
                break
            if ready.any():
                self._waiting.append(self[ready.nonzero()[0]])
                self.__dict__ = vars(self[(~ready).nonzero()[0]])
            self.advance(is_last=not remaining)
            judged = False
        if parts := self._waiting:
            arrays = [name for name, value in vars(self).items() if type(value) is np.ndarray]
            joined = {a: np.concatenate([vars(p)[a] for p in (*parts, self)], -1) for a in arrays}
            vars(self).update(joined)
            parts.clear()

    # The state

    def __getitem__(self, which: Indices) -> Self:
        part = object.__new__(type(self))
        part.__dict__ = {
            name: value.take(which, -1) if type(value) is np.ndarray else value
            for name, value in vars(self).items()
        }
        return part

    def update_from(self, part: Self, which: Indices, *names: str) -> None:
        """Take some arrays over from a part that was cut out at `which`."""
        for name in names:
            getattr(self, name)[..., which] = getattr(part, name)

    def record(self) -> None:
        """Write the iterates to the result."""
        result, ids = self.result, self.ids
        result.x[:, ids], result.fun[ids], result.nit[ids] = self.x, self.f, self.nit

    def retire(self, ended: Mask, status: Any) -> None:
        """Record the problems that have ended, and go on with the others."""
        if ended.any():
            self[ended.nonzero()[0]].record()
            self.result.status[self.ids[ended]] = np.broadcast_to(status, len(ended))[ended]
            self.__dict__ = vars(self[(~ended).nonzero()[0]])

    # Scales and steps

    @property
    def box(self) -> Box:
        """The bounds."""
        return Box(self.lower, self.upper)

    def x_scale(self) -> Array:
        """The length against which a change of each variable counts as large or small."""
        return np.maximum(np.abs(self.x), self.size)

    def span(self) -> Array:
        """That length, or the room between the bounds if it is less."""
        return np.minimum(self.x_scale(), self.width)

    def free(self) -> Mask:
        """The variables that the gradient does not hold on a bound."""
        return ((self.x > self.lower) | (self.g < 0)) & ((self.x < self.upper) | (self.g > 0))

    def enlarge(self, lost: Mask) -> Mask:
        """Give the scale 1 to variables without effect, which may be small by accident."""
        small = lost & (self.x_scale() < LONGEST_STEP) & ~self.box.fixed
        self.size = np.where(small, 1.0, self.size)
        return small

    def settle(self, misjudged: Mask, *names: str) -> None:
        """Repeat `measure`, which sets the named arrays too, until its steps suit what it finds."""
        which = np.flatnonzero(misjudged)
        for _ in range(_MOST_MEASUREMENTS):
            if not len(which):
                break
            part = self[which]
            misjudged = part.measure()
            self.update_from(part, which, "g", "B", "steps", "size", *names)
            which = which[misjudged]

    def plan(self, B: Array) -> None:
        """Set the step to that of the model with this Hessian."""
        # A little beyond the whole way, so that the projection ends on the bound exactly.
        reach = _APPROACH + self.arriving * (1 + 4 * EPS - _APPROACH)
        room = Box((self.lower - self.x) * reach, (self.upper - self.x) * reach)
        self.step, self.stopped = bounded_step(B, self.g, room, self.free())

    def move(self, accepted: Mask, **trial: Any) -> None:
        """Take over x, f and other arrays of the trial points, where these were accepted."""
        rejected, trial["arriving"] = np.flatnonzero(~accepted), self.stopped
        for name, array in trial.items():
            array[..., rejected] = getattr(self, name)[..., rejected]
        vars(self).update(trial)
        self.nit, self.failures = self.nit + accepted, (self.failures + 1) * ~accepted

    # The stopping test

    def assess(self, predicted: Array, step: Array, may_be_offset: Any) -> tuple[Array, Array]:
        """What the test compares: the decrease that is left, and the size of f as in `minimize`."""
        sizes = np.maximum(np.abs(self.x), np.minimum(self.size / OFFSET, 1.0))  # x may end at zero
        relative_step = np.abs(step / sizes).max(axis=0)
        rise = np.fmax(predicted / relative_step**2, 0.0)
        # Any x may be an offset here, so only a fall can show that f has vanished.
        credible = np.minimum(rise, OFFSET * np.abs(self.f))
        variation = variation_of_f(self.f, self.f0 - self.f, credible, may_be_offset, np)
        f_scale = size_of_f(self.f, variation, rise, np)
        return np.where(relative_step < _AT_REST, np.abs(predicted), np.inf), f_scale

    def negligible(self, f_scale: Array, noise: Array) -> Array:
        """The decrease that a solution may leave."""
        return allowed_decrease(f_scale, noise, self.options.rtol, np)

    def passes(self, predicted: Any, f_scale: Any, noise: Any, factor: float = 1.0) -> Mask:
        """The default test of `minimize`, for a model that rests on measured curvature."""
        measures = Measures(predicted, 0.0, 0.0, 0.0, f_scale, noise)
        return is_met(measures, self.options.rtol, factor, np)

    def is_plateau(self, curvatures: Array, free: Mask) -> Mask:
        """Whether a variable has no effect, without the excuse that another is held on a bound."""
        held = ~free & (self.g != 0)
        return ((curvatures == 0) & ~self.box.fixed).any(axis=0) & ~held.any(axis=0)


def along_axes(x: Array, targets: Array) -> Array:
    """n copies of x, each with one variable set to its target."""
    points = np.repeat(x[None], len(x), axis=0)
    diagonal(points)[:] = targets
    return points
