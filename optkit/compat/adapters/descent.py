"""SciPy's spellings for its gradient-based methods without constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from optkit.arrays import describe
from optkit.compat.adapters.fixed import report_fixed
from optkit.core.adapter import MAXITER, NAN, PRECISION_LOSS, SUCCESS, SciPyAdapter, adapts
from optkit.core.call import Call
from optkit.core.options import CommonOptions, number
from optkit.core.report import known
from optkit.core.solver import Solver
from optkit.problem.derivatives.hessians import GivenMatrix
from optkit.problem.structured import Structured

# SciPy's words for a missing derivative.
_EITHER = "Either the Hessian or the Hessian-vector product is required for"
_NO_JAC = {
    "Newton-CG": "Newton-CG method",
    "dogleg": "dogleg minimization",
    "trust-ncg": "Newton-CG trust-region minimization",
    "trust-exact": "trust region exact minimization",
    "trust-krylov": "trust region Krylov minimization",
}
_NO_HESS = {
    "dogleg": "Hessian is required for dogleg",
    "trust-ncg": f"{_EITHER} Newton-CG trust-region",
    "trust-exact": "Hessian matrix is required for trust region exact",
    "trust-krylov": f"{_EITHER} Krylov trust-region",
}


@adapts("CG")
class LineSearchAdapter(SciPyAdapter):
    has_return_all = True
    failure_warning = OptimizeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, MAXITER),
        "stalled": (2, PRECISION_LOSS),
        "nonfinite": (3, NAN),
    }


@adapts("BFGS")
class BFGSAdapter(LineSearchAdapter):
    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        if not solver.loop.ready:
            result["hess_inv"] = np.eye(solver.problem.n)


class MaxfunAdapter(SciPyAdapter):
    """A method whose `maxfun`, as in SciPy, leaves room for a step after the first differences."""

    def read_options(self, call: Call) -> CommonOptions:
        limit, n = call.options.get("maxfun"), np.size(call.x0)
        if limit is not None and not (callable(call.jac) or call.jac is True):
            # The start, a line search and the next gradient, but no more than two gradients over.
            limit = number("maxfun", limit)
            call.options["maxfun"] = max(limit, min(3 * (n + 1), limit + 2 * n + 1))
        return super().read_options(call)


@adapts("L-BFGS-B")
class LBFGSBAdapter(MaxfunAdapter):
    renamed: ClassVar[Mapping[str, str]] = {"maxfun": "maxfev"}
    ignored = ("iprint",)
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH"),
        "gtol": (0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL"),
        "maxiter": (1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"),
        "maxfev": (1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT"),
        "stalled": (2, "ABNORMAL:"),
    }

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        # SciPy checks the limit after an iteration, so it always does one.
        if options.get("maxiter") is not None:
            options["maxiter"] = max(number("maxiter", options["maxiter"]), 1)
        return super().translate(options)

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        if not solver.loop.ready:
            result["hess_inv"] = LbfgsInvHessProduct(*np.empty((2, 0, solver.problem.n)))
        report_fixed(result, solver, dropped=solver.problem.objective.differences is not None)

    def announce(self, result: OptimizeResult) -> None:
        """Print nothing: clients pass `disp` to this method, on which it has no effect in SciPy."""


@adapts("TNC")
class TNCAdapter(MaxfunAdapter):
    renamed: ClassVar[Mapping[str, str]] = {"maxfun": "maxfev", "eta": "c2"}
    ignored = ("offset", "accuracy", "minfev", "rescale", "mesg_num")
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "gtol": (0, "Local minimum reached (|pg| ~= 0)"),
        "converged": (1, "Converged (|f_n-f_(n-1)| ~= 0)"),
        "xtol": (2, "Converged (|x_n-x_(n-1)| ~= 0)"),
        "maxfev": (3, "Max. number of function evaluations reached"),
        "maxiter": (3, MAXITER),
        "stalled": (4, "Linear search failed."),
        "unbounded": (6, "Unable to progress."),
    }

    def read_options(self, call: Call) -> CommonOptions:
        if call.tol is not None and number("tol", call.tol) < 0:
            call = call._replace(tol=None)  # out of range, as in `translate`
        return super().read_options(call)

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        # SciPy's TNC takes a value out of range as a request for the default.
        ranges = dict.fromkeys(("ftol", "xtol", "gtol", "maxCGit"), (0.0, float("inf")))
        ranges |= {"eta": (2e-4, 0.999), "stepmx": (1e-7, float("inf"))}
        for name, (low, high) in ranges.items():
            if options.get(name) is not None and not low <= number(name, options[name]) <= high:
                options[name] = None
        return super().translate(options)

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        report_fixed(result, solver, dropped=True)


class SecondOrderAdapter(SciPyAdapter):
    """A method that SciPy will not run without the derivatives in `insists_on`."""

    has_return_all = True
    insists_on = frozenset({"jac"})

    def usable(self, call: Call) -> Call:
        call = super().usable(call)
        if isinstance(call.fun, Structured):
            return call
        if not (callable(call.jac) or call.jac is True):
            raise ValueError(
                f"Jacobian is required for {_NO_JAC[self.name]}: pass jac as a callable or True, or"
                f" use a method that differences it, such as newton; got jac={describe(call.jac)}."
            )
        if "hess" in self.insists_on and call.hess is None and call.hessp is None:
            either = "hess or hessp" if "hessp" in self.entry.solver.supports else "hess"
            raise ValueError(f"{_NO_HESS[self.name]} minimization: pass {either}.")
        return call


@adapts("Newton-CG")
class NewtonCGAdapter(SecondOrderAdapter):
    failure_warning = OptimizeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, f"Warning: {MAXITER}"),
        "stalled": (2, f"Warning: {PRECISION_LOSS}"),
        "nonfinite": (3, NAN),
    }


@adapts("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
class TrustRegionAdapter(SecondOrderAdapter):
    insists_on = frozenset({"jac", "hess"})
    failure_warning = RuntimeWarning
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {
        "converged": (0, SUCCESS),
        "maxiter": (1, MAXITER),
        "stalled": (2, "A bad approximation caused failure to predict improvement."),
    }

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        # All four take these in SciPy, though each is used by one method only.
        options.pop("subproblem_maxiter", None)
        if "inexact" not in self.entry.solver.Options.declared:
            options.pop("inexact", None)
        return options

    def complete(self, solver: Solver) -> None:
        super().complete(solver)
        if isinstance(solver.problem.hessian, GivenMatrix) and solver.loop.ready:
            _ = solver.point.hessian

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        if isinstance(solver.problem.hessian, GivenMatrix):
            result["hess"] = known(lambda: solver.point.hessian * 1.0, None)
            result["nhev"] = solver.problem.budget.nhev
