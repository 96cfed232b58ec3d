"""A quadratic model of f from values on a stencil round the best point.

A simplex can collapse, and a sweep of line searches can stick, in a narrow valley, on a bound or
on a kink. The poll measures f all round the point and follows any way down that it shows. Near a
smooth minimum its step is Newton's, which gains in two polls what a simplex does in fifty steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.lapack import dsyevd

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import dot, max_norm, scattered
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.direct_search.regression import pairs

Floats: TypeAlias = Sequence[float]

_TELLING = 10.0  # times the noise: a lesser change of f says nothing
_ABOVE_NOISE = 300.0  # the least change that a probe aims at, relative to the noise of f
_RESIZINGS, _RESIZE = 8, 1e3  # rounds, and the most that one changes a probe by: 24 decades in all
_NEAR_ENOUGH = 8.0  # a probe within this factor of the right length is not worth another round
_SMOOTH = 4.0  # a curvature this many times off the last model's is not that of a quadratic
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
        After a model, conjugate steps along which the curvature is `signal`.
    clear : bool
        Whether the last model saw f curve upward in every direction.
    coupling : float
        How far the axes were from being conjugate, from 0 to about 1.
    predicted_decrease : float
        What the last model's step was to gain.
    valley_slope : float
        What f changes by, to first order, over the size of x along a direction that is not clear;
        0 only if there is none.
    only_noise : bool
        Whether f is noisy and showed nothing but its noise.
    """

    def __init__(self, incumbent: Incumbent, axes: Array, signal: float) -> None:
        self.incumbent, self.axes, self.signal = incumbent, axes, signal
        self.centre = incumbent.best
        self.longest = np.maximum(incumbent.problem.scales.x_scale(self.centre.x), 1.0)
        self.clear = self.only_noise = False
        self.predicted_decrease = self.coupling = self.valley_slope = math.inf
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

        if abs(incumbent.value(x + 1e-13 * direction) - self.centre.f) > _TELLING * incumbent.noise:
            problem.precision.measure(values_along, self.centre.f)
            incumbent.settle(incumbent.best)
        self.only_noise = incumbent.noise > 1e3 * problem.precision.relative * abs(self.centre.f)

    def _begin(self, signal: float) -> None:
        """Centre on the best point, and resize conjugate axes for another change of f."""
        self.centre, signal = self.incumbent.best, max(signal, _ABOVE_NOISE * self.incumbent.noise)
        self.axes, self.signal = self.axes * math.sqrt(signal / self.signal), signal

    def newton_step(self, signal: float) -> float:
        """Renew the model along axes that are about conjugate, and take its step.

        Returns the relative change of the Hessian, or inf if f is no convex quadratic. On a kink
        or in noise the curvature depends on the length of the probes, so the first ones tell.
        """
        self._begin(signal)
        axes, signal, self.predicted_decrease = self.axes, self.signal, 0.0
        if not max_norm((axes / self.longest).ravel()) <= 1:  # f is flat along one of them
            return math.inf
        rises = self._rises(np.concatenate([axes, -axes]))
        sides = list(zip(rises[: len(axes)], rises[len(axes) :], strict=True))
        curvatures = [up + down for up, down in sides]
        least, most = min(curvatures) / signal, max(curvatures) / signal
        if not 1 / _SMOOTH < least <= most < _SMOOTH:
            return math.inf
        self.axes = self._follow(axes, [(up - down) / 2 for up, down in sides], curvatures, True)
        return min(max(1 / least - 1, most - 1, self.coupling), 1.0) if self.clear else math.inf

    def probe(self) -> None:
        """Measure f along each axis."""
        incumbent = self.incumbent
        self._begin(self.signal)
        self.probes = probes = self._probes()
        self.axes = np.array([probe.step for probe in probes])
        self.walls = [p for p in probes if p.sides < 2 and incumbent.allows(self.centre.x - p.step)]

    def follow_model(self, coupled: bool) -> None:
        """Fit a quadratic to the probes, separable unless `coupled`, and search where it points."""
        incumbent, probes = self.incumbent, self.probes
        telling = [abs(p.slope) + abs(p.curvature) > _TELLING * incumbent.noise for p in probes]
        self.only_noise &= not any(telling)
        self.clear, self.predicted_decrease, self.valley_slope = True, 0.0, 0.0
        if free := [i for i, probe in enumerate(probes) if telling[i] and not probe.active]:
            slopes, curvatures = zip(*(probes[i][1:3] for i in free), strict=True)
            self.axes[free] = self._follow(self.axes[free], slopes, curvatures, coupled)
        self.clear &= len(free) == len(probes)
        for probe in probes:
            if probe.active and probe.sides and incumbent.span(-probe.step)[1] > 0:
                incumbent.search(probe.step, -1.0, _SEARCH**2)

    def _rises(self, steps: Array) -> list[float]:
        f = self.centre.f
        return [value - f for value in self.incumbent.values(self.centre.x + steps)]

    def _probes(self) -> list[Probe]:
        """Resize each axis until it changes f by about `signal`, and fit a parabola along it."""
        axes, sizes, signal = self.axes, np.abs(self.axes), self.signal
        longest = (1 / (sizes / self.longest).max(axis=1)).tolist()
        digits = np.abs(self.centre.x) + 1e-30 * self.longest
        shortest = (_FINEST / (sizes / digits).max(axis=1)).tolist()
        pending = {i: min(max(1.0, low), longest[i]) for i, low in enumerate(shortest)}
        found: dict[int, tuple[Array, float, float]] = {}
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
                change = max(abs(rise) for rise in (up, down) if rise < math.inf)
                factor = math.sqrt(signal / (change + TINY))
                better = t * min(max(factor, 1 / _RESIZE), _RESIZE)
                better = min(max(better, shortest[i]), longest[i])
                if not 1 / _NEAR_ENOUGH < better / t < _NEAR_ENOUGH:
                    pending[i] = better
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

    def _follow(self, steps: Array, gradient: Floats, diagonal: Floats, coupled: bool) -> Array:
        """Search along the Newton step and the softest direction; return the principal axes."""
        incumbent = self.incumbent
        units = [
            max(abs(c), _SOFTEST * abs(g)) ** -0.5 for g, c in zip(gradient, diagonal, strict=True)
        ]
        if coupled:
            curvatures, vectors, _ = dsyevd(self._hessian(steps, gradient, diagonal, units))
            turn = vectors.T * np.array(units)
            axes, slopes = turn.dot(steps), turn.dot(gradient)
        else:
            axes, slopes = steps * np.array(units)[:, None], np.multiply(gradient, units)
            curvatures = np.square(units) * diagonal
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
            self.valley_slope = max(self.valley_slope, slope, TINY)
        axes *= np.sqrt(self.signal / np.maximum(stiffness, _CLEAR**2))[:, None]
        if not self.clear:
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

    def _hessian(self, steps: Array, slopes: Floats, curvatures: Floats, units: Floats) -> Array:
        """Its upper triangle in these units, from f at the sums of two steps."""
        size, rises = len(steps), [g + c / 2 for g, c in zip(slopes, curvatures, strict=True)]
        H = np.zeros((size, size))
        for i, unit in enumerate(units):
            H[i, i] = curvatures[i] * unit * unit
        rows, columns = pairs(size, -1)
        block = max(_BLOCK // steps.shape[1], 1)
        for first in range(0, len(rows), block):
            some, others = rows[first : first + block], columns[first : first + block]
            both = self._rises(steps.take(some, 0) + steps.take(others, 0))
            for i, j, rise in zip(some.tolist(), others.tolist(), both, strict=True):
                if rise < math.inf:
                    H[j, i] = (rise - rises[i] - rises[j]) * units[i] * units[j]
        return H

    def turns_sharply(self) -> bool:
        """Whether the probes straddle a kink."""
        steps = [probe.step for probe in self.probes if probe.sides == 2]
        if not steps:
            return False
        rises = self._rises(np.outer([1, -1, 0.25, -0.25], scattered(len(steps)).dot(steps)))
        wide, near = sum(rises[:2]), sum(rises[2:])
        # Over a quarter of the distance a parabola rises by a sixteenth, and a kink by a quarter.
        return 3 * _TELLING * self.incumbent.noise < wide < 8 * near < math.inf

    def kink_meets_bounds(self) -> bool:
        """Whether leaving all bounds at once costs much less than the sum of leaving each."""
        probes = [p for p in self.probes if p.sides == 1 and all(p is not w for w in self.walls)]
        if len(probes) < 2:
            return False
        (together,) = self._rises(np.sum([probe.step for probe in probes], axis=0)[None])
        return together < (1 - _FORESEEN) * sum(p.slope + p.curvature / 2 for p in probes)

    def at_slanted_wall(self) -> bool:
        """Whether f is barred by an edge of its domain that no probe can slide along."""
        barred = np.array([wall.step for wall in self.walls if wall.active])
        if len(self.walls) < 2 or not len(barred):
            return False
        # Step well back along the other axes: an edge at right angles to this one stays put.
        away = sum(wall.step for wall in self.walls)
        return min(self._rises(100 * (away - barred) - barred)) < math.inf
