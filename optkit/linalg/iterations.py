"""Iterations for Ax = b. Each updates x in place, and yields its residual norm after every step.

An iteration that cannot go on raises `Breakdown`. One that simply ends is started again from the
true residual.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from optkit.arrays import EPS, Array, Product
from optkit.linalg.cg import ConjugateGradients
from optkit.linalg.krylov import orthogonalise
from optkit.linalg.vectors import add_scaled, dot, norm

_INDEFINITE = "A, or the preconditioner, is not positive definite."


class Breakdown(Exception):
    """An iteration cannot go on."""


class System(NamedTuple):
    """The equations, the iterate with its residual, and the residual norm to reach."""

    product: Product
    precondition: Product | None
    b: Array
    x: Array
    r: Array
    target: float

    def preconditioned(self, r: Array) -> Array:
        """Mr, which may be r itself."""
        return r if self.precondition is None else self.precondition(r)


def conjugate_gradients(system: System) -> Iterator[float]:
    """Each step minimises the error's A-norm over a Krylov space one larger."""
    size = norm(system.r)  # scaled, so that squares neither overflow nor vanish
    cg = ConjugateGradients(system.product, system.r / size, system.precondition)
    try:
        while True:
            curvature = cg.curvature()
            if not (curvature > 0 and cg.rho > 0):
                raise Breakdown(_INDEFINITE)
            cg.advance(cg.rho / curvature)
            yield size * (math.sqrt(cg.rho) if system.precondition is None else norm(cg.residual))
    finally:
        add_scaled(system.x, size, cg.x)


def _exact_step(system: System, p: Array, image: Array) -> float:
    """Minimise the error's A-norm along the unit vector p; returns the curvature."""
    curvature = dot(p, image)
    if not curvature > 0:
        raise Breakdown(_INDEFINITE)
    length = dot(p, system.r) / curvature
    add_scaled(system.x, length, p)
    add_scaled(system.r, -length, image)
    return curvature


def steepest_descent(system: System) -> Iterator[float]:
    """Exact steps along the preconditioned residual."""
    while True:
        z = system.preconditioned(system.r)
        p = z / (norm(z) or 1.0)
        _exact_step(system, p, system.product(p))
        yield norm(system.r)


def conjugate_directions(system: System, directions: Array | None = None) -> Iterator[float]:
    """Exact steps along some rows or else the axes, each first made A-conjugate to those before."""
    n = len(system.x)
    done = images = np.empty((0, n))
    for direction in (np.eye(1, n, i)[0] for i in range(n)) if directions is None else directions:
        p = np.array(direction)
        for _ in range(2):
            p -= (images @ p) @ done
        if not norm(p) > 1e-12 * norm(direction):
            continue
        p /= norm(p)
        image = system.product(p)
        curvature = _exact_step(system, p, image)
        done, images = np.vstack((done, p)), np.vstack((images, image / curvature))
        yield norm(system.r)
    if len(done) < n:
        raise Breakdown("The directions do not span a space that holds the solution.")


def chebyshev(system: System, low: float, high: float) -> Iterator[float]:
    """The polynomial that is least on [low, high]; it needs no inner products."""
    if not low > 0:
        raise Breakdown(_INDEFINITE)
    centre, radius = (high + low) / 2, (high - low) / 2
    step, share = system.preconditioned(system.r) / centre, radius / centre
    while True:
        add_scaled(system.x, 1.0, step)
        add_scaled(system.r, -1.0, system.product(step))
        yield norm(system.r)
        divisor = 2 * centre - radius * share
        step *= radius / divisor * share
        add_scaled(step, 2 / divisor, system.preconditioned(system.r))
        share = radius / divisor


def gmres(system: System, restart: int) -> Iterator[float]:
    """One cycle of least residuals over a Krylov space, preconditioned on the right."""
    V, R = np.empty((restart + 1, len(system.x))), np.zeros((restart, restart))
    rotations: list[tuple[float, float]] = []
    rhs = [norm(system.r)]
    V[0] = system.r / rhs[0]
    try:
        for k in range(restart):
            w = system.product(system.preconditioned(V[k]))
            # A cycle is short and ends in a true residual, so it can spare most second passes.
            weights, length = orthogonalise(V[: k + 1], w, enough=0.1)
            column = weights.tolist()
            for i, (c, s) in enumerate(rotations):
                upper, lower = column[i], column[i + 1]
                column[i], column[i + 1] = c * upper + s * lower, c * lower - s * upper
            pivot = math.hypot(column[k], length)
            if not pivot > 4 * EPS * norm(weights):
                raise Breakdown("A is singular, or its product is not finite.")
            c, s, column[k] = column[k] / pivot, length / pivot, pivot
            rotations.append((c, s))
            R[: k + 1, k], rhs[k:] = column, (c * rhs[k], -s * rhs[k])
            yield abs(rhs[-1])
            if not length:
                return
            np.divide(w, length, V[k + 1])
    finally:
        if k := len(rotations):
            y = solve_triangular(R[:k, :k], rhs[:k], check_finite=False)
            add_scaled(system.x, 1.0, system.preconditioned(y @ V[:k]))


def stationary(system: System, inverse: Product) -> Iterator[float]:
    """x <- x + M⁻¹(b - Ax), for the M of a splitting A = M - N."""
    r = system.r
    while True:
        add_scaled(system.x, 1.0, inverse(r))
        r = system.product(system.x)
        np.subtract(system.b, r, r)
        yield norm(r)
