"""How a call of `minimize` becomes a solver, and how that solver answers the caller."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit.arrays import Array, describe
from optkit.core.build import build
from optkit.core.call import Call
from optkit.core.options import CommonOptions, nonnegative
from optkit.core.registry import Entry, MethodInfo, key
from optkit.core.report import Reporter, Verdict
from optkit.core.solver import Solver
from optkit.errors import suggestion, warn
from optkit.problem.blocks import listed
from optkit.problem.derivatives.differences import SCHEMES
from optkit.problem.problem import Problem
from optkit.problem.structured import Structured

SUCCESS = "Optimization terminated successfully."
MAXITER = "Maximum number of iterations has been exceeded."
MAXFEV = "Maximum number of function evaluations has been exceeded."
PRECISION_LOSS = "Desired error not necessarily achieved due to precision loss."
NAN = "NaN result encountered."
CALLBACK = (99, "`callback` raised `StopIteration`.")

_UNUSED = {
    "jac": "does not use gradient information (jac).",
    "hess": "does not use Hessian information (hess).",
    "hessp": "does not use Hessian-vector product information (hessp).",
    "bounds": "cannot handle bounds.",
    "constraints": "cannot handle constraints.",
}


class Adapter(Reporter):
    """SciPy's calling conventions, which every method follows, for one run.

    A SciPy name has a subclass, which also gives SciPy's options, statuses and fields.
    """

    # SciPy's name for an option -> the solver's.
    renamed: ClassVar[Mapping[str, str]] = {}
    # Options that SciPy has and that have no counterpart in the solver.
    ignored: ClassVar[tuple[str, ...]] = ()
    # The derivatives that SciPy's method of this name insists on.
    insists_on: ClassVar[frozenset[str]] = frozenset()
    has_return_all: ClassVar[bool] = False

    def __init__(self, entry: Entry) -> None:
        super().__init__(entry.name)
        self.entry = entry
        self.spelling = entry.name  # the caller's, which SciPy's messages repeat
        self.callback: Callable[..., Any] | None = None
        self.wants_result = False
        self.allvecs: list[Array] | None = None

    def solver(self, call: Call) -> Solver:
        """Check the call and set the method up on it."""
        options = self.read_options(call)
        self.read_callback(call.callback)
        problem = self.read_problem(self.usable(call), options)
        if self.callback is not None:
            problem.budget.allow_reentry()
        return build(self.entry, problem, options, self)

    def describe(self) -> MethodInfo:
        """What `methods` says of the method under this name."""
        solver = self.entry.solver
        options = {name: spec.default for name, spec in solver.Options.declared.items()}
        options |= {theirs: options[ours] for theirs, ours in self.renamed.items()}
        options |= dict.fromkeys(self.ignored)
        if self.has_return_all:
            options["return_all"] = False
        summary = (solver.__doc__ or "").strip().partition("\n")[0]
        needs = frozenset(solver.needs) | self.insists_on
        return MethodInfo(summary, needs, frozenset(solver.supports), options)

    def read_options(self, call: Call) -> CommonOptions:
        """The solver's options, from the caller's and from `tol`."""
        solver, given = self.entry.solver, call.options
        if self.has_return_all and given.pop("return_all", False):
            self.allvecs = []
            self.listening = True
        spellings = {ours: theirs for theirs, ours in self.renamed.items() if theirs in given}
        given = self.translate(given)
        if call.tol is not None:
            given = dict.fromkeys(solver.tolerances, nonnegative("tol", call.tol)) | given
        declared = solver.Options.declared
        if unknown := [name for name in given if name not in declared]:
            if "return_all" in unknown:
                message = f"Method {self.spelling} does not support the return_all option."
                warn(message, RuntimeWarning)
            hint = suggestion(unknown[0], [*declared, *self.renamed])
            names = ", ".join(map(str, unknown))
            warn(f"Unknown solver options: {names}{hint and '.'}{hint}", OptimizeWarning)
            given = {name: value for name, value in given.items() if name in declared}
        options = solver.Options(given, spellings)
        for name, setting in options.unused().items():
            if name in options.given:
                warn(f"The option {name} has no effect with {setting}.", OptimizeWarning)
        return options

    def translate(self, options: dict[str, Any]) -> dict[str, Any]:
        """SciPy's options in the solver's terms."""
        if not (self.renamed or self.ignored):
            return options
        kept = (item for item in options.items() if item[0] not in self.ignored)
        return {self.renamed.get(name, name): value for name, value in kept}

    def read_callback(self, callback: Any) -> None:
        """Find out which of SciPy's forms the callback has."""
        if callback is None:
            return
        if not callable(callback):
            raise TypeError(f"callback must be callable; got {describe(callback)}.")
        self.callback, self.listening = callback, True
        try:
            parameters = set(inspect.signature(callback).parameters)
        except (TypeError, ValueError):  # some builtins have no signature
            parameters = set()
        self.wants_result = parameters == {"intermediate_result"}

    def usable(self, call: Call) -> Call:
        """Warn of what the method cannot use, and add a structured objective's derivatives."""
        supports = self.entry.solver.supports
        jac, hess, hessp = _read_jac(call.jac), call.hess, call.hessp
        constraints = listed(call.constraints)
        passed = jac, hess, hessp, call.bounds, constraints or None
        for name, value in zip(_UNUSED, passed, strict=True):
            if value is not None and name not in supports:
                warn(f"Method {self.spelling} {_UNUSED[name]}", RuntimeWarning)
        if "jac" not in supports and jac is not True:
            jac = None
        hess = hess if "hess" in supports else None
        hessp = hessp if "hessp" in supports else None
        if isinstance(call.fun, Structured):
            own = call.fun.derivatives()
            jac = own.get("jac") if jac is None else jac
            if hess is None and hessp is None and not supports.isdisjoint(("hess", "hessp")):
                hess, hessp = own.get("hess"), own.get("hessp")
        return Call(*call[:3], jac, hess, hessp, call.bounds, constraints, *call[8:])

    def read_problem(self, call: Call, options: CommonOptions) -> Problem:
        """The problem that the solver will see."""
        solver = self.entry.solver
        if isinstance(call.fun, Structured):
            call.fun.check_size(np.size(call.x0))
        return Problem(
            *(call.fun, call.x0, call.args, call.jac, call.hess, call.hessp),
            *(call.bounds, call.constraints, call.prox),
            use_bounds="bounds" in solver.supports,
            use_constraints="constraints" in solver.supports,
            use_hessian="hess" in solver.supports,
            paired=solver.pairs_gradients,
            eps=getattr(options, "eps", None),
            finite_diff_rel_step=getattr(options, "finite_diff_rel_step", None),
            workers=options.workers,
            vectorized=options.vectorized and not solver.scalar,
            domain_errors=options.domain_errors,
        )

    def begin(self, solver: Solver) -> None:
        if self.allvecs is not None:
            self.allvecs = [solver.x]

    def conclude(self, solver: Solver) -> None:
        if "jac" in solver.supports:
            self.complete(solver)
            solver.problem.objective.end_at(solver.point.x)

    def notify(self, solver: Solver) -> bool:
        if self.allvecs is not None:
            self.allvecs.append(solver.x)
        if self.callback is None:
            return False
        try:
            return self.call_back(self.callback, solver)
        except StopIteration:
            return True

    def call_back(self, callback: Callable[..., Any], solver: Solver) -> bool:
        """Call the callback in its form; True if what it returned ends the run."""
        call = solver.problem.budget.call
        if self.wants_result:
            state = OptimizeResult(x=solver.x, fun=solver.fun, nit=solver.nit)
            call(callback, intermediate_result=state)
        else:
            call(callback, solver.x)
        return False


def _read_jac(jac: Any) -> Any:
    """A callable, True, a scheme or None. Like SciPy, take anything else to mean differences."""
    if callable(jac) or (isinstance(jac, str) and jac in SCHEMES):
        return jac
    return True if isinstance(jac, (bool, np.bool_)) and jac else None


class SciPyAdapter(Adapter):
    """A SciPy name, with SciPy's statuses and messages."""

    # A reason, or the name of the test that was met -> (status, message). The entry for
    # "stalled" also serves the reasons that SciPy lacks, followed by optkit's own words.
    outcomes: ClassVar[Mapping[str, tuple[int, str]]] = {}
    # What a failure warns with under `disp`, if anything.
    failure_warning: ClassVar[type[Warning] | None] = None

    def result(self, solver: Solver, verdict: Verdict) -> OptimizeResult:
        result = super().result(solver, verdict)
        result["status"], result["message"] = self.outcome(verdict)
        if self.allvecs is not None:
            result["allvecs"] = list(self.allvecs)
        self.finish(result, solver)
        return result

    def outcome(self, verdict: Verdict) -> tuple[int, str]:
        """SciPy's status and message for a verdict."""
        outcomes, (reason, message, test) = self.outcomes, verdict
        if reason == "callback":
            status, words = outcomes.get("callback", CALLBACK)
            return status, message if test == "unfinished" else words
        if reason == "maxtime" or (reason == "maxfev" and reason not in outcomes):
            return outcomes["maxiter"][0], MAXFEV if reason == "maxfev" else message
        if reason == "converged" and test in outcomes:
            return outcomes[test]
        if reason in ("converged", "maxiter", "maxfev"):
            return outcomes[reason]
        status, words = outcomes.get(reason, outcomes["stalled"])
        return status, f"{words.rstrip()} {message}"

    def finish(self, result: OptimizeResult, solver: Solver) -> None:
        """Add or adjust the fields that SciPy's method of this name has."""

    def announce(self, result: OptimizeResult) -> None:
        if self.failure_warning is not None and not result.success:
            warn(result.message, self.failure_warning)
        super().announce(result)


AdapterClass = TypeVar("AdapterClass", bound=type[Adapter])
_ADAPTERS: dict[tuple[bool, str], type[Adapter]] = {}


def adapts(*names: str, scalar: bool = False) -> Callable[[AdapterClass], AdapterClass]:
    """Make an adapter the one for some method names."""

    def add(adapter: AdapterClass) -> AdapterClass:
        _ADAPTERS.update({(scalar, key(name)): adapter for name in names})
        return adapter

    return add


def adapter_for(entry: Entry, default: type[Adapter] = Adapter) -> Adapter:
    """A new adapter for one run under a registered name."""
    return _ADAPTERS.get((entry.solver.scalar, key(entry.name)), default)(entry)
