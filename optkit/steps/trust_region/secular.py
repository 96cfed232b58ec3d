"""The exact trust-region step: the shift λ >= 0 at which ‖(H + λI)⁻¹g‖ equals the radius."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dormqr, dpttrf, dpttrs, dstebz, dstein, dsytrd

from optkit.arrays import EPS, TINY, Array
from optkit.linalg.cholesky import cholesky
from optkit.linalg.vectors import dot, max_norm, norm
from optkit.steps.trust_region.truncated_cg import Step, to_boundary

# Tolerances on the length of a step. The model's value errs by about their square.
ROUGH, FINE = 1e-2, 1e-10
_THREADED_ORDER = 100  # from here on SciPy's tridiagonalisation starts threads, even unblocked


class Shifted(Protocol):
    """A symmetric matrix that can be solved with under a shift."""

    def factorise(self, shift: float) -> bool:
        """Factorise H + shift·I; False unless it is positive definite."""

    def solve(self, b: Array) -> Array:
        """(H + shift·I)⁻¹b, for the last shift."""


class Cholesky:
    """A dense symmetric matrix, factorised anew for each shift."""

    def __init__(self, H: Array) -> None:
        self.H = H
        self.shift = math.nan
        self.factor: Any = None

    def factorise(self, shift: float) -> bool:
        if shift != self.shift:
            H = self.H.copy() if shift else self.H
            if shift:
                H.ravel()[:: len(H) + 1] += shift
            self.factor = None  # its memory serves for the next
            self.shift, self.factor = shift, cholesky(H)
        return self.factor is not None

    def solve(self, b: Array) -> Array:
        return dtrsv(self.factor, dtrsv(self.factor, b, 1, 0, 0, 1))


class Tridiagonal:
    """A symmetric tridiagonal matrix, for which each shift costs O(n)."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        self.diagonal = diagonal
        self.beside = beside if len(beside) else np.zeros(1)  # LAPACK's wrappers refuse length 0
        self.size = max_norm(diagonal) + 2 * max_norm(beside)

    def factorise(self, shift: float) -> bool:
        self._d, self._e, info = dpttrf(self.diagonal + shift, self.beside)
        return info == 0

    def solve(self, b: Array) -> Array:
        return dpttrs(self._d, self._e, b)[0] if len(b) > 1 else b / self._d

    def make_definite(self, lowest: float, margin: float) -> float:
        """Factorise with a shift at least `margin` beyond the `lowest` eigenvalue; returns it."""
        while not self.factorise(shift := max(-lowest, 0.0) + margin):
            margin *= 4
        return shift

    def lowest(self) -> tuple[float, Array]:
        """The least eigenvalue and its unit eigenvector."""
        if len(self.diagonal) == 1 or not self.size:
            return float(self.diagonal[0]), np.eye(1, len(self.diagonal))[0]
        d, e = self.diagonal / self.size, self.beside / self.size
        _, values, block, split, _ = dstebz(d, e, 2, 0.0, 1.0, 1, 1, 0.0, "B")
        return float(values[0]) * self.size, dstein(d, e, values[:1], block, split)[0][:, 0]


class Reduced(Tridiagonal):
    """Q'HQ for a dense symmetric H, with Q kept as Householder reflections.

    NumPy cannot stop at that form, so for a large H the columns of Q are its eigenvectors.
    """

    _Q: Array | None = None

    def __init__(self, H: Array) -> None:
        if len(H) < _THREADED_ORDER:
            packed, diagonal, beside, self._tau, _ = dsytrd(H, lower=True)
            self._reflections = np.asfortranarray(packed[1:, :-1])
        else:
            (diagonal, self._Q), beside = np.linalg.eigh(H), np.zeros(len(H))
        super().__init__(diagonal, beside[: len(H) - 1])

    def rotate(self, v: Array, back: bool = False) -> Array:
        """Q'v, or Qv on the way back."""
        if self._Q is not None:
            return self._Q @ v if back else v @ self._Q
        rotated = v.copy()
        if len(v) > 1:
            arguments = "L", "N" if back else "T", self._reflections, self._tau, v[1:, None]
            rotated[1:] = dormqr(*arguments, lwork=1)[0][:, 0]
        return rotated


def definite_step(H: Shifted, g: Array, radius: float, newton: Array, rtol: float = ROUGH) -> Step:
    """The step for a positive definite H, factorised with no shift, and its Newton step."""
    if norm(newton) <= radius:
        return Step(newton, -dot(g, newton) / 2, True)
    return _raise_shift(H, g, radius, 0.0, newton, rtol)


def tridiagonal_step(T: Tridiagonal, g: Array, radius: float, rtol: float = ROUGH) -> Step:
    """The step for a tridiagonal matrix of any inertia."""
    if T.factorise(0.0) and math.isfinite(norm(newton := -T.solve(g))):
        return definite_step(T, g, radius, newton, rtol)
    lowest, vector = T.lowest()
    # The part of the step along the eigenvector alone reaches the boundary at this shift.
    margin = max(abs(dot(g, vector)) / radius, 4 * EPS * (T.size + norm(g) / radius), TINY)
    shift = T.make_definite(lowest, margin)
    p = -T.solve(g)
    if norm(p) >= radius:
        return _raise_shift(T, g, radius, shift, p, rtol)
    gain = (shift * dot(p, p) - dot(g, p)) / 2
    if lowest > -16 * EPS * T.size:
        return Step(p, gain, True)
    # The hard case: g has no part along the eigenvector, so that part is added by hand.
    if dot(p, vector) < 0:
        vector = -vector
    t = to_boundary(dot(p, p), dot(p, vector), 1.0, radius * radius)
    return Step(p + t * vector, gain + t * (shift * dot(p, vector) - t * lowest / 2), False)


def _raise_shift(H: Shifted, g: Array, radius: float, shift: float, p: Array, rtol: float) -> Step:
    """Newton's method on 1/‖p‖ = 1/radius, which climbs to the root from too long a step."""
    length = norm(p)
    for _ in range(50):
        if length <= (1 + rtol) * radius:
            break
        unit = p / length
        rate = dot(unit, H.solve(unit))
        higher = shift + (length / radius - 1) / rate if rate > 0 else math.nan
        if not (shift < higher < math.inf and H.factorise(higher)):
            break
        shift, p = higher, -H.solve(g)
        length = norm(p)
    # (H + shift·I)p = -g gives p'Hp without a product.
    t, slope = min(radius / length, 1.0) if length else 1.0, dot(g, p)
    return Step(t * p, -t * slope + t * t * (slope + shift * length * length) / 2, False)
