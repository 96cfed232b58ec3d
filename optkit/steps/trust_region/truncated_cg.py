"""Inexact Newton steps: conjugate gradients on Hp = -g, cut short."""

from __future__ import annotations

import math
from typing import NamedTuple

from optkit.arrays import Array, Product
from optkit.linalg.cg import ConjugateGradients
from optkit.linalg.vectors import dot


class Step(NamedTuple):
    """A step p on the model g'p + p'Hp/2.

    Attributes
    ----------
    gain : float
        The decrease of the model.
    interior : bool
        Whether p aims at the model's minimum: no boundary and no negative curvature stopped it.
    """

    p: Array
    gain: float
    interior: bool


def truncated_cg(
    product: Product,
    g: Array,
    rtol: float,
    maxiter: int,
    radius: float = math.inf,
    precondition: Product | None = None,
    mirror: float | None = 1.0,
) -> Step:
    """Minimise the model until the residual has shrunk by `rtol`, within a radius (Steihaug).

    The radius is in the norm of the inverse preconditioner. Negative curvature is followed to the
    boundary. With no boundary it is followed as far as the same curvature with a positive sign
    would lead, or by the length `mirror` if that is less; with None for that, the step ends there,
    or is -g if it has not begun. The gain is at least that of the Cauchy point.
    """
    cg = ConjugateGradients(product, -g, precondition)
    target, limit = rtol * rtol * cg.rho, radius * radius
    # x'x, x'd and d'd in the region's norm, by the recurrences that conjugacy allows.
    gain, xx, xd, dd = 0.0, 0.0, 0.0, cg.rho
    for _ in range(maxiter):
        if not cg.rho > target:
            break
        curvature, rho = cg.curvature(), cg.rho
        if not math.isfinite(curvature):
            if gain:
                return Step(cg.x, gain, False)
            curvature = 0.0  # with nothing known of H, the model is linear
        length = rho / abs(curvature) if curvature else math.inf
        if curvature <= 0 or not xx + length * (2 * xd + length * dd) < limit:
            if limit < math.inf:
                length = to_boundary(xx, xd, dd, limit)
            elif mirror is None:
                length = 0.0 if gain else 1.0
            else:
                length = min(length, max(mirror, math.sqrt(xx)) / math.sqrt(dd))
            gain += length * (rho - length * curvature / 2)
            return Step(cg.x + length * cg.direction, gain, False)
        cg.advance(length)
        gain += length * rho / 2
        xx += length * (2 * xd + length * dd)
        xd = cg.beta * (xd + length * dd)
        dd = cg.rho + cg.beta * cg.beta * dd
    return Step(cg.x, gain, True)


def to_boundary(xx: float, xd: float, dd: float, limit: float) -> float:
    """The t >= 0 with ‖x + t·d‖² = limit, from x'x <= limit, x'd and d'd."""
    gap = max(limit - xx, 0.0)
    if not dd > 0:
        return 0.0
    root = math.hypot(xd, math.sqrt(dd) * math.sqrt(gap))
    return gap / (xd + root) if xd > 0 else (root - xd) / dd


def negative_curvature(product: Product, start: Array, maxiter: int) -> Array | None:
    """A direction of clearly negative curvature in the Krylov space of `start`, if CG meets one."""
    cg = ConjugateGradients(product, start)
    target, largest = 1e-8 * cg.rho, 0.0
    for _ in range(maxiter):
        curvature, square = cg.curvature(), dot(cg.direction, cg.direction)
        largest = max(largest, math.sqrt(dot(cg.image, cg.image) / square))
        if not curvature > 0:
            return cg.direction if curvature < -1e-6 * largest * square else None
        cg.advance(cg.rho / curvature)
        if not cg.rho > target:
            break
    return None


class Forcing:
    """How exactly to solve each Newton system: loosely far from the solution, tightly near it.

    The tolerance is a `share` of the square root of the gradient's own fall, which gives
    superlinear convergence. It also falls with the iteration count, which ends a crawl along a
    narrow valley. Without safeguards it is the textbook's min(1/2, √‖g‖), which depends on units.
    """

    def __init__(
        self, first_slope: float, gtol: float | None, safeguards: bool = True, share: float = 1.0
    ) -> None:
        self.first_slope, self.safeguards, self.share = first_slope, safeguards, share
        self.gtol = gtol or 0.0

    def __call__(self, slope: float, nit: int) -> float:
        if not (slope and self.first_slope):
            return 0.5
        if not self.safeguards:
            return min(0.5, math.sqrt(slope))
        wanted = min(self.share * math.sqrt(slope / self.first_slope), 1 / (nit + 2))
        return max(wanted, min(0.7 * self.gtol / slope, 0.5), 1e-10)
