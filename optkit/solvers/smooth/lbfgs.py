"""Limited-memory BFGS, with or without bounds."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

from scipy.optimize import LbfgsInvHessProduct

from optkit.arrays import Array
from optkit.core.options import count, nonnegative, option
from optkit.core.registry import register
from optkit.problem.point import Point
from optkit.solvers.smooth.descent import LineSearchSolver
from optkit.steps.hessian.limited_memory import LimitedMemory, limited_memory

_CUSTOMARY_FTOL = 2.22e-9


@register("L-BFGS-B", "l-bfgs")
class LBFGSB(LineSearchSolver):
    """Limited-memory BFGS, O(mn) an iteration, with a projected search inside bounds.

    Variables that the gradient holds on a bound stay there, and the others take the quasi-Newton
    step. The search follows that step as the bounds bend it, so many variables can reach or
    leave a bound in one iteration.
    """

    supports = frozenset({"jac", "bounds"})
    tolerances = ("ftol", "gtol")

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
        self.memory = limited_memory(self.problem.n, self.options.maxcor)

    def reset(self) -> None:
        super().reset()
        self.memory.clear()

    def direction(self) -> Array:
        scales = self.scales
        if not self.memory.pairs:
            return self.cautious_factor() * self.steepest_descent()
        if scales is None:
            direction = self.memory.descent(self.g)
        else:
            direction = scales * self.memory.descent(scales * self.g)
        if self.free is not None:
            direction *= self.free
        return direction

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        old_g, new_g = old.g, self.g if old_free is None else self.point.g
        y = new_g - old_g
        if old_free is not None:
            y *= old_free  # the pair then describes the free variables alone
        if self.scales is None:
            self.memory.add(s, y, (old_g, new_g))
        else:
            self.memory.add(s / self.scales, y * self.scales)

    def _relative_gain(self) -> float:
        f = self.point.f
        return self.gain / max(abs(f), abs(f + self.gain), 1.0)

    def meets_other_tolerance(self) -> bool:
        ftol = self.options.ftol
        if ftol is None or self.gain > ftol * (abs(self.point.f) + self.gain + 1):
            return False
        return self.meets("The relative decrease", self._relative_gain(), "ftol", ftol)

    def meets_custom(self) -> bool:
        return self._relative_gain() <= _CUSTOMARY_FTOL or super().meets_custom()

    def fields(self) -> dict[str, Any]:
        over = self.loop.verdict is not None and self.loop.verdict.reason != "callback"
        memory = self.memory if over else deepcopy(self.memory)
        return {"hess_inv": DeferredInvHessProduct(memory, self.scales)}


class DeferredInvHessProduct(LbfgsInvHessProduct):
    """SciPy's operator, set up when it is first used: few callers do, and it costs an iteration."""

    def __init__(self, memory: LimitedMemory, scales: Array | None) -> None:
        self._source = memory, scales

    def __getattr__(self, name: str) -> Any:
        if (source := self.__dict__.pop("_source", None)) is None:
            raise AttributeError(name)
        memory, scales = source
        S, Y = memory.in_order()
        super().__init__(*((S, Y) if scales is None else (S * scales, Y / scales)))
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return LbfgsInvHessProduct, (self.sk, self.yk)
