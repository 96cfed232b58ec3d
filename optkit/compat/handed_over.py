"""COBYLA and COBYQA: SciPy's code, on optkit's problem layer."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from optkit.arrays import EPS, Array, as_dense
from optkit.compat.adapter import adapts
from optkit.compat.bridge import Bridge, BridgeAdapter
from optkit.compat.fixed import report_fixed
from optkit.core.options import CommonOptions, flag, nonnegative, number, option, positive
from optkit.core.registry import register
from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.problem.blocks import Block, LinearBlock
from optkit.problem.bounds import Box


class HandedOver(Bridge):
    """SciPy sees only the variables that are not fixed, and functions that are counted."""

    # The options that go to SciPy as they are, if the caller set them.
    forwarded: ClassVar[tuple[str, ...]]
    large_scale_method = "interior-point"

    def start(self) -> None:
        self.box = self.problem.box or Box.everywhere(self.problem.n)
        self.free = ~self.box.fixed
        self.kept = self.box.kept()

    def whole(self, y: Array) -> Array:
        """The caller's x for SciPy's vector, moved into the bounds that must be kept."""
        x = self.problem.x0.copy()
        x[self.free] = y
        return x if self.kept is None else self.kept.project(x)

    def ask_scipy(self) -> OptimizeResult:
        problem, wishes, free = self.problem, self.wishes, self.free
        start = self.point.x[free]
        if not free.any():
            f = self.objective(start)
            return OptimizeResult(x=problem.x0, fun=f, success=True, status=0, message="", nit=0)
        answer = self.call_scipy(
            self.objective,
            start,
            bounds=problem.box and Bounds(self.box.lower[free], self.box.upper[free]),
            constraints=[self._constraint(block) for block in problem.constraints.blocks],
            callback=self._relay,
            options={name: getattr(wishes, name) for name in wishes.given & {*self.forwarded}},
        )
        answer["x"] = self.whole(answer.x)
        return answer

    def objective(self, y: Array) -> float:
        """f for SciPy's vector."""
        point = self.problem.at(self.whole(y))
        self.note(point.x, point.f)
        if self.kept is None or not (beyond := y - point.x[self.free]).any():
            return point.f
        # Beyond a kept bound f is continued by its mirror image, or it would look flat there.
        return 2 * point.f - self.problem.at(self.whole(point.x[self.free] - beyond)).f

    def _constraint(self, block: Block) -> Any:
        if not isinstance(block, LinearBlock):
            return NonlinearConstraint(partial(self._values_of, block), block.lower, block.upper)
        A, fixed = as_dense(block.A), ~self.free
        shift = A[:, fixed] @ self.problem.x0[fixed]
        return LinearConstraint(A[:, self.free], block.lower - shift, block.upper - shift)

    def _values_of(self, block: Block, y: Array) -> Array:
        return block.values(self.whole(y)).copy()

    def _relay(self, intermediate_result: Any) -> None:
        state = intermediate_result
        if not isinstance(state, OptimizeResult):  # before SciPy 1.16, COBYLA passes only x
            state = OptimizeResult(x=state, fun=math.nan)
        self.iterated(self.whole(state.x), state.fun)
        callback, wants_result = self.listener()
        if callback is None:
            return
        call = self.problem.budget.call
        if wants_result:
            call(callback, intermediate_result=OptimizeResult(state, x=self.x, fun=self.fun))
        else:
            call(callback, self.whole(state.x))


@register("COBYLA")
class COBYLA(HandedOver):
    """Linear models in a trust region, with constraints and no derivatives; handed to SciPy."""

    method = "COBYLA"
    tolerances = ("tol",)
    forwarded = ("rhobeg", "tol", "catol", "f_target", "maxiter", "disp")

    class Options(CommonOptions):
        maxiter: float = option(1000, "Most calls of the objective, as in SciPy.", number)
        disp: Any = option(0, "How much SciPy prints, from 0 to 3.")
        rhobeg: float = option(1.0, "The first trust radius.", positive)
        tol: float = option(1e-4, "The last trust radius.", nonnegative)
        catol: float = option(EPS**0.5, "The violation that a success may have.", nonnegative)
        f_target: float = option(-np.inf, "Stop at a feasible point this low.", number)

        def validate(self) -> None:
            self.maxiter = int(min(self.maxiter, 2**31 - 1))

    def feasibility_tolerance(self) -> float:
        return self.wishes.catol


class _NotScalar(TypeError, ValueError):
    """A TypeError, as in SciPy's COBYQA, and a ValueError, as in every other method."""


@register("COBYQA")
class COBYQA(HandedOver):
    """Quadratic models in a trust region, with constraints and no derivatives; handed to SciPy."""

    method = "COBYQA"
    tolerances = ("final_tr_radius",)
    forwarded = (
        *("initial_tr_radius", "final_tr_radius", "feasibility_tol", "f_target", "scale"),
        *("maxiter", "maxfev", "disp"),
    )

    class Options(CommonOptions):
        initial_tr_radius: float = option(1.0, "The first trust radius.", positive)
        final_tr_radius: float = option(1e-6, "The last trust radius.", nonnegative)
        feasibility_tol: float = option(1e-8, "The violation that a success may have.", nonnegative)
        f_target: float = option(-np.inf, "Stop at a feasible point this low.", number)
        scale: bool = option(False, "Scale the variables by their bounds.", flag)

    def objective(self, y: Array) -> float:
        try:
            return super().objective(y)
        except ValueError as error:
            if "must return a scalar value" in str(error):
                raise _NotScalar(*error.args) from error
            raise

    def feasibility_tolerance(self) -> float:
        return self.wishes.feasibility_tol


@adapts("COBYLA", "COBYQA")
class HandedOverAdapter(BridgeAdapter):
    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        result = super().result(solver, verdict)
        result["nfev"] = solver.problem.budget.nfev
        result["maxcv"] = result.constr_violation
        report_fixed(result, solver, dropped=False)
        return result
