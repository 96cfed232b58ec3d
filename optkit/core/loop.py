"""The one loop: limits, callbacks, history and the final word on success, for every method."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.arrays import Array
from optkit.core.audit import Horizon, audit_start, audit_success
from optkit.core.monitors import History, ProgressBar
from optkit.core.report import Reporter, Verdict
from optkit.errors import SolverStopped
from optkit.problem.derivatives.check import check_point
from optkit.problem.scales import first_sizes

if TYPE_CHECKING:
    from optkit.core.solver import Solver

_UNFINISHED = Verdict("callback", "The run has not finished.", "unfinished")
_NO_EVIDENCE = ("The method's test of convergence is met.", "")


class Loop:
    """Drives one solver. It is handed the solver at each call, so that no cycle holds memory.

    Attributes
    ----------
    verdict : Verdict or None
        Why the run ended, once it has.
    evidence : tuple of str
        The message and the name of the convergence test that passed last.
    ready : bool
        Whether the solver's `start` has run.
    """

    def __init__(self, solver: Solver, reporter: Reporter) -> None:
        options = solver.options
        self.reporter = reporter
        self.verdict: Verdict | None = None
        self.evidence = _NO_EVIDENCE
        self.inside = self._stop_unheard = False
        self.ready = False
        self.maxiter = solver.default_maxiter() if options.maxiter is None else options.maxiter
        self.history = History() if options.history else None
        self.progress = ProgressBar(reporter.name) if options.progress else None
        self._watchers = [watcher for watcher in (self.history, self.progress) if watcher]

    def __getstate__(self) -> dict[str, Any]:
        # A callback may pickle the solver in mid-run; the copy starts outside the loop.
        return vars(self) | {"inside": False}

    def enter(self, solver: Solver, work: Callable[..., Any], *args: Any) -> Any:
        """Do work for an outside caller: warnings off, and no progress lost to an exception."""
        if self.inside:
            return work(*args)
        budget = solver.problem.budget
        outermost = not budget.entered  # solvers may share a problem
        if outermost:
            budget.adopt_context()
            if budget.idle_since:
                budget.resume()
        self.inside = budget.entered = True
        try:
            with np.errstate(all="ignore"):
                try:
                    return work(*args)
                except BaseException as error:
                    self._attach_result(solver, error)
                    raise
        finally:
            self.inside, budget.entered = False, not outermost
            if budget.limited and outermost:
                budget.pause()

    def begin(self, solver: Solver) -> None:
        """Evaluate the start and let the solver set itself up."""
        self.enter(solver, self._begin, solver)

    def _begin(self, solver: Solver, first: bool = True) -> None:
        problem, options = solver.problem, solver.options
        try:
            # The limits begin after the start is evaluated: a result needs one whole point.
            solver.point = solver.first_point()
            problem.precision.first_value = problem.precision.first_value or abs(solver.point.f)
            self.horizon = Horizon(solver.point.x, solver.point.f)
            self.verdict = audit_start(solver)
            if self.verdict is None and options.check_derivatives:
                report = check_point(solver.point)
                self.verdict = None if report.ok else Verdict("bad-derivative", str(report))
            problem.budget.limit(options.maxfev, options.maxtime)
            if self.verdict is None:
                solver.start()
                self.ready = True
        except SolverStopped as stop:
            self._record(solver, stop)
        if first:
            self._show_start(solver)

    def _show_start(self, solver: Solver) -> None:
        for watcher in self._watchers:
            watcher.record(solver)
        self.reporter.begin(solver)

    def restart(self, solver: Solver, x: Array, reset: bool) -> None:
        """Begin again at x, or raise and change nothing; `reset` drops all the solver's state."""
        problem, budget = solver.problem, solver.problem.budget
        saved = [(part, vars(part).copy()) for part in (self, solver, problem)]
        limits = budget.maxfev, budget.maxtime
        try:
            if reset:
                _strip(solver)
            self._begin_at(solver, x)
        except BaseException:
            for part, state in saved:
                vars(part).clear()
                vars(part).update(state)
            budget.limit(*limits)
            raise
        if self.history:
            self.history.clear()
        self._show_start(solver)

    def _begin_at(self, solver: Solver, x: Array) -> None:
        problem, options, budget = solver.problem, solver.options, solver.problem.budget
        problem.x0 = x if problem.domain is None else problem.domain.project(x)
        problem.typical = first_sizes(problem.x0)
        self.verdict, self.ready, spent = None, False, budget.nfev
        # Methods know by nit == 0 that they have learnt nothing yet.
        self.evidence, solver.nit = _NO_EVIDENCE, 0
        budget.limit(options.maxfev, options.maxtime)
        self._begin(solver, first=False)
        if self.verdict is not None and not self.ready:
            raise ValueError(f"The solver cannot begin again at this x. {self.verdict.message}")
        if not math.isfinite(solver.point.f):
            raise ValueError(f"The solver cannot begin again where f is {solver.point.f}.")
        if options.maxfev is None:  # a method's own limit is on each beginning
            budget.maxfev += spent

    def converged(self, solver: Solver) -> bool:
        """The solver's own test, with its claim audited."""
        interruption = self._take_up()
        try:
            return self._test(solver, type(solver).converged)
        finally:
            self.verdict = self.verdict or interruption

    def _take_up(self) -> Verdict | None:
        """Reopen a run that its callback ended, and return that verdict."""
        verdict = self.verdict
        if verdict is None or verdict.reason != "callback":
            return None
        self.verdict = None
        return verdict

    def _test(self, solver: Solver, converged: Callable[[Solver], bool]) -> bool:
        if self.verdict is None:
            try:
                if not converged(solver):
                    return False
                self.verdict = self._audited(solver, Verdict("converged", *self.evidence))
            except SolverStopped as stop:
                self._record(solver, stop)
        return self.verdict is not None and self.verdict.reason == "converged"

    def step(self, solver: Solver) -> None:
        """One iteration for a caller who drives the solver by hand."""
        nit = solver.nit
        if self._stop_unheard:  # a hand-written loop must end there, as `run` does
            self._stop_unheard = False
        elif self._take_up():
            self._test(solver, type(solver).converged)
        if self.verdict is None:
            self._iterate(solver, type(solver).step)
        if self.verdict is not None and solver.nit == nit:
            stop = SolverStopped(*self.verdict)
            stop._delivered = True
            raise stop

    def run(self, solver: Solver) -> OptimizeResult:
        """Iterate to the end."""
        try:
            result = self.enter(solver, self._run, solver)
        finally:
            self._stop_unheard = False
            solver.problem.release()
            if self.progress:
                self.progress.close()
        if solver.options.disp:
            self.reporter.announce(result)
        return result

    def _run(self, solver: Solver) -> OptimizeResult:
        self._take_up()
        step = getattr(type(solver).step, "unmanaged", type(solver).step)
        test = getattr(type(solver).converged, "unmanaged", type(solver).converged)
        while not self._test(solver, test) and self.verdict is None:
            self._iterate(solver, step)
        return self.reporter.result(solver, self.verdict or _UNFINISHED)

    def result(self, solver: Solver) -> OptimizeResult:
        """The result as it stands."""
        if not self.inside and self.verdict is None:
            self.enter(solver, self.converged, solver)
        return self.enter(solver, self.reporter.result, solver, self.verdict or _UNFINISHED)

    def _iterate(self, solver: Solver, step: Callable[[Solver], None]) -> None:
        budget = solver.problem.budget
        try:
            if solver.nit >= self.maxiter:
                limit = f"The limit of {self.maxiter:g} iterations was reached; raise maxiter."
                raise SolverStopped("maxiter", limit)
            if budget.limited:
                budget.check()
            step(solver)
            # The look at x costs a pass over it, and x cannot overflow in a few iterations.
            if solver.point.f < self.horizon.lowest or not solver.nit % 8:
                self.horizon.check(solver)
        except SolverStopped as stop:
            self._record(solver, stop)
            # A step that finds it has arrived is an iteration like any other.
            if stop.reason != "converged":
                return
        solver.nit += 1
        for watcher in self._watchers:
            watcher.record(solver)
        if self.reporter.listening and self.reporter.notify(solver):
            self.verdict = Verdict("callback", "The callback ended the run.")
            self._stop_unheard = True

    def _record(self, solver: Solver, stop: SolverStopped) -> None:
        if stop._delivered:
            raise stop  # it comes from a solver inside the caller's function
        verdict = Verdict(stop.reason, stop.message, stop.test)
        self.verdict = self._audited(solver, verdict) if stop.reason == "converged" else verdict

    def _audited(self, solver: Solver, claim: Verdict) -> Verdict:
        try:
            self.horizon.check(solver)
            return audit_success(solver, claim)
        except SolverStopped as stop:
            return Verdict(stop.reason, stop.message)

    def _attach_result(self, solver: Solver, error: BaseException) -> None:
        budget = solver.problem.budget
        message = f"The run was interrupted by {type(error).__name__}."
        verdict = self.verdict or Verdict("callback", message, "unfinished")
        budget.closed = True
        # Whatever goes wrong here must not hide the caller's own exception.
        with suppress(Exception):
            if math.isfinite(solver.point.f) or not hasattr(error, "optkit_result"):
                error.optkit_result = self.reporter.result(solver, verdict)  # type: ignore[attr-defined]
        budget.closed = False


def _strip(solver: Solver) -> None:
    """Leave a solver only what `Solver.__init__` gives it, and no option that overrules x0."""
    for name in vars(solver).keys() - {"problem", "options", "point", "nit", "loop"}:
        delattr(solver, name)
    solver.options = copy.copy(solver.options)
    vars(solver.options).pop("initial_simplex", None)
