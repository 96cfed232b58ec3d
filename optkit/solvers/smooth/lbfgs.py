"""Limited-memory BFGS, with or without bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from optkit.arrays import Array
from optkit.core.options import count, nonnegative, option
from optkit.core.registry import register
from optkit.linalg.vectors import largest
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.solvers.smooth.descent import Descent, LineSearchSolver
from optkit.steps.hessian.limited_memory import LimitedMemory, limited_memory
from optkit.termination.criterion import Comparison, within

# A run has its metric checked after this many iterations, and each time that their number doubles.
_SLOW = 48
_SAMPLED = 5  # variables for each pair; with more, the pairs show chance and not scales
_OFF = 4.0  # the spread between deciles of the variables' factors that is worth a fresh memory


class LimitedMemoryDescent(Descent):
    """-Hg in the free variables, for the BFGS updates by the last few steps."""

    def __init__(self, at: SmoothSolver) -> None:
        self.memory = limited_memory(at.problem.n, at.options.maxcor)
        self.memory.conjugates = at.options.safeguards
        self.informed = False
        self._in_a_result = False
        if (earlier := at.earlier.get("pairs")) is not None and earlier[0].m == self.memory.m:
            # The pairs are in the earlier run's metric, and are shared until they change.
            (self.memory, at.metric), self._in_a_result = earlier, True

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        return {"pairs": (self.memory, at.metric)} if self.memory.pairs else {}

    def _take_back(self) -> None:
        """Leave a result the memory as it was. Most runs have ended by then, and copy nothing."""
        self.memory, self._in_a_result = self.memory.copy(), False

    def reset(self) -> None:
        if self._in_a_result:
            self._take_back()
        self.memory.clear()
        self.informed = False

    def direction(self, at: SmoothSolver) -> Array:
        metric, self.informed = at.metric, self.memory.pairs > 0
        if not self.informed:
            return (at.cautious_factor() if at.options.safeguards else 1.0) * at.steepest_descent()
        if metric is None:
            direction = self.memory.descent(at.g)
        else:
            direction = metric * self.memory.descent(metric * at.g)
        if at.free is not None:
            direction *= at.free
        return direction

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        if self._in_a_result:
            self._take_back()
        old_g, new_g = old.g, at.g if old_free is None else at.point.g
        y = new_g - old_g
        if old_free is not None:
            y *= old_free  # the pair then describes the free variables alone
        if at.metric is None:
            self.memory.add(s, y, (old_g, new_g))
        else:
            self.memory.add(s / at.metric, y * at.metric)

    def fields(self, at: SmoothSolver) -> dict[str, Any]:
        self._in_a_result = True
        return {"hess_inv": DeferredInvHessProduct(self.memory, at.metric)}


@register("L-BFGS-B", "l-bfgs")
class LBFGSB(LineSearchSolver):
    """Limited-memory BFGS, O(mn) an iteration, with a projected search inside bounds.

    Variables whose bound is active stay on it, and the others take the quasi-Newton step. The
    search follows the projection of that step onto the bounds, so many variables can reach or
    leave a bound in one iteration.
    """

    descent_class = LimitedMemoryDescent
    supports = frozenset({"jac", "bounds"})
    tolerances = ("ftol", "gtol")
    pairs_gradients = True

    class Options(LineSearchSolver.Options):
        maxcor: int | None = option(
            None, "Pairs of vectors kept: 8, or up to 20 where n is small.", count
        )
        ftol: float | None = option(
            None, "Stop when an iteration gains less than this times max(|f|, 1).", nonnegative
        )

    def default_maxiter(self) -> float:
        return 15_000

    def start(self) -> None:
        super().start()
        sampled = self.problem.n <= _SAMPLED * self.descent.memory.m
        self._rebalance_at = _SLOW if self.options.safeguards and sampled else math.inf

    def review(self) -> None:
        super().review()
        if self.nit >= self._rebalance_at:
            self._rebalance_at *= 2
            self._rebalance()

    def _rebalance(self) -> None:
        """Take the metric from the pairs if it is far off, as a few pairs cannot make up for it."""
        factors = self.descent.memory.balancing_factors()
        known = np.isfinite(factors) & (factors > 0)
        if not len(ordered := np.sort(factors[known])):
            return
        decile = len(ordered) // 10
        low, middle, high = ordered[decile], ordered[len(ordered) // 2], ordered[-1 - decile]
        if high > _OFF * low:
            metric = np.where(known, factors, middle)
            metric *= 1.0 if self.metric is None else self.metric
            self.metric = metric / largest(metric)
            self.reset()
            self.interventions["rescaling"] += 1

    def requested_test(self) -> Comparison | None:
        options, f, gain = self.options, self.point.f, self.gain
        if (gtol := options.gtol) is not None and self.optimality() <= gtol:
            return super().requested_test()
        if (ftol := options.ftol) is None or gain > ftol * (abs(f) + gain + 1):
            return None
        return within("The relative decrease", gain / max(abs(f), abs(f + gain), 1.0), "ftol", ftol)


class DeferredInvHessProduct(LbfgsInvHessProduct):
    """SciPy's operator, set up when it is first used: few callers do, and it costs an iteration."""

    def __init__(self, memory: LimitedMemory, metric: Array | None) -> None:
        self._source = memory, metric

    def __getattr__(self, name: str) -> Any:
        if (source := self.__dict__.pop("_source", None)) is None:
            raise AttributeError(name)
        memory, metric = source
        S, Y = memory.in_order()
        super().__init__(*((S, Y) if metric is None else (S * metric, Y / metric)))
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)
