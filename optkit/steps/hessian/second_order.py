"""Newton steps and negative curvature from the true Hessian, rather than a method's model of it."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg.lapack import dsyevd

from optkit.arrays import Array, Mask, Product, as_dense
from optkit.linalg.vectors import dot, max_norm, scattered
from optkit.problem.derivatives.hessians import Differenced, Hessian
from optkit.problem.point import Point
from optkit.steps.trust_region.secular import Cholesky
from optkit.steps.trust_region.truncated_cg import Step, negative_curvature, truncated_cg


def newton_step(point: Point, active: Mask | None, x_scale: Array) -> Step:
    """The Newton step in the free variables, made a descent step and no longer than x.

    The whole Hessian is used while it is affordable, and otherwise a few products with it.
    """
    problem = point.problem
    source: Hessian = problem.hessian
    if not source.exact:
        source = Differenced(problem.objective, problem.domain, None)
    scales = x_scale if active is None else np.where(active, 0.0, x_scale)
    differenced = problem.objective.differences is not None
    if problem.n <= (1000 if source.has_matrix else 30 if differenced else 100):
        H = source.dense(point)
        # A variable that is still near zero may go as far as it takes to curve f.
        lengths = np.fmin(np.sqrt(abs(point.f) / np.abs(H.diagonal())), 1.0)
        scales = np.where(scales > 0, np.maximum(scales, lengths), 0.0)
        step = _by_eigenvalues(scales[:, None] * H * scales, scales * point.g)
    else:
        products = 15 if differenced else 100
        product = scaled(source.product(point), scales)
        step = truncated_cg(product, scales * point.g, 1e-6, products, 1.0)
    return step._replace(p=scales * step.p)


def scaled(product: Product, scales: Array | None) -> Product:
    """The product with the Hessian in the variables x / scales."""
    if scales is None:
        return product
    return partial(_scaled_product, product, scales)  # which pickles


def _scaled_product(product: Product, scales: Array, p: Array) -> Array:
    return scales * product(scales * p)


def eigenpairs(H: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, rising, and the eigenvectors as columns."""
    # SciPy's LAPACK costs less to call, and starts its threads only on larger matrices.
    return dsyevd(H)[:2] if len(H) <= 32 else np.linalg.eigh(H)


def _by_eigenvalues(H: Array, g: Array) -> Step:
    """Solve |H|p = -g, balanced first, since small eigenvalues drown beside large ones."""
    if not np.isfinite(H).all():
        return Step(-g / (max_norm(g) or 1.0), max_norm(g), False)
    balance = np.sqrt(np.maximum(np.abs(H.diagonal()), np.abs(g)))
    balance[balance == 0] = 1.0
    values, vectors = eigenpairs(H / balance / balance[:, None])
    slopes = (g / balance) @ vectors
    directions = vectors / balance[:, None]
    # Along each direction the step is at most as long as x.
    floor = np.maximum(np.abs(slopes) * np.abs(directions).max(axis=0), 1e-14)
    lengths = -slopes / np.maximum(np.abs(values), floor)
    return Step(directions @ lengths, -dot(slopes, lengths) / 2, bool(values[0] > 0))


def negative_curvature_at(point: Point, active: Mask | None, x_scale: Array) -> Array | None:
    """A direction of negative curvature in the free variables, about as long as x, if any."""
    source = point.problem.hessian
    dense = source.has_matrix and isinstance(point.hessian, np.ndarray)
    if dense and Cholesky(point.hessian).factorise(0.0):
        return None
    scales = x_scale if active is None else np.where(active, 0.0, x_scale)
    if dense or (source.has_matrix and len(x_scale) <= 100):
        direction = _lowest_eigenvector(scales[:, None] * as_dense(point.hessian) * scales)
    else:
        start = scattered(len(x_scale)) * (scales > 0)
        products = min(len(x_scale) + 1, 100 if source.has_matrix else 10)
        uniform = None if active is None else np.where(active, 0.0, 1.0)
        found = start.any() and negative_curvature(
            scaled(source.product(point), uniform), start, products
        )
        direction = found / x_scale if isinstance(found, np.ndarray) else None
    return None if direction is None else scales * direction / max_norm(direction)


def _lowest_eigenvector(H: Array) -> Array | None:
    if not np.isfinite(H).all():
        return None
    values, vectors = eigenpairs(H)
    return vectors[:, 0] if values[0] < -1e-9 * max_norm(values) else None


def equilibrating_scales(point: Point) -> Array:
    """Scales D that give DHD rows of like length, from a few random products with the Hessian."""
    problem, rng = point.problem, np.random.default_rng(0)
    product, scales = problem.hessian.product(point), np.ones(problem.n)
    for _ in range(6):
        images = [scaled(product, scales)(z) for z in rng.choice([-1.0, 1.0], (3, problem.n))]
        lengths = np.linalg.norm(images, axis=0)
        if not (np.isfinite(lengths).all() and lengths.any()):
            break
        scales /= np.sqrt(np.where(lengths > 0, lengths / lengths.max(), 1.0))
        scales /= scales.max()
    return scales
