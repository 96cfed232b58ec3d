"""A quadratic model of f from values on a stencil round the best point.

A simplex can collapse, and a sweep of line searches can stick, in a narrow valley, on a bound or
on a kink. The poll measures f all round the point and follows any way down that it shows. Near a
smooth minimum its step is Newton's, which gains in two polls what a simplex does in fifty steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import is_finite, largest, max_norm, norm, scattered, smallest
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.local_quadratic import LocalQuadratic, couple

PROBE = 1e-3  # of x: a first guess at the length of a probe
CLEAR = 1e-2  # a balanced Hessian with no eigenvalue below this hides no valley
_SOFTEST = CLEAR**3  # and a smaller one than this is lost in the error of the differences
_VISIBLE = 10.0  # times the noise: a lesser change of f says nothing; a probe aims at 30 of these
_RESIZINGS = 8  # rounds, each of which changes a probe by at most three decades
_SMOOTH = 4.0  # a curvature this many times off the last model's is not that of a quadratic
_FINEST = EPS**0.7  # of |x|: a shorter step has only a few digits left after rounding
_ACCURACY = 0.1  # of a search along a model's step; one whose gain is foreseen this well needs none


class Parabola(NamedTuple):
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
    walls : list of Parabola
        The probes that met a hidden constraint: f is huge or not finite there, inside the bounds.
    only_noise : bool
        Whether f is noisy and showed nothing but its noise.
    """

    def __init__(self, incumbent: Incumbent, axes: Array, signal: float) -> None:
        self.incumbent, self.axes, self.signal = incumbent, axes, signal
        self.centre = incumbent.best
        self.longest = np.maximum(incumbent.problem.scales.x_scale(self.centre.x), 1.0)
        self.clear = self.only_noise = False
        self.predicted_decrease = self.coupling = self.valley_slope = math.inf
        self.probes: list[Parabola] = []
        self.walls: list[Parabola] = []

    def measure_noise(self) -> None:
        """Measure the noise, if a very short step changes f."""
        incumbent, problem, x = self.incumbent, self.incumbent.problem, self.centre.x
        direction = scattered(len(self.axes)) @ self.axes
        direction /= max_norm(direction / np.maximum(np.abs(x), PROBE * problem.scales.typical))
        if incumbent.box is not None:
            direction[incumbent.box.room(x, direction) < PROBE] *= -1

        def values_along(distances: Array) -> Array:
            return np.array(incumbent.values(x + distances[:, None] * direction))

        change = incumbent.value(x + CLEAR * _FINEST * direction) - self.centre.f
        if abs(change) > _VISIBLE * incumbent.noise:
            problem.precision.measure(values_along, self.centre.f)
            incumbent.set_best(incumbent.best)
        self.only_noise = PROBE * incumbent.noise > problem.precision.relative * abs(self.centre.f)

    def _begin(self, signal: float) -> None:
        """Centre on the best point, and aim at a change of f that is well above its noise."""
        self.centre = self.incumbent.best
        self.signal = max(signal, 30 * _VISIBLE * self.incumbent.noise)

    def newton_step(self, signal: float, in_valleys: bool) -> float:
        """Renew the model along axes that are about conjugate, and take its step.

        Returns the relative change of the Hessian, or inf if f is no convex quadratic. On a kink
        or in noise the curvature depends on the length of the probes, which shows that. It
        also changes much along a curved valley, where a step is taken only if `in_valleys`.
        """
        axes, former = self.axes, self.signal
        if held := self.incumbent.held():
            axes = null_space(axes[:, held].T).T.dot(axes)  # conjugate, and along this face
            axes[:, held] = 0.0
        self._begin(signal)
        signal, self.predicted_decrease = self.signal, 0.0
        self.axes = axes = axes * (math.sqrt(signal) / math.sqrt(former))
        if not 0 < norm((axes / self.longest).ravel()) <= 1:  # there is none, or f is flat
            return math.inf
        rises = np.array(self._rises(np.concatenate([axes, -axes])))
        up, down = rises[: len(axes)], rises[len(axes) :]
        curvatures = up + down
        least, most = smallest(curvatures) / signal, largest(curvatures) / signal
        smooth = 1 / _SMOOTH < least <= most < _SMOOTH
        if not (smooth or (in_valleys and least and CLEAR < most < 1 / CLEAR)):
            return math.inf
        self.axes = self._follow(LocalQuadratic(axes, (up - down) / 2, curvatures), True)
        change = max(1 / least - 1, most - 1, self.coupling)
        steady = smooth and self.clear and (in_valleys or change < 1)
        return min(change, 1.0) if steady else math.inf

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
        seen = [
            _VISIBLE * incumbent.noise < abs(p.slope) + abs(p.curvature) < math.inf for p in probes
        ]
        self.only_noise &= not any(seen)
        self.clear, self.predicted_decrease, self.valley_slope = True, 0.0, 0.0
        if free := [i for i, probe in enumerate(probes) if seen[i] and not probe.active]:
            slopes, curvatures = np.array([probes[i][1:3] for i in free]).T
            axes = self._follow(LocalQuadratic(self.axes[free], slopes, curvatures), coupled)
            if not self.clear:
                incumbent.search(axes[self._softest], 1.0, _ACCURACY**2)
            self.axes[free] = axes
        self.clear &= len(free) == len(probes)
        for probe in probes:
            if probe.active and probe.sides and incumbent.span(-probe.step)[1] > 0:
                incumbent.search(probe.step, -1.0, _ACCURACY**4)

    def _rises(self, steps: Array) -> list[float]:
        """The changes of f, with inf for a cliff, such as a large constant outside its domain."""
        f = self.centre.f
        cliff = max(abs(f), abs(self.incumbent.first), 1.0) / PROBE**2
        values = self.incumbent.values(self.centre.x + steps)
        return [value - f if value < cliff else math.inf for value in values]

    def _probes(self) -> list[Parabola]:
        """Resize each axis until it changes f by about `signal`, and fit a parabola along it."""
        axes, sizes, signal = self.axes, np.abs(self.axes), self.signal
        longest = (1 / (sizes / self.longest).max(axis=1)).tolist()
        digits = np.abs(self.centre.x) + EPS**2 * self.longest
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
                better = t * min(max(factor, PROBE), 1 / PROBE)
                better = min(max(better, shortest[i]), longest[i])
                if not t / 8 < better < 8 * t:  # a nearer miss is not worth another round
                    pending[i] = better
            if not pending:
                break
        return [
            self._parabola(*found[i]) if i in found else Parabola(axes[i], 0.0, 0.0, 0)
            for i in range(len(axes))
        ]

    def _parabola(self, step: Array, up: float, down: float) -> Parabola:
        if down < math.inf:
            return Parabola(step, (up - down) / 2, up + down, 2)
        (half,) = self._rises(step[None] / 2)
        if half == math.inf:
            return Parabola(step, 0.0, 0.0, 0)
        return Parabola(step, 4 * half - up, 4 * (up - 2 * half), 1)

    def _follow(self, along: LocalQuadratic, coupled: bool) -> Array:
        """Search along the Newton step of parabolas along some steps; return conjugate axes."""
        incumbent, (steps, slopes, curvatures) = self.incumbent, along
        units = np.maximum(np.abs(curvatures), _SOFTEST * np.abs(slopes)) ** -0.5
        if coupled:
            model = couple(along, self._rises, units)
        else:
            model = LocalQuadratic(steps * units[:, None], slopes * units, curvatures * units**2)
        self._softest = int(model.curvatures.argmin())
        self.clear = model.curvatures.item(self._softest) > CLEAR
        self.coupling = max_norm(model.curvatures - 1) if coupled else math.inf
        step, self.predicted_decrease = model.newton(_SOFTEST)
        axes = model.unit_axes(CLEAR**2) * math.sqrt(self.signal)
        if not (is_finite(step) and is_finite(axes.ravel())):  # values near the largest float
            self.clear, self.predicted_decrease = False, 0.0
            return steps
        if self.predicted_decrease > incumbent.noise or incumbent.best is not self.centre:
            self._step_to(self.centre.x + step)
        for i in () if self.clear else np.flatnonzero(model.curvatures <= CLEAR):
            slope = abs(model.slopes.item(i)) / max_norm(model.axes[i] / self.longest)
            self.valley_slope = max(self.valley_slope, slope, TINY)
        return axes

    def _step_to(self, target: Array) -> None:
        """Go toward a model's minimum: a tenth of x at first, and not across zero at all."""
        incumbent, predicted = self.incumbent, self.predicted_decrease
        origin = incumbent.best
        step = target - origin.x
        most = incumbent.problem.scales.room_above_zero(origin.x, step)
        t = min(1.0, most, 0.1 / (max_norm(step / self.longest) + TINY))
        if t == 1.0:
            gain = self.centre.f - incumbent.value(origin.x + step)
            if abs(gain - predicted) <= _ACCURACY * predicted + incumbent.noise:
                return
        incumbent.search(step, t if incumbent.best is origin else t / 3, _ACCURACY, most=most)

    def turns_sharply(self) -> bool:
        """Whether the probes straddle a kink."""
        steps = [probe.step for probe in self.probes if probe.sides == 2]
        if not steps:
            return False
        step, scales = scattered(len(steps)).dot(steps), self.incumbent.problem.scales
        # Over less, the rounding of terms that cancel in f may pass for a kink.
        step *= max(PROBE**2 / (scales.relative_step(self.centre.x, step) + TINY), 1.0)
        rises = self._rises(np.outer([1, -1, 0.25, -0.25], step))
        wide, near = sum(rises[:2]), sum(rises[2:])
        # Over a quarter of the distance a parabola rises by a sixteenth, a kink by a quarter, and
        # several kinks near x by anything between.
        return 0 < wide < 15 * (near - 3 * self.incumbent.noise) < math.inf

    def kink_meets_bounds(self) -> bool:
        """Whether leaving all bounds at once costs much less than the sum of leaving each."""
        probes = [p for p in self.probes if p.sides == 1 and all(p is not w for w in self.walls)]
        if len(probes) < 2:
            return False
        (together,) = self._rises(np.sum([probe.step for probe in probes], axis=0)[None])
        return together < (1 - _ACCURACY) * sum(p.slope + p.curvature / 2 for p in probes)

    def at_slanted_wall(self) -> bool:
        """Whether f is barred by an edge of its domain that no probe can slide along."""
        barred = np.array([wall.step for wall in self.walls if wall.active])
        if len(self.walls) < 2 or not len(barred):
            return False
        # Step well back along the other axes: an edge at right angles to this one stays put.
        away = sum(wall.step for wall in self.walls)
        return min(self._rises(100 * (away - barred) - barred)) < math.inf
