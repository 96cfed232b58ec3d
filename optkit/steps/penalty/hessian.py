"""The Hessian of a penalty or barrier function, kept in the parts that solve it stably."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import Array, Matrix
from optkit.linalg.kkt.system import LowRank


class PenalisedHessian(LinearOperator):
    """H + low rank + J'·diag(curvatures)·J.

    The sum is as ill conditioned as the curvatures are large. The augmented system
    [H J'; J -1/curvatures] gives the same Newton step and is not.
    """

    def __init__(self, H: Matrix, low_rank: LowRank | None, J: Matrix, curvatures: Array) -> None:
        super().__init__(np.dtype(float), H.shape)
        self.base, self.low_rank, self.J, self.curvatures = H, low_rank, J, curvatures

    def _matvec(self, p: Array) -> Array:
        p = p.ravel()
        product = self.base @ p + (self.curvatures * (self.J @ p)) @ self.J
        return product if self.low_rank is None else product + self.low_rank.times(p)
