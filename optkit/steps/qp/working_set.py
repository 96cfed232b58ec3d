"""The QP of one SQP iteration: guess its working set, and search for it only if that fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from optkit.arrays import Array
from optkit.linalg.cholesky import THREADED_ORDER, cholesky
from optkit.linalg.vectors import dot, is_finite, largest, max_norm, smallest
from optkit.steps.qp.active_set import DualActiveSet, Limits, Solution

_GUESSES = 12  # block pivoting that has not ended by then is most likely in a cycle
_INEXACT = 1e3  # times its slack: the most that rounding may leave of a limit in the working set
# Multipliers this far above the slope that they balance mostly cancel: their rows are dependent.
CANCELLING = 1e6
_MANY = 12  # with more bounds in the working set it pays to take their variables out


def solve_qp(
    H: Array,
    g: Array,
    limits: Limits,
    sides: Array,
    check: Callable[[], Any] | None = None,
    normals: Array | None = None,
) -> Solution | None:
    """Solve a well-scaled QP from a guess of its working set; None if H proves not definite.

    Each guess is checked by one bordered solve, and corrected in all its wrong entries at once
    (block pivoting). That is quick but can cycle, and it needs independent rows, so the dual
    active-set method stands behind it. `normals` is `with_bounds` of the rows, if that is at hand.
    """
    n, guess, (A, lower, upper, caps, slack) = len(g), sides, limits
    normals = with_bounds(A) if normals is None else normals
    for _ in range(min(_GUESSES + n // 20, 2 + n)):
        if (
            found := on_working_set(H, g, normals, np.where(guess > 0, upper, lower), guess)
        ) is None:
            break
        d, multipliers = found
        values = normals.dot(d)
        excess = np.maximum(values - upper, lower - values) / slack
        pull = multipliers * guess
        if not (largest(excess) <= 1 and smallest(pull) >= 0):
            if (better := _pivoted(guess, excess, pull, values > upper, lower == upper, n)) is None:
                break
            guess, changed = better
            if changed:
                continue
        if not _is_sound(H.dot(d), g, d, multipliers, caps):
            break
        return Solution(d, multipliers, guess)
    if (R := cholesky(H)) is None or not is_finite(R.diagonal()):
        return None
    return DualActiveSet(R.T, A, sides).solve(g, limits, check)


def with_bounds(A: Array) -> Array:
    """The gradients of all limits: those of the bounds, and then the rows of A."""
    m, n = A.shape
    normals = np.zeros((n + m, n))
    normals.ravel()[: n * n : n + 1], normals[n:] = 1.0, A
    return normals


def _pivoted(
    sides: Array, excess: Array, pull: Array, above: Any, equality: Any, n: int
) -> tuple[Array, bool] | None:
    """The next guess and whether its members differ; None if rounding has spoilt this one."""
    joining = (~(excess <= 1)).nonzero()[0]
    if np.count_nonzero(members := sides[joining]):
        if not largest(excess[joining[members != 0]]) <= _INEXACT:
            return None
        joining = joining[members == 0]
    # An equality takes the side that its multiplier asks for, and an inequality leaves.
    guess = np.where(pull < 0, -sides * equality, sides)
    kept = np.count_nonzero(guess)
    # Too many at once would leave no freedom, so only the worst join.
    if len(joining) > (most := max(int(n - kept) // 2, 1)):
        joining = joining[np.argsort(-excess[joining])[:most]]
    guess[joining] = np.where(above[joining], 1.0, -1.0)
    return guess, bool(len(joining) or kept < np.count_nonzero(sides))


def _is_sound(Hd: Array, g: Array, d: Array, multipliers: Array, caps: Array) -> bool:
    """Whether a KKT point is the minimum, with multipliers that mean something and are allowed."""
    if not 0 <= dot(d, Hd) < np.inf:
        return False
    if (size := max_norm(multipliers)) > CANCELLING * (max_norm(g) + max_norm(Hd)):
        return False
    return size <= smallest(caps) or smallest(caps - np.abs(multipliers)) >= 0


def on_working_set(
    H: Array, g: Array, normals: Array, targets: Array, sides: Array
) -> tuple[Array, Array] | None:
    """The step and the multipliers with the working set as equations; None if they are singular."""
    n, working, multipliers = len(g), sides.nonzero()[0], np.zeros(len(sides))
    if not len(working):
        return None if (d := _solved(H.copy(), -g)) is None else (d, multipliers)
    if (bounds := working.searchsorted(n)) <= _MANY:
        b = targets.take(working)
        if (solution := _bordered(H, normals.take(working, 0), g, b)) is None:
            return None
        d, multipliers[working] = solution[:n], solution[n:]
        if bounds:
            d[working[:bounds]] = b[:bounds]  # exactly
        return d, multipliers
    free, rows, d = (sides[:n] == 0).nonzero()[0], working[bounds:], targets[:n].copy()
    d[free], N, own = 0.0, normals.take(rows, 0), H.take(free, 0)
    gaps = targets[rows] - N.dot(d)
    if (
        solution := _bordered(own.take(free, 1), N.take(free, 1), g[free] + own.dot(d), gaps)
    ) is None:
        return None
    d[free], multipliers[rows] = solution[: len(free)], solution[len(free) :]
    multipliers[:n] = -(g + H.dot(d) + multipliers[rows].dot(N))
    multipliers[free] = 0.0
    return d, multipliers


def _bordered(H: Array, N: Array, g: Array, b: Array) -> Array | None:
    """(d, v) with Hd + N'v = -g and Nd = b."""
    n, size = len(g), len(g) + len(b)
    if len(b) > n or not size:
        return None if size else g
    K = np.zeros((size, size))
    K[:n, :n], K[n:, :n], K[:n, n:] = H, N, N.T
    return _solved(K, np.concatenate((-g, b)))


def _solved(K: Array, right: Array) -> Array | None:
    """The solution of a symmetric system, which may be overwritten; None if it is singular."""
    if len(K) < THREADED_ORDER:
        _, _, solution, singular = dgesv(K.T, right, True, True)
        return None if singular else solution
    try:
        return np.linalg.solve(K, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return None
