"""The result of a batch."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.batch.inputs import Block
from optkit.core.report import STATUS

# As in `minimize`, an interruption counts as the caller's request to stop.
UNFINISHED = STATUS["callback"]


class BatchResult(OptimizeResult):
    """An `OptimizeResult` of arrays, which prints as a summary by reason."""

    def __repr__(self) -> str:
        n, k = self.x.shape
        lines = [f"{k} problem{'s' * (k != 1)} of {n} variable{'s' * (n != 1)}, by {self.solver}"]
        for reason, status in STATUS.items():
            if len(which := np.flatnonzero(self.status == status)):
                name = "interrupted" if status == UNFINISHED else reason
                line = f"  {name:<15}{len(which):>{len(str(k))}} {len(which) / k:7.1%}"
                lines.append(line + (f"   first: {which[0]}" if status else ""))
        if k:
            lines.append(f"  median nit {np.median(self.nit):g}, nfev {np.median(self.nfev):g}")
            lines[-1] += f"; {np.count_nonzero(self.alone)} solved one by one"
        return "\n".join(lines)


def unsolved(block: Block, is_fit: bool) -> BatchResult:
    """The arrays of a result, for problems that have not begun."""
    n, k = block.n, block.k
    result = BatchResult(
        x=block.start(),
        fun=np.full(k, np.nan),
        status=np.full(k, UNFINISHED),
        nit=np.zeros(k, int),
        nfev=np.zeros(k, int),
        alone=np.zeros(k, bool),
    )
    if is_fit:
        result["covariance"] = np.full((n, n, k), np.nan)
    return result


def completed(result: BatchResult, solver: str) -> BatchResult:
    """The result, with the fields that follow from its statuses."""
    reason = np.array(list(STATUS))[result.status]
    result.update(success=result.status == STATUS["converged"], reason=reason, solver=solver)
    return result
