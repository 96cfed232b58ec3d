"""Boxes, balls and sets that linear constraints describe."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from optkit.arrays import EPS, Array, as_floats
from optkit.linalg.vectors import norm
from optkit.prox.base import SLACK, Set, common_size, finite, scalar_weight, simplex_threshold
from optkit.steps.qp.active_set import DualActiveSet, Limits


class Box(Set):
    """The set lb <= x <= ub. Each limit is a number or a vector; None or inf is no limit.

    Examples
    --------
    >>> Box(0, 1).prox([-2, 0.5, 3])
    array([0. , 0.5, 1. ])
    """

    separable = True

    def __init__(self, lb: Any = None, ub: Any = None) -> None:
        self._lb, self._ub = _limit(lb, "lb", -np.inf), _limit(ub, "ub", np.inf)
        self.size = common_size(self._lb, self._ub)
        if not ((self._lb <= self._ub) & (self._lb < np.inf) & (self._ub > -np.inf)).all():
            raise ValueError("The box is empty: every entry needs lb <= ub, and neither NaN.")

    def _contains(self, x: Array) -> Any:
        return ((self._lb <= x) & (x <= self._ub)).all() or super()._contains(x)

    def _project(self, v: Array) -> Array:
        return np.clip(v, self._lb, self._ub)


def _limit(value: Any, name: str, default: float) -> Array:
    limit = as_floats(default if value is None else value, name)
    return limit.ravel() if limit.ndim else limit


class NonNegative(Box):
    """The set x >= 0.

    Examples
    --------
    >>> NonNegative().prox([-1, 2])
    array([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, None)


class Simplex(Set):
    """The set x >= 0 with Σx = total.

    Examples
    --------
    >>> Simplex().prox([1, 0.5, -1])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(self, total: float = 1.0) -> None:
        self._total = scalar_weight(total, "total")

    def _contains(self, x: Array) -> Any:
        return max(-x.min(), abs(x.sum() - self._total)) <= SLACK * self._total

    def _project(self, v: Array) -> Array:
        return _onto_simplex(v, self._total)


def _onto_simplex(v: Array, total: float) -> Array:
    u = v - v.max()  # so that a large common offset costs no accuracy
    u -= simplex_threshold(u, total)
    return np.maximum(u, 0.0, out=u)


class L1Ball(Set):
    """The set ‖x‖₁ <= radius.

    Examples
    --------
    >>> L1Ball(1).prox([-1, 0.5, 0.1])
    array([-0.75,  0.25,  0.  ])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self._radius = scalar_weight(radius, "radius")

    def _contains(self, x: Array) -> Any:
        return np.abs(x).sum() <= (1 + SLACK) * self._radius

    def _project(self, v: Array) -> Array:
        sizes = np.abs(v)
        if sizes.sum() <= self._radius:
            return v
        return np.copysign(_onto_simplex(sizes, self._radius), v)


class L2Ball(Set):
    """The set ‖x‖₂ <= radius.

    Examples
    --------
    >>> L2Ball(1).prox([3, 4])
    array([0.6, 0.8])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self._radius = scalar_weight(radius, "radius")

    def _project(self, v: Array) -> Array:
        length = norm(v)
        return v if length <= self._radius else v * (self._radius / length)


def _rows(A: Any, b: Any) -> tuple[Array, Array]:
    """A and b, checked, with each row scaled to length 1."""
    matrix, limits = np.atleast_2d(finite(A, "A")), finite(b, "b").ravel()
    if matrix.ndim != 2 or len(matrix) != len(limits):
        raise ValueError(f"b must have one entry for each row of A; A has shape {matrix.shape}.")
    lengths = np.hypot.reduce(matrix, axis=1, initial=0.0)  # squares might overflow
    lengths[lengths == 0] = 1.0
    return matrix / lengths[:, None], limits / lengths


class _Linear(Set):
    """A set whose projection adds a step to v. A subclass writes `_stepped`."""

    def _project(self, v: Array) -> Array:
        u, size = self._stepped(v), norm(v)
        # A step that cancels most of v leaves errors that are large beside u, and may put it
        # outside. Each further step cuts them down, until only the origin can be meant.
        before = size
        while norm(u) < 1e-3 * before and not self._contains(u):
            origin = np.zeros(len(u))
            if norm(u) <= 100 * EPS * size and self._contains(origin):
                return origin
            u, before = self._stepped(u), norm(u)
        return u

    def _contains(self, x: Array) -> Any:
        return norm(self._stepped(x) - x) <= SLACK * norm(x)

    @abstractmethod
    def _stepped(self, v: Array) -> Array: ...


class Affine(_Linear):
    """The set Ax = b. Rows may repeat or depend on others, if they agree.

    Examples
    --------
    >>> Affine([[1, 1], [2, 2]], [2, 4]).prox([0, 0])
    array([1., 1.])
    """

    def __init__(self, A: Any, b: Any) -> None:
        matrix, limits = _rows(A, b)
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(s > max(matrix.shape) * EPS * s[0])
        along = limits @ U[:, :rank]
        if norm(limits - U[:, :rank] @ along) > SLACK * norm(limits):
            raise ValueError("The set is empty: Ax = b has no solution.")
        self._normals, self._levels, self.size = Vt[:rank], along / s[:rank], matrix.shape[1]

    def _stepped(self, v: Array) -> Array:
        for _ in range(2):  # the second pass removes what cancellation left of a distant v
            v = v - (self._normals @ v - self._levels) @ self._normals
        return v


class Hyperplane(Affine):
    """The set a'x = b.

    Examples
    --------
    >>> Hyperplane([1, 1], 2).prox([0, 0])
    array([1., 1.])
    """

    def __init__(self, a: Any, b: float) -> None:
        super().__init__(finite(a, "a").reshape(1, -1), b)


class Halfspace(_Linear):
    """The set a'x <= b.

    Examples
    --------
    >>> Halfspace([1, 0], 1).prox([3, 5])
    array([1., 5.])
    """

    def __init__(self, a: Any, b: float) -> None:
        (self._a,), (self._b,) = _rows(finite(a, "a").reshape(1, -1), b)
        self.size = len(self._a)
        if self._b < 0 and not self._a.any():
            raise ValueError("The set is empty: a is zero and b is negative.")

    def _stepped(self, v: Array) -> Array:
        return v - max(self._a @ v - self._b, 0.0) * self._a


class Polyhedron(_Linear):
    """The set Ax <= b, projected onto by an active-set QP.

    With fewer rows than variables the QP is posed in the span of the rows, from their QR
    factors, so that its cost hardly depends on the number of variables.

    Examples
    --------
    >>> Polyhedron([[1, 0], [0, 1]], [1, 1]).prox([3, 0.5])
    array([1. , 0.5])
    """

    def __init__(self, A: Any, b: Any) -> None:
        self._A, self._b = _rows(A, b)
        m, self.size = self._A.shape
        # With A' = QR, a step Qd has length ‖d‖ and changes the rows by R'd.
        self._span: Array | None = None
        self._normals = self._A
        if m < self.size:
            self._span, R = np.linalg.qr(self._A.T)
            self._normals = R.T
        self.prox(np.zeros(self.size))  # raises if the set is empty

    def _contains(self, x: Array) -> Any:
        return (self._A @ x - self._b <= SLACK * (norm(x) + np.abs(self._b))).all()

    def _stepped(self, v: Array) -> Array:
        room = self._b - self._A @ v
        if (room >= 0).all():
            return v
        m, n = self._normals.shape
        unlimited = np.full(n + m, np.inf)
        upper = np.concatenate((unlimited[:n], room))
        slack = np.concatenate((np.zeros(n), 100 * EPS * (norm(v) + np.abs(self._b))))
        limits = Limits(self._normals, -unlimited, upper, unlimited, slack)
        solution = DualActiveSet(np.eye(n), self._normals).solve(np.zeros(n), limits)
        if not solution.feasible:
            raise ValueError("The set is empty: Ax <= b has no solution.")
        return v + (solution.d if self._span is None else self._span @ solution.d)
