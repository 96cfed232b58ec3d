"""All of a problem's constraints as one set of rows, lower <= c(x) <= upper."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from optkit.arrays import Array, Matrix, as_dense
from optkit.linalg.vectors import is_finite
from optkit.problem.blocks import Block, LinearBlock
from optkit.problem.derivatives.linearity import LinearRows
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
    """

    def __init__(self, blocks: list[Block], n: int, objective: Objective) -> None:
        self.blocks, self.n, self.objective = blocks, n, objective
        ends = [0, *accumulate(block.size for block in blocks)]
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.m = m = ends[-1]
        self.lower, self.upper = np.empty(m), np.empty(m)
        self.linear, self.keep_feasible = np.zeros(m, bool), np.zeros(m, bool)
        for block, rows in zip(blocks, self.slices, strict=True):
            block.rows, self.lower[rows], self.upper[rows] = rows, block.lower, block.upper
            self.linear[rows] = isinstance(block, LinearBlock)
            self.keep_feasible[rows] = block.keep_feasible
        self.equality = self.lower == self.upper
        self.keep_feasible &= ~self.equality
        self.all_linear = all(isinstance(block, LinearBlock) for block in blocks)
        self._differenced: list[Any] = [block for block in blocks if block.differences]
        self.differenced = bool(self._differenced)
        self.sparse: bool | None = None
        self._last: Matrix = None
        self._kept = LinearRows([])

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
        if self.all_linear and self._last is not None:
            return self._last
        return self._completed(self._known_parts(x, values), x, values)

    def with_gradient(self, x: Array, f: float, values: Array) -> tuple[Array, Matrix]:
        """The differenced gradient of f, and the Jacobian from the same probes."""
        objective, parts = self.objective, self._known_parts(x, values)
        of_f = objective.differences
        following = [
            b for b in self._differenced if b not in parts and b.differences.can_follow(of_f)
        ]
        if not following:
            return objective.gradient(x, f), self._completed(parts, x, values)
        stencil = Stencil(x, values, following)
        objective.follow = stencil.follow
        try:
            g = objective.gradient(x, f)
        finally:
            objective.follow = None
        J = stencil.jacobian(of_f.free.tolist(), of_f.scheme == "3-point")
        if J is not None and is_finite(J.ravel("K")):
            parts |= {block: J[block.rows] for block in following}
        return g, self._completed(parts, x, values)

    def _known_parts(self, x: Array, values: Array) -> dict[Block, Matrix]:
        """The Jacobians that take no differences, which would move the caller's model.

        None stands for rows that are as in the last Jacobian.
        """
        parts = {}
        for block in self.blocks:
            if block.jac:
                self.objective.visit(x)
            if not block.differences:
                parts[block] = block.jacobian(x, values[block.rows])
        if self._kept.blocks:
            parts |= dict.fromkeys(self._kept.known_at(x, values))
        return parts

    def _completed(self, parts: dict[Block, Matrix], x: Array, values: Array) -> Matrix:
        kept, blocks = self._kept, self.blocks
        same = self._last is not None and len(parts) == len(blocks)
        if not (same and all(parts[b] is None or isinstance(b, LinearBlock) for b in blocks)):
            for block in blocks:
                if block not in parts:
                    parts[block] = block.jacobian(x, values[block.rows])
                elif parts[block] is None:
                    parts[block] = kept.J[block.rows]
            self._last = self._stack([parts[block] for block in blocks])
        kept.keep(x, values, self._last)
        return self._last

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

    def spare_linear_rows(self, earlier: Matrix) -> None:
        """Difference no block again while it proves linear; `earlier` is a `linear_jacobian`.

        A method that asks for this must call `confirm_linear_rows` before it claims a success.
        """
        if self.n <= 3:  # then differences cost no more than the confirmation
            return
        forward = [b for b in self._differenced if b.size and b.differences.scheme == "2-point"]
        fits = isinstance(earlier, np.ndarray) and earlier.shape == (self.m, self.n)
        self._kept = LinearRows(forward, earlier if fits else None)

    def are_known_at(self, x: Array, values: Array) -> bool:
        """Whether the Jacobian at x takes no differences, as all such rows are still linear."""
        known = self._kept.known_at(x, values) if self._kept.blocks else ()
        return len(known) == len(self._differenced)

    def linear_jacobian(self) -> Matrix:
        """The last Jacobian, if some of its differenced rows may be linear; else None."""
        return self._kept.J if self._kept.blocks else None

    def confirm_linear_rows(self, x: Array, values: Array, v: Array) -> bool:
        """Test at x the kept slopes that have multipliers; False if any has failed."""
        kept, objective = self._kept, self.objective
        doubted = [block for block in kept.blocks if np.count_nonzero(v[block.rows])]
        if not (kept.reused and doubted):
            return True
        # Where f is differenced too, the rows may count on being called after it.
        confirmed = kept.confirm(x, values, doubted, objective.differences and objective.values)
        if objective.differences:
            objective.differenced_at(x)
        kept.blocks = [block for block in kept.blocks if block in confirmed or block not in doubted]
        return len(confirmed) == len(doubted)

    @property
    def has_hessians(self) -> bool:
        """Whether every nonlinear block came with its Hessian or a way to difference it."""
        return all(block.has_hessian for block in self.blocks)

    def hessians(self, x: Array, v: Array) -> list[Matrix]:
        """The v-weighted Hessian of each nonlinear block that has one."""
        terms = [block.hessian(x, v[block.rows]) for block in self.blocks if block.has_hessian]
        return [term for term in terms if term is not None]

    def jacobian_errors(self) -> Array:
        """The relative error of each row's gradient; zero unless it is differenced."""
        errors = np.zeros(self.m)
        for block in self._differenced:
            errors[block.rows] = block.differences.error()
        return errors

    def refine(self) -> bool:
        """Turn forward differences central; False if there were none."""
        self._kept.blocks = []
        return sum(block.refine() for block in self.blocks) > 0

    def violations(self, values: Array) -> Array:
        """How far each row lies outside its limits; zero inside and NaN where c is."""
        return np.abs(values - np.minimum(np.maximum(values, self.lower), self.upper))

    def distances(self, values: Array) -> Array:
        """How far each row lies from its nearer limit, on either side of it."""
        return np.minimum(np.abs(values - self.lower), np.abs(values - self.upper))

    def keeps(self, x: Array) -> bool:
        """Whether x violates no row that is marked `keep_feasible`."""
        for block in self.blocks:
            if np.count_nonzero(kept := self.keep_feasible[block.rows]):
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
        block = next(block for block in self.blocks if row < block.rows.stop)
        return block.name if block.size == 1 else f"row {row - block.rows.start} of {block.name}"
