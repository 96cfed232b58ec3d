"""A quadratic model of f from values on a stencil round the best point.

A simplex can collapse, and a sweep of line searches can stick, in a narrow valley, on a bound or
on a kink. The poll measures f all round the point and follows any way down that it shows. Near a
smooth minimum its step is Newton's, which gains in two polls what a simplex does in fifty steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import dot, max_norm, scattered
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.direct_search.kinks import leave_kink
from optkit.steps.direct_search.regression import pairs

_ABOVE_NOISE = 300.0  # the least change that a probe aims at, relative to the noise of f
_RESIZINGS = 8  # each can make a step 1e3 times longer or 1e4 times shorter
_FINEST = 1e-11  # of |x|: a shorter step has only a few digits left after rounding
_CLEAR = 1e-2  # a balanced Hessian with no eigenvalue below this hides no valley
_SOFTEST = 1e-6  # and a smaller one than this is lost in the error of the differences
_FORESEEN = 0.1  # a step whose gain is within this share of the prediction needs no line search
_SEARCH = 1e-2  # the accuracy of such a search, relative to its step
_BLOCK = 1_000_000  # the most entries of x that are laid out at once


class Probe(NamedTuple):
    """f along a step: f(x + t·step) - f(x) is about slope·t + curvature·t²/2.

    `sides` counts the directions in which f could be evaluated; +step is one of them.
    """

    step: Array
    slope: float
    curvature: float
    sides: int

    @property
    def active(self) -> bool:
        """Whether the way down is barred, by a bound or by values that are not finite."""
        return self.sides == 0 or (self.sides == 1 and self.slope > 0)


class Poll:
    """Probes round the incumbent's best point, which moves if they find a lower one.

    Parameters
    ----------
    axes : ndarray
        As rows, short steps that span the directions to look in.
    signal : float
        The change of f that a probe aims at.

    Attributes
    ----------
    axes : ndarray
        After `look`, conjugate steps along which the curvature is `signal`.
    clear, in_valley : bool
        Whether the last look saw f curve upward in every direction, and whether any did not.
    surprise : float
        The most by which the curvature along an axis differed from `signal`, relative to the less
        of the two. On a kink or in noise it depends on the length of the probes, so this is large.
    coupling : float
        How far the axes were from being conjugate, from 0 to about 1.
    predicted_decrease : float
        What the last model's step was to gain.
    valley_slope : float
        What f changes by, to first order, over the size of x along a direction that is not clear.
    drowned : bool
        Whether f is noisy and showed nothing but its noise.
    """

    def __init__(self, incumbent: Incumbent, axes: Array, signal: float) -> None:
        self.incumbent, self.axes, self.signal = incumbent, axes, signal
        self.centre = incumbent.best
        self.longest = np.maximum(incumbent.problem.scales.x_scale(self.centre.x), 1.0)
        self.clear = self.in_valley = self.drowned = False
        self.predicted_decrease = self.surprise = self.coupling = self.valley_slope = math.inf
        self.probes: list[Probe] = []
        self.walls: list[Probe] = []

    def measure_noise(self) -> None:
        """Measure the noise, if a very short step changes f."""
        incumbent, problem, x = self.incumbent, self.incumbent.problem, self.centre.x
        direction = scattered(len(self.axes)) @ self.axes
        direction /= max_norm(direction / np.maximum(np.abs(x), 1e-3 * problem.scales.typical))
        if incumbent.box is not None:
            direction[incumbent.box.room(x, direction) < 1e-3] *= -1

        def values_along(distances: Array) -> Array:
            return np.array(incumbent.values(x + distances[:, None] * direction))

        if abs(incumbent.value(x + 1e-13 * direction) - self.centre.f) > 10 * incumbent.noise:
            problem.precision.measure(values_along, self.centre.f)
            incumbent.settle(incumbent.best)
        self.drowned = incumbent.noise > 1e3 * problem.precision.relative * abs(self.centre.f)

    def aim_at(self, signal: float) -> None:
        """Resize conjugate axes for another change of f."""
        self.axes, self.signal = self.axes * math.sqrt(signal / self.signal), signal

    def look(self, coupled: bool = True, tolerated: float = math.inf) -> None:
        """Fit a quadratic, separable unless `coupled`, and search where it points.

        It gives up after the first probes if their `surprise` is more than is `tolerated`.
        """
        incumbent = self.incumbent
        self.centre, noise = incumbent.best, incumbent.noise
        if self.signal < _ABOVE_NOISE * noise:
            self.aim_at(_ABOVE_NOISE * noise)
        self.probes = probes = self._probe(tolerated)
        if self.surprise > tolerated:
            self.clear, self.predicted_decrease = False, 0.0
            return
        self.walls = [p for p in probes if p.sides < 2 and incumbent.allows(self.centre.x - p.step)]
        telling = [abs(p.slope) + abs(p.curvature) > 10 * noise for p in probes]
        self.drowned &= not any(telling)
        free = [i for i, probe in enumerate(probes) if telling[i] and not probe.active]
        self.clear, self.predicted_decrease, self.valley_slope = True, 0.0, 0.0
        if len(free) == len(probes):
            self.axes = self._follow_model(probes, coupled)
            return
        self.axes, self.surprise = np.array([probe.step for probe in probes]), math.inf
        if free:
            self.axes[free] = self._follow_model([probes[i] for i in free], coupled)
        for probe in probes:
            if probe.active and probe.sides and incumbent.span(-probe.step)[1] > 0:
                incumbent.search(probe.step, -1.0, _SEARCH**2)

    def _rises(self, steps: Array) -> list[float]:
        f = self.centre.f
        return [value - f for value in self.incumbent.values(self.centre.x + steps)]

    def _probe(self, tolerated: float) -> list[Probe]:
        """Resize each axis until it changes f by about `signal`, and fit a parabola along it."""
        axes, sizes, signal = self.axes, np.abs(self.axes), self.signal
        longest = (1 / (sizes / self.longest).max(axis=1)).tolist()
        digits = np.abs(self.centre.x) + 1e-30 * self.longest
        shortest = (_FINEST / (sizes / digits).max(axis=1)).tolist()
        pending = {i: min(max(1.0, low), longest[i]) for i, low in enumerate(shortest)}
        found: dict[int, tuple[Array, float, float]] = {}
        self.surprise = 0.0
        for _ in range(_RESIZINGS):
            steps = np.array([t * axes[i] for i, t in pending.items()])
            rises, tried, pending = self._rises(np.concatenate([steps, -steps])), pending, {}
            for k, (i, t) in enumerate(tried.items()):
                up, down = rises[k], rises[k + len(tried)]
                if up == down == math.inf:
                    if i not in found and t > shortest[i]:
                        pending[i] = max(t / 30, shortest[i])
                    continue
                found[i] = (steps[k], up, down) if up < math.inf else (-steps[k], down, up)
                ratio = (up + down) / signal
                self.surprise = max(
                    self.surprise, max(ratio, 1 / ratio) - 1 if ratio > 0 else math.inf
                )
                change = max(
                    abs(up) if up < math.inf else 0.0, abs(down) if down < math.inf else 0.0
                )
                factor = max(math.sqrt(signal / max(change, 1e-6 * signal)), 1e-4)
                better = min(max(t * factor, shortest[i]), longest[i])
                if not 0.1 < better / t < 5 and not 0.1 < ratio < 10:
                    pending[i] = better
            if self.surprise > tolerated:
                return []
            if not pending:
                break
        return [
            self._parabola(*found[i]) if i in found else Probe(axes[i], 0.0, 0.0, 0)
            for i in range(len(axes))
        ]

    def _parabola(self, step: Array, up: float, down: float) -> Probe:
        if down < math.inf:
            return Probe(step, (up - down) / 2, up + down, 2)
        (half,) = self._rises(step[None] / 2)
        if half == math.inf:
            return Probe(step, 0.0, 0.0, 0)
        return Probe(step, 4 * half - up, 4 * (up - 2 * half), 1)

    def _follow_model(self, probes: list[Probe], coupled: bool) -> Array:
        """Search along the Newton step and the softest direction; return the principal axes."""
        incumbent = self.incumbent
        steps, slopes, curvatures = map(np.array, [*zip(*probes, strict=True)][:3])
        balance = np.array([max(abs(p.curvature), _SOFTEST * abs(p.slope)) ** 0.5 for p in probes])
        if coupled:
            H = self._hessian(steps, slopes, curvatures)
            curvatures, vectors, _ = dsyevd(H / balance / balance[:, None], lower=1)
            turn = vectors.T / balance
            axes, slopes = turn.dot(steps), turn.dot(slopes)
        else:
            curvatures, axes = curvatures / balance**2, steps / balance[:, None]
            slopes = slopes / balance
        softest = int(curvatures.argmin())
        self.clear = curvatures.item(softest) > _CLEAR
        self.coupling = max_norm(curvatures - 1) if coupled else math.inf
        stiffness = np.maximum(np.abs(curvatures), _SOFTEST)
        weights = slopes / stiffness
        self.predicted_decrease = dot(slopes, weights) / 2
        if self.predicted_decrease > incumbent.noise or incumbent.best is not self.centre:
            self._step_to(self.centre.x - weights.dot(axes))
        for i in () if self.clear else np.flatnonzero(curvatures <= _CLEAR):
            slope = abs(slopes.item(i)) / max_norm(axes[i] / self.longest)
            self.valley_slope = max(self.valley_slope, slope)
        axes *= np.sqrt(self.signal / np.maximum(stiffness, _CLEAR**2))[:, None]
        if not self.clear:
            self.in_valley = True
            incumbent.search(axes[softest], 1.0, _SEARCH)
        return axes

    def _step_to(self, target: Array) -> None:
        incumbent, predicted = self.incumbent, self.predicted_decrease
        origin = incumbent.best
        step = target - origin.x
        t = min(1.0, 0.1 / (max_norm(step / self.longest) + TINY))
        if t == 1.0:
            gain = self.centre.f - incumbent.value(origin.x + step)
            if abs(gain - predicted) <= _FORESEEN * predicted + incumbent.noise:
                return
        incumbent.search(step, t if incumbent.best is origin else t / 3, _SEARCH)

    def _hessian(self, steps: Array, slopes: Array, curvatures: Array) -> Array:
        """Its lower triangle, from f at the sums of two steps."""
        H, rises = np.diag(curvatures), (slopes + curvatures / 2).tolist()
        rows, columns = pairs(len(steps), -1)
        block = max(_BLOCK // steps.shape[1], 1)
        for first in range(0, len(rows), block):
            some, others = rows[first : first + block], columns[first : first + block]
            both = self._rises(steps.take(some, 0) + steps.take(others, 0))
            for i, j, rise in zip(some.tolist(), others.tolist(), both, strict=True):
                H[i, j] = rise - rises[i] - rises[j] if rise < math.inf else 0.0
        return H

    def look_for_kink(self) -> bool:
        """Whether f has a kink here; if so, follow it downhill if that can be done."""
        walls = [id(wall) for wall in self.walls]
        probes = [probe for probe in self.probes if probe.sides and id(probe) not in walls]
        inner = [probe for probe in probes if probe.sides == 2]
        bounded = [probe for probe in probes if probe.sides == 1]
        if not (self._turns_sharply(inner) or self._rises_share_a_cause(bounded)):
            return False
        if len(probes) > 1:
            steepest = max(abs(probe.slope) + abs(probe.curvature) for probe in probes)
            leave_kink(self.incumbent, np.array([probe.step for probe in probes]), steepest)
        return True

    def _turns_sharply(self, probes: list[Probe]) -> bool:
        if not probes:
            return False
        across = scattered(len(probes)) @ np.array([probe.step for probe in probes])
        rises = self._rises(np.outer([1.0, -1.0, 0.25, -0.25], across))
        wide, near = sum(rises[:2]), sum(rises[2:])
        # Over a quarter of the distance a parabola rises by a sixteenth, and a kink by a quarter.
        return 30 * self.incumbent.noise < wide < 8 * near < math.inf

    def _rises_share_a_cause(self, probes: list[Probe]) -> bool:
        """Whether leaving all bounds at once costs much less than the sum of leaving each."""
        if len(probes) < 2:
            return False
        (together,) = self._rises(np.sum([probe.step for probe in probes], axis=0)[None])
        return together < 0.9 * sum(probe.slope + probe.curvature / 2 for probe in probes)

    def at_slanted_wall(self) -> bool:
        """Whether f is barred by an edge of its domain that no probe can slide along."""
        barred = np.array([wall.step for wall in self.walls if wall.active])
        if len(self.walls) < 2 or not len(barred):
            return False
        # Step well back along the other axes: an edge at right angles to this one stays put.
        away = sum(wall.step for wall in self.walls)
        return min(self._rises(100 * (away - barred) - barred)) < math.inf
