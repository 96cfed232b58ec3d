"""The QP of one SQP iteration: guess its working set, and search for it only if that fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.linalg.cholesky import backward, cholesky, forward
from optkit.linalg.vectors import is_finite, smallest
from optkit.steps.qp.active_set import DualActiveSet, Limits, Solution

_GUESSES = 12  # block pivoting that has not ended by then is most likely in a cycle
_INEXACT = 1e3  # times its slack: the most that rounding may leave of a limit in the working set
_INDEPENDENT = 1e-8  # the least squared sine between a row and the others: half the digits stay


def solve_qp(
    H: Array, g: Array, limits: Limits, sides: Array, check: Callable[[], Any] | None = None
) -> Solution | None:
    """Solve a QP from a guess of its working set; None unless H is positive definite.

    Each guess is checked by one solve in the free variables alone, and corrected in all its
    wrong entries at once (block pivoting). That is quick but can cycle, and it needs independent
    rows, so the dual active-set method stands behind it.
    """
    guess, (_, lower, upper, caps, slack) = sides, limits
    for _ in range(min(_GUESSES + len(g) // 20, 2 + len(g))):
        if (found := _on_working_set(H, g, limits, guess)) is None:
            break
        d, multipliers = found
        values = limits.values(d)
        violations = np.maximum(values - upper, lower - values)
        violated, pulling = violations > slack, multipliers * guess < 0
        if joins := np.count_nonzero(violated):
            working = guess != 0
            if np.count_nonzero(violations[working] > _INEXACT * slack[working]):
                break
            violated &= ~working
            joins = np.count_nonzero(violated)
        if leaves := np.count_nonzero(pulling):
            # An equality takes the side that its multiplier asks for, and an inequality leaves.
            guess = np.where(pulling, -guess * (lower == upper), guess)
            leaves = np.count_nonzero(guess[pulling] == 0)
        if not (joins or leaves):
            if len(limits.A) and np.count_nonzero(np.abs(multipliers) > caps):
                break
            return Solution(d, multipliers, guess) if is_finite(d) else None
        guess = guess.copy()
        joining = _worst(violated, violations / slack, len(g) - np.count_nonzero(guess))
        guess[joining] = np.sign(values[joining] - upper[joining])
    if (R := cholesky(H)) is None or not is_finite(R.diagonal()):
        return None
    return DualActiveSet(R.T, limits.A, sides).solve(g, limits, check)


def _worst(violated: Any, violations: Array, room: Any) -> Any:
    """The violated constraints, or the worst of them if they would leave too little freedom."""
    joining = violated.nonzero()[0]
    most = max(room // 2, 1)
    return joining if len(joining) <= most else joining[np.argsort(-violations[joining])[:most]]


def _on_working_set(H: Array, g: Array, limits: Limits, sides: Array) -> tuple[Array, Array] | None:
    """The step and multipliers with the working set as equations; None if nearly dependent."""
    n, A, multipliers = len(g), limits.A, np.zeros(len(sides))
    working = sides.nonzero()[0]
    if not len(working):
        return None if (R := cholesky(H)) is None else (backward(R, forward(R, -g)), multipliers)
    targets = np.where(sides > 0, limits.upper, limits.lower)
    if working.item(0) >= n:  # no bounds
        if (found := _with_equations(H, g, A.take(working - n, 0), targets[working])) is None:
            return None
        d, multipliers[working] = found
        return d, multipliers
    free, rows = (sides[:n] == 0).nonzero()[0], working[working.searchsorted(n) :]
    d, normals = targets[:n], A.take(rows - n, 0)
    d[free] = 0.0
    own, gaps = H.take(free, 0), targets[rows] - normals.dot(d)
    found = _with_equations(own.take(free, 1), g[free] + own.dot(d), normals.take(free, 1), gaps)
    if found is None:
        return None
    d[free], multipliers[rows] = found
    multipliers[:n] = -(g + H.dot(d) + found[1].dot(normals))
    multipliers[free] = 0.0
    return d, multipliers


def _with_equations(H: Array, g: Array, N: Array, b: Array) -> tuple[Array, Array] | None:
    """The minimum of the model on Nd = b and its multipliers, by the range-space method."""
    if not len(g):
        return None if len(b) else (g, b)
    if len(b) > len(g) or (R := cholesky(H)) is None:
        return None
    half, v = forward(R, -g), b
    if len(b):
        Y = forward(R, N.T)
        gram = Y.T.dot(Y)
        if (T := cholesky(gram)) is None:
            return None
        if len(b) > 1 and smallest(T.diagonal() ** 2 / gram.diagonal()) < _INDEPENDENT:
            return None
        v = backward(T, forward(T, half.dot(Y) - b))
        half -= Y.dot(v)
    return backward(R, half), v
