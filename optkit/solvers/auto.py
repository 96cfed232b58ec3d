"""The method that chooses a method, and changes to another family if that one gets stuck."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from optkit.core.build import inner_solver
from optkit.core.options import nonnegative, option
from optkit.core.registry import lookup, register
from optkit.core.report import Verdict, known
from optkit.core.solver import Solver
from optkit.core.warm_start import carrying
from optkit.errors import SolverStopped
from optkit.problem.point import Point
from optkit.problem.separable import PartiallySeparable
from optkit.problem.squares import SumOfSquares
from optkit.problem.structured import Quadratic, Structured
from optkit.solvers.derivative_free.model_based import ModelBased
from optkit.steps.interpolation.stencil import is_noisy, is_usable
from optkit.steps.proximal import Nonsmooth
from optkit.steps.qp.convexity import is_convex
from optkit.termination.divergence import Divergence
from optkit.termination.feasibility import violation, worst_violation

_DENSE = 1000  # above this n an O(n³) iteration no longer pays
_SMALL = 300  # and above this neither does an O(n²) one beside a limited-memory method
_MODELLED = 100  # and above this interpolation costs milliseconds a call
# Up to these n, without and with constraints, COBYQA arrives in fewer calls than differences do,
# and ends in about as many.
_FEW, _FEW_CONSTRAINED = 2, 3
# Its iterations for each variable, when f is smooth and when not. If the first are not enough the
# problem is ill-conditioned, and a quasi-Newton method learns that sooner.
_SMOOTH_MAXITER, _NOISY_MAXITER = 20, 500
_HANDED_ON = {"feasibility_tol", "maxfev", "maxtime", "rtol", "safeguards", "workers", "vectorized"}
_FINAL = ("converged", "maxfev", "maxtime", "bad-derivative")


def plan(point: Point) -> list[str]:
    """The methods to try on a smooth problem, each of another family than the one before."""
    problem = point.problem
    if problem.prox is not None:
        return ["fista", "ista"]
    if problem.constrained:
        return _constrained_plan(point)
    general = _smooth_plan(point)
    if isinstance(problem.fun, SumOfSquares):
        return ["levenberg-marquardt", *general]
    if isinstance(problem.fun, PartiallySeparable) and problem.box is None and problem.n > _SMALL:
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


def _constrained_plan(point: Point) -> list[str]:
    problem, form = point.problem, _hessian_form(point)
    rows = problem.constraints
    small = max(problem.n, rows.m / 4) <= _SMALL and not rows.keep_feasible.any()
    has_matrix = form in ("dense", "sparse")
    programme = isinstance(problem.fun, Quadratic) and rows.all_linear and has_matrix
    convex = programme and is_convex(point.hessian, np.ones(problem.n))
    first = ["qp-interior-point"] if convex else []
    if not small:
        return [*first, "interior-point", "augmented-lagrangian"]
    if has_matrix and rows.has_hessians:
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
    movable = False

    class Options(Solver.Options):
        tol: float | None = option(None, "Passed as `tol` to each method that runs.", nonnegative)
        feasibility_tol: float | None = option(
            None, "Passed to `COBYQA`: the violation that a noisy constraint may have.", nonnegative
        )

    current: Solver
    name, noisy = "", False

    def default_maxiter(self) -> float:
        return math.inf  # each method has its own

    def first_point(self) -> Point:
        problem = self.problem
        confined = problem.constrained and problem.constraints.keep_feasible.any()
        self.may_interpolate = (
            problem.objective.differences is not None
            and problem.n <= _MODELLED
            and not (confined or problem.prox is not None or problem.hessian.given)
        )
        point = super().first_point()
        self._wants_gradient(not (self.may_interpolate and is_usable(point)))
        return point

    def _wants_gradient(self, wanted: bool) -> None:
        """Tell the loop whether to difference a gradient for the start and for the result."""
        self.supports = Auto.supports if wanted else Auto.supports - {"jac"}  # type: ignore[misc]

    def start(self) -> None:
        self.origin, self.queue = self.point, plan(self.point)
        self.attempts: list[Attempt] = []
        if self.may_interpolate and self._is_small_and_plain():
            self.queue.insert(0, "COBYQA")
        self.begin_next(self.point)

    def _is_small_and_plain(self) -> bool:
        """Whether calls are all that counts, and nothing given makes differences the better buy."""
        problem = self.problem
        asked = self.options.given & {"tol", "eps", "finite_diff_rel_step", "workers", "vectorized"}
        plain = problem.objective.differences.scheme == "2-point" and not asked
        few = problem.n <= (_FEW_CONSTRAINED if problem.constrained else _FEW)
        return few and plain and self.options.safeguards and not isinstance(problem.fun, Structured)

    @property
    def fun(self) -> float:
        if self.name:
            return self.current.fun
        return self.point.f + Nonsmooth(self.problem, False)(self.point.x)

    def begin_next(self, point: Point) -> None:
        """Start the next method in the queue at a point, or the one for noise if there is any."""
        if self.may_interpolate and not self.noisy and is_noisy(point):
            self.noisy, self.queue = True, ["COBYQA"]
        name, options, n = self.queue[0], self.options, self.problem.n
        passed = dict.fromkeys(lookup(name).solver.tolerances, options.tol)
        passed |= {word: getattr(options, word) for word in options.given & _HANDED_ON}
        if name == "Nelder-Mead" and options.maxfev is None:  # its own limit would count all calls
            passed["maxfev"] = self.problem.budget.nfev + 2000 * n
        if options.maxiter is not None:
            left = options.maxiter - self.nit
            # A method that crawls must leave some iterations to the next.
            passed["maxiter"] = left if len(self.queue) == 1 or left < 200 else left // 2
        if name == "COBYQA" and not self.noisy:
            passed["maxiter"] = min(passed.get("maxiter") or math.inf, _SMOOTH_MAXITER * (n + 1))
        elif name == "COBYQA":
            passed.setdefault("maxiter", _NOISY_MAXITER * (n + 1))
        if self.earlier and not self.name:  # a later method must not repeat what misled the first
            passed["warm_start"] = carrying(self.earlier)
        self.problem.restart_at(point)
        inner = inner_solver(name, self.problem, passed)
        if math.isnan(inner.point.f):  # a limit has forbidden it to evaluate its own start
            inner.point = point
        self._counted = Counter(self.interventions)
        self._follow(self.queue.pop(0), inner)

    def _follow(self, name: str, inner: Solver) -> None:
        self.name, self.current, self.point = name, inner, inner.point
        self._wants_gradient(not isinstance(inner, ModelBased))

    def converged(self) -> bool:
        return self.evidence is not None

    def assess(self) -> None:
        self.interventions = self._counted + self.current.interventions
        if self.current.converged() and not self._would_be_worse():
            self.evidence = self._summary(self._attempt())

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
                self.interventions = self._counted + self.current.interventions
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
        divergence = Divergence(self.origin.x, self.origin.f, self.problem.box is not None)
        diverged = reason == "unbounded" and divergence.passed(best.solver.point)
        diverged |= last.verdict.test == "run-off"
        certain = "Quadratic" in self.current.needs and reason in ("infeasible", "unbounded")
        not_best = reason == "converged"  # `assess` would have accepted it otherwise
        more = self.queue and self.options.safeguards
        if more and (not_best or not (reason in _FINAL or diverged or certain)):
            # From the far end of a valley to infinity no method would come back.
            ran_off = best.verdict.reason == "unbounded"
            self.begin_next(self.origin if ran_off else best.solver.point)
            self.attempts.append(last)
            self._counted["change of method"] += 1
            return
        final = best if not_best or best.rank() < last.rank() else last
        self._follow(final.name, final.solver)
        reason = reason if reason in _FINAL[1:] else final.verdict.reason
        raise SolverStopped(reason, self._summary(last, final))

    def _summary(self, last: Attempt, final: Attempt | None = None) -> str:
        ran = [f"{attempt.name} ({attempt.verdict.reason})" for attempt in self.attempts]
        return f"Ran {', then '.join([*ran, last.name])}. {(final or last).verdict.message}"

    def optimality(self) -> float:
        return known(self.current.optimality, math.nan) if self.current.loop.ready else math.nan

    def feasibility_tolerance(self) -> float:
        return self.current.feasibility_tolerance() if self.name else 0.0

    def learnt(self) -> dict[str, Any]:
        return self.current.learnt() if self.current.loop.ready else {}

    def fields(self) -> dict[str, Any]:
        current, fields = self.current, {"solver": self.name, "njev": self.problem.budget.njev}
        if isinstance(current, ModelBased):
            fields["jac"] = current.model_gradient()
        return fields | (current.fields() if current.loop.ready else {})
