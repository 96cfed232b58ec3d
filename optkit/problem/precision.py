"""How finely the objective can be evaluated."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optkit.arrays import EPS, Array

_SAMPLES = 8


class Precision:
    """The error in a value of f: rounding at first, and what was measured once a run stalls.

    Attributes
    ----------
    relative : float
        The machine epsilon of the type that f returns.
    """

    def __init__(self) -> None:
        self.relative = EPS
        self._measured = 0.0
        self._level = 0.0

    def noise(self, f: float) -> float:
        """The change in a value near f that rounding or noise alone could make."""
        rounding = 2 * self.relative * abs(f)
        if not self._measured:
            return rounding
        # Most noise shrinks with f. If this one does not, the next stall measures it again.
        shrink = abs(f) / self._level if abs(f) < self._level else 1.0
        return max(rounding, self._measured * shrink)

    def measure(self, values_along: Callable[[Array], Array], f: float) -> bool:
        """Measure the noise near a point, and say whether it is far above what was assumed.

        ``values_along(t)`` gives f at relative distances t along a line from the point. Over so
        short a stretch a smooth function is a parabola, and what a fit leaves over is noise.
        """
        assumed = self.noise(f)
        # Uneven gaps, since rounding errors at even ones can fall on a line.
        grid = np.arange(1, _SAMPLES + 1) + 0.4 * np.sin(np.arange(_SAMPLES) ** 2)
        for spacing in (1e-11, 1e-9, 1e-7, 1e-5):
            changes = values_along(spacing * grid) - f
            if not np.isfinite(changes).all():
                return False
            # Repeated values mean that the stretch is below the resolution of f or of its input.
            if len(set(changes.tolist())) > _SAMPLES // 2:
                break
        basis = np.vander(grid / _SAMPLES, 3)
        misfit = changes - basis @ np.linalg.lstsq(basis, changes)[0]
        self._measured = 3 * float(np.linalg.norm(misfit)) / (_SAMPLES - 3) ** 0.5
        self._level = abs(f)
        return self._measured > 10 * assumed
