"""The one loop: limits, callbacks, history and the final word on success, for every method."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optkit.arrays import Array
from optkit.core.audit import audit_start, audit_success
from optkit.core.report import Reporter, Verdict, known
from optkit.core.solver import Solver
from optkit.core.watchers import History, ProgressBar
from optkit.errors import SolverStopped
from optkit.problem.derivatives.check import check_point
from optkit.termination.criterion import Comparison
from optkit.termination.divergence import Divergence

_UNFINISHED = Verdict("callback", "The run has not finished.", "unfinished")
_NO_EVIDENCE = "The method's test of convergence is met."


class Loop:
    """Drives one solver. It is handed the solver at each call, so that no cycle holds memory.

    Attributes
    ----------
    verdict : Verdict or None
        Why the run ended, once it has.
    ready : bool
        Whether the solver's `start` has run.
    """

    def __init__(self, reporter: Reporter) -> None:
        self.reporter = reporter
        self.verdict: Verdict | None = None
        self._suspended: Verdict | None = None  # the verdict that a callback's stop has put off
        self._concluded: Verdict | None = None
        self.inside = self.ready = self._stop_pending = self._interrupted = False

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
        options = solver.options
        self.maxiter = solver.default_maxiter() if options.maxiter is None else options.maxiter
        self.history = History() if options.history else None
        self.progress = ProgressBar(self.reporter.name) if options.progress else None
        self._watchers = [watcher for watcher in (self.history, self.progress) if watcher]
        self.enter(solver, self._begin, solver)

    def _begin(self, solver: Solver, first: bool = True) -> None:
        problem, options = solver.problem, solver.options
        try:
            # The limits begin after the start is evaluated: a result needs one whole point.
            solver.point = solver.first_point()
            problem.precision.first_value = problem.precision.first_value or abs(solver.point.f)
            problem.scales.largest_f_scale(solver.fun)
            self.divergence = Divergence(solver.point.x, solver.point.f, problem.box is not None)
            if solver.earlier.get("noisy") and "jac" in solver.supports and problem.sharpen():
                problem.sharpen(solver.point)  # forward differences would show only the noise
            self.verdict = audit_start(solver)
            if self.verdict is None and options.check_derivatives:
                report = check_point(solver.point)
                self.verdict = None if report.ok else Verdict("bad-derivative", str(report))
            problem.budget.limit(options.maxfev, options.maxtime)
            if self.verdict is None:
                solver.start()
                self.ready = True
            self.reporter.complete(solver)
        except SolverStopped as stop:
            self._record(solver, stop)
        if not solver.movable:
            self._assess(solver)
        self._conclude(solver)
        if first:
            self._show_start(solver)

    def _show_start(self, solver: Solver) -> None:
        for watcher in self._watchers:
            watcher.record(solver)
        self.reporter.begin(solver)

    def restart(self, solver: Solver, x: Array) -> None:
        """Begin again at x, or raise and change nothing."""
        problem, budget = solver.problem, solver.problem.budget
        place = solver.__dict__, solver.point, solver.nit, solver.options, solver.earlier
        start = problem.x0, vars(problem.scales).copy()
        course = self.verdict, self.ready, self.divergence, budget.maxfev, budget.maxtime
        try:
            solver.__dict__ = solver.__dict__.copy() if solver.movable else {}
            solver.options, solver.earlier = _without_start(solver.options), {}
            self._begin_at(solver, x)
        except BaseException:
            solver.__dict__, solver.point, solver.nit, solver.options, solver.earlier = place
            problem.x0 = start[0]
            vars(problem.scales).update(start[1])
            self.verdict, self.ready, self.divergence = course[:3]
            budget.limit(*course[3:])
            raise
        if self.history:
            self.history.clear()
        self._show_start(solver)

    def _begin_at(self, solver: Solver, x: Array) -> None:
        problem, options, budget = solver.problem, solver.options, solver.problem.budget
        problem.x0 = x if problem.domain is None else problem.domain.project(x)
        problem.scales.begin_at(problem.x0)
        self.verdict, self.ready, spent = None, False, budget.nfev
        # Methods know by nit == 0 that they have learnt nothing yet.
        solver.nit = 0
        budget.limit(options.maxfev, options.maxtime)
        self._begin(solver, first=False)
        if self.verdict is not None and not self.ready:
            raise ValueError(f"The solver cannot begin again at this x. {self.verdict.message}")
        if not math.isfinite(solver.point.f):
            raise ValueError(f"The solver cannot begin again where f is {solver.point.f}.")
        if options.maxfev is None:  # a method's own limit is on each beginning
            budget.maxfev += spent

    def converged(self, solver: Solver) -> bool:
        """Whether the run has ended in a success."""
        if solver.movable:  # a caller's own test may read what they have changed since the step
            self._assess(solver)
        return self.verdict is not None and self.verdict.reason == "converged"

    def _is_suspended(self) -> bool:
        return self.verdict is not None and self.verdict.reason == "callback"

    def _take_up(self) -> None:
        """Reopen a run that its callback ended."""
        if self._is_suspended():
            self.verdict, self._suspended = self._suspended, None

    def _assess(self, solver: Solver) -> None:
        """Let the solver test its point, and audit its claim."""
        if self.verdict is not None:
            return
        try:
            solver.assess()
            if type(solver).converged.unmanaged(solver):  # type: ignore[attr-defined]
                found = solver.evidence
                test = found.test if isinstance(found, Comparison) else ""
                claim = Verdict("converged", str(found or _NO_EVIDENCE), test)
                self.verdict = audit_success(solver, claim, self.divergence)
        except SolverStopped as stop:
            self._record(solver, stop)

    def step(self, solver: Solver) -> None:
        """One iteration for a caller who drives the solver by hand."""
        nit = solver.nit
        if self._stop_pending:  # a hand-written loop must end there, as `run` does
            self._stop_pending = False
        elif self._is_suspended():
            self._take_up()
            if self.converged(solver):
                return
        if self.verdict is None:
            self._iterate(solver, type(solver).step, not solver.movable)
            if self.verdict or not _does_without(solver):
                with suppress(SolverStopped):  # a limit may forbid it
                    self.reporter.complete(solver)
            self._conclude(solver)
        if self.verdict is not None and solver.nit == nit:
            stop = SolverStopped(*self.verdict)
            stop._delivered = True
            raise stop

    def run(self, solver: Solver) -> OptimizeResult:
        """Iterate to the end."""
        try:
            result = self.enter(solver, self._run, solver)
        finally:
            self._stop_pending = False
            solver.problem.release(keep_point=self._is_suspended())
            if self.progress:
                self.progress.close()
        if solver.options.disp:
            self.reporter.announce(result)
        return result

    def _run(self, solver: Solver) -> OptimizeResult:
        self._take_up()
        step = type(solver).step.unmanaged  # type: ignore[attr-defined]
        if solver.movable or self._interrupted:
            self._assess(solver)
        while self.verdict is None:
            self._iterate(solver, step, True)
        self._conclude(solver)
        if (
            self._is_suspended()
            and _skips_gradient(solver)
            and solver.problem.objective.differences
        ):
            return self.result(solver)  # differences now would change the rest of the run
        return self.reporter.result(solver, self.verdict)

    def _conclude(self, solver: Solver) -> None:
        """Once for each verdict, make the last calls that the limits allow.

        A callback's stop needs none: it follows a step, and the run may go on along the same path.
        """
        if self.verdict and self.verdict is not self._concluded and not self._is_suspended():
            self._concluded = self.verdict
            known(lambda: self.reporter.conclude(solver), None)

    def result(self, solver: Solver) -> OptimizeResult:
        """The result as it stands."""
        if solver.movable and not self.inside and self.verdict is None:
            self.enter(solver, self.converged, solver)
        budget = solver.problem.budget
        was_closed, budget.closed = budget.closed, not solver.movable
        try:
            return self.enter(solver, self.reporter.result, solver, self.verdict or _UNFINISHED)
        finally:
            budget.closed = was_closed

    def _iterate(self, solver: Solver, step: Callable[[Solver], None], assess: bool) -> None:
        budget = solver.problem.budget
        try:
            if solver.nit >= self.maxiter:
                limit = f"The limit of {self.maxiter:g} iterations was reached; raise maxiter."
                raise SolverStopped("maxiter", limit)
            if budget.limited:
                budget.check()
            step(solver)
            # The look at x costs a pass over it, and x cannot overflow in a few iterations.
            if solver.point.f < self.divergence.lowest or not solver.nit % 8:
                self.divergence.check(solver.point, "constraints" in solver.supports)
        except SolverStopped as stop:
            self._record(solver, stop)
            # A step that finds it has arrived is an iteration like any other.
            if stop.reason != "converged":
                return
        solver.nit += 1
        try:
            if assess:
                self._assess(solver)
        finally:
            for watcher in self._watchers:
                watcher.record(solver)
        if self.reporter.listening and self.reporter.notify(solver):
            self._suspended = self.verdict
            self.verdict = Verdict("callback", "The callback ended the run.")
            self._stop_pending = True

    def _record(self, solver: Solver, stop: SolverStopped) -> None:
        if stop._delivered:
            raise stop  # it comes from a solver inside the caller's function
        verdict = Verdict(stop.reason, stop.message, stop.test)
        if stop.reason == "converged":
            verdict = audit_success(solver, verdict, self.divergence)
        self.verdict = verdict

    def _attach_result(self, solver: Solver, error: BaseException) -> None:
        budget = solver.problem.budget
        message = f"The run was interrupted by {type(error).__name__}."
        verdict = self.verdict or Verdict("callback", message, "unfinished")
        budget.closed = self._interrupted = True
        # Whatever goes wrong here must not hide the caller's own exception.
        with suppress(Exception):
            if math.isfinite(solver.point.f) or not hasattr(error, "optkit_result"):
                error.optkit_result = self.reporter.result(solver, verdict)  # type: ignore[attr-defined]
        budget.closed = False


def _does_without(solver: Solver) -> bool:
    """Whether a result holds what the method does not use, which is then left until the end.

    That is FISTA's gradient at its iterates, or the values of constraints that it cannot handle.
    """
    idle_rows = solver.problem.constrained and "constraints" not in solver.supports
    return idle_rows or _skips_gradient(solver)


def _skips_gradient(solver: Solver) -> bool:
    return "jac" in solver.supports and not solver.point.has_gradient


def _without_start(options: Any) -> Any:
    """The options, but for those that speak of the first x0."""
    options = copy.copy(options)
    options.warm_start = None
    if hasattr(options, "initial_simplex"):
        options.initial_simplex = None
    return options
