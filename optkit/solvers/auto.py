"""The method that chooses a method, and changes to another family if that one gets stuck."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from optkit.core.build import inner_solver
from optkit.core.options import nonnegative, option
from optkit.core.registry import lookup, register
from optkit.core.report import Verdict, known, violation
from optkit.core.solver import Solver
from optkit.errors import SolverStopped
from optkit.problem.point import Point
from optkit.steps.qp.convexity import is_convex
from optkit.termination.feasibility import worst_violation

_DENSE = 1000  # above this n an O(n³) iteration no longer pays
_SMALL = 300  # and above this neither does an O(n²) one beside a limited-memory method
_FINAL = ("converged", "maxfev", "maxtime", "bad-derivative")


def plan(point: Point) -> list[str]:
    """The methods to try on the point's problem, each of another family than the one before."""
    problem = point.problem
    kind = {base.__name__ for base in type(problem.fun).__mro__}
    if problem.prox is not None:
        return ["fista", "ista"]
    if problem.constrained:
        return _constrained_plan(point, "Quadratic" in kind)
    general = _smooth_plan(point)
    if "SumOfSquares" in kind:
        return ["levenberg-marquardt", *general]
    if "PartiallySeparable" in kind and problem.box is None and problem.n > _SMALL:
        return ["partitioned-quasi-newton", *general]
    return general


def _hessian_form(point: Point) -> str | None:
    """How the exact Hessian comes, if it does: "dense", "sparse" or "products"."""
    source = point.problem.hessian
    if not (source.given and source.exact):
        return None
    if source.has_matrix and isinstance(point.hessian, np.ndarray):
        return "dense"
    return "sparse" if source.has_matrix and sp.issparse(point.hessian) else "products"


def _smooth_plan(point: Point) -> list[str]:
    problem, form = point.problem, _hessian_form(point)
    n, factorisable = problem.n, form == "sparse" or (form == "dense" and problem.n <= _DENSE)
    # Differences may have met a kink, which only a method without gradients can follow.
    direct = ["Nelder-Mead"] if problem.objective.differences is not None and n <= 30 else []
    if problem.box is not None:
        if factorisable:
            return ["interior-point", "L-BFGS-B", "TNC"]
        return ["L-BFGS-B", "TNC", *direct]
    quasi_newton = "BFGS" if n <= _SMALL else "L-BFGS-B"
    if form is None:
        return [quasi_newton, "trust-subspace" if n <= 30 else "TNC", *direct]
    if not factorisable:
        return ["trust-krylov", quasi_newton]
    if form == "dense":
        return ["trust-exact", quasi_newton, "newton"]
    return ["newton", quasi_newton, "trust-krylov"]


def _constrained_plan(point: Point, quadratic: bool) -> list[str]:
    problem, form = point.problem, _hessian_form(point)
    rows = problem.constraints
    small = max(problem.n, rows.m / 4) <= _SMALL and not rows.keep_feasible.any()
    programme = quadratic and rows.all_linear and form in ("dense", "sparse")
    convex = programme and is_convex(point.hessian, np.ones(problem.n))
    first = ["qp-interior-point"] if convex else []
    if not small:
        return [*first, "interior-point", "augmented-lagrangian"]
    if form in ("dense", "sparse") and rows.has_hessians:
        return [*first, "interior-point", "sqp", "augmented-lagrangian"]
    return [*first, "sqp", "interior-point", "augmented-lagrangian"]


class Attempt(NamedTuple):
    """How far one method got."""

    name: str
    verdict: Verdict
    solver: Solver

    def rank(self) -> tuple[float, float]:
        """Lower is better: a feasible point before any other, then the lower f."""
        point = self.solver.point
        violations = violation(point) if worst_violation(point) else 0.0
        return violations, self.solver.fun if math.isfinite(self.solver.fun) else math.inf


@register("auto")
class Auto(Solver):
    """Chooses a method from what it is given, and goes on with another if that one stalls."""

    supports = frozenset({"jac", "hess", "hessp", "bounds", "constraints", "prox"})
    tolerances = ("tol",)

    class Options(Solver.Options):
        tol: float | None = option(None, "Passed as `tol` to each method that runs.", nonnegative)

    def default_maxiter(self) -> float:
        return math.inf  # each method has its own

    def start(self) -> None:
        self.origin = self.point
        self.queue = plan(self.point)
        self.attempts: list[Attempt] = []
        self.begin_next(self.point)

    @property
    def fun(self) -> float:
        return self.current.fun if self.loop.ready else self.point.f

    def begin_next(self, point: Point) -> None:
        """Start the next method in the queue at a point."""
        name, options = self.queue[0], self.options
        passed = dict.fromkeys(lookup(name).solver.tolerances, options.tol)
        passed |= {"maxfev": options.maxfev, "maxtime": options.maxtime}
        if name == "Nelder-Mead" and options.maxfev is None:  # its own limit would count all calls
            passed["maxfev"] = self.problem.budget.nfev + 2000 * self.problem.n
        if options.maxiter is not None:
            left = options.maxiter - self.nit
            # A method that crawls must leave some iterations to the next.
            passed["maxiter"] = left if len(self.queue) == 1 or left < 200 else left // 2
        self.problem.restart_at(point)
        self.current = inner_solver(name, self.problem, passed)
        self.name, self.point = self.queue.pop(0), self.current.point
        self.loop.reporter.name = name

    def converged(self) -> bool:
        done = self.current.converged()
        self.point = self.current.point
        if done and self._would_be_worse():
            return False
        if done:
            self.evidence = self._story(self._attempt())
        return done

    def step(self) -> None:
        while True:
            try:
                self.current.step()
            except SolverStopped:
                if self.current.loop.verdict is None:
                    raise  # it comes from a solver inside the caller's function
            else:
                return
            finally:
                self.point = self.current.point
            self._change_method()

    def _attempt(self) -> Attempt:
        verdict = self.current.loop.verdict or Verdict("stalled", "")
        return Attempt(self.name, verdict, self.current)

    def _would_be_worse(self) -> bool:
        """Whether an earlier method ended at a feasible point clearly below the present one."""
        f = self.current.fun
        lower = (0.0, f - 1e-4 * max(abs(f), abs(self.origin.f - f)))
        return any(attempt.rank() < lower for attempt in self.attempts)

    def _change_method(self) -> None:
        last = self._attempt()
        best = min([last, *self.attempts], key=Attempt.rank)
        reason = last.verdict.reason
        hopeless = reason == "unbounded" and self.loop.divergence.passed(best.solver.point)
        hopeless |= last.verdict.test == "run-off"
        certain = self.name.startswith("qp-") and reason in ("infeasible", "unbounded")
        overtaken = reason == "converged"
        if self.queue and (overtaken or not (reason in _FINAL or hopeless or certain)):
            # From the far end of a valley to infinity no method would come back.
            self.begin_next(
                self.origin if best.verdict.reason == "unbounded" else best.solver.point
            )
            self.attempts.append(last)
            return
        final = best if overtaken or best.rank() < last.rank() else last
        self.current, self.point = final.solver, final.solver.point
        self.loop.reporter.name = final.name
        reason = reason if reason in _FINAL[1:] else final.verdict.reason
        raise SolverStopped(reason, self._story(last, final))

    def _story(self, last: Attempt, final: Attempt | None = None) -> str:
        ran = [f"{attempt.name} ({attempt.verdict.reason})" for attempt in self.attempts]
        return f"Ran {', then '.join([*ran, last.name])}. {(final or last).verdict.message}"

    def optimality(self) -> float:
        return known(self.current.optimality, math.nan) if self.current.loop.ready else math.nan

    def feasibility_tolerance(self) -> float:
        return self.current.feasibility_tolerance() if self.loop.ready else 0.0

    def fields(self) -> dict[str, Any]:
        return self.current.fields() if self.current.loop.ready else {}
