"""A second opinion, from values alone, on a point where a direct search has come to rest.

A simplex can collapse, and a sweep of line searches can stick, in a narrow valley, on a bound or
on a kink. The poll measures f all round the point and follows any way down that it shows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from optkit.arrays import TINY, Array
from optkit.linalg.vectors import max_norm, scattered
from optkit.steps.direct_search.incumbent import Incumbent
from optkit.steps.direct_search.kinks import leave_kink

_SIGNAL = 1e-6  # the change of f that a probe aims at, relative to the size of f
_ABOVE_NOISE = 300.0  # and relative to its noise
_RESIZINGS = 8
_CLEAR = 1e-2  # a balanced Hessian with no eigenvalue below this hides no valley


class Probe(NamedTuple):
    """f along a step: f(x + t·step) - f(x) is about slope·t + bend·t²/2.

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
    level : float
        The size of f that is to be believed.

    Attributes
    ----------
    axes : ndarray
        After `look`, conjugate steps that each change f by about the same amount.
    clear : bool
        Whether the last look saw f curve upward in every direction.
    in_valley : bool
        Whether any look did not.
    predicted_decrease : float
        The decrease that the last model predicted.
    drowned : bool
        Whether f is noisy and showed nothing but its noise.
    """

    def __init__(self, incumbent: Incumbent, axes: Array, level: float) -> None:
        self.incumbent, self.axes = incumbent, axes
        self.centre = incumbent.best
        self.reach = np.maximum(incumbent.problem.sizes(self.centre.x), 1.0)
        self.drowned = self._measure_noise()
        self.signal = max(_SIGNAL * level, _ABOVE_NOISE * incumbent.noise, TINY)
        self.clear, self.in_valley, self.predicted_decrease = False, False, math.nan
        self.probes: list[Probe] = []
        self.walls: list[Probe] = []

    def _measure_noise(self) -> bool:
        """Measure the noise if a very short step changes f; True if there is much of it."""
        incumbent, problem, x = self.incumbent, self.incumbent.problem, self.centre.x
        direction = scattered(len(self.axes)) @ self.axes
        direction /= max_norm(direction / np.maximum(np.abs(x), 1e-3 * problem.typical))
        if incumbent.box is not None:
            direction[incumbent.box.room(x, direction) < 1e-3] *= -1

        def values_along(distances: Array) -> Array:
            return np.array([incumbent.value(x + t * direction) for t in distances])

        if abs(incumbent.value(x + 1e-10 * direction) - self.centre.f) > 10 * incumbent.noise:
            problem.precision.measure(values_along, self.centre.f)
            incumbent.settle(incumbent.best)
        return incumbent.noise > 1e3 * problem.precision.relative * abs(self.centre.f)

    def look(self, coupled: bool) -> None:
        """Fit a quadratic, separable unless `coupled`, and search where it points."""
        incumbent = self.incumbent
        self.centre, noise = incumbent.best, incumbent.noise
        self.probes = probes = [self._probe(axis) for axis in self.axes]
        self.axes = np.array([probe.step for probe in probes])
        self.walls = [p for p in probes if p.sides < 2 and self._is_inside(self.centre.x - p.step)]
        telling = [abs(p.slope) + abs(p.curvature) > 10 * noise for p in probes]
        self.drowned &= not any(telling)
        free = [i for i, probe in enumerate(probes) if telling[i] and not probe.active]
        self.clear, self.predicted_decrease = True, 0.0
        if free:
            self.axes[free] = self._follow_model([probes[i] for i in free], coupled)
        for probe in probes:
            if probe.active and probe.sides and self._has_room(-probe.step):
                incumbent.search(probe.step, -1.0, 1e-4)

    def _is_inside(self, x: Array) -> bool:
        return self.incumbent.box is None or self.incumbent.box.contains(x)

    def _has_room(self, step: Array) -> bool:
        return self.incumbent.span(step)[1] > 0

    def _rise(self, step: Array) -> float:
        x = self.centre.x + step
        return self.incumbent.value(x) - self.centre.f if self._is_inside(x) else math.inf

    def _probe(self, axis: Array) -> Probe:
        """Resize a step until it changes f by about `signal`, and fit a parabola along it."""
        longest = 1 / max_norm(axis / self.reach)
        shortest = 1e-11 / max_norm(axis / (np.abs(self.centre.x) + 1e-30 * self.reach))
        t, found = min(max(1.0, shortest), longest), None
        for _ in range(_RESIZINGS):
            up, down = self._rise(t * axis), self._rise(-t * axis)
            if up == down == math.inf:
                if found or t <= shortest:
                    break
                t = max(t / 30, shortest)
                continue
            found = (t * axis, up, down) if up < math.inf else (-t * axis, down, up)
            change = max(abs(rise) for rise in (up, down) if rise < math.inf)
            factor = math.sqrt(self.signal / max(change, 1e-6 * self.signal))
            better = min(max(t * max(factor, 1e-4), shortest), longest)
            if 0.1 < better / t < 5:
                break
            t = better
        if found is None:
            return Probe(axis, 0.0, 0.0, 0)
        step, up, down = found
        if down < math.inf:
            return Probe(step, (up - down) / 2, up + down, 2)
        half = self._rise(step / 2)
        if half == math.inf:
            return Probe(step, 0.0, 0.0, 0)
        return Probe(step, 4 * half - up, 4 * (up - 2 * half), 1)

    def _follow_model(self, probes: list[Probe], coupled: bool) -> Array:
        """Search along the Newton step and the softest direction; return the principal axes."""
        incumbent = self.incumbent
        steps = np.array([probe.step for probe in probes])
        slopes, curvatures = np.array([(probe.slope, probe.curvature) for probe in probes]).T
        balance = np.sqrt(np.maximum(np.abs(curvatures), 1e-6 * np.abs(slopes)))
        if coupled:
            H = self._hessian(steps, slopes, curvatures)
            curvatures, vectors, _ = dsyevd(H / balance / balance[:, None])
            axes = (vectors.T / balance) @ steps
            slopes = (slopes / balance) @ vectors
        else:
            curvatures, axes = curvatures / balance**2, steps / balance[:, None]
            slopes = slopes / balance
        stiffness = np.maximum(np.abs(curvatures), 1e-6)
        self.clear = bool(curvatures.min() > _CLEAR)
        self.predicted_decrease = float(slopes @ (slopes / stiffness)) / 2
        newton = self.centre.x - (slopes / stiffness) @ axes - incumbent.best.x
        if self.predicted_decrease > incumbent.noise or incumbent.best is not self.centre:
            incumbent.search(newton, min(1.0, 0.1 / (max_norm(newton / self.reach) + TINY)), 1e-2)
        axes *= np.sqrt(self.signal / np.maximum(stiffness, 1e-4))[:, None]
        if not self.clear:
            self.in_valley = True
            incumbent.search(axes[curvatures.argmin()], 1.0, 1e-2)
        return axes

    def _hessian(self, steps: Array, slopes: Array, curvatures: Array) -> Array:
        H, rises = np.diag(curvatures), slopes + curvatures / 2
        for i in range(len(steps)):
            for j in range(i):
                both = self._rise(steps[i] + steps[j])
                H[i, j] = H[j, i] = both - rises[i] - rises[j] if both < math.inf else 0.0
        return H

    def look_for_kink(self) -> bool:
        """Whether f has a kink here; if so, follow it downhill if that can be done."""
        walls = [id(wall) for wall in self.walls]
        probes = [probe for probe in self.probes if probe.sides and id(probe) not in walls]
        inner = [probe for probe in probes if probe.sides == 2]
        bounded = [probe for probe in probes if probe.sides == 1]
        if not (self._bends_sharply(inner) or self._rises_share_a_cause(bounded)):
            return False
        if len(probes) > 1:
            steepest = max(abs(probe.slope) + abs(probe.curvature) for probe in probes)
            leave_kink(self.incumbent, np.array([probe.step for probe in probes]), steepest)
        return True

    def _bends_sharply(self, probes: list[Probe]) -> bool:
        if not probes:
            return False
        across = scattered(len(probes)) @ np.array([probe.step for probe in probes])
        wide, near = (self._rise(t * across) + self._rise(-t * across) for t in (1.0, 0.25))
        # Over a quarter of the distance a parabola rises by a sixteenth, and a kink by a quarter.
        return 30 * self.incumbent.noise < wide < 8 * near < math.inf

    def _rises_share_a_cause(self, probes: list[Probe]) -> bool:
        """Whether leaving all bounds at once costs much less than the sum of leaving each."""
        if len(probes) < 2:
            return False
        together = np.sum([probe.step for probe in probes], axis=0)
        return self._rise(together) < 0.9 * sum(
            probe.slope + probe.curvature / 2 for probe in probes
        )

    def at_pole(self) -> bool:
        """Whether f has plunged, and nearly all of the fall lies within a hair of the point."""
        incumbent = self.incumbent
        if incumbent.lowest >= -1e6 * abs(incumbent.first):
            return False
        x = incumbent.best.x
        near = incumbent.value(x + 1e-6 * scattered(len(x)) * x)
        return incumbent.lowest / 10 < near < -1e3 * abs(incumbent.first)

    def at_slanted_wall(self) -> bool:
        """Whether f is barred by an edge of its domain that no probe can slide along."""
        if len(self.walls) < 2:
            return False
        away = sum(wall.step for wall in self.walls)
        # Step well back along the other axes: an edge at right angles to this one stays put.
        barred = (wall.step for wall in self.walls if wall.active)
        return any(self._rise(100 * (away - step) - step) < math.inf for step in barred)
