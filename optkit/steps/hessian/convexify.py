"""Making a Lagrangian's Hessian positive definite without spoiling Newton's step."""

from __future__ import annotations

import numpy as np

from optkit.arrays import Array
from optkit.linalg.cholesky import cholesky


def split_space(normals: Array, n: int) -> tuple[Array, Array]:
    """Orthonormal bases of the span of some rows, and of the directions that they leave free."""
    lengths = np.linalg.norm(normals, axis=1)
    if not lengths.any():
        return np.zeros((n, 0)), np.eye(n)
    unit = normals[lengths > 0] / lengths[lengths > 0, None]
    _, values, rows = np.linalg.svd(unit, full_matrices=len(unit) < n)
    rank = np.count_nonzero(values > 1e-8)
    return rows[:rank].T, rows[rank:].T


def convexified(H: Array, normals: Array, floor: float) -> Array:
    """H, changed as little as possible along the constraints with these normals.

    Near a solution H is positive definite along the active constraints, and across them the
    constraints fix the step, so curvature that is added there alone does not change it.
    Eigenvalues that must change are mirrored, and raised to at least `floor`.
    """
    if (R := cholesky(H)) is not None and R.diagonal().min() ** 2 > 1e-4 * floor:
        return H
    Y, Z = split_space(normals, len(H))
    along, coupling = _mirrored(Z.T @ H @ Z, floor), Z.T @ H @ Y
    induced = coupling.T @ np.linalg.solve(along, coupling)
    across = _mirrored(Y.T @ H @ Y - induced, floor) + induced
    basis = np.hstack((Y, Z))
    B = basis @ np.block([[across, coupling.T], [coupling, along]]) @ basis.T
    return (B + B.T) / 2 + 1e-14 * np.abs(B).max() * np.eye(len(B))


def _mirrored(H: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(H)
    least = max(floor, 1e-13 * np.abs(values).max(initial=0.0))
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def negative_curvature_along(H: Array, normals: Array) -> Array | None:
    """A unit direction of clearly negative curvature along the constraints, if there is one."""
    Z = split_space(normals, len(H))[1]
    if not Z.shape[1]:
        return None
    values, vectors = np.linalg.eigh(Z.T @ H @ Z)
    return Z @ vectors[:, 0] if values[0] < -1e-8 * np.abs(H).max() else None
