"""BFGS in lockstep."""

from __future__ import annotations

import numpy as np

from optkit.arrays import EPS, TINY, Array, Mask
from optkit.batch.lockstep import FEWEST_BITS, LONGEST_STEP, MISJUDGED, Lockstep, along_axes
from optkit.batch.stacked import SINGULAR, convexified, decrease, diagonal, dots, solve, times
from optkit.core.report import STATUS
from optkit.linalg.vectors import scattered
from optkit.problem.derivatives.differences import central_targets, forward_targets, parabola
from optkit.problem.scales import ALIKE
from optkit.termination.criterion import LOOSE
from optkit.termination.divergence import FARTHEST

_ARMIJO = 1e-4
_MOST_TRIALS = 20  # of one search in either direction
# A step is made this many times longer while f falls by this share of what its slope promises. The
# model's own step gains half.
_LONGER, _STEEP = 2.5, 0.6
# A central step raises f by at least this many times its rounding, which leaves four digits of the
# curvature. A forward step is shorter by the root of that.
_CLEAR = 1e4
# The model is tried this many steps away, where a kink gives a quarter of the rise that it predicts
# and noise a sixteenth, and it may be wrong by this share.
_NEAR, _MISFIT = 4.0, 0.2
# This many steps away f should have risen by a good part of its size, as in a ripple it has not.
_FAR = 3e3


class BFGS(Lockstep):
    """Damped BFGS on the Hessian itself, with a backtracking and extending search.

    The Hessian is measured by differences at the start, after a failure, when the updates are old,
    and before any problem is called solved. For small n that costs a few gradients, and it makes
    the method independent of units.

    Attributes
    ----------
    measured, convex : ndarray
        Whether the Hessian was measured at x, and whether it then showed a minimum.
    """

    convex: Mask

    def start(self) -> None:
        values = self.evaluator.objective(self.x[None], self.ids)[0]
        self.f, self.g = values[0], np.zeros_like(self.x) if len(values) == 1 else values[1:]
        self.steps = np.minimum(self.functions.eps**0.25, LONGEST_STEP) * self.size
        self.f0 = self.f
        self.retire(~np.isfinite(self.f), STATUS["nonfinite"])
        self._refresh()

    def propose(self) -> tuple[Array, Mask]:
        self.plan(self.B)
        gain, noise = decrease(self.B, self.g, self.step), self._noise()
        ready = gain <= self.negligible(np.maximum(np.abs(self.f), self.f0 - self.f), noise)
        if ready.any():
            ready = self.passes(*self._assess(gain, self.step), noise)
        gain[(np.abs(self.x) > FARTHEST * np.maximum(self.size, 1.0)).any(axis=0)] = np.inf
        return gain, ready | (self.failures > 0)

    def advance(self, is_last: bool) -> None:
        x, values = self._search()
        accepted, before, g = values[0] < self.f, self.x, self.g
        self.move(accepted, x=x, f=values[0])
        self.measured &= ~accepted
        if len(values) > 1 or not is_last:
            self.g = np.where(accepted, values[1:] if len(values) > 1 else self._forward(), g)
        if not is_last:
            self._update(self.x - before, self.g - g)

    # The step

    def _search(self) -> tuple[Array, Array]:
        """A lower point along each step, if there is one, and `Functions.objective` there."""
        slope = dots(self.g, self.step)
        t = np.minimum(1.0, 1 / np.abs(self.step / self.span()).max(axis=0))
        x = self.box.project(self.x + t * self.step)
        values = self.evaluator.objective(x[None], self.ids)[0]
        share = (values[0] - self.f) / (t * slope)  # of the decrease that the slope promises
        longer = (share > _STEEP) & ~self.stopped.any(axis=0)
        w = np.flatnonzero(longer | ~(share >= _ARMIJO))
        t, share, longer = t[w], share[w], longer[w]
        for _ in range(_MOST_TRIALS):
            if not len(w):
                break
            # A shorter step goes to the minimum of the parabola, within limits.
            t = t * np.where(longer, _LONGER, np.minimum(np.fmax(0.5 / (1 - share), 0.1), 0.5))
            trial = self.x[:, w] + t * self.step[:, w]
            trial = np.minimum(np.maximum(trial, self.lower[:, w]), self.upper[:, w])
            found = self.evaluator.objective(trial[None], self.ids[w])[0]
            share = (found[0] - self.f[w]) / (t * slope[w])
            better = np.where(longer, found[0] < values[0, w], share >= _ARMIJO)
            x[:, w[better]], values[:, w[better]] = trial[:, better], found[:, better]
            resolved = -t * slope[w] > self.functions.eps * np.abs(self.f[w])
            again = np.where(longer, better & (share > _STEEP / 2), ~better & resolved)
            w, t, share, longer = w[again], t[again], share[again], longer[again]
        return x, values

    def _update(self, s: Array, y: Array) -> None:
        """The BFGS update with Powell's damping, on a model that is made softer if need be."""
        Bs = times(self.B, s)
        sy, sBs = dots(s, y), dots(s, Bs)
        theta = np.where(sy < 0.2 * sBs, 0.8 * sBs / (sBs - sy), 1.0)
        y = theta * y + (1 - theta) * Bs
        sy = dots(s, y)
        usable = (sBs > 0) & (sy > 0) & np.isfinite(sy)
        softer = np.where(usable, np.minimum(np.maximum(sy / sBs, 0.3), 1.0), 1.0)
        y, Bs = np.where(usable, y / np.sqrt(sy), 0.0), np.where(usable, Bs / np.sqrt(sBs), 0.0)
        for i, row in enumerate(self.B):  # by rows, which stay in the cache
            row -= Bs[i] * Bs
            row *= softer
            row += y[i] * y

    # Differences

    def _rounding(self) -> Array:
        # An f that has fallen to exactly zero is what cancellation has left of larger terms.
        terms = np.where(self.f == 0, np.minimum(self.f0, 1.0), 2 * np.abs(self.f))
        return self.functions.eps * terms + TINY

    def _noise(self) -> Array:
        """The rounding of f, and what that of x causes."""
        return self._rounding() + self.functions.eps * dots(np.abs(self.g), np.abs(self.x))

    def _suitable_steps(self, curvatures: Array) -> Array:
        """Steps over which the curvature raises f by the geometric mean of its size and error."""
        scale, fall, eps = self.x_scale(), self.f0 - self.f, self.functions.eps
        rise = np.fmax.reduce(curvatures * scale**2)
        # An f near zero may be a difference of larger terms, and a large one mostly a constant.
        size = np.maximum(np.abs(self.f), np.fmin(fall, rise) / _CLEAR)
        varying = np.minimum(size, np.fmax(fall, rise))
        wanted = np.maximum(np.sqrt(eps * size * varying), _CLEAR * eps * size)
        steps = np.fmin(np.sqrt(wanted / curvatures), LONGEST_STEP * scale)
        return np.maximum(steps, FEWEST_BITS * eps * np.where(wanted > 0, np.abs(self.x), scale))

    def _forward(self) -> Array:
        """The gradient by forward differences, less the error that the model's curvature causes."""
        steps = self._suitable_steps(diagonal(self.B)) / _CLEAR**0.5
        steps = np.maximum(steps, FEWEST_BITS * EPS * np.abs(self.x))
        targets = forward_targets(self.x, steps, self.box)
        rises = self.evaluator.objective(along_axes(self.x, targets), self.ids)[:, 0] - self.f
        h = targets - self.x
        return np.where(h == 0, 0.0, rises / h - h / 2 * diagonal(self.B))

    def measure(self) -> Mask:
        used, fixed = self.steps, self.box.fixed
        self.B = self._from_values() if self.functions.jac is None else self._from_gradients()
        self.B, self.g = np.where(fixed[:, None] | fixed, 0.0, self.B), np.where(fixed, 0.0, self.g)
        curvatures = np.abs(diagonal(self.B))
        lost = curvatures * used**2 <= _CLEAR**0.5 * self._rounding()
        enlarged = self.enlarge(lost & (used * MISJUDGED**2 > self.x_scale() / MISJUDGED))
        finite = np.isfinite(curvatures)
        self.steps = np.where(finite, self._suitable_steps(curvatures), used / MISJUDGED**2)
        off = (used > MISJUDGED * self.steps) | (lost & (self.steps > 3 * used))
        return (enlarged | ~finite | (off & ~fixed)).any(axis=0)

    def _from_values(self) -> Array:
        """The Hessian, and a central gradient, from n(n + 3)/2 values."""
        n, objective = self.n, self.evaluator.objective
        first, second = central_targets(self.x, self.steps, self.box)
        a = first - self.x
        points = np.concatenate([along_axes(self.x, first), along_axes(self.x, second)])
        rises = objective(points, self.ids)[:, 0] - self.f
        H = np.empty((n, *a.shape))
        self.g, diagonal(H)[:] = parabola(a, rises[:n], second - self.x, rises[n:])
        for i in range(1, n):
            corners = points[:i].copy()
            corners[:, i] = first[i]
            both = objective(corners, self.ids)[:, 0] - self.f
            H[i, :i] = H[:i, i] = (both - rises[:i] - rises[i]) / (a[:i] * a[i])
        return H

    def _from_gradients(self) -> Array:
        """The Hessian from n gradients."""
        targets = forward_targets(self.x, self.steps, self.box)
        slopes = self.evaluator.objective(along_axes(self.x, targets), self.ids)[:, 1:]
        H = (slopes - self.g) / (targets - self.x)[:, None]
        return (H + H.transpose(1, 0, 2)) / 2

    def _refresh(self) -> None:
        """Replace the model by a definite one that rests on measured curvature."""
        self.settle(self.measure())
        H = self.B
        # A saddle may lie on bounds, where the slopes are too slight to hold against the curvature.
        free = self.free() | (np.abs(self.g) < times(np.abs(H), self.steps))
        # The floor is what rounding could hide, and keeps a step within a hundred spans.
        floor = np.abs(self.g) / (MISJUDGED * self.span()) + self._rounding() / self.steps**2
        curvatures = diagonal(H).copy()
        H *= free[:, None] & free
        diagonal(H)[:] = np.where(free, curvatures, np.abs(curvatures)) + floor
        self.convex = solve(H, self.g, free)[1].min(axis=0) > SINGULAR
        if len(w := np.flatnonzero(~self.convex)):
            H[..., w] = convexified(H[..., w], floor[:, w])
        self.convex &= ~self.is_plateau(curvatures, free) | (self.f == 0)
        # Far out on an asymptote, f is flat to its rounding.
        far_out = free & (np.abs(self.x) > MISJUDGED * np.maximum(self.size, 1.0))
        self.convex &= ~(far_out & (curvatures < MISJUDGED * floor)).any(axis=0)
        self.measured = np.ones(len(self.f), bool)

    # The verdict

    def _assess(self, predicted: Array, step: Array) -> tuple[Array, Array]:
        return self.assess(predicted, step, np.abs(self.x).max(axis=0) > ALIKE)

    def judge(self) -> tuple[Mask, Mask]:
        if len(stale := np.flatnonzero(~self.measured)):
            part = self[stale]
            part.steps = part._suitable_steps(diagonal(part.B))
            part._refresh()
            self.update_from(part, stale, "g", "B", "steps", "size", "convex", "measured")
            self.failures[stale] = 0
        step, noise = solve(self.B, -self.g, self.free())[0], self._noise()
        predicted, f_scale = self._assess(dots(self.g, step) / -2, step)
        stalled = (self.failures > 0) | ~np.isfinite(step).all(axis=0)
        passed = self.passes(predicted, f_scale, noise)
        passed |= stalled & self.passes(predicted, f_scale, noise, LOOSE)
        solved = passed & self.convex
        if len(w := np.flatnonzero(solved)):
            solved[w] = self[w]._model_holds(self.negligible(f_scale, noise)[w])
        return solved, passed | stalled

    def _model_holds(self, negligible: Array) -> Mask:
        """Whether f does what the model says beyond the points that it rests on.

        A kink, noise or a wrong gradient fails this. A step of inverse iteration turns the probes
        to where f bends least, since an error in the curvature hides most there.
        """
        curvatures = diagonal(self.B)
        direction = solve(self.B, np.sqrt(curvatures) * scattered(self.n)[:, None], self.free())[0]
        t = np.sqrt((curvatures * self.steps**2).max(0) / dots(direction, times(self.B, direction)))
        longest = _NEAR * LONGEST_STEP / np.abs(direction / self.x_scale()).max(axis=0)
        steps = (np.nan_to_num(np.fmin(far * t, longest) * direction) for far in (_NEAR, _FAR))
        points = np.array([forward_targets(self.x, step, self.box) for step in steps])
        rises = self.evaluator.objective(points, self.ids)[:, 0] - self.f
        near, far = (-decrease(self.B, self.g, x - self.x) for x in points)
        slack = negligible + self.n * _NEAR**2 * self._rounding()
        ripple = rises[1] < _MISFIT**2 * far - slack
        return (np.abs(rises[0] - near) <= _MISFIT * np.abs(near) + slack) & ~ripple
