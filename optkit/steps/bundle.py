"""The proximal bundle method (Kiwiel, 1990), for kinks in f and in the constraints.

Each sampled gradient gives a cut: a tangent plane of f, or of one side of a constraint row. A step
minimises the highest cut of f plus a proximal term, within the rows' cuts and the bounds. The dual
of that QP is a short vector in the convex hull of the Lagrangian's gradients, which either leads
down or shows that nothing does (Curtis, Mitchell and Overton, 2017).

Two departures: gradients are sampled a little aside, since steps end on kinks and a difference
across one is no subgradient; and the proximal term weighs most where the gradients vary most.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, Matrix, as_dense
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, scattered
from optkit.problem.bounds import Box
from optkit.problem.derivatives.differences import forward_targets, moved, rises
from optkit.problem.point import Point
from optkit.steps.qp.active_set import Limits
from optkit.steps.qp.working_set import solve_qp

_SERIOUS = 0.05  # the share of the predicted decrease that makes a step worth taking
_SHORT = 30.0  # tolerances that the hull's vector may gain over the whole scale of x
_ALIKE = 1e-4  # slopes this close, relative to their size, differ only as differences err
_COARSE = 1e-3  # a tolerance above this share of f's scale proves nothing by itself
_PROBES = 8  # scattered directions; a concave kink spoils a wide cone of them


class Bundle:
    """The cuts round a centre, in the variables x / x_scale.

    Function 0 is f. The others are the finite sides of the rows, signed to be at most zero. The
    centre must meet them to `feasible`, and may leave `rtol` of f's scale to gain.

    Attributes
    ----------
    minimal : bool
        Whether the centre was shown to be a minimum, with `error` within `tolerance`.
    error : float
        How far the cuts that the last QP combined pass from the centre.
    slopes, weights : ndarray
        For each function, its steepness near the centre and its weight in the Lagrangian.
    """

    def __init__(self, centre: Point, x_scale: Array, rtol: float, feasible: float) -> None:
        self.problem = problem = centre.problem
        self.x_scale, self.rtol, self.feasible = x_scale, rtol, feasible
        self.box, rows, n = problem.box or Box.everywhere(problem.n), problem.constraints, problem.n
        limits = np.concatenate((rows.upper, rows.lower))
        sides = np.flatnonzero(np.isfinite(limits))
        self._rows, self._signs = sides % max(rows.m, 1), np.where(sides < rows.m, 1.0, -1.0)
        self._limits, self._equality = limits[sides], np.append(False, rows.equality[self._rows])
        plane = [("of", int), ("x", float, n), ("value", float), ("slope", float, n)]
        self.cuts = np.zeros(0, [*plane, ("side", float), ("idle", int), ("sampled", bool)])
        self.centre, self.values = centre, self._values(centre)
        self.slopes = np.abs(self._gradients(centre.g, centre.J)).max(axis=1) + TINY
        self._steepest, self._t = self.slopes[0], 0.1 / self.slopes[0]
        self._penalties = self.weights = np.append(1.0, np.zeros(len(sides)))
        self._metric, self._spread, self._bound_sides = np.eye(n), np.zeros((n, n)), np.zeros(n + 1)
        self._last: Array | None = None
        self.minimal, self._draws, self._faults = False, 0, 0

    def seed(self, points: Iterable[Point]) -> None:
        """Take cuts from gradients that are known. Any that straddle a kink are found out later."""
        for point in points:
            self._add(point.x, self._values(point), self._gradients(point.g, point.J))

    def is_on_kink(self, distance: float) -> bool:
        """Whether a second difference shrinks like its step, unlike a parabola's or a jump's."""
        x, resolution = self.centre.x, self._resolution()
        step = max(distance, 1e4 * resolution) * self.x_scale * scattered(len(x))
        step[np.minimum(x - self.box.lower, self.box.upper - x) < np.abs(step)] = 0.0
        around = [self._values(self.problem.at(x + t * step)) for t in (1, -1, 0.1, -0.1)]
        wide, narrow = np.abs(np.add(around[::2], around[1::2]) - 2 * self.values)
        rounding = resolution * self.slopes + EPS * np.abs(self.values)
        rounding[0] += self.problem.precision.noise(self.centre.f)
        kinked = (narrow > 100 * rounding) & (5 * narrow < wide) & (wide < 30 * narrow)
        if not kinked.any():
            return False
        # Noise does the same one time in ten, but is no smoother away from the centre.
        near, nearer = (self._values(self.problem.at(x + t * step)) for t in (0.987, 0.974))
        return bool((kinked & (np.abs(around[0] - 2 * near + nearer) < wide / 300)).any())

    @property
    def misled(self) -> bool:
        """Whether more sampled gradients were wrong than straddled kinks can explain."""
        return self._faults > 3 + self.problem.n // 2

    def multipliers(self) -> Array:
        """The v of the Lagrangian f + v'c."""
        signed = self._signs * self.weights[1:]
        return np.bincount(self._rows, signed, self.problem.constraints.m).astype(float)

    def advance(self) -> bool:
        """Gather cuts until a step moves the centre; False at a minimum, or if none does."""
        self._longest = math.sqrt(self.problem.n)  # the whole scale of x
        for _ in range(5 * self.problem.n + 30):
            if not self._draws or len(set(self.cuts["of"].tolist())) < len(self.values):
                self._sample(self.centre.x)
            if self.misled or (d := self._solve()) is None:
                break
            f, slope = self.centre.f, self.slopes[0]
            f_scale, floor = min(abs(f), self._steepest), 3 * slope * math.sqrt(self._resolution())
            self.tolerance = tolerance = max(self.rtol * f_scale, floor)
            predicted = self._merit(self.values) - f - self._change
            feasible = (self.values[1:] <= self._allowances()).all()
            if feasible and self.error <= tolerance and norm(self._shortest) <= _SHORT * tolerance:
                if self._slopes_hold() and self._cuts_support():
                    # A very steep kink drowns the slopes along it, unless it is steep all round.
                    rank = np.linalg.matrix_rank(self.cuts["slope"], _ALIKE * slope)
                    self.minimal = floor <= _COARSE * f_scale or abs(f) <= floor or rank == len(d)
                    break
            elif feasible and predicted < tolerance:  # look further, which costs no evaluation
                self._t *= min(max(tolerance / (abs(dot(self._shortest, d)) + TINY), 2), 100)
            elif self._try(d, predicted):
                return True
        return False

    def _try(self, d: Array, predicted: float) -> bool:
        """Take a serious step and return True, or else add the cuts that rule the step out."""
        share, f = min(1.0, self._longest / (norm(d) + TINY)), self.centre.f
        d, predicted = share * d, max(share * predicted, TINY)
        trial = self.problem.at(x := self.box.project(self.centre.x + self.x_scale * d))
        if not is_finite(values := self._values(trial)):
            self._longest, self._t = norm(d) / 10, self._t / 2
            return False
        ratio = (self._merit(self.values) - self._merit(values)) / predicted
        if ratio > _SERIOUS:
            self.centre, self.values = trial, values
            self._t *= 1 if ratio < 0.5 or share < 1 else 2 if ratio < 0.9 else 4
            self._sample(x, predicted)
            return True
        # Where only a constraint was surprising, the gradient of f is not worth its calls.
        self._sample(x, predicted, with_f=trial.f - f - share * self._change > predicted / 3)
        new = self.cuts[-len(values) :]
        too_high = np.maximum(self._overshoot(new, self.centre.x, self.values), 0)
        if dot(too_high, self._penalties[new["of"]]) > predicted / 10:
            self._longest = norm(d) / 4  # not convex: the cuts will be lowered, and miss the trial
        self._t *= max(share, 0.1) / (2 if ratio < -1 else 1)
        return False

    def _solve(self) -> Array | None:
        """The step d that minimises r + d'Md/2t, where r is above the cuts of f."""
        n, cuts, x, slope = self.problem.n, self.cuts, self.centre.x, self.slopes[0]
        of, sizes = cuts["of"], self.slopes[cuts["of"]]
        heights = np.where(of, self.values[of], 0.0) - np.abs(self._overshoot(cuts, x, self.values))
        H, g = np.zeros((n + 1, n + 1)), np.append(np.zeros(n), 1.0)
        H[:n, :n] = self._metric / (slope * self._t)
        H[n, n] = 1e-2 * min(H.diagonal()[:n].min(), 1.0)  # makes H definite, and only rescales t
        self._A = A = np.column_stack((cuts["slope"] / sizes[:, None], -1.0 * (of == 0)))
        none = np.full(n + 1 + len(cuts), np.inf)
        lower = np.concatenate(((self.box.lower - x) / self.x_scale, -none[n:]))
        upper = np.concatenate(((self.box.upper - x) / self.x_scale, none[:1], -heights / sizes))
        limits = Limits(A, lower, upper, none, np.full(len(none), 1e-3 * self.feasible))
        sides = np.concatenate((self._bound_sides, cuts["side"]))
        found = solve_qp(H, g, limits, sides, self.problem.budget.check)
        if found is None or not found.feasible:
            return None
        if not (total := -dot(found.multipliers[n + 1 :], A[:, n])) > 0:
            return None
        self._bound_sides, cuts["side"] = found.sides[: n + 1], found.sides[n + 1 :]
        cuts["idle"] = np.where(cuts["side"], 0, cuts["idle"] + 1)
        d, multipliers = found.d[:n], np.abs(found.multipliers) * (slope / total)
        shares = multipliers[n + 1 :] / sizes
        self.weights = weights = np.bincount(of, shares, len(self.values))
        self._penalties = np.append(1.0, np.maximum(2 * weights, self._penalties / 2 + weights)[1:])
        self.error = dot(shares, np.abs(heights)) + dot(multipliers[:n], np.abs(d))
        self._shortest, self._change = self._metric @ d / (self._t * total), slope * found.d[n]
        return d

    # Doubting the cuts that show a minimum

    def _slopes_hold(self) -> bool:
        """Test each active cut by one more difference, which noise or a wrong gradient fails."""
        length, keep = self._resolution() ** 0.6, self.cuts["side"] == 0
        for j in np.flatnonzero(~keep):
            cut = self.cuts[j : j + 1]
            of, x = cut["of"][0], self._aside(cut["x"][0], length)
            allowed = max(10 * _ALIKE * self.slopes[of], 0 if of else _SHORT * self.tolerance)
            overshoot = self._overshoot(cut, x, self._values(self._at(x, with_f=of == 0)))[0]
            keep[j] = abs(overshoot) <= allowed * length * math.sqrt(len(x))
        self._faults += int(self.cuts["sampled"][~keep].sum())
        self.cuts = self.cuts[keep]
        return bool(keep.all())

    def _cuts_support(self) -> bool:
        """Test that no cut is too high near the centre: where it leads, and in a few other ways."""
        n, length = self.problem.n, _SHORT * self.tolerance / self._steepest
        leads = np.linalg.pinv(self._A[self.cuts["side"] != 0] * (self._bound_sides == 0))[:n].T
        for way in (*leads[leads.any(axis=1)], *scattered(n * _PROBES).reshape(-1, n)):
            x = self.box.project(self.centre.x + self.x_scale * way * (length / norm(way)))
            overshoot = self._overshoot(self.cuts, x, self._values(self.problem.at(x)))
            if (high := self.weights[self.cuts["of"]] * overshoot > self.tolerance).any():
                nearest = np.abs((self.cuts["x"][high] - x) / self.x_scale).max(axis=1).min()
                self.cuts, self._longest = self.cuts[~high], max(nearest / 4, length)
                self._t = min(self._t, 100 / self.slopes[0])
                self._sample(x)
                return False
        return True

    # Gathering cuts

    def _sample(self, x: Array, decrease: float = 0.0, with_f: bool = True) -> None:
        """Add the cuts at a point so near x that they can still tell a `decrease` there."""
        problem, rows, resolution = self.problem, self.problem.constraints, self._resolution()
        distance = max(min(0.02 * decrease / self.slopes[0], 1e-5), math.sqrt(resolution))
        point = self._at(z := self._aside(x, distance), with_f)
        # Far below the distance, so as not to straddle the kink, and further above the rounding.
        targets = forward_targets(z, np.cbrt(resolution * distance**2) * self.x_scale, problem.box)
        free, differenced = np.flatnonzero(targets != z).tolist(), problem.objective.differences
        g, J, steps = np.zeros(len(z)), np.zeros((rows.m, len(z))), (targets - z)[free]
        c = point.c  # read while fun's latest call is at z
        if not rows.differenced:
            J = point.J
        if with_f and differenced:
            g[free] = rises(problem.objective.values, z, point.f, targets, free) / steps
        elif with_f:
            g = point.g
        if rows.differenced:
            J[:, free] = (-c + [rows.values_alone(y) for y in moved(z, targets, free)]).T / steps
        sizes = self._add(z, self._values(point), self._gradients(g, J))
        if x is self.centre.x:
            self.slopes = np.where(sizes > 0, np.maximum(sizes, self.slopes / 2), self.slopes)
            self._steepest = max(self._steepest, self.slopes[0])
            if differenced and sizes[0]:  # it is as good as a difference at the centre can be
                self.centre = Point(problem, x, self.centre.f, g)

    def _add(self, x: Array, values: Array, gradients: Array) -> Array:
        """Add the finite cuts, drop those that they supersede, and return their steepness."""
        cuts, of, sizes = self.cuts, self.cuts["of"], np.abs(gradients).max(axis=1)
        sound = np.isfinite(values + sizes)
        twin = np.abs(cuts["slope"] - gradients[of]).max(axis=1) <= _ALIKE * sizes[of]
        distances = np.abs((x - cuts["x"]) / self.x_scale).max(axis=1)
        concave = self._overshoot(cuts, x, values) > 1e-2 * sizes[of] * distances
        # The two sides of abs(h) = 0 are one surface, which two of its cuts would make a wedge.
        opposed = self._equality[of] & ((cuts["slope"] * gradients[of]).sum(axis=1) < 0)
        stale = twin | concave | opposed | (cuts["idle"] > 2 * len(x) + 5)
        new = np.zeros(len(values), cuts.dtype)
        new["of"], new["x"], new["value"], new["slope"] = range(len(values)), x, values, gradients
        new["side"][of[twin]], new["sampled"] = cuts["side"][twin], self._draws > 0
        self.cuts = np.concatenate((cuts[~(stale & sound[of])], new[sound]))
        if sound.all():
            if self._last is not None:
                self._dilate(self.weights @ (gradients - self._last))
            self._last = gradients
        return np.where(sound, sizes, 0.0)

    def _dilate(self, change: Array) -> None:
        """Make the metric the covariance of the gradient's last 3n changes, at unit volume."""
        if (size := norm(change)) > _ALIKE * self.slopes[0]:
            n, spread = len(change), self._spread
            spread += np.outer(change / size, change / size) - spread / (3 * n)
            # It is shrunk toward its diagonal, and toward the identity while changes are few.
            ridge = 1e-3 * (spread.trace() / n + 10 / spread.trace() ** 3)
            metric = spread + np.diag(0.3 * spread.diagonal() + ridge)
            self._metric = metric / math.exp(np.linalg.slogdet(metric)[1] / n)

    def _overshoot(self, cuts: Any, x: Array, values: Array) -> Array:
        """How far each cut lies above its function at x."""
        rise = (cuts["slope"] * ((x - cuts["x"]) / self.x_scale)).sum(axis=1)
        return cuts["value"] - values[cuts["of"]] + rise

    def _resolution(self) -> float:
        """The shortest distance that rounding and noise let f tell."""
        x, noise = self.centre.x, self.problem.precision.noise(self.centre.f)
        return min(noise / self.slopes[0] + EPS * (1 + max_norm(x / self.x_scale)), 1e-6)

    def _allowances(self) -> Array:
        rounding = 10 * EPS * max_norm(self.centre.x / self.x_scale) * self.slopes[1:]
        return self.feasible * np.minimum(self.slopes[1:], 10) + rounding

    def _aside(self, x: Array, distance: float) -> Array:
        self._draws += 1
        direction = scattered(len(x) + self._draws)[self._draws :]
        return forward_targets(x, distance * self.x_scale * direction, self.problem.box)

    def _at(self, x: Array, with_f: bool) -> Point:
        return self.problem.at(x) if with_f else Point(self.problem, x, math.nan)

    def _values(self, point: Point) -> Array:
        return np.append(point.f, self._signs * (point.c[self._rows] - self._limits))

    def _gradients(self, g: Array, J: Matrix) -> Array:
        return np.vstack((g, self._signs[:, None] * as_dense(J)[self._rows])) * self.x_scale

    def _merit(self, values: Array) -> float:
        return values[0] + dot(self._penalties[1:], np.maximum(values[1:], 0))
