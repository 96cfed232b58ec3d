"""The gradient by differences, with steps that suit each variable and the precision of f."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.vectors import is_finite, largest, max_norm, smallest
from optkit.problem.derivatives.differences import (
    Differences,
    Evaluate,
    Setting,
    allowed_box,
    central_slopes,
    central_targets,
    complex_rises,
    forward_targets,
    rises,
)
from optkit.problem.precision import Precision, last_bit
from optkit.problem.scales import ALIKE, ALL_BUT_ZERO, first_sizes

_FORWARD_SIGNAL = 50  # a forward difference below this many times the noise is too coarse
_VARYING = 3e-3  # unless f varies by this share of itself: then its slope has simply vanished
_CENTRAL_SIGNAL = 300  # central steps grow until the second difference is this far above it
# A small f whose last bit is this far above its rounding is a difference of larger terms.
_CANCELLED = 1e4
_CALIBRATION_ROUNDS = 8
_FAR_OFF = 20  # a step within this factor of the best costs too little accuracy to be repeated
_FINEST = 100 * EPS  # of |x|: a shorter step would be mostly rounding
# A first step is at most this share of its variable, as f may not be defined far from the start.
_FIRST = 1e-3
_CURVED = 1e-6  # a step that changes f by this share is long enough to be curved
# Within this many steps of where the curvature was measured, a forward difference less its bias
# errs about as little as a central one.
_NEAR = 10


class DifferencedGradient(Differences):
    """The three rungs of the ladder: forward, central, and central with steps that suit noise.

    A central pair also measures the curvature along its variable. That sets the variable's scale
    and its next central step, and nearby it takes the bias off forward differences, which then
    stand in for central ones.

    Attributes
    ----------
    forward_steps, forward_at : ndarray or None
        The steps of the last forward gradient in the free variables, and its x.
    small_by_accident : ndarray of int or None
        The variables of the start whose slope only a step for the size 1 could show.
    """

    forward_steps: Any = None
    small_by_accident: Any = None
    forward_at: Array | None = None

    def __init__(self, setting: Setting, precision: Precision) -> None:
        super().__init__(setting)
        self.precision = precision
        self.always_central = self.scheme == "3-point" or not self.adaptive

    def __call__(self, evaluate: Evaluate, x: Array, f: float) -> Array:
        if not self._groups:
            return np.zeros(len(x))
        if self.scheme == "cs":
            steps = self._steps(x, 1e-20)
            slopes = complex_rises(evaluate, x, steps, self._groups) / steps[self.free]
        elif self.scheme == "2-point":
            slopes = self._forward(evaluate, x, f)
        elif self.always_central or not self._is_near_measurement(x):
            slopes = self._central(evaluate, x, f)
        else:
            slopes = self._unbiased(evaluate, x, f)
        if len(slopes) == len(x):
            return slopes
        gradient = np.zeros(len(x))
        gradient[self.free] = slopes
        return gradient

    def adapt_to_noise(self) -> None:
        """Find the central steps anew. They will be too long for forward ones to stand in."""
        self.central_steps, self.measured_at, self.always_central = None, None, True

    def _one_sided(
        self, evaluate: Evaluate, x: Array, f: float, steps: Array, jump: float = math.inf
    ) -> tuple[Array, Array]:
        """For each free variable the change of f, and the step that was possible.

        A rise beyond `jump` is taken for a penalty that marks the end of the domain, as NaN does.
        """
        targets = forward_targets(x, steps, allowed_box(x, steps, self.box, self.allows))
        change = rises(evaluate, x, f, targets, self._groups)
        if not is_finite(change) or (jump < math.inf and largest(change) > jump):
            self._turn_round(evaluate, x, f, targets, change, jump)
        targets -= x
        return change, targets if len(change) == len(x) else targets[self.free]

    def _forward(self, evaluate: Evaluate, x: Array, f: float) -> Array:
        ratio, noise = math.sqrt(self.precision.relative), self.precision.noise(f)
        if self.adaptive and (self.forward_at is None or x is self.scales.x0):
            change, steps = self._first(evaluate, x, f, ratio)
        else:
            change, steps = self._one_sided(evaluate, x, f, self._steps(x, ratio))
            # Near the end all changes are small; that matters only if f is mostly a constant.
            blurred = max_norm(change) <= _FORWARD_SIGNAL * noise
            varies = max(self.scales.f_range, abs(f - self.scales.f0)) > _VARYING * abs(f)
            if self.adaptive and blurred and not varies:
                self.refine()
                return self._central(evaluate, x, f)
        self.forward_steps, self.forward_at = steps, x
        return change / steps

    def _first(self, evaluate: Evaluate, x: Array, f: float, ratio: float) -> tuple[Array, Array]:
        """Forward differences at a start, where each variable's scale may be |x| or 1.

        A step is taken again if f shows that it was far off: a small variable may be in small
        units, or small by accident, and a large one may be an offset.
        """
        sizes = first_sizes(x)
        top = largest(sizes)
        tried = np.minimum(ratio * np.maximum(sizes, min(top, 1.0)), _FIRST * sizes)
        change, steps = self._one_sided(evaluate, x, f, tried, jump=max(abs(f), 1.0))
        if smallest(sizes) > 1 / ALIKE and top < ALIKE:
            return change, steps
        sizes, tried, amounts = sizes[self.free], tried[self.free], np.abs(change)
        shortest = np.maximum(ratio * np.minimum(sizes, sizes**0.25), _FINEST * sizes)
        blur = _FORWARD_SIGNAL * self.precision.noise(f)
        better = np.where(amounts <= _CURVED * abs(f), tried, shortest)
        better = np.where(amounts <= blur, ratio * np.maximum(sizes, 1.0), better)
        again = np.flatnonzero((better > ALIKE * tried) | (ALIKE * better < tried))
        if len(again):
            variables, lengths = self.free[again], np.zeros(len(x))
            lengths[variables] = np.copysign(better, steps)[again]
            targets = forward_targets(x, lengths, allowed_box(x, lengths, self.box, self.allows))
            rise, step = (
                rises(evaluate, x, f, targets, variables.tolist()),
                (targets - x)[variables],
            )
            # A longer step that finds a slope which the shorter would have seen has met curvature.
            kept = (amounts[again] > blur) | (np.abs(rise * steps[again] / step) <= blur)
            change[again[kept]], steps[again[kept]] = rise[kept], step[kept]
            self.small_by_accident = variables[
                kept & (amounts[again] <= blur) & (np.abs(rise) > blur)
            ]
        return change, steps

    def _is_near_measurement(self, x: Array) -> bool:
        if self.central_steps is None or self.measured_at is None or self.measured_at is x:
            return False
        return max_norm((x - self.measured_at) / self.central_steps) <= _NEAR

    def _unbiased(self, evaluate: Evaluate, x: Array, f: float) -> Array:
        assert self.central_steps is not None and self.curvatures is not None
        change, steps = self._one_sided(evaluate, x, f, self.central_steps)
        return change / steps - steps / 2 * self.curvatures[self.free]

    def _turn_round(
        self, evaluate: Evaluate, x: Array, f: float, targets: Array, change: Array, jump: float
    ) -> None:
        """Probe the other side of the variables whose step left the domain of f."""
        back = 2 * x - targets
        back = back if self.box is None else self.box.project(back)
        lost = (~np.isfinite(change) | (change > jump)) & (back != x)[self.free]
        if lost.any():
            variables = self.free[lost]
            change[lost] = rises(evaluate, x, f, back, variables.tolist())
            targets[variables] = back[variables]

    def _central(self, evaluate: Evaluate, x: Array, f: float) -> Array:
        """Central differences, repeated for the variables whose step proves far off."""
        if self.central_steps is None or not self.adaptive:
            self.central_steps = np.abs(self._steps(x, self.precision.relative ** (1 / 3)))
        steps = np.maximum(self.central_steps, _FINEST * np.abs(x))
        slopes, curvatures, pending = np.full(len(x), np.nan), np.zeros(len(x)), self.free
        for _ in range(_CALIBRATION_ROUNDS):
            slope, curvature = self._pair(evaluate, x, f, steps, pending)
            if finite := is_finite(curvature):
                slopes[pending], curvatures[pending] = slope, curvature
            else:
                slopes[pending] = np.where(np.isfinite(slope), slope, slopes[pending])
                curvatures[pending] = np.where(np.isfinite(curvature), curvature, 0.0)
            if not self.adaptive:
                break
            used = steps[pending]
            better = self._best_steps(x, f, pending, used, slope, curvature)
            if not finite:
                better = np.where(np.isfinite(curvature), better, used / 100)
            steps[pending] = better
            # A second difference that is all noise asks for only about ten times the step.
            longer = (4 if self.precision.is_noisy() else _FAR_OFF) * used
            if not len(pending := pending[(better > longer) | (_FAR_OFF * better < used)]):
                break
        self.central_steps, self.curvatures, self.measured_at = steps, curvatures, x
        return slopes[self.free]

    def _pair(
        self, evaluate: Evaluate, x: Array, f: float, steps: Array, variables: Any
    ) -> tuple[Array, Array]:
        """The slopes and curvatures along some variables."""
        ahead, behind = central_targets(x, steps, allowed_box(x, steps, self.box, self.allows))
        groups = variables.tolist()
        rise_a, rise_b = rises(evaluate, x, f, ahead, groups), rises(evaluate, x, f, behind, groups)
        a, b = (ahead - x)[variables], (behind - x)[variables]
        return central_slopes(a, rise_a, b, rise_b)

    def _best_steps(
        self, x: Array, f: float, variables: Any, used: Array, slope: Array, curvature: Array
    ) -> Array:
        """The steps that balance rounding against truncation, given what the last pair showed.

        A central difference errs by noise/h + h²|f'''|/6. Taking |f'''| = |f''|/|x| puts the least
        error at h³ = 3·noise·|x|/|f''|, where |f'|/|x| stands in for an |f''| that is smaller.
        A variable far from zero may curve f over much less than |x|, which then takes its place.
        That step vanishes with x, so it is kept long enough for the change to show above noise.
        """
        size, slope = self.scales.magnitudes(x)[variables], np.abs(slope)
        noise = self.precision.noise(f) + TINY
        if abs(f) <= ALL_BUT_ZERO and (grain := last_bit(f)) > _CANCELLED * noise:
            noise = 2 * grain
        curvature = np.maximum(np.abs(curvature), noise / used**2)
        f_scale = max(abs(f), self.precision.first_value)
        length = np.minimum(size, 30 * np.sqrt(f_scale / curvature))
        balanced = np.cbrt(3 * noise * length / np.maximum(curvature, slope / (size + used)))
        visible = np.minimum(
            np.sqrt(_CENTRAL_SIGNAL * noise / curvature), 1e9 * noise / (slope + TINY)
        )
        unseen = (slope * used <= noise) & (curvature * used**2 <= 2 * noise)
        best = np.clip(np.maximum(balanced, visible), 1e-4 * used, 1e3 * used)
        # A step that showed nothing may be short by any number of digits.
        best = np.where(unseen, np.maximum(100 * used, np.sqrt(1e-10 * used)), best)
        typical = self.scales.typical[variables]
        shortest = np.maximum(self.precision.relative**0.75 * size, 1e-18 * typical)
        shortest = np.maximum(shortest, _FINEST * np.abs(x[variables]))
        longest = 0.05 * np.maximum(np.maximum(size, typical), 1.0)
        best = np.clip(best, shortest, longest)
        # A shorter step gains nothing where f is as good as straight.
        straight = (best < used) & (curvature * used**2 <= _CURVED / 10 * abs(f))
        return np.where(straight, used, best)
