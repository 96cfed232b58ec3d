"""Problems of any size, with sparse derivatives. Each maker returns arguments, x_min and f_min."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from optkit.arrays import Array, Matrix
from optkit.problem.separable import PartiallySeparable
from optkit.problem.squares import SumOfSquares
from optkit.problem.structured import Quadratic


def _second_differences(n: int) -> Matrix:
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def _valleys(rows: Array) -> Array:
    return 100 * (rows[:, 1] - rows[:, 0] ** 2) ** 2 + (1 - rows[:, 0]) ** 2


def _valley_slopes(rows: Array) -> Array:
    gap = rows[:, 1] - rows[:, 0] ** 2
    return np.column_stack((2 * (rows[:, 0] - 1) - 400 * rows[:, 0] * gap, 200 * gap))


def chained_rosenbrock(n: int) -> tuple[dict[str, Any], Array, float]:
    """Rosenbrock's valley between each pair of neighbours."""
    links = np.column_stack((np.arange(n - 1), np.arange(1, n)))
    start = 1.3 + 0.2 * np.sin(np.arange(n))
    return {"fun": PartiallySeparable(_valleys, links, _valley_slopes), "x0": start}, np.ones(n), 0


def poisson(n: int) -> tuple[dict[str, Any], Array, float]:
    """The energy of a loaded string, whose condition number grows as n²."""
    t = np.arange(1, n + 1) / (n + 1)
    energy = Quadratic((n + 1) * _second_differences(n), np.full(n, -2 / (n + 1)))
    shape = t * (1 - t)
    return {"fun": energy, "x0": np.zeros(n)}, shape, float(energy(shape))


def obstacle(n: int) -> tuple[dict[str, Any], Array, float]:
    """A convex quadratic with two thirds of its variables on a bound at the minimum."""
    Q, wave = _second_differences(n) + sp.eye_array(n), np.sin(np.arange(n)) - 0.5
    x = np.maximum(wave, 0.0)
    f = Quadratic(Q, np.maximum(-wave, 0.0) - Q @ x)
    return {"fun": f, "x0": np.ones(n), "bounds": Bounds(0, np.inf)}, x, float(f(x))


def _cubic(x: Array) -> Array:
    target = np.cos(np.arange(len(x)))
    return _second_differences(len(x)) @ (x - target) + x + x**3 - target - target**3


def _cubic_jacobian(x: Array) -> Matrix:
    return _second_differences(len(x)) + sp.diags_array(1 + 3 * x * x)


def cubic_diffusion(n: int) -> tuple[dict[str, Any], Array, float]:
    """A discretised reaction-diffusion equation, as least squares."""
    fit = SumOfSquares(_cubic, _cubic_jacobian)
    return {"fun": fit, "x0": np.zeros(n)}, np.cos(np.arange(n)), 0


def _radii(x: Array) -> Array:
    return x[::2] ** 2 + x[1::2] ** 2


def _radii_jacobian(x: Array) -> Matrix:
    return sp.csr_array((2 * x, np.arange(len(x)), np.arange(0, len(x) + 1, 2)))


def discs(n: int) -> tuple[dict[str, Any], Array, float]:
    """Neighbours tied by springs, with each pair of variables inside the unit circle."""
    if n % 2:
        raise ValueError(f"The problem discs needs an even n; got {n}.")
    angles = np.arange(n // 2)
    x = np.column_stack((np.cos(angles), np.sin(angles))).ravel()
    Q = _second_differences(n) + sp.eye_array(n)
    f = Quadratic(Q, -(Q @ x) - np.repeat(1 + angles % 3, 2) * x)
    inside = NonlinearConstraint(_radii, -np.inf, 1, _radii_jacobian)
    return {"fun": f, "x0": np.zeros(n), "constraints": [inside]}, x, float(f(x))


LARGE = {
    "chained-rosenbrock": ("unconstrained", chained_rosenbrock),
    "poisson": ("unconstrained", poisson),
    "obstacle": ("bounded", obstacle),
    "cubic-diffusion": ("least-squares", cubic_diffusion),
    "discs": ("constrained", discs),
}
