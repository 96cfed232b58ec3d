"""Running one of SciPy's methods as a solver whose one step is the whole run."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.arrays import Array
from optkit.core.adapter import Adapter
from optkit.core.call import PREFIX, Call
from optkit.core.loop import Loop
from optkit.core.options import CommonOptions
from optkit.core.registry import Entry
from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.core.watchers import History, ProgressBar
from optkit.errors import Reason, SolverStopped
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.termination.divergence import Divergence
from optkit.termination.feasibility import worst_violation

_HAS_MAXFEV = ("Nelder-Mead", "Powell", "COBYQA")


class PassthroughAdapter(Adapter):
    """SciPy's own result, with optkit's fields and optkit's word on success."""

    def read_callback(self, callback: Any) -> None:
        super().read_callback(callback)
        self.listening = False  # SciPy calls it

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        assert isinstance(solver, Passthrough)
        result = super().result(solver, verdict)
        if solver.answer is None:
            # The run was cut short from outside, which SciPy can only call reaching a limit.
            statuses = {why: code for code, why in reversed([*solver.statuses.items()])}
            result["status"] = statuses.get(verdict.reason, statuses.get("maxiter", 3))
        else:
            ours = ("message", "success", "fun", "x")
            result.update({name: v for name, v in solver.answer.items() if name not in ours})
        if solver.history:
            result["history"] = list(solver.history.records)
        return result


class Passthrough(Solver):
    """One of SciPy's methods, watched through its calls and audited at the end.

    Nothing is evaluated before SciPy asks for it, so `fun` is NaN until the first step.

    Attributes
    ----------
    method : str
        SciPy's name.
    statuses : mapping
        What the method's statuses of failure mean.
    answer : OptimizeResult or None
        What SciPy returned.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "constraints"})
    adapter_class: ClassVar[type[Adapter]] = PassthroughAdapter

    def __init__(
        self, method: str, statuses: Mapping[int, Reason], call: Call, problem: Problem
    ) -> None:
        self.method, self.statuses, self.call = method, statuses, call
        added = ("history", "progress", "maxtime", *(() if method in _HAS_MAXFEV else ("maxfev",)))
        options = CommonOptions({name: call.options.pop(name, None) for name in added})
        self._limits = options.maxfev, options.maxtime
        self.answer: OptimizeResult | None = None
        self.history = History() if options.history else None
        self.progress = ProgressBar(PREFIX + self.method) if options.progress else None
        self.begun = self._announced = False
        self._values: dict[int, float] = {}
        self.adapter = self.adapter_class(Entry(PREFIX + method, type(self)))
        self.adapter.read_callback(call.callback)
        # The loop sees none of the options, since SciPy does the iterating.
        super().__init__(problem, CommonOptions(), Loop(self.adapter))

    @property
    def x(self) -> Array:
        return self.point.x.copy()

    @x.setter
    def x(self, x: Any) -> None:
        raise RuntimeError(f"SciPy's {self.method} cannot be moved; make a solver with that x0.")

    @abstractmethod
    def ask_scipy(self) -> OptimizeResult:
        """Run SciPy's method, and return its result with the whole x."""

    def first_point(self) -> Point:
        return self.point

    def step(self) -> None:
        try:
            answer = self.ask_scipy()
        finally:
            if self.progress:
                self.progress.close()
        self.point = self.point_at(answer.x, answer.fun)
        if self.history and self.history.records and self.history.records[-1].fun != self.fun:
            self.history.record(self)
        self.answer = answer
        self.nit = answer.get("nit", self.nit) - 1  # the loop counts this step as the last one

    def converged(self) -> bool:
        answer = self.answer
        if answer is None:
            return False
        statuses: dict[Any, Reason] = {99: "callback", **self.statuses}
        reason = statuses.get(answer.get("status"), "stalled")
        if answer.success and reason != "callback":
            self.evidence = answer.message
            return True
        if self.method == "L-BFGS-B" and "EVALUATIONS" in answer.message:
            reason = "maxfev"
        if reason == "stalled" and not math.isfinite(self.point.f):
            reason = "nonfinite"
        elif reason == "stalled" and worst_violation(self.point, self.feasibility_tolerance()):
            reason = "infeasible"
        raise SolverStopped(reason, answer.message)

    # Watching the run

    @property
    def follows_iterates(self) -> bool:
        """Whether the lowest value seen is not enough to know of the run."""
        return bool(self.history or self.progress or self.problem.constrained)

    def note(self, x: Array, f: float) -> None:
        """Take note of an evaluation at x, which is kept."""
        problem = self.problem
        # COBYLA and COBYQA report a large number in place of NaN.
        if self.follows_iterates or self.method.startswith("COBY"):
            self._values[hash(x.tobytes())] = f
        if not self.begun:
            self.begun, self.point = True, Point(problem, x, f)
            self.loop.divergence = Divergence(x, f)
            problem.budget.limit(*self._limits)
            self._record()
            return
        best = self.point
        if self._announced:
            self._announced = False
            self.iterated(x, f)
            self.point = self.point if problem.constrained else best
        lower = math.isfinite(f) and not (f >= best.f or problem.constrained)
        if lower and (problem.bounds is None or problem.bounds.contains(x)):
            self.point = Point(problem, x, f)

    def point_at(self, x: Any, reported: Any = math.nan) -> Point:
        """The point x, with the value that was seen there, or else the one that SciPy reports."""
        x = np.array(x, float).reshape(-1)
        f = self._values.get(hash(x.tobytes()), reported)
        return Point(self.problem, x, float(np.asarray(f).item().real))

    def iterated(self, x: Any, f: Any = math.nan) -> None:
        """Take note of an iteration of SciPy's."""
        key = hash(np.asarray(x, float).tobytes())
        if self.method == "COBYLA" and key not in self._values and np.isnan(f):
            self._announced = True  # before SciPy 1.16 it tells of each point before evaluating it
            return
        self.point = self.point_at(x, f)
        self.nit += 1
        self._record()

    def _record(self) -> None:
        for watcher in (self.history, self.progress):
            if watcher:
                watcher.record(self)
