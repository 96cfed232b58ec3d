"""Linear and quadratic models of several functions on one set of points.

Both kinds keep the coefficients of the set's Lagrange functions, which are the inverse of the
interpolation system, and update them in O(n²) when a point is replaced. Steps are relative to the
centre, which is one of the points.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dgesv

from optkit.arrays import Array
from optkit.linalg.vectors import dot, is_finite

_DRIFT = 1e-6  # the error in a Lagrange function at which updating gives way to a new inverse
_BASE_SHIFT = 1e3  # the centre's squared distance from the base, over a step's, that costs 6 digits


class InterpolationSet(ABC):
    """Points, the values of k functions at them, and a model of each function.

    Attributes
    ----------
    y : ndarray, shape (points, n)
    values : ndarray, shape (points, k)
    gradients : ndarray, shape (k, n)
        Those of the models at the centre.
    hessians : ndarray of shape (k, n, n), or None
    poised : bool
        False once the points no longer determine the models.
    """

    # How many points the first set has on each axis, besides the centre.
    per_axis: ClassVar[int]
    hessians: Array | None = None

    def __init__(self, y: Array, values: Array) -> None:
        self.y, self.values, self.centre = y, values, 0
        self.gradients = np.zeros((values.shape[1], y.shape[1]))
        self.poised, self._ones = True, np.ones(y.shape[1])
        self.factorise()

    @abstractmethod
    def factorise(self) -> None:
        """Move the origin of `y` to the centre, invert the system, and refit the models."""

    @abstractmethod
    def denominators(self, d: Array) -> Array:
        """For each point, the factor on the system's determinant if the step replaced it."""

    @abstractmethod
    def replace(self, k: int, d: Array, values: Array) -> None:
        """Put the end of a step in the place of point k, which is not the centre."""

    @abstractmethod
    def lagrange(self, k: int) -> tuple[Array, Array | None]:
        """The gradient at the centre and the Hessian of the model that is 1 at point k alone."""

    def changes(self, d: Array) -> Array:
        """How much each model changes over a step."""
        if self.hessians is None:
            return self.gradients.dot(d)
        return (self.gradients + 0.5 * (self.hessians @ d)).dot(d)

    def move_centre(self, k: int) -> None:
        """Make point k the centre."""
        if self.hessians is not None:
            self.gradients += self.hessians @ (self.y[k] - self.y[self.centre])
        self.centre = k

    def squared_distances(self, d: Array | None = None) -> Array:
        """Those of the points from the end of a step."""
        offsets = self.y - (self.y[self.centre] if d is None else self.y[self.centre] + d)
        return (offsets * offsets).dot(self._ones)

    def rescale(self, factors: Array) -> None:
        """Change to variables whose units are longer by these factors."""
        self.y /= factors
        self.gradients *= factors
        if self.hessians is not None:
            self.hessians *= np.outer(factors, factors)
        self.factorise()

    def reset(self, guess: Array | float = 0.0) -> None:
        """Take the models that owe nothing to earlier points, but for a guess at f's Hessian."""
        self.gradients[:] = 0.0
        if self.hessians is not None:
            self.hessians[0], self.hessians[1:] = guess, 0.0
        self.factorise()

    def _inverse(self, system: Array) -> Array:
        _, _, inverse, info = dgesv(system, np.eye(len(system)))
        self.poised = info == 0 and is_finite(inverse.ravel())
        return inverse

    def _errs(self, k: int, g: Array, H: Array | None) -> bool:
        """Whether the Lagrange function of point k misses its values, through rounding."""
        errors = quadratic_values(self.y - self.y[self.centre], g, H)
        errors[k] -= 1.0
        return not dot(errors, errors) <= _DRIFT**2


def quadratic_values(steps: Array, g: Array, H: Array | None) -> Array:
    """g'd + d'Hd/2 for each row d."""
    return steps.dot(g) if H is None else np.einsum("ij,ij->i", g + 0.5 * steps.dot(H), steps)


class LinearSet(InterpolationSet):
    """The n + 1 vertices of a simplex, with linear models (Powell, 1994)."""

    per_axis = 1

    def factorise(self) -> None:
        self.y -= self.y[self.centre].copy()
        # Column k is the gradient of the Lagrange function of point k.
        self._slopes = self._inverse(np.column_stack((np.ones(len(self.y)), self.y)))[1:]
        self._fit()

    def _fit(self) -> None:
        self.gradients = self._slopes.dot(self.values - self.values[self.centre]).T

    def _barycentric(self, d: Array) -> Array:
        weights = d.dot(self._slopes)
        weights[self.centre] += 1.0
        return weights

    def denominators(self, d: Array) -> Array:
        return np.square(self._barycentric(d))

    def replace(self, k: int, d: Array, values: Array) -> None:
        weights = self._barycentric(d)
        new = self._slopes[:, k] / weights[k]
        self._slopes -= new[:, None] * weights
        self._slopes[:, k] = new
        self.y[k], self.values[k] = self.y[self.centre] + d, values
        if self._errs(k, new, None):
            self.factorise()
        else:
            self._fit()

    def lagrange(self, k: int) -> tuple[Array, None]:
        return self._slopes[:, k], None


class QuadraticSet(InterpolationSet):
    """2n + 1 points, with models whose Hessians change least in Frobenius norm (Powell, 2004).

    That change is Σ λₖyₖyₖ', where (λ, constant, gradient) solves a system with the matrix
    [[A, X], [X', 0]], for Aᵢⱼ = (yᵢ'yⱼ)²/2 and X = [1, y].
    """

    per_axis = 2
    hessians: Array

    def __init__(self, y: Array, values: Array) -> None:
        self.hessians = np.zeros((values.shape[1], y.shape[1], y.shape[1]))
        super().__init__(y, values)

    def factorise(self) -> None:
        self.y -= self.y[self.centre].copy()
        (count, n), length = self.y.shape, np.abs(self.y).max()
        unit = self.y / length
        system = np.zeros((count + n + 1, count + n + 1))
        system[:count, :count] = 0.5 * np.square(unit.dot(unit.T))
        system[count, :count] = system[:count, count] = 1.0
        system[count + 1 :, :count], system[:count, count + 1 :] = unit.T, unit
        powers = np.concatenate((np.full(count, length**-2), [length**2], np.full(n, length)))
        self._H = self._inverse(system) * np.outer(powers, powers)
        fitted = np.einsum("kpi,pi->pk", self.y @ self.hessians, self.y) / 2
        fitted += self.y.dot(self.gradients.T)
        change = self._H[:, :count].dot(self.values - self.values[self.centre] - fitted).T
        self.gradients += change[:, count + 1 :]
        self.hessians += (self.y.T * change[:, None, :count]) @ self.y

    def _solve(self, d: Array) -> tuple[Array, float]:
        """Powell's Hw and β for a step, from differences that do not cancel."""
        centre, along = self.y[self.centre], self.y.dot(d)
        w = np.concatenate((along * (self.y.dot(centre) + 0.5 * along), [0.0], d))
        solved = self._H.dot(w)
        cd, dd = dot(centre, d), dot(d, d)
        beta = cd * cd + dd * (dot(centre, centre) + 2 * cd + dd / 2) - dot(w, solved)
        solved[self.centre] += 1.0
        return solved, beta

    def denominators(self, d: Array) -> Array:
        (solved, beta), count = self._solve(d), len(self.y)
        return self._H.diagonal()[:count] * beta + np.square(solved[:count])

    def replace(self, k: int, d: Array, values: Array) -> None:
        (solved, beta), H, centre = self._solve(d), self._H, self.y[self.centre]
        alpha, tau = H.item(k, k), solved.item(k)
        solved[k] -= 1.0
        pair = np.array((solved, H[k]))
        middle = np.array(((alpha, -tau), (-tau, -beta))) / (alpha * beta + tau * tau)
        H += pair.T.dot(middle.dot(pair))
        errors = values - self.values[self.centre] - self.changes(d)
        self.y[k], self.values[k] = centre + d, values
        g, B = self.lagrange(k)
        if self._errs(k, g, B) or dot(centre, centre) > _BASE_SHIFT * dot(d, d):
            self.factorise()
        else:
            self.gradients += errors[:, None] * g
            self.hessians += errors[:, None, None] * B

    def lagrange(self, k: int) -> tuple[Array, Array]:
        count, y = len(self.y), self.y
        B = (y.T * self._H[k, :count]).dot(y)
        return self._H[k, count + 1 :] + B.dot(y[self.centre]), B
