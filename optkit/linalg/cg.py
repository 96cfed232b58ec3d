"""The conjugate gradient recurrence, for linear solves and truncated Newton steps alike."""

from __future__ import annotations

import numpy as np

from optkit.arrays import Array, Product
from optkit.linalg.vectors import add_scaled, dot


class ConjugateGradients:
    """Preconditioned conjugate gradients on Ax = b from x = 0, one iteration at a time.

    An iteration is `curvature` and then `advance`. Between the two the caller decides what a
    curvature that is not positive, or a step that is too long, means for it.

    Attributes
    ----------
    x, residual : ndarray
        The iterate and b - Ax, both updated in place.
    direction, image : ndarray
        The search direction p and, after `curvature`, Ap.
    rho : float
        r'Mr for the residual r and the preconditioner M: without one, the squared residual norm.
    beta : float
        The share of the previous direction in this one.
    """

    __slots__ = ("beta", "direction", "image", "precondition", "product", "residual", "rho", "x")

    def __init__(self, product: Product, b: Array, precondition: Product | None = None) -> None:
        self.product = product
        self.precondition = precondition
        self.x = np.zeros(len(b))
        self.residual = self.image = b.copy()
        self.direction = b.copy() if precondition is None else np.array(precondition(b))
        self.rho = dot(b, self.direction)
        self.beta = 0.0

    def curvature(self) -> float:
        """Multiply the direction by A and return p'Ap."""
        self.image = self.product(self.direction)
        return dot(self.direction, self.image)

    def advance(self, length: float) -> None:
        """Move by `length`, which is ``rho / curvature``, and pick the next direction."""
        residual, direction = self.residual, self.direction
        add_scaled(residual, -length, self.image)
        add_scaled(self.x, length, direction)
        z = residual if self.precondition is None else self.precondition(residual)
        rho = dot(residual, z)
        self.beta = rho / self.rho
        self.rho = rho
        direction *= self.beta
        direction += z
