"""SciPy's spellings for trust-constr, behind which stands the interior-point method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from optkit.arrays import Matrix
from optkit.core.adapter import CALLBACK, SciPyAdapter, adapts
from optkit.core.call import Call
from optkit.core.options import CommonOptions, nonnegative
from optkit.core.registry import MethodInfo
from optkit.core.report import Verdict, known
from optkit.core.solver import Solver
from optkit.linalg.vectors import norm
from optkit.problem.problem import Problem, read_start
from optkit.solvers.constrained.trust_constr import SCIPY_GTOL, TrustConstr

_LARGEST_DENSE_IDENTITY = 1000
_SCIPY_BARRIER = 0.1
_COLUMNS = {"nit": "d", "nfev": "d", "fun": ".6e", "optimality": ".2e", "constr_violation": ".2e"}
_MORE_COLUMNS = {"tr_radius": ".2e", "barrier_parameter": ".2e"}


@adapts("trust-constr")
class TrustConstrAdapter(SciPyAdapter):
    ignored = ("factorization_method", "initial_constr_penalty", "initial_barrier_tolerance")
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "maxiter": (0, "The maximum number of function evaluations is exceeded."),
        "gtol": (1, "`gtol` termination condition is satisfied."),
        "converged": (2, "`xtol` termination condition is satisfied."),
        "callback": (3, CALLBACK[1]),
        "infeasible": (4, "Constraint violation exceeds 'gtol'."),
        "stalled": (4, "No solution was reached."),
    }

    def describe(self) -> MethodInfo:
        info = super().describe()
        return info._replace(options=info.options | {"verbose": 0, "sparse_jacobian": None})

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        self.verbose = nonnegative("verbose", options.pop("verbose", None) or 0)
        self.sparse_jacobian = options.pop("sparse_jacobian", None)
        self.listening = self.verbose >= 2
        if options.get("initial_barrier_parameter") == 0:  # there is no barrier method without one
            del options["initial_barrier_parameter"]
        return super().translate(options | {"disp": True} if self.verbose else options)

    def usable(self, call: Call) -> Call:
        call = super().usable(call)
        if isinstance(call.hess, str) and not (callable(call.jac) or call.jac is True):
            raise ValueError(
                "Whenever the gradient is estimated via finite-differences, we require the Hessian"
                " to be estimated using one of the quasi-Newton strategies: leave hess out."
            )
        return call

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        problem = super().read_problem(call, options)
        if self.sparse_jacobian is not None:
            problem.constraints.sparse = bool(self.sparse_jacobian)
        kept = problem.box.kept() if problem.box and problem.started_outside else None
        if kept is not None and (violations := kept.violations(read_start(call.x0))).any():
            raise ValueError(
                "`x0` violates bound constraints. It is infeasible with respect to the bounds of"
                f" x[{violations.argmax()}], which have keep_feasible=True; start inside them."
            )
        return problem

    def notify(self, solver: Solver) -> bool:
        if self.verbose >= 2:
            state = solver.result()
            columns = _COLUMNS | (_MORE_COLUMNS if self.verbose >= 3 else {})
            if state.nit == 1:
                print(*(f"{name:>17}" for name in columns))
            print(*(f"{state.get(name, 0.0):17{form}}" for name, form in columns.items()))
        return super().notify(solver)

    def call_back(self, callback: Callable[..., Any], solver: Solver) -> bool:
        call, state = solver.problem.budget.call, solver.result()
        if self.wants_result:
            return bool(call(callback, intermediate_result=state))
        return bool(call(callback, solver.x, state))

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        assert isinstance(solver, TrustConstr)
        result = super().result(solver, verdict)
        result["grad"] = result["jac"]
        result.update(_per_constraint(solver), niter=solver.nit)
        result.update(execution_time=solver.problem.budget.seconds)
        # There is no trust region, penalty or inner iteration; the fields are kept for readers.
        result.update(tr_radius=0.0, constr_penalty=1.0, cg_niter=0, cg_stop_cond=0)
        result.update(_barrier(solver))
        if not solver.loop.ready:
            result["v"] = [np.zeros(len(values)) for values in result.constr]
            result["lagrangian_grad"] = result.grad.copy()
            return result
        result["lagrangian_grad"] = solver.residuals().lagrangian_grad
        if not result.success:
            result["tr_radius"] = solver.step_length
            return result
        if verdict.test == "xtol":
            result["tr_radius"] = norm(solver.newton.affine.w)
        gtol = SCIPY_GTOL if solver.options.gtol is None else solver.options.gtol
        met = max(result.optimality, result.constr_violation) < gtol
        result["status"], result["message"] = self.outcomes["gtol" if met else "converged"]
        return result


def _barrier(solver: TrustConstr) -> dict[str, Any]:
    """SciPy has a barrier for any finite bound or inequality, even a huge or a pinning one."""
    rows = solver.problem.constraints
    if solver.problem.box is None:
        limited = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        if not np.count_nonzero(limited & ~rows.equality):
            return {"method": "equality_constrained_sqp"}
    first = solver.options.initial_barrier_parameter or _SCIPY_BARRIER
    mu = solver.now.state.mean_product() if solver.loop.ready else first
    return {"method": "tr_interior_point", "barrier_parameter": mu, "barrier_tolerance": 10 * mu}


def _per_constraint(solver: Solver) -> dict[str, list[Any]]:
    """The fields that have an entry for each constraint, and then one for the bounds."""
    problem, point = solver.problem, solver.point
    rows, J = problem.constraints, known(lambda: point.J, None)
    fields = {
        "constr": known(lambda: rows.split(point.c), []),
        "jac": [] if J is None else [J[span].copy() for span in rows.slices],
        "constr_nfev": [block.nfev for block in rows.blocks],
        "constr_njev": [block.njev for block in rows.blocks],
        "constr_nhev": [block.nhev for block in rows.blocks],
    }
    if problem.bounds is not None:
        sparse = rows.sparse or problem.n > _LARGEST_DENSE_IDENTITY
        identity: Matrix = sp.eye_array(problem.n, format="csr") if sparse else np.eye(problem.n)
        for entries, last in zip(fields.values(), (solver.x, identity, 0, 0, 0), strict=True):
            entries.append(last)
    return fields
