"""Strictly convex quadratic programmes, by the dual active-set method.

    minimise g'd + d'Hd/2    subject to    lower <= (d, Ad) <= upper

Vectors of length n + m hold the bounds first and then the rows. A multiplier may have a finite
cap, which makes its constraint elastic: violating it then costs the cap for each unit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dger

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.cholesky import backward, forward
from optkit.linalg.vectors import dot, is_finite, norm

_DEPENDENT = 1e-11  # the sine below which a normal lies in the span of the active ones
_THREADED_UPDATE = 8192  # entries


def _add_outer(A: Array, x: Array, y: Array) -> None:
    """Add xy' to A, which is in Fortran order, in pieces too small for BLAS to start threads."""
    width = max(_THREADED_UPDATE // len(x), 1)
    for start in range(0, len(y), width):
        dger(1.0, x, y[start : start + width], 1, 1, A[:, start : start + width], 1, 1, 1)


class Limits(NamedTuple):
    """The constraints of a QP.

    Attributes
    ----------
    caps : ndarray
        The largest size of each multiplier; inf for a constraint that must hold.
    slack : ndarray
        The violation of each constraint that counts as none.
    """

    A: Array
    lower: Array
    upper: Array
    caps: Array
    slack: Array

    def values(self, d: Array) -> Array:
        """(d, Ad)."""
        return np.concatenate((d, self.A.dot(d)))

    def violations(self, d: Array) -> Array:
        """How far a step leaves each constraint outside its limits, if that is beyond the slack."""
        values = self.values(d)
        violations = np.maximum(values - self.upper, self.lower - values)
        return np.where(violations > self.slack, violations, 0.0)


class Solution(NamedTuple):
    """A step, with Hd + g + (I, A')·multipliers = 0.

    Attributes
    ----------
    sides : ndarray
        The working set: -1 at a lower limit, 1 at an upper one, and otherwise 0.
    feasible : bool
        False if the constraints that must hold contradict each other, or the method gave up.
    """

    d: Array
    multipliers: Array
    sides: Array
    feasible: bool = True


class DualActiveSet:
    """The method of Goldfarb and Idnani (1983), with two-sided and elastic constraints.

    Each iterate minimises the model on its working set, and each iteration moves the multiplier
    of one violated constraint. The dual objective never falls and a dependent normal never joins
    the working set, so degeneracy and repeated rows need no special care.

    With H = LL' and L⁻¹N = QR for the active normals N, it keeps J = L⁻ᵀQ and R. They are updated
    in O(n²) as constraints come and go, and stay from one `solve` to the next.
    """

    def __init__(self, cholesky: Array, A: Array, sides: Array | None = None) -> None:
        """Take the lower Cholesky factor of H, and a guess of the working set."""
        self.n = n = len(cholesky)
        self.A = A
        self.L = np.tril(cholesky)
        self.J = np.asfortranarray(forward(self.L.T, np.eye(n)).T)
        self.R = np.zeros((n, n), order="F")
        self.active: list[int] = []
        self.sides = np.zeros(n + len(A))
        # Violations are compared as distances in the norm of H.
        self._lengths = np.sqrt(np.square(np.vstack((self.J, A @ self.J))).sum(axis=1)) + TINY
        for i in () if sides is None else np.flatnonzero(sides).tolist():
            transformed = self._transformed(i)
            if norm(transformed[len(self.active) :]) > 1e-6 * self._lengths[i]:
                self._add(i, sides[i], transformed)  # type: ignore[index]

    def solve(self, g: Array, limits: Limits, check: Callable[[], Any] | None = None) -> Solution:
        """Solve for a gradient and limits; `check` is called now and then, and may raise."""
        self.g, self.limits = g, limits
        self.multipliers = np.zeros(len(self.sides))
        self.d = np.zeros(self.n)
        self._set_aside = np.zeros(len(self.sides), bool)
        self._restore_optimality()
        optimal = True
        for count in range(20 * len(self.sides) + 100):
            if check and count % 32 == 31:
                check()
            worst = self._most_violated()
            if worst is None:
                if optimal:
                    return self._solution(True)
                self._restore_optimality()  # take out the rounding that the updates have gathered
            elif not self._enforce(*worst):
                return self._solution(False)
            optimal = worst is None
        return self._solution(False)

    def _solution(self, feasible: bool) -> Solution:
        feasible = feasible and is_finite(self.d)
        return Solution(self.d.copy(), self.multipliers.copy(), self.sides.copy(), feasible)

    # The factors

    def _transformed(self, i: int) -> Array:
        """J' times the normal of constraint i."""
        return self.J[i].copy() if i < self.n else self.A[i - self.n] @ self.J

    def _add(self, i: int, side: float, transformed: Array) -> None:
        k = len(self.active)
        tail = transformed[k:].copy()
        pivot = -math.copysign(norm(tail), tail[0])
        tail[0] -= pivot
        rest = self.J[:, k:]
        _add_outer(rest, rest.dot(tail) / (pivot * tail[0]), tail)
        self.R[:, k] = 0.0
        self.R[:k, k], self.R[k, k] = transformed[:k], pivot
        self.active.append(i)
        self.sides[i] = side

    def _drop(self, place: int) -> None:
        k = len(self.active)
        self.sides[self.active.pop(place)] = 0.0
        if place < k - 1:
            self.J, self.R[:, : k - 1] = qr_delete(
                self.J, self.R[:, :k], place, which="col", overwrite_qr=True, check_finite=False
            )

    def _by_R(self, b: Array, transposed: bool = False) -> Array:
        solve = forward if transposed else backward
        return solve(self.R[: len(b), : len(b)], b) if len(b) else b

    # The iteration

    def _ranges(self) -> tuple[Array, Array]:
        """The intervals that the active multipliers must stay in."""
        active, limits = self.active, self.limits
        caps, sides = limits.caps[active], self.sides[active]
        equality = limits.lower[active] == limits.upper[active]
        return np.where(equality | (sides < 0), -caps, 0), np.where(equality | (sides > 0), caps, 0)

    def _restore_optimality(self) -> None:
        """Minimise on the working set, and release constraints until its multipliers are valid."""
        while True:
            for _ in range(2):
                self._refine()
            active = self.active
            low, high = self._ranges()
            values = self.multipliers[active]
            valid = np.minimum(np.maximum(values, low), high)
            error = np.abs(values - valid) * self._lengths[active]
            self.multipliers[active] = valid
            if not error.max(initial=0.0) > 1e-13 * np.abs(values * self._lengths[active]).sum():
                return
            self._drop(int(error.argmax()))

    def _refine(self) -> None:
        """One Newton step on the equations of the working set."""
        n, active, limits, multipliers = self.n, self.active, self.limits, self.multipliers
        k = len(active)
        slope = self.g + self.L @ (self.d @ self.L) + multipliers[:n] + multipliers[n:] @ self.A
        targets = np.where(self.sides > 0, limits.upper, limits.lower)[active]
        along = self._by_R(targets - limits.values(self.d)[active], transposed=True)
        transformed = slope @ self.J
        multipliers[active] -= self._by_R(along + transformed[:k])
        self.d += self.J @ np.concatenate((along, -transformed[k:]))

    def _most_violated(self) -> tuple[int, float, float] | None:
        """A constraint, the way its multiplier must move, and the value that it must reach."""
        limits, multipliers, values = self.limits, self.multipliers, self.limits.values(self.d)
        # A constraint at its cap has been given up, and is in order while it is violated.
        low = np.where(multipliers > 0, limits.upper, np.where(multipliers, -np.inf, limits.lower))
        high = np.where(multipliers < 0, limits.lower, np.where(multipliers, np.inf, limits.upper))
        violations = np.maximum(values - high, low - values) - limits.slack
        violations[(self.sides != 0) | self._set_aside] = 0.0
        i = int((violations / self._lengths).argmax())
        if not violations[i] > 0:
            return None
        return (i, 1.0, high[i]) if values[i] > high[i] else (i, -1.0, low[i])

    def _enforce(self, i: int, way: float, target: float) -> bool:
        """Move multiplier i until its constraint holds or it can go no further; False if never."""
        n, multipliers, limits = self.n, self.multipliers, self.limits
        side = math.copysign(1.0, multipliers[i]) if multipliers[i] else way
        equality = limits.lower[i] == limits.upper[i]
        end = way * limits.caps[i] if side == way or equality else 0.0
        while True:
            active, transformed = self.active, self._transformed(i)
            k = len(active)
            gap = way * ((self.d[i] if i < n else dot(self.A[i - n], self.d)) - target)
            rate = dot(transformed[k:], transformed[k:])
            independent = math.sqrt(rate) > _DEPENDENT * self._lengths[i]
            change = -way * self._by_R(transformed[:k])
            if not independent and not multipliers[i] and self._only_rounding(gap, change):
                self._set_aside[i] = True
                return True
            full, own = max(gap, 0.0) / rate if independent else math.inf, abs(end - multipliers[i])
            blocked, place, limit = self._first_block(change, i)
            length = min(full, own, blocked)
            if not length < math.inf:
                return False
            if independent:
                self.d -= way * length * (self.J[:, k:] @ transformed[k:])
            multipliers[active] += length * change
            multipliers[i] += way * length
            if length == full:
                self._add(i, side, transformed)
                return True
            if length == own:
                multipliers[i] = end
                return True
            multipliers[active[place]] = limit
            self._drop(place)

    def _only_rounding(self, gap: float, change: Array) -> bool:
        """Whether a dependent constraint is violated by no more than the active ones may be."""
        active, limits = self.active, self.limits
        values = limits.values(self.d)[active]
        errors = values - np.where(self.sides > 0, limits.upper, limits.lower)[active]
        terms = np.concatenate((np.abs(self.d), np.abs(self.A) @ np.abs(self.d)))[active]
        allowed = 10 * dot(np.abs(change), limits.slack[active] + EPS * terms)
        return gap + dot(change, errors) <= allowed

    def _first_block(self, change: Array, i: int) -> tuple[float, int, float]:
        """How far the active multipliers can move, which one stops first, and at what value."""
        if not self.active:
            return math.inf, 0, 0.0
        low, high = self._ranges()
        ends = np.where(change > 0, high, low)
        moves = np.abs(change) * self._lengths[self.active] > 1e-13 * self._lengths[i]
        room = np.where(moves, ends - self.multipliers[self.active], np.inf)
        np.divide(room, change, out=room, where=moves)
        place = int(room.argmin())
        return max(float(room[place]), 0.0), place, float(ends[place])
