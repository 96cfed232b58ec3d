"""All of a problem's constraints as one set of rows, lower <= c(x) <= upper."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate, pairwise
from operator import is_not
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix, as_dense
from optkit.problem.blocks import Block, LinearBlock
from optkit.problem.derivatives.linearity import KeptJacobian
from optkit.problem.derivatives.stencil import Stencil
from optkit.problem.objective import Objective


class Constraints:
    """The caller's constraints, stacked in the order given. Bounds are not among them.

    Multipliers v follow trust-constr: the Lagrangian is f + v'c, so v <= 0 at a lower limit and
    v >= 0 at an upper one.

    Attributes
    ----------
    blocks : list of Block
        One for each dict or constraint object, with `slices` giving its rows.
    lower, upper : ndarray
    equality, linear, keep_feasible : ndarray of bool
        For each row. `keep_feasible` is never set on an equality.
    sparse : bool or None
        Whether `jacobian` is CSR. Unless set, the first Jacobian decides: any sparse block
        makes all of them sparse.
    kept : dict
        By their place in `blocks`, the differenced Jacobians of those that may be linear.
    """

    def __init__(self, blocks: list[Block], n: int, objective: Objective) -> None:
        self.blocks, self.n, self.objective = blocks, n, objective
        ends = [0, *accumulate(block.size for block in blocks)]
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.m = m = ends[-1]
        self.lower, self.upper = np.empty(m), np.empty(m)
        self.linear, self.keep_feasible = np.zeros(m, bool), np.zeros(m, bool)
        for block, rows in zip(blocks, self.slices, strict=True):
            self.lower[rows], self.upper[rows] = block.lower, block.upper
            self.linear[rows] = isinstance(block, LinearBlock)
            self.keep_feasible[rows] = block.keep_feasible
        self.equality = self.lower == self.upper
        self.keep_feasible &= ~self.equality
        self.all_linear = all(isinstance(block, LinearBlock) for block in blocks)
        self.differenced = any(block.differences for block in blocks)
        self.sparse: bool | None = None
        self._constant_jacobian: Matrix = None
        self._parts: list[Matrix] = []
        self.kept: dict[int, KeptJacobian] = {}

    def values(self, x: Array) -> Array:
        """c(x), not to be written to. Asking twice at one x calls the caller's functions once."""
        if self.objective.latest is not x and not all(block.knows(x) for block in self.blocks):
            self.objective.visit(x)
        return self.values_alone(x)

    def values_alone(self, x: Array) -> Array:
        """The same with no call of fun: for a difference, or to see whether fun may be called."""
        if len(self.blocks) == 1:
            return self.blocks[0].values(x)
        return np.concatenate([block.values(x) for block in self.blocks] or [self.lower])

    def jacobian(self, x: Array, values: Array) -> Matrix:
        """The Jacobian at x, where c(x) is `values`. It may be shared: do not write to it."""
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        jacobian = self._completed(self._given_parts(x, values), x, values)
        if self.all_linear:
            self._constant_jacobian = jacobian
        return jacobian

    def with_gradient(self, x: Array, f: float, values: Array) -> tuple[Array, Matrix]:
        """The differenced gradient of f, and the Jacobian from the same probes."""
        objective, parts = self.objective, self._given_parts(x, values)
        blocks: Any = self.blocks
        following = [
            k
            for k, part in enumerate(parts)
            if part is None and blocks[k].differences.can_follow(objective.differences)
        ]
        stencil = Stencil(x, [blocks[k].probe for k in following])
        objective.follow = stencil.follow if following else None
        try:
            g = objective.gradient(x, f)
        finally:
            objective.follow = None
        for place, k in enumerate(following):
            J = blocks[k].differences.on_stencil(stencil, place, values[self.slices[k]])
            parts[k] = None if J is None else self._noted(k, x, values, J)
        return g, self._completed(parts, x, values)

    def _given_parts(self, x: Array, values: Array) -> list[Matrix]:
        """Each block's Jacobian, or None if it takes differences, which move the caller's model."""
        parts = []
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if block.jac:
                self.objective.visit(x)
            parts.append(None if block.differences else block.jacobian(x, values[rows]))
        for k, kept in list(self.kept.items()):
            own = values[self.slices[k]]
            if kept.x is None and kept.J is not None:
                probe = kept.probe(x)
                serves = kept.is_confirmed(x, own, probe, self.blocks[k].values(probe))
            elif not (serves := kept.serves(x, own)) and kept.linear is False:
                del self.kept[k]
            parts[k] = kept.J if serves else None
        return parts

    def _noted(self, k: int, x: Array, values: Array, J: Matrix) -> Matrix:
        if k in self.kept:
            self.kept[k].keep(x, values[self.slices[k]], J)
        return J

    def _completed(self, parts: list[Matrix], x: Array, values: Array) -> Matrix:
        for k, part in enumerate(parts):
            if part is None:
                J = self.blocks[k].jacobian(x, values[self.slices[k]])
                parts[k] = self._noted(k, x, values, J)
        if len(parts) != len(self._parts) or any(map(is_not, parts, self._parts)) or not parts:
            self._parts, self._stacked = parts, self._stack(parts)
        return self._stacked

    def _stack(self, parts: list[Matrix]) -> Matrix:
        if self.sparse is None:
            self.sparse = any(sp.issparse(part) for part in parts)
        if not parts:
            return (sp.csr_array if self.sparse else np.zeros)((0, self.n))
        if not self.sparse and len(parts) == 1:
            return as_dense(parts[0])
        if not self.sparse:
            return np.concatenate([as_dense(part) for part in parts])
        parts = [part if sp.issparse(part) else sp.csr_array(part) for part in parts]
        return parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")

    def spare_linear_rows(self, earlier: Mapping[int, Matrix]) -> None:
        """Difference no block again while it proves linear; `earlier` is from `linear_jacobians`.

        A method that asks for this must call `confirm_linear_rows` before it claims a success.
        """
        for k, block in enumerate(self.blocks):
            if block.differences and block.differences.scheme == "2-point":
                fits = k in earlier and earlier[k].shape == (block.size, self.n)
                self.kept[k] = KeptJacobian(block.differences, earlier[k] if fits else None)

    def linear_jacobians(self) -> dict[int, Matrix]:
        """The Jacobians of the differenced blocks that have proved linear."""
        return {k: kept.J for k, kept in self.kept.items() if kept.linear}

    def confirm_linear_rows(self, x: Array, values: Array, v: Array) -> bool:
        """Test at x the kept Jacobians that have multipliers, and drop those that fail."""
        doubted = [
            (k, kept)
            for k, kept in self.kept.items()
            if kept.x is not x and np.count_nonzero(v[self.slices[k]])
        ]
        if not doubted:
            return True
        probe, before = doubted[0][1].probe(x), len(self.kept)
        if self.objective.differences is not None:  # they have been differenced in step with f
            self.objective.values([probe.copy()], 1)
            self.objective.differenced_at(x)
        for k, kept in doubted:
            if not kept.is_confirmed(
                x, values[self.slices[k]], probe, self.blocks[k].values(probe)
            ):
                del self.kept[k]
        return len(self.kept) == before

    @property
    def has_hessians(self) -> bool:
        """Whether every nonlinear block came with its Hessian or a way to difference it."""
        return all(block.has_hessian for block in self.blocks)

    def hessians(self, x: Array, v: Array) -> list[Matrix]:
        """The v-weighted Hessian of each nonlinear block that has one."""
        pairs = zip(self.blocks, self.slices, strict=True)
        terms = [block.hessian(x, v[rows]) for block, rows in pairs if block.has_hessian]
        return [term for term in terms if term is not None]

    def jacobian_errors(self) -> Array:
        """The relative error of each row's gradient; zero unless it is differenced."""
        errors = np.zeros(self.m)
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if block.differences:
                errors[rows] = block.differences.error()
        return errors

    def refine(self) -> bool:
        """Turn forward differences central; False if there were none."""
        self.kept = {}
        return sum(block.refine() for block in self.blocks) > 0

    def violations(self, values: Array) -> Array:
        """How far each row lies outside its limits; zero inside and NaN where c is."""
        return np.abs(values - np.minimum(np.maximum(values, self.lower), self.upper))

    def distances(self, values: Array) -> Array:
        """How far each row lies from its nearer limit, on either side of it."""
        return np.minimum(np.abs(values - self.lower), np.abs(values - self.upper))

    def keeps(self, x: Array) -> bool:
        """Whether x violates no row that is marked `keep_feasible`."""
        for block, rows in zip(self.blocks, self.slices, strict=True):
            if np.count_nonzero(kept := self.keep_feasible[rows]):
                c = block.values(x)
                if not ((block.lower <= c) & (c <= block.upper))[kept].all():
                    return False
        return True

    def has_inside(self, x: Array) -> bool:
        """Whether x meets every inequality strictly."""
        c = self.values_alone(x)
        return bool((self.equality | ((self.lower < c) & (c < self.upper))).all())

    def split(self, per_row: Array) -> list[Array]:
        """One copy for each of the caller's constraints."""
        return [per_row[rows].copy() for rows in self.slices]

    def name(self, row: int) -> str:
        """How a message refers to a row, such as "row 2 of constraints[0]"."""
        block, rows = next(
            pair for pair in zip(self.blocks, self.slices, strict=True) if row < pair[1].stop
        )
        return block.name if block.size == 1 else f"row {row - rows.start} of {block.name}"
