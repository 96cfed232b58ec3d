"""Linear algebra on small symmetric matrices that are stacked along the last axis.

The loops run over the rows of a matrix and NumPy runs over the stack, which for small n is many
times faster than a call of LAPACK for each matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from optkit.arrays import Array, Mask
from optkit.problem.bounds import Box

# J'J from differences has about this many digits: a smaller pivot, beside its diagonal, is zero.
SINGULAR = 1e-12
_INVOLVED = 1e-4  # a column with a smaller coefficient takes no part in a dependence


def diagonal(A: Array) -> Array:
    """A writable view of the diagonals, of shape (n, j)."""
    return np.einsum("iij->ij", A)


def dots(u: Array, v: Array) -> Array:
    """The inner products of columns."""
    return np.einsum("ij,ij->j", u, v)


def times(A: Array, v: Array) -> Array:
    """Each matrix times its column of v."""
    return np.einsum("ilj,lj->ij", A, v)


def decrease(A: Array, g: Array, step: Array) -> Array:
    """What a step gains in the quadratic model."""
    return -dots(step, g + 0.5 * times(A, step))


def solve(A: Array, b: Array, free: Mask) -> tuple[Array, Array]:
    """The solution of A d = b in the free variables, with 0 for the others, by LDL'.

    Also the pivots relative to the diagonal, which are all positive only if A is definite there.
    """
    n = len(b)
    U, L = np.empty((n, n + 1, b.shape[1])), np.empty((n, n + 1, b.shape[1]))  # U is D L'
    U[:, :n], U[:, n] = A, b
    for p in range(n):
        if p:
            U[p, p:] -= np.einsum("ij,ilj->lj", L[:p, p], U[:p, p:])
        # A variable that is not free gets an infinite pivot, and so takes no part.
        np.divide(U[p, p + 1 :], np.where(free[p], U[p, p], np.inf), out=L[p, p + 1 :])
    d = L[:, n].copy()
    for p in range(n - 2, -1, -1):
        d[p] -= dots(L[p, p + 1 : n], d[p + 1 :])
    return d, np.where(free, diagonal(U[:, :n]) / np.abs(diagonal(A)), 1.0)


def bounded_step(A: Array, g: Array, room: Box, free: Mask) -> tuple[Array, Mask]:
    """A step within `room` that lowers a convex model, and which variables the room has stopped.

    It heads for the model's minimum until a variable meets a limit, and from there for the minimum
    in the other variables, and so on.
    """
    step, stopped = solve(A, -g, free)[0], np.zeros(g.shape, bool)
    w = np.flatnonzero(((step < room.lower) | (step > room.upper)).any(axis=0))
    parts: list[Any] = [A, g, room.lower, room.upper, free, step, np.zeros(g.shape)]
    which = w
    while len(w):
        A, g, lower, upper, free, direction, done = (part.take(which, -1) for part in parts)
        limits = np.where(direction > 0, upper, lower)
        shares = np.where(direction == 0, np.inf, (limits - done) / direction)
        first = shares.min(axis=0)
        met = shares <= first
        done, free = np.where(met, limits, done + first * direction), free & ~met
        direction = solve(A, -g - times(A, done), free)[0]
        step[:, w] = end = done + direction
        stopped[:, w] |= met
        which = np.flatnonzero(((end < lower) | (end > upper)).any(axis=0) & met.any(axis=0))
        w, parts = w[which], [A, g, lower, upper, free, direction, done]
    return step, stopped


def convexified(H: Array, floor: Array) -> Array:
    """H with its eigenvalues made positive, in the scale of its diagonal or of `floor`."""
    root = np.sqrt(np.maximum(np.abs(diagonal(H)), floor))
    scale = root[:, None] * root
    scaled = np.nan_to_num(H / scale, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(scaled.transpose(2, 0, 1))
    values = np.maximum(np.abs(values), SINGULAR**0.5)
    return ((vectors * values[:, None]) @ vectors.mT).transpose(1, 2, 0) * scale


def generalised_inverse(A: Array) -> tuple[Array, Array, Mask]:
    """For semidefinite matrices: an inverse, the rank, and the variables that are undetermined.

    The sweep operator passes over a column that depends on earlier ones, and leaves the
    coefficients of that dependence in it.
    """
    root = np.sqrt(diagonal(A))
    root[root == 0] = 1.0
    scale = root[:, None] * root
    M, swept = A / scale, np.empty(root.shape, bool)
    for p in range(len(A)):
        swept[p] = M[p, p] > SINGULAR
        row, reciprocal = M[p].copy(), np.where(swept[p], 1 / M[p, p], 0.0)
        M -= row[:, None] * (row * reciprocal)
        M[p] = M[:, p] = row * np.where(swept[p], reciprocal, 1.0)
        M[p, p] = -reciprocal
    involved = ((np.abs(M) > _INVOLVED) & ~swept).any(axis=1)
    return -M / scale, swept.sum(axis=0), involved | ~swept
