"""Watchers of a run: the history and the progress bar."""

from __future__ import annotations

import math
from typing import Any

from scipy.optimize import OptimizeResult

from optkit.arrays import Array
from optkit.core.report import known
from optkit.core.solver import Solver
from optkit.errors import import_extra
from optkit.linalg.vectors import norm
from optkit.termination.feasibility import violation

_LONGEST_KEPT_X = 100  # beyond this a copy of every iterate would outweigh the solver


def _optimality(solver: Solver) -> float:
    return known(solver.optimality, math.nan) if solver.loop.ready else math.nan


class History:
    """One record for the start and one for each iteration."""

    def __init__(self) -> None:
        self.records: list[OptimizeResult] = []
        self._previous: Array | None = None

    def clear(self) -> None:
        """Forget all records."""
        self.records, self._previous = [], None

    def record(self, solver: Solver) -> None:
        """Add the solver's present state."""
        x, budget = solver.point.x, solver.problem.budget
        record = OptimizeResult(
            nit=solver.nit,
            fun=solver.fun,
            optimality=_optimality(solver),
            constr_violation=known(lambda: violation(solver.point), math.nan),
            step=0.0 if self._previous is None else norm(x - self._previous),
            nfev=budget.nfev,
            njev=budget.njev,
            nhev=budget.nhev,
            time=budget.seconds,
        )
        if len(x) <= _LONGEST_KEPT_X:
            record["x"] = x.copy()
        self.records.append(record)
        self._previous = x


class ProgressBar:
    """A tqdm bar that counts iterations and shows f and the optimality."""

    def __init__(self, name: str) -> None:
        import_extra("tqdm", "progress")  # fail before the first evaluation, not after it
        self.name = name
        self._bar: Any = None

    def record(self, solver: Solver) -> None:
        """Show the solver's present state."""
        if self._bar is None:
            self._bar = import_extra("tqdm.auto", "progress").tqdm(desc=self.name)
        text = f"f={solver.fun:.8g}, optimality={_optimality(solver):.2g}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(solver.nit - self._bar.n)

    def close(self) -> None:
        """Leave the bar in its final state."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bar": None}
