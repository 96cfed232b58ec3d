"""Quasi-Newton with one small matrix for each element of a partially separable function."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from optkit.arrays import Array
from optkit.core.registry import register
from optkit.linalg.vectors import is_finite, norm
from optkit.problem.point import Point
from optkit.problem.separable import ElementObjective
from optkit.solvers.smooth.trust_region import TrustRegionSolver
from optkit.steps.hessian.second_order import scaled
from optkit.steps.hessian.sr1 import sr1_update
from optkit.steps.trust_region.subproblems import Cauchy, Steihaug, Subproblem
from optkit.steps.trust_region.truncated_cg import Step

# Among thousands of elements some would always meet SR1's usual tiny threshold, and one wild block
# is enough to spoil a step.
_LEAST_COSINE = 0.03


@register("partitioned-quasi-newton")
class Partitioned(TrustRegionSolver):
    """One SR1 update for each element of a `PartiallySeparable`, in a trust region with CG.

    Each step teaches every element about its own few variables (Griewank and Toint, 1982), so
    the model is good after a few steps however many variables there are.

    Attributes
    ----------
    blocks : list of ndarray
        For each kind of element its Hessians, of shape (k, d, d); empty before the first step.
    """

    supports = frozenset({"jac"})
    needs = frozenset({"PartiallySeparable"})

    def first_point(self) -> Point:
        self.elements: ElementObjective = self.problem.use_structure()
        return super().first_point()

    def reset(self) -> None:
        super().reset()
        self.blocks: list[Array] = []

    def resume(self, earlier: Mapping[str, Any]) -> None:
        blocks = earlier.get("element_hessians", ())
        if [B.shape[:2] for B in blocks] == [kind.indices.shape for kind in self.elements.kinds]:
            self.blocks = [B.copy() for B in blocks]

    def learnt(self) -> dict[str, Any]:
        return {"element_hessians": [B.copy() for B in self.blocks]}

    def subproblem(self) -> Subproblem:
        g = self.unscaled(self.g)
        if not self.blocks:  # a model whose minimum lies a tenth of the radius down the gradient
            return Cauchy(g, partial(np.multiply, 10 * norm(g) / self.radius))
        return Steihaug(g, scaled(self._product, self.metric), self.rtol())

    def _product(self, p: Array) -> Array:
        total = np.zeros(len(p))
        for kind, B in zip(self.elements.kinds, self.blocks, strict=True):
            total += kind.scatter(np.einsum("kij,kj->ki", B, p[kind.indices]), len(p))
        return total

    def unconfined(self) -> Step | None:
        return self.proposal() if self.blocks or not self.g.any() else None

    def update(self, old: Point, trial: Point) -> None:
        # A trial far uphill says nothing of the curvature here.
        if not trial.f <= self.problem.scales.f0 or not is_finite(trial.g):
            return
        before, after = map(self.elements.element_gradients, (old.x, trial.x))
        step, first = trial.x - old.x, not self.blocks
        for k, kind in enumerate(self.elements.kinds):
            s, y = step[kind.indices], after[k] - before[k]
            if first:
                self.blocks.append(_scaled_identities(s, y))
            sr1_update(self.blocks[k], s, y, _LEAST_COSINE)
        self.model_changed()


def _rows_dot(a: Array, b: Array) -> Array:
    return np.einsum("ki,ki->k", a, b)


def _scaled_identities(s: Array, y: Array) -> Array:
    squares = _rows_dot(s, s)
    curvature = np.divide(np.abs(_rows_dot(s, y)), squares, np.zeros(len(s)), where=squares > 0)
    return curvature[:, None, None] / 2 * np.eye(s.shape[1])
