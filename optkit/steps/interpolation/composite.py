"""The trust-region step under linearised constraints, in two parts (Byrd and Omojokun).

The normal step lowers the violation within part of the ball. The tangential step goes on from
there to lower the model of the Lagrangian, and lets no row's violation grow again. Limits come as
for a QP, bounds first, and with rows of unit length.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3, dorgqr, dtrtrs

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import dot, is_finite, max_norm, norm, smallest
from optkit.steps.trust_region.subproblems import Exact

_NORMAL_SHARE = 0.8  # of the radius, which leaves the tangential step 0.6 of it
_DEPENDENT = 1e-9  # the sine below which a normal lies in the span of others
_ROUNDING = 1e-12  # of the radius: a limit that is missed by less holds


def ball_step(g: Array, H: Array | None, radius: float) -> Array:
    """The minimum of g'd + d'Hd/2 in a ball; None is a Hessian of zeros."""
    if not is_finite(g if H is None else g + H.sum(axis=1)):
        return np.zeros(len(g))
    if H is not None:
        return Exact(g, H).solve(radius).p
    return g * (-radius / slope) if (slope := norm(g)) else g


class Face:
    """The limits of a working set as equations, less those that depend on the others.

    Attributes
    ----------
    rows : ndarray of int
        The independent ones.
    basis : ndarray
        Orthonormal columns that span the steps along the face.
    """

    def __init__(self, normals: Array, sides: Array) -> None:
        rows, n = sides.nonzero()[0], normals.shape[1]
        self.sides, self.rows, self.basis = sides, rows, np.eye(n)
        if len(rows):
            R, order, tau, _, _ = dgeqp3(normals.take(rows, 0).T)
            rank = np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT)
            self.basis[:, :rank] = R[:, :rank]
            Q = dorgqr(self.basis, tau[:rank])[0] if rank else self.basis
            self.rows, self.basis = rows[order[:rank] - 1], Q[:, rank:]
            self._R, self._range = R[:rank, :rank], Q[:, :rank]

    def shortest(self, changes: Array) -> Array:
        """The shortest step that changes each row of the face by its entry."""
        if not len(self.rows):
            return np.zeros(len(self.basis))
        return self._range.dot(dtrtrs(self._R, changes[self.rows], 0, 1)[0])

    def multipliers(self, g: Array) -> Array:
        """Those that best balance a gradient, with zeros off the face."""
        multipliers = np.zeros(len(self.sides))
        if len(self.rows):
            multipliers[self.rows] = -dtrtrs(self._R, g.dot(self._range))[0]
        return multipliers


class Region(NamedTuple):
    """The polyhedron lower <= normals·d <= upper, where the first n normals are the axes."""

    normals: Array
    lower: Array
    upper: Array

    def violations(self, d: Array) -> Array:
        """By how much each row lies above its upper limit, or (negative) below its lower one."""
        values = self.normals.dot(d)
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def relaxed(self, d: Array) -> Region:
        """With limits that give way until they admit d. An equation stays one."""
        values, equal = self.normals.dot(d), self.lower == self.upper
        lower = np.where(equal, values, np.minimum(self.lower, values))
        return Region(self.normals, lower, np.where(equal, values, np.maximum(self.upper, values)))


def active_set_step(
    g: Array, H: Array | None, region: Region, radius: float, d: Array, guess: Array
) -> tuple[Array, Face]:
    """Minimise a model on a polyhedron within a ball, from a point d of both.

    A primal active-set method that solves the trust-region problem of each face exactly. `guess`
    is a working set to try first: -1 at a lower limit, 1 at an upper one and otherwise 0. The step
    is the global minimum if the model is convex.
    """
    normals, lower, upper = region
    equal, slack = lower == upper, _ROUNDING * radius
    face = Face(
        normals, np.where(equal, 1.0, guess * np.isfinite(np.where(guess > 0, upper, lower)))
    )
    target, slope = _on_face(g, H, region, radius, face)
    if not max_norm(region.violations(target)) <= slack or not norm(target) <= radius + slack:
        sides, values = face.sides, normals.dot(d)
        touching = np.abs(np.where(sides > 0, upper, lower) - values) <= slack
        if np.count_nonzero(sides[~touching]):
            face = Face(normals, sides * touching)
            target, slope = _on_face(g, H, region, radius, face)
    else:
        d = target
    released = -1
    for _ in range(4 * len(d) + 10):
        sides, p = face.sides.copy(), target - d
        rates = normals.dot(p)
        room = (np.where(rates > 0, upper, lower) - normals.dot(d)) / rates
        room[(sides != 0) | (np.abs(rates) <= slack)] = np.inf
        i = int(room.argmin())
        if room[i] < 1:
            if i == released and not room[i] > _ROUNDING:
                break  # negative curvature, or a degenerate vertex, leads straight back
            d, sides[i] = d + max(room[i], 0.0) * p, math.copysign(1.0, rates[i])
        else:
            d, pressures = target, np.where(equal, 0.0, face.multipliers(slope) * sides)
            if smallest(pressures) >= -_DEPENDENT * norm(slope):
                break
            released = int(pressures.argmin())
            sides[released] = 0.0
        face = Face(normals, sides)
        target, slope = _on_face(g, H, region, radius, face)
    return d, face


def _on_face(
    g: Array, H: Array | None, region: Region, radius: float, face: Face
) -> tuple[Array, Array]:
    """The minimum on a face within the ball, and the slope there that the face has to balance."""
    d, Z = face.shortest(np.where(face.sides > 0, region.upper, region.lower)), face.basis
    slope, left = g if H is None else g + H.dot(d), radius * radius - dot(d, d)
    if not (Z.shape[1] and left > EPS * radius * radius):
        return d, slope
    reduced = slope.dot(Z)
    if H is None and norm(reduced) <= _ROUNDING * norm(g):
        return d, slope
    p = Z.dot(ball_step(reduced, None if H is None else Z.T.dot(H).dot(Z), math.sqrt(left)))
    d, slope = d + p, slope if H is None else slope + H.dot(p)
    # The ball's own multiplier is what makes the slope vanish along p.
    return d, slope - min(dot(slope, p) / (dot(p, p) or 1.0), 0.0) * d


def normal_step(region: Region, weights: Array, radius: float) -> Array:
    """A short step of least violation within part of the ball.

    The violation is the 2-norm of the rows' weighted violations. The bounds, which hold at 0, stay.
    """
    normals, lower, upper = region
    n, radius = normals.shape[1], _NORMAL_SHARE * radius
    d = np.zeros(n)
    violations = region.violations(d)
    if not violations.any():
        return d
    box, sides = Region(normals[:n], lower[:n], upper[:n]), np.zeros(n)
    for _ in range(5):  # Gauss-Newton on the violated rows, which seldom change after the first
        violated = (violations != 0) | (lower == upper)
        A, r = normals[violated] * weights[violated, None], (violations * weights)[violated]
        H = A.T.dot(A)
        H.ravel()[:: n + 1] += _ROUNDING * H.trace()  # of equally good steps, take the shortest
        target, face = active_set_step((r - A.dot(d)).dot(A), H, box, radius, d, sides)
        lengths = 0.5 ** np.arange(8)
        trials = [region.violations(d + t * (target - d)) for t in lengths]
        best = int(np.argmin([norm(weights * trial) for trial in trials]))
        if not norm(weights * trials[best]) < norm(r):
            break
        d, violations, sides = d + lengths[best] * (target - d), trials[best], face.sides
        if best == 0 and np.array_equal(violated, (violations != 0) | (lower == upper)):
            break
    return d
