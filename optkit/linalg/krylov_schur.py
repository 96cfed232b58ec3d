"""A few eigenvalues by restarted Arnoldi in Schur form (Stewart, 2001), with locking.

A Krylov space holds one vector of each eigenspace, so one run cannot see that an eigenvalue is
repeated. What a run finds is therefore locked, and the next starts afresh in the complement,
until one finds nothing that belongs among the wanted values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from optkit.arrays import EPS, Array, Matrix, Product
from optkit.linalg.direct import inverse_of
from optkit.linalg.krylov import extend_arnoldi, next_direction
from optkit.linalg.vectors import norm

_RANGE = 1e3  # the spread in the eigenvalues of an inverse that one run resolves to full accuracy


class Goal(NamedTuple):
    """The k eigenvalues of A that are largest, or nearest to a shift, and how well to find them.

    Attributes
    ----------
    size : float
        How much A stretches a typical vector.
    """

    A: Matrix
    k: int
    shift: float | None
    rtol: float
    size: float

    def tolerance(self, values: Any) -> Any:
        """The residual that is small enough for each eigenvalue, or is only rounding."""
        rounding = 20 * EPS * math.sqrt(self.A.shape[0]) * self.size
        return np.maximum(self.rtol * np.abs(values), rounding)


class _Ritz(NamedTuple):
    """The leading Schur vectors as rows, their values' sizes in falling order, and the residual."""

    rows: Array
    sizes: Array
    residual: float


def locked_arnoldi(goal: Goal, apply: Product, x: Array) -> Iterator[tuple[Array, bool]]:
    """Yield an orthonormal basis at each restart, and whether it is known to miss no eigenvalue.

    `apply` multiplies by A or, if the goal has a shift, by (A - shift·I)⁻¹.
    """
    n, rng = len(x), np.random.default_rng(0)
    locked, found, operator = np.empty((0, n)), np.empty(0), apply
    while len(locked) < n:
        missing = goal.k - len(locked)
        threshold = _threshold(goal, found) if missing <= 0 else -math.inf
        for every, leading in _restarts(operator, locked, x, max(missing, 1), goal.k):
            # A vector holds at most residual / gap of an eigenvector whose value is that gap away.
            if every.residual < 1e-4 * (threshold - every.sizes[0]):
                yield locked.T, True
                return
            group = every if goal.shift is None else leading
            if _is_settled(goal, locked, group):
                break
            yield np.vstack((locked, every.rows)).T, False
        if group.sizes[0] <= threshold:
            break
        locked, found = np.vstack((locked, group.rows)), np.append(found, group.sizes)
        if len(group.rows) < len(every.rows):
            operator = _deflated(apply, locked)
        x = rng.standard_normal(n)
    yield locked.T, True


def _threshold(goal: Goal, found: Array) -> float:
    """The size that an eigenvalue of the operator must exceed to displace the k-th one found."""
    last = np.sort(found)[-goal.k]
    if goal.shift is None:
        return last + goal.tolerance(last)
    distance = 1 / last - goal.tolerance(0.0) - goal.rtol / last
    return 1 / distance if distance > 0 else math.inf


def _is_settled(goal: Goal, locked: Array, ritz: _Ritz) -> bool:
    """Whether the vectors extend the invariant subspace well enough, or can get no better."""
    if ritz.residual <= 4 * EPS * ritz.sizes[0 if goal.shift is None else -1]:
        return True
    basis, images = np.vstack((locked, ritz.rows)), np.asarray(goal.A @ ritz.rows.T, float)
    residual = norm((images - basis.T @ (basis @ images)).ravel())
    # An eigenvector may combine the errors of several runs, so each gets a part of the tolerance.
    return bool(residual <= goal.tolerance(np.linalg.eigvals(ritz.rows @ images)).min() / 4)


def _deflated(inverse: Product, locked: Array) -> Product:
    """The same inverse up to the locked span, without the huge part that lies in that span.

    Subtracting that part afterwards would leave its rounding errors, which swamp the rest when
    the shift is an eigenvalue. So a first solve finds the part of v that causes it.
    """
    share = inverse_of(locked @ np.column_stack([inverse(row) for row in locked]))
    if share is None:
        return inverse
    return lambda v: inverse(v - share(locked @ inverse(v)) @ locked)


def _restarts(
    apply: Product, locked: Array, x: Array, count: int, k: int
) -> Iterator[tuple[_Ritz, _Ritz]]:
    """One run in the complement of the locked rows.

    Yields the `count` leading Schur vectors, and those of them within `_RANGE` of the first.
    """
    first, n = locked.shape
    end = min(n, first + max(2 * k + 10, 30))
    V, H = np.zeros((end + 1, n)), np.zeros((end + 1, end))
    V[:first], V[first] = locked, next_direction(locked, x.copy())[0]
    done = first
    while True:
        while (done := extend_arnoldi(apply, V, H, done)) < end:
            V[done] = next_direction(V[:done], np.zeros(n))[0]  # the span was invariant
        last_row = H[end, first:] if end < n else np.zeros(end - first)
        schur = _Schur(H[first:end, first:])
        every = schur.ritz(count, V[first:end], last_row)
        near = int(np.count_nonzero(every.sizes >= every.sizes[0] / _RANGE))
        yield every, every if near == len(every.sizes) else schur.ritz(near, V[first:end], last_row)
        T, Y = schur.leading((count + end - first) // 2 - 1)
        done = first + len(T)
        restarted = np.vstack((T, last_row @ Y))
        V[first:done], V[done] = Y.T @ V[first:end], V[end]
        H[:] = 0.0
        H[first : done + 1, first:done] = restarted


class _Schur:
    """The real Schur form H = ZTZ', from which the largest eigenvalues are taken."""

    def __init__(self, H: Array) -> None:
        self.T, _, real, imaginary, self.Z, _, _ = lapack.dgees(lambda *_: False, H)
        self.sizes = np.hypot(real, imaginary)
        self.order = np.argsort(-self.sizes, kind="stable")

    def leading(self, count: int) -> tuple[Array, Array]:
        """T and Z for the `count` largest values, and one more rather than split a complex pair."""
        chosen = np.zeros(len(self.T), np.intc)
        chosen[self.order[:count]] = 1
        T, Z, _, _, count, *_ = lapack.dtrsen(chosen, self.T, self.Z, job="N")
        return T[:count, :count], Z[:, :count]

    def ritz(self, count: int, V: Array, last_row: Array) -> _Ritz:
        """The leading vectors in the basis V, whose Arnoldi relation ends with `last_row`."""
        Y = self.leading(count)[1]
        return _Ritz(Y.T @ V, self.sizes[self.order[: Y.shape[1]]], norm(last_row @ Y))
