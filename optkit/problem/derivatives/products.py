"""Products with a Hessian that is never formed, by differences of a gradient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optkit.arrays import Array, Product
from optkit.linalg.vectors import max_norm
from optkit.problem.bounds import Box


@dataclass
class DifferencedProduct:
    """p -> Hp for the derivative H at x of a gradient, which is probed only inside the box.

    No variable moves by more than its entry of `steps`, unless the caller has fixed the multiple
    `t` of p. `g` is the gradient at x, which is evaluated if it is needed and not given.
    """

    gradient: Product
    x: Array
    steps: Array
    scheme: str
    box: Box | None
    g: Array | None = None
    t: float | None = None

    def __call__(self, p: Array) -> Array:
        x, box, p = self.x, self.box, p.ravel()
        relative_step = max_norm(p / self.steps)
        if relative_step == 0:
            return np.zeros(len(p))
        if self.scheme == "cs":
            return self.gradient(x + 1e-10j / relative_step * p).imag * (relative_step / 1e-10)
        central, t = self.scheme == "3-point", 1 / relative_step if self.t is None else self.t
        if box is not None and not (
            box.contains(x + t * p) and (not central or box.contains(x - t * p))
        ):
            return self._inside(box, t, p)
        behind = self.gradient(x - t * p) if central else self._at_x()
        return (self.gradient(x + t * p) - behind) / (2 * t if central else t)

    def _at_x(self) -> Array:
        if self.g is None:
            self.g = self.gradient(self.x)
        return self.g

    def _inside(self, box: Box, t: float, p: Array) -> Array:
        """Split p into the entries with more room ahead and those with more behind."""
        x, product = self.x, np.zeros(len(p))
        ahead, behind = box.room(x, p), box.room(x, -p)
        forward = (ahead >= t) | (ahead >= behind)
        for sign, entries, room in ((1, forward, ahead), (-1, ~forward, behind)):
            entries = entries & (p != 0) & (room > 0)
            if entries.any():
                length = sign * min(t, room[entries].min())
                probe = box.project(x + length * np.where(entries, p, 0.0))
                product += (self.gradient(probe) - self._at_x()) / length
        return product
