"""Powell's method of conjugate directions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from optkit.arrays import TINY, Array, as_floats, describe
from optkit.core.options import nonnegative, option
from optkit.core.registry import register
from optkit.errors import warn
from optkit.linalg.vectors import max_norm
from optkit.problem.bounds import Box
from optkit.problem.point import Point
from optkit.solvers.derivative_free.direct_search import FIRST_STEP, SCIPY_TOL, DirectSolver
from optkit.steps.direct_search.first_steps import first_steps
from optkit.steps.direct_search.poll import Poll
from optkit.termination.criterion import within

_SCAN = 10  # samples across a box, along each direction of the first sweep
_SCIPY_FLOOR = 1e-20  # what SciPy adds to ftol·|f|, for an f that vanishes
_LOOSEST = 0.3  # of its step: a search that is less accurate leaves no conjugate directions
_SLOW = 100.0  # times the decrease allowed: sweeps that gain less may creep on, so a poll decides
_FEW = 20  # variables, up to which a poll costs no more than two sweeps
_CLOSING = 0.3  # a sweep that gains under this share of the whole fall may be near the end


@register("Powell")
class Powell(DirectSolver):
    """Line searches along directions that grow conjugate, with no derivatives.

    An iteration is one sweep through the directions. The searches are projected onto the bounds.

    Attributes
    ----------
    directions : list of ndarray
    steps : list of float
        For each direction, the multiple of it that the next search tries first.
    """

    tolerances = ("xtol", "ftol")
    allowance = 1000
    overrule_factor = 100.0
    patience = 3
    starts_near = True
    large_scale_method = "L-BFGS-B"

    class Options(DirectSolver.Options):
        xtol: float = option(
            SCIPY_TOL, "Each search is accurate to 100·xtol of its step.", nonnegative
        )
        ftol: float | None = option(None, "Stop when a sweep gains this share of f.", nonnegative)
        direc: Any = option(None, "The first directions, as rows; by default the coordinates.")

    def start(self) -> None:
        super().start()
        given = self.options.direc
        self.accuracy = min(100 * self.options.xtol, _LOOSEST)
        self.by_default = self.options.ftol is None
        self._subspace: Array | None = None
        rows = np.eye(self.problem.n) if given is None else self._read_directions(given)
        self.directions = list(rows)
        self._on_bound = self.incumbent.held()
        self._curvatures, self._next_poll = [math.nan] * len(self.directions), 0
        self.steps = [1.0] * len(self.directions)

    def lay_out(self) -> None:
        if self.options.direc is None:
            steps, scales = first_steps(self.point, self.problem.at), self.problem.scales
            if scales.origin is not None:
                steps = np.where(scales.origin, np.minimum(steps, scales.typical), steps)
            self.steps = steps.tolist()

    def _read_directions(self, given: Any) -> Array:
        n = self.problem.n
        rows = np.atleast_2d(as_floats(given, "The option direc"))
        if rows.ndim != 2 or rows.shape[1] != n or not (np.isfinite(rows).all() and rows.any()):
            raise ValueError(
                f"The option direc must have finite rows of {n} entries, not all zero;"
                f" got {describe(rows)}."
            )
        balanced = rows / np.maximum(np.abs(rows).max(axis=0), TINY)
        if (rank := np.linalg.matrix_rank(balanced)) < n:
            message = "direc input is not full rank, some parameters may not be optimized"
            warn(f"{message}: x stays in the span of its rows.", OptimizeWarning)
            self._subspace = rows[qr(balanced.T, mode="r", pivoting=True)[1][:rank]]
        return rows

    def axes(self) -> Array:
        if self._subspace is None:
            return super().axes()
        return np.array([row / self.relative(row) for row in self._subspace])

    def restart(self, axes: Array, distance: float) -> None:
        unused = [np.zeros(self.problem.n)] * (len(self.directions) - len(axes))
        self.directions = [*axes, *unused]
        lengths = [self.relative(direction) for direction in self.directions]
        self.steps = [min(1.0, distance / length) if length else 1.0 for length in lengths]
        self._on_bound = self.incumbent.held()

    def concludes(self, poll: Poll) -> bool:
        if near := not self.by_default and self.left <= self.options.ftol * abs(self.fun):
            self.poll = None
            self.restart(self.spanning(poll), FIRST_STEP)  # a sweep will meet ftol
        return near

    def iterate(self) -> None:
        incumbent, safeguards = self.incumbent, self.options.safeguards
        origin, f0 = incumbent.best, incumbent.lowest
        gains = [self._search(i) for i in range(len(self.directions))]
        if self._has_come_to_rest(f0):
            self.resting = True
        elif (on_bound := incumbent.held()) != self._on_bound and self.nit and safeguards:
            # Directions that were conjugate on another face of the box mean nothing on this one.
            self.start_afresh(self.axes(), self.relative(incumbent.best.x - origin.x))
        elif safeguards and self._is_near_minimum(f0, on_bound):
            self._next_poll = self.nit + 2 ** (self.failed_polls + 1)
            axes = np.array(self.directions) / np.sqrt(self._curvatures)[:, None]
            self.begin_polling(axes, f0 - incumbent.lowest)
        else:
            self._on_bound = on_bound
            self._renew_direction(origin, f0, gains)

    def _is_near_minimum(self, f0: float, on_bound: list[int]) -> bool:
        """Whether the sweep gained little, off the bounds, and f curved upward all the way."""
        f, first = self.incumbent.lowest, self.incumbent.first
        due = self.by_default and self.nit >= self._next_poll and len(self.directions) <= _FEW
        convex = all(0 < curvature < math.inf for curvature in self._curvatures)
        return due and convex and not on_bound and f0 - f <= _CLOSING * (first - f)

    def _search(self, i: int) -> float:
        """Minimise along one direction, and return the decrease."""
        incumbent, direction, step = self.incumbent, self.directions[i], self.steps[i]
        before = incumbent.lowest
        if self.nit == 0 and incumbent.box is not None:
            self._scan(direction, incumbent.box)
        # Along one direction f may fall for ever only because the other variables are still wrong.
        far = 1 / (self.relative(direction) + TINY) if self.options.safeguards else math.inf
        taken = incumbent.search(direction, step, self.accuracy, far)
        self._curvatures[i] = incumbent.curvature
        self.interventions["step limit"] += abs(taken) > far and math.isnan(incumbent.curvature)
        self.steps[i] = taken if abs(taken) > 0.1 * abs(step) else 0.1 * step
        return before - incumbent.lowest if incumbent.lowest < before else 0.0

    def _scan(self, direction: Array, box: Box) -> None:
        """Sample the whole width of the box, where a lower basin may lie."""
        incumbent, x = self.incumbent, self.incumbent.best.x
        low, high = incumbent.span(direction) if direction.any() else (0.0, 0.0)
        if 0 < (high - low) * max_norm(direction) < incumbent.farthest / 2:
            multiples = low + (np.arange(_SCAN)[:, None] + 0.5) / _SCAN * (high - low)
            incumbent.values(box.project(x + multiples * direction))

    def _has_come_to_rest(self, f0: float) -> bool:
        incumbent, ftol = self.incumbent, self.options.ftol
        f = incumbent.lowest
        if f == math.inf or f0 == math.inf:
            return f == math.inf
        mean = (abs(f0) + abs(f)) / 2
        if ftol is not None:
            allowed = ftol * mean + _SCIPY_FLOOR
            self.requested = within("The gain of a sweep", f0 - f, "ftol", allowed)
            return self.requested is not None
        if f0 - f <= SCIPY_TOL * mean:
            self.extend_limits()
        allowed = self.allowed()
        return f0 - f <= max(min(_SLOW * allowed, SCIPY_TOL * mean), allowed)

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
            taken = incumbent.search(displacement, 1.0, self.accuracy)
            replaced = gains.index(most)
            self.directions[replaced], self.steps[replaced] = self.directions[-1], self.steps[-1]
            self.directions[-1], self.steps[-1] = displacement, max(abs(taken), 0.1)

    def fields(self) -> dict[str, Any]:
        return {"direc": np.array(self.directions)}
