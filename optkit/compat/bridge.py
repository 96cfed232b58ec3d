"""Running one of SciPy's methods as a solver whose one step is the whole run."""

from __future__ import annotations

import math
import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy.optimize import OptimizeResult

from optkit.arrays import Array
from optkit.compat.adapter import Adapter
from optkit.core.loop import Loop
from optkit.core.monitors import History, ProgressBar
from optkit.core.options import CommonOptions
from optkit.core.report import Verdict
from optkit.core.solver import Solver
from optkit.errors import Reason, SolverStopped
from optkit.originals import scipy_minimize
from optkit.problem.point import Point
from optkit.problem.problem import Problem
from optkit.termination.divergence import Divergence
from optkit.termination.feasibility import worst_violation

PREFIX = "scipy:"

_DESCENT: Mapping[int, Reason] = {1: "maxiter", 3: "nonfinite"}
_DIRECT: Mapping[int, Reason] = {1: "maxfev", 2: "maxiter", 3: "nonfinite", 4: "infeasible"}
_COBYLA: Mapping[int, Reason] = {3: "maxiter", 20: "maxiter", 30: "callback"}
if scipy.__version__.startswith("1.15."):  # the Fortran code, with other numbers
    _COBYLA = {2: "maxiter"}
# Each of SciPy's methods, with what its statuses mean. Any other failure counts as a stall.
STATUSES: Mapping[str, Mapping[int, Reason]] = {
    "Nelder-Mead": _DIRECT,
    "Powell": _DIRECT,
    "CG": _DESCENT,
    "BFGS": _DESCENT,
    "Newton-CG": {1: "maxiter"},
    "L-BFGS-B": {1: "maxiter"},
    "TNC": {3: "maxfev"},
    "COBYLA": _COBYLA,
    "COBYQA": {3: "callback", 5: "maxfev", 6: "maxiter"},
    "SLSQP": {9: "maxiter"},
    "trust-constr": {0: "maxiter", 3: "callback"},
    "dogleg": {1: "maxiter"},
    "trust-ncg": {1: "maxiter"},
    "trust-exact": {1: "maxiter"},
    "trust-krylov": {1: "maxiter"},
}

_thread = threading.local()  # whether this thread is inside SciPy's COBYQA


class Bridge(Solver):
    """One of SciPy's methods, watched through its calls and audited at the end.

    Nothing is evaluated before SciPy asks for it, so `fun` is NaN until the first step.

    Attributes
    ----------
    wishes : CommonOptions
        The caller's options. The loop sees none of them, since SciPy does the iterating.
    answer : OptimizeResult or None
        What SciPy returned.
    """

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "constraints"})
    method: str

    def __init__(self, problem: Problem, options: CommonOptions, loop: Loop) -> None:
        self.wishes: Any = options
        self.answer: OptimizeResult | None = None
        self.history = History() if options.history else None
        self.progress = ProgressBar(PREFIX + self.method) if options.progress else None
        self.begun = self._announced = False
        self._values: dict[int, float] = {}
        super().__init__(problem, CommonOptions(), loop)

    @property
    def x(self) -> Array:
        return self.point.x.copy()

    @x.setter
    def x(self, x: Any) -> None:
        raise RuntimeError(f"SciPy's {self.method} cannot be moved; make a solver with that x0.")

    @abstractmethod
    def ask_scipy(self) -> OptimizeResult:
        """Run SciPy's method, and return its result with the whole x."""

    def statuses(self) -> Mapping[int, Reason]:
        """What the method's statuses of failure mean."""
        return STATUSES[self.method]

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
        statuses: dict[Any, Reason] = {99: "callback", **self.statuses()}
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

    def call_scipy(self, *arguments: Any, **keywords: Any) -> OptimizeResult:
        """SciPy's `minimize` with this method."""
        if self.method != "COBYQA":
            return scipy_minimize(*arguments, method=self.method, **keywords)
        if getattr(_thread, "busy", False):
            raise RuntimeError(
                "COBYQA cannot run inside the objective of another COBYQA: SciPy's lock would"
                " make it wait for ever. Use another method for one of the two."
            )
        _thread.busy = True
        try:
            return scipy_minimize(*arguments, method=self.method, **keywords)
        finally:
            _thread.busy = False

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
            problem.budget.limit(self.wishes.maxfev, self.wishes.maxtime)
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

    def listener(self) -> tuple[Callable[..., Any] | None, bool]:
        """The caller's callback, and whether it takes a result rather than x."""
        reporter = self.loop.reporter
        if isinstance(reporter, Adapter):
            return reporter.callback, reporter.wants_result
        return None, False


class BridgeAdapter(Adapter):
    """SciPy's own result, with optkit's fields and optkit's word on success."""

    def read_callback(self, callback: Any) -> None:
        super().read_callback(callback)
        self.listening = False  # SciPy calls it

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        assert isinstance(solver, Bridge)
        result = super().result(solver, verdict)
        result["solver"] = PREFIX + solver.method
        if solver.answer is None:
            # The run was cut short from outside, which SciPy can only call reaching a limit.
            statuses = {why: code for code, why in reversed([*solver.statuses().items()])}
            result["status"] = statuses.get(verdict.reason, statuses.get("maxiter", 3))
        else:
            ours = ("message", "success", "fun", "x")
            result.update({name: v for name, v in solver.answer.items() if name not in ours})
        if solver.history:
            result["history"] = list(solver.history.records)
        return result
