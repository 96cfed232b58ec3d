"""The QP of one SQP iteration: guess its working set, and search for it only if that fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtrs

from optkit.arrays import Array
from optkit.linalg.vectors import is_finite, smallest
from optkit.steps.qp.active_set import DualActiveSet, Limits, Solution

_GUESSES = 12


def solve_qp(
    H: Array, g: Array, limits: Limits, sides: Array, check: Callable[[], Any] | None = None
) -> Solution | None:
    """Solve a QP from a guess of its working set; None unless H is positive definite.

    Each guess is checked by one solve in the free variables alone, and corrected in all its
    wrong entries at once (block pivoting). That is quick but can cycle, and it needs independent
    rows, so the dual active-set method stands behind it.
    """
    guess, inequality = sides, limits.lower != limits.upper
    for _ in range(min(_GUESSES + len(g) // 20, 2 + len(g))):
        solution = _on_working_set(H, g, limits, guess)
        if solution is None:
            break
        values, multipliers = limits.values(solution.d), solution.multipliers
        violations = np.maximum(values - limits.upper, limits.lower - values)
        violated, pulling = violations > limits.slack, (multipliers * guess < 0) & inequality
        if not np.count_nonzero(violated | pulling):
            if np.count_nonzero(np.abs(multipliers) > limits.caps):
                break
            return solution
        if np.count_nonzero(guess[violated]):  # the solve was too inexact
            break
        guess = guess.copy()
        guess[pulling] = 0.0
        joining = _worst(violated, violations / limits.slack, len(g) - np.count_nonzero(guess))
        guess[joining] = np.where(values[joining] > limits.upper[joining], 1.0, -1.0)
    factor, info = dpotrf(H, lower=True)
    if info or not is_finite(factor.diagonal()):
        return None
    return DualActiveSet(factor, limits.A, sides).solve(g, limits, check)


def _worst(violated: Any, violations: Array, room: Any) -> Any:
    """The violated constraints, or the worst of them if they would leave too little freedom."""
    joining = violated.nonzero()[0]
    most = max(room - room // 4, 1)
    return joining if len(joining) <= most else joining[np.argsort(-violations[joining])[:most]]


def _on_working_set(H: Array, g: Array, limits: Limits, sides: Array) -> Solution | None:
    """The minimum with the working set as equations; None if they are nearly dependent."""
    n, A = len(g), limits.A
    free, rows = (sides[:n] == 0).nonzero()[0], sides[n:].nonzero()[0]
    if len(rows) > len(free):
        return None
    targets = np.where(sides > 0, limits.upper, limits.lower)
    d, multipliers = targets[:n].copy(), np.zeros(len(sides))
    d[free] = 0.0
    if len(free):
        own_rows = H.take(free, 0)
        L, info = dpotrf(own_rows.take(free, 1).T, 1, 0, 1)
        if info:
            return None
        half = dtrtrs(L, g[free] + own_rows.dot(d), 1)[0]
        if len(rows):
            normals = A.take(rows, 0)
            Y = dtrtrs(L, normals.take(free, 1).T, 1)[0]
            gram = Y.T.dot(Y)
            R, v, info = dposv(gram, normals.dot(d) - targets[n:][rows] - half.dot(Y))
            if info or smallest(R.diagonal() ** 2 / gram.diagonal()) < 1e-8:
                return None
            multipliers[n:][rows] = v
            half += Y.dot(v)
        d[free] = -dtrtrs(L, half, 1, 1)[0]
    if len(free) < n:
        multipliers[:n] = -(g + H.dot(d) + multipliers[n:].dot(A))
        multipliers[free] = 0.0
    return Solution(d, multipliers, sides) if is_finite(d) else None
