"""Ways to minimise the model g'p + p'Hp/2 within a ball.

Each is set up once for a point, and then asked for steps at ever smaller radii. Every step lies
in the ball and gains at least as much as the Cauchy point.
"""

from __future__ import annotations

import math
from functools import cached_property
from operator import attrgetter
from typing import Protocol

import numpy as np

from optkit.arrays import EPS, TINY, Array, Product
from optkit.linalg.vectors import dot, is_finite, kernels, norm
from optkit.steps.trust_region.secular import (
    ROUGH,
    Cholesky,
    Reduced,
    Tridiagonal,
    definite_step,
    tridiagonal_step,
)
from optkit.steps.trust_region.truncated_cg import Step, to_boundary, truncated_cg

_LANCZOS_ENTRIES = 2**25  # the most that the Lanczos basis may hold
_HUGE = 1e150  # a longer step has no square


class Subproblem(Protocol):
    """The model at one point."""

    def solve(self, radius: float) -> Step:
        """A step no longer than the radius."""


class Cauchy:
    """The least value along the gradient."""

    def __init__(self, g: Array, product: Product) -> None:
        self.slope = norm(g)
        self.downhill = -g / self.slope if self.slope else g
        self.curvature = dot(self.downhill, product(self.downhill))

    def solve(self, radius: float) -> Step:
        curvature = self.curvature if math.isfinite(self.curvature) else 0.0
        interior = self.slope < radius * curvature
        t = self.slope / curvature if interior else radius
        return Step(t * self.downhill, t * (self.slope - t * curvature / 2), interior)


class Steihaug:
    """Conjugate gradients, stopped at the boundary or at negative curvature."""

    def __init__(self, g: Array, product: Product, rtol: float) -> None:
        self.g, self.product, self.rtol = g, product, rtol

    def solve(self, radius: float) -> Step:
        return truncated_cg(self.product, self.g, self.rtol, 10 * len(self.g) + 10, radius)


class Lanczos:
    """The exact step within a growing Krylov space (Gould, Lucidi, Roma and Toint, 1999).

    The basis is kept and reorthogonalised, so a smaller radius needs no new products.
    """

    def __init__(self, g: Array, product: Product, rtol: float) -> None:
        n = len(g)
        self.product, self.rtol, self.slope = product, rtol, norm(g)
        self.most = min(n, max(_LANCZOS_ENTRIES // n, 20))
        self.basis = np.empty((min(self.most, 16) + 1, n))
        self.basis[0] = g / self.slope if self.slope else g
        self.diagonal: list[float] = []
        self.beside: list[float] = []
        self.exhausted = False
        # The last pivot of T = LDL', the residual of the Newton step relative to g, and for that
        # step x and the direction d of conjugate gradients x'x, x'd and d'd, relative to g'g.
        self._pivot, self._residual, self._squares = math.inf, 1.0, (0.0, 0.0, 1.0)

    def solve(self, radius: float) -> Step:
        size = max(len(self.diagonal), 4)
        while True:
            # While the Newton step is inside, its recurrences tell when to stop.
            while not (self.exhausted or self._residual <= self.rtol) and (
                len(self.diagonal) < size
                or (self._pivot > 0 and self.slope * math.sqrt(self._squares[0]) < radius)
            ):
                self._extend()
            k = len(self.diagonal)
            T = Tridiagonal(np.array(self.diagonal), np.array(self.beside[:-1]))
            first = np.zeros(k)
            first[0] = self.slope
            step = tridiagonal_step(T, first, radius)
            if self.exhausted or abs(self.beside[-1] * step.p[-1]) <= self.rtol * self.slope:
                return Step(step.p.dot(self.basis[:k]), step.gain, step.interior)
            size = 2 * k
            self._extend()

    def _extend(self) -> None:
        k = len(self.diagonal)
        if k + 1 == len(self.basis):
            self.basis = np.concatenate((self.basis, np.empty_like(self.basis[: self.most - k])))
        inner, axpy = kernels(self.basis.shape[1])
        known, last = self.basis[: k + 1], self.basis[k]
        w, previous = self.product(last), self.beside[-1] if k else 0.0
        alpha = inner(last, w)
        if not math.isfinite(alpha):  # with nothing known of H, the model is linear
            w, alpha = np.zeros(len(w)), 0.0
        axpy(last, w, len(w), -alpha)
        if k:
            axpy(self.basis[k - 1], w, len(w), -previous)
        w -= known.dot(w).dot(known)
        beta = norm(w)
        self.diagonal.append(alpha)
        self.beside.append(beta)
        self.exhausted = k + 1 == self.most or beta <= EPS * (abs(alpha) + previous)
        if not self.exhausted:
            np.divide(w, beta, self.basis[k + 1])
        if self._pivot > 0:
            self._pivot = alpha - previous * previous / self._pivot
        if not self._pivot > 0:
            self._residual = math.inf
            return
        (xx, xd, dd), t, ratio = self._squares, 1 / self._pivot, beta / self._pivot
        self._residual *= ratio
        share, rho = ratio * ratio, self._residual * self._residual
        self._squares = xx + t * (2 * xd + t * dd), share * (xd + t * dd), rho + share * share * dd


class DenseModel:
    """A model with a dense H, with its Newton step if H is positive definite."""

    def __init__(self, g: Array, H: Array, rtol: float = ROUGH) -> None:
        self.g, self.rtol = g, rtol
        self.H = H if is_finite(H.ravel("K")) else np.zeros_like(H)
        self.cholesky = Cholesky(self.H)
        self.newton, self.length = None, math.inf
        if self.cholesky.factorise(0.0):
            newton = self.cholesky.solve(-g)
            if (length := norm(newton)) < _HUGE:
                self.newton, self.length = newton, length

    @cached_property
    def reduced(self) -> Reduced:
        """H in tridiagonal form, which serves where Cholesky cannot."""
        return Reduced(self.H)

    def convexified_newton(self, longest: float) -> Array:
        """The Newton step of H shifted until it is positive definite.

        The least eigenvalue is mirrored in part, but stays large enough that the step along its
        eigenvector is no longer than `longest`.
        """
        T = self.reduced
        lowest, vector = T.lowest()
        g = T.rotate(self.g)
        margin = max(-lowest / 2, abs(dot(g, vector)) / longest, 16 * EPS * T.size, TINY)
        T.make_definite(lowest, margin)
        return T.rotate(-T.solve(g), back=True)

    def solve(self, radius: float) -> Step:
        """The Newton step if it is no longer than the radius, and otherwise `bounded`."""
        if self.newton is not None and self.length <= radius:
            return Step(self.newton, -dot(self.g, self.newton) / 2, True)
        return self.bounded(radius)

    def bounded(self, radius: float) -> Step:
        """The step for a model whose minimum, if it has one, lies outside."""
        raise NotImplementedError

    def gain(self, p: Array) -> float:
        """The decrease of the model at p."""
        return -dot(p, self.g + self.H.dot(p) / 2)


class Exact(DenseModel):
    """The global minimum of the model, from the secular equation (Moré and Sorensen, 1983)."""

    def bounded(self, radius: float) -> Step:
        if self.newton is not None:
            self.cholesky.factorise(0.0)
            return definite_step(self.cholesky, self.g, radius, self.newton, self.rtol)
        T = self.reduced
        step = tridiagonal_step(T, T.rotate(self.g), radius, self.rtol)
        return step._replace(p=T.rotate(step.p, back=True))


class Dogleg(DenseModel):
    """Powell's path from the Cauchy point to the Newton point, of a shifted H if need be."""

    def bounded(self, radius: float) -> Step:
        cauchy = Cauchy(self.g, self.H.dot).solve(radius)
        far = self.convexified_newton(radius) if self.newton is None else self.newton
        length = norm(far)
        if self.newton is None and length:
            # The shifted step only gives a direction; the true model says how far to follow it.
            curvature, slope = dot(far, self.H.dot(far)), dot(self.g, far)
            far = far * min(-slope / curvature if curvature > 0 else math.inf, radius / length)
        elif cauchy.interior:
            near, leg = cauchy.p, far - cauchy.p
            t = to_boundary(dot(near, near), dot(near, leg), dot(leg, leg), radius * radius)
            far = near + t * leg
        else:
            return cauchy
        gain = self.gain(far)
        return Step(far, gain, False) if gain > cauchy.gain else cauchy._replace(interior=False)


class Subspace(DenseModel):
    """The exact step in a plane through the gradient (Byrd, Schnabel and Shultz, 1988).

    The plane holds the Newton step. If H is indefinite it holds the shifted Newton step or the
    direction of most negative curvature, whichever gains more.
    """

    def bounded(self, radius: float) -> Step:
        if self.newton is None:
            shifted = self.convexified_newton(radius)
            downward = self.reduced.rotate(self.reduced.lowest()[1], back=True)
            planes = (self.g, shifted), (self.g, downward), (shifted, downward)
            return max((self._in_plane(*plane, radius) for plane in planes), key=attrgetter("gain"))
        return self._in_plane(self.newton, self.g, radius)

    def _in_plane(self, a: Array, b: Array, radius: float) -> Step:
        basis = np.linalg.qr(np.column_stack((a, b)))[0]
        step = Exact(self.g @ basis, basis.T @ self.H @ basis, self.rtol).solve(radius)
        return Step(basis @ step.p, step.gain, False)
