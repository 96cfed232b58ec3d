"""Powell's method of conjugate directions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from optkit.arrays import Array, as_floats, describe
from optkit.core.options import nonnegative, option
from optkit.core.registry import register
from optkit.errors import warn
from optkit.linalg.vectors import max_norm
from optkit.problem.point import Point
from optkit.solvers.derivative_free.direct_search import FTOL, DirectSolver

_SCAN = 10  # samples across a box, along each direction of the first sweep


@register("Powell")
class Powell(DirectSolver):
    """Line searches along directions that grow conjugate, with no derivatives.

    An iteration is one sweep through the directions. The searches bend along the bounds.

    Attributes
    ----------
    directions : list of ndarray
    steps : list of float
        For each direction, the multiple of it that the next search tries first.
    """

    tolerances = ("xtol", "ftol")
    allowance = 1000
    large_scale_method = "L-BFGS-B"

    class Options(DirectSolver.Options):
        xtol: float = option(1e-4, "Each search is accurate to 100·xtol of its step.", nonnegative)
        ftol: float | None = option(None, "Stop when a sweep gains this share of f.", nonnegative)
        direc: Any = option(None, "The first directions, as rows; by default the coordinates.")

    def start(self) -> None:
        super().start()
        problem = self.problem
        self.rtol = min(100 * self.options.xtol, 0.3)
        self._subspace: Array | None = None
        if self.options.direc is None:
            self.directions = list(np.eye(problem.n))
            # Variables of ordinary size get SciPy's first step.
            self.steps = [
                max(s / 100, 1.0) if s >= 0.1 else s / 2 for s in problem.typical.tolist()
            ]
        else:
            self.directions = list(self._read_directions(self.options.direc))
            self.steps = [1.0] * len(self.directions)
        self._on_bound = self._bounds_met()

    def _read_directions(self, given: Any) -> Array:
        n = self.problem.n
        rows = np.atleast_2d(as_floats(given, "The option direc"))
        if rows.ndim != 2 or rows.shape[1] != n or not (np.isfinite(rows).all() and rows.any()):
            raise ValueError(
                f"The option direc must have finite rows of {n} entries, not all zero;"
                f" got {describe(rows)}."
            )
        balanced = rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)
        if (rank := np.linalg.matrix_rank(balanced)) < n:
            warn("direc is not of full rank, so x stays in the span of its rows.", OptimizeWarning)
            self._subspace = rows[qr(balanced.T, mode="r", pivoting=True)[1][:rank]]
        return rows

    def axes(self) -> Array:
        if self._subspace is None:
            return super().axes()
        sizes = self.gauge.sizes(self.incumbent.best.x)
        return self._subspace / np.abs(self._subspace / sizes).max(axis=1, keepdims=True)

    def restart(self, axes: Array, distance: float) -> None:
        sizes = self.gauge.sizes(self.incumbent.best.x)
        self.directions = list(axes) + [np.zeros(len(sizes))] * (len(self.directions) - len(axes))
        lengths = [max_norm(direction / sizes) for direction in self.directions]
        self.steps = [min(1.0, distance / length) if length else 1.0 for length in lengths]
        self._on_bound = self._bounds_met()

    def advance(self) -> None:
        incumbent = self.incumbent
        origin, f0 = incumbent.best, incumbent.lowest
        gains = [self._search(i) for i in range(len(self.directions))]
        if self._has_come_to_rest(origin, f0):
            self.resting = True
        elif (on_bound := self._bounds_met()) != self._on_bound and self.nit:
            # Directions that were conjugate on another face of the box mean nothing on this one.
            self.restart(self.axes(), self.distance_from(origin.x))
        else:
            self._on_bound = on_bound
            self._renew_direction(origin, f0, gains)

    def _search(self, i: int) -> float:
        """Minimise along one direction, and return the decrease."""
        incumbent, direction, step = self.incumbent, self.directions[i], self.steps[i]
        before = incumbent.lowest
        if self.nit == 0 and incumbent.box is not None and direction.any():
            self._look_across(direction)
        taken = incumbent.search(direction, step, self.rtol)
        self.steps[i] = taken if abs(taken) > 0.1 * abs(step) else 0.1 * step
        return before - incumbent.lowest if incumbent.lowest < before else 0.0

    def _look_across(self, direction: Array) -> None:
        """Sample the whole width of the box, where a lower basin may lie."""
        incumbent, x = self.incumbent, self.incumbent.best.x
        low, high = incumbent.span(direction)
        if 0 < (high - low) * max_norm(direction) < incumbent.farthest / 2:
            for share in (np.arange(_SCAN) + 0.5) / _SCAN:
                incumbent.visit(x + (low + share * (high - low)) * direction)

    def _bounds_met(self) -> bytes:
        x, box = self.incumbent.best.x, self.problem.box
        return b"" if box is None else ((x == box.lower) | (x == box.upper)).tobytes()

    def _has_come_to_rest(self, origin: Point, f0: float) -> bool:
        incumbent, ftol = self.incumbent, self.options.ftol
        f = incumbent.lowest
        if f == math.inf or f0 == math.inf:
            return f == math.inf
        mean = (abs(f0) + abs(f)) / 2
        if ftol is not None:
            self.tolerated = 100 * (ftol * mean + 1e-20)
            return f0 - f <= ftol * mean + 1e-20
        if f0 - f <= 1e-4 * mean:
            self.extend_limits()
        return f0 - f <= 100 * FTOL * self.level() or self.distance_from(origin.x) <= 1e-8

    def _renew_direction(self, origin: Point, f0: float, gains: list[float]) -> None:
        """Put the sweep's displacement in place of the direction that gained most.

        Powell's test allows that only if it leaves the set no nearer to being dependent.
        """
        incumbent = self.incumbent
        end, most = incumbent.best, max(gains)
        displacement = end.x - origin.x
        beyond = incumbent.value(end.x + displacement)
        if not beyond < f0:
            return
        # Relative to the whole gain, so that no product overflows.
        whole = f0 - end.f
        rest, further = 1 - most / whole, (f0 - beyond) / whole
        if 2 * (2 - further) * rest * rest < most / whole * further * further:
            taken = incumbent.search(displacement, 1.0, self.rtol)
            replaced = gains.index(most)
            self.directions[replaced], self.steps[replaced] = self.directions[-1], self.steps[-1]
            self.directions[-1], self.steps[-1] = displacement, max(abs(taken), 0.1)

    def fields(self) -> dict[str, Any]:
        return {"direc": np.array(self.directions)}
