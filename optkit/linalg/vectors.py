"""Vector operations that cost little per call and return Python floats.

Short vectors go straight to BLAS, which skips NumPy's dispatch. Long ones go to NumPy: SciPy's
BLAS has a thread pool of its own, which would fight the one that the caller's function uses.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2, idamax

from optkit.arrays import Array

SHORT = 10_000  # OpenBLAS starts threads above this length


def dot(a: Array, b: Array) -> float:
    """The inner product."""
    return ddot(a, b) if 0 < len(a) <= SHORT else float(a.dot(b))


def norm(a: Array) -> float:
    """The 2-norm, safe from overflow and underflow."""
    square = ddot(a, a) if 0 < len(a) <= SHORT else float(a.dot(a))
    return math.sqrt(square) if 1e-280 < square < 1e280 or not len(a) else dnrm2(a)


def max_norm(a: Array) -> float:
    """The largest absolute entry of a vector that holds no NaN."""
    return abs(a.item(idamax(a))) if len(a) else 0.0


def largest(a: Array) -> float:
    """The greatest entry; `argmax` costs a third of `max` on a short vector."""
    return a.item(a.argmax())


def smallest(a: Array) -> float:
    """The least entry."""
    return a.item(a.argmin())


def add_scaled(y: Array, t: float, x: Array) -> None:
    """Add t·x to the contiguous float64 vector y, in place."""
    size = len(y)
    if 0 < size <= SHORT:
        daxpy(x, y, size, t)
        return
    for start in range(0, size, SHORT):  # in pieces: no threads, and no temporary
        daxpy(x[start : start + SHORT], y[start : start + SHORT], a=t)


def kernels(n: int) -> tuple[Any, Any]:
    """``dot(a, b)`` and ``axpy(x, y, n, t)`` for vectors of length n, with no wrapper if short."""
    return (ddot, daxpy) if n <= SHORT else (dot, _long_axpy)


def _long_axpy(x: Array, y: Array, n: int, t: float) -> None:
    add_scaled(y, t, x)


def is_finite(a: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    return math.isfinite(dot(a, a)) or bool(np.isfinite(a).all())


def scattered(n: int) -> Array:
    """A fixed vector with entries in ±[0.5, 1.5] that shares no structure with any problem."""
    phase = np.arange(1, n + 1) ** 2 * 0.6180339887498949 % 1.0
    return np.where(phase < 0.5, -0.5 - 2 * phase, 2 * phase - 0.5)
