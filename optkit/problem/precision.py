"""How finely the objective can be evaluated."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from optkit.arrays import EPS, Array

# Uneven gaps, since rounding errors at even ones can fall on a line.
_GRID = np.array([1.0, 2.34, 2.7, 4.16, 4.88, 5.95, 6.6, 7.62])
_SPACINGS = (1e-13, 1e-10, 1e-7, 1e-5, 1e-4, 1e-3)
FEATURE = 3e-4  # of f: a misfit above this is no noise, but the shape of f itself
_SINGLE = float(np.finfo(np.float32).eps)


class Precision:
    """The error in a value of f: rounding at first, and what was measured once a run stalls.

    Attributes
    ----------
    relative : float
        The machine epsilon of the type that f returns.
    first_value : float
        |f| at the start.
    """

    def __init__(self) -> None:
        self.relative = EPS
        self._measured = 0.0
        self._level = 0.0
        self._measured_at = math.inf
        self.first_value = 0.0

    def noise(self, f: float) -> float:
        """The change in a value near f that rounding or noise alone could make."""
        rounding = 2 * self.relative * abs(f)
        if not self._measured:
            return rounding
        # Most noise shrinks with f. If this one does not, the next stall measures it again.
        shrink = abs(f) / self._level if abs(f) < self._level else 1.0
        return max(rounding, self._measured * shrink)

    def note_values(self, first: float, second: float) -> None:
        """Notice an f that was computed in single precision and cast, from two unlike values."""
        if 0 < abs(first - second) < math.inf and _is_single(first) and _is_single(second):
            self.relative = max(self.relative, _SINGLE)

    def coarseness(self) -> float:
        """The measured noise relative to the size of f, and at least the machine epsilon."""
        level = max(self._level, self.first_value)
        return max(self.relative, min(self._measured / level, 1e-4) if level else 0.0)

    def is_noisy(self) -> bool:
        """Whether the noise has been measured, and takes four or more of the digits of f."""
        return self.coarseness() > 1e4 * self.relative

    def is_measured_at(self, f: float) -> bool:
        """Whether the noise was last measured at about this value."""
        return abs(f - self._measured_at) <= 100 * self.noise(f)

    def measure(self, values_along: Callable[[Array], Array], f: float, wide: bool = False) -> bool:
        """Measure the noise near a point, and say whether it is far above what was assumed.

        ``values_along(t)`` gives f at relative distances t along a line from the point. Over a
        short stretch a smooth function is a parabola, and what a fit leaves over is noise. Over
        longer ones the misfit grows with the stretch, unless it is noise too. It also stops growing
        once the stretch spans a whole feature of f, such as a narrow peak far from zero; but that
        misfit is not slight beside f.
        """
        assumed, found, previous = self.noise(f), None, 0.0
        for spacing in _SPACINGS:
            changes = values_along(spacing * _GRID) - f
            if not np.isfinite(changes).all():
                break
            misfit = _misfit(changes)
            # Repeated values mean that the stretch is below the resolution of f or of its input.
            resolved = len(set(changes.tolist())) > len(_GRID) // 2
            if found is not None and misfit > FEATURE * max(abs(f), self.first_value):
                break
            if found is None and (resolved or spacing >= 1e-5):
                found = misfit
            elif found is not None and previous / 10 < misfit < 3 * previous:
                found = max(found, (misfit + previous) / 2)
            if found is not None and not wide:
                break
            previous = misfit
        self._measured, self._level, self._measured_at = 3 * (found or 0.0), abs(f), f
        return self._measured > 10 * assumed


def last_bit(f: float) -> float:
    """The largest power of two of which a finite f is a multiple; 0 for 0."""
    fraction, exponent = math.frexp(f)
    digits = int(math.ldexp(fraction, 53))
    return math.ldexp(digits & -digits, exponent - 53)


def _is_single(f: float) -> bool:
    return last_bit(f) > _SINGLE / 2 * abs(f)


def _misfit(changes: Array) -> float:
    """The standard deviation of values on the grid about their parabola."""
    basis = np.vander(_GRID / len(_GRID), 3)
    residual = changes - basis @ np.linalg.lstsq(basis, changes)[0]
    return float(np.linalg.norm(residual)) / (len(_GRID) - 3) ** 0.5
