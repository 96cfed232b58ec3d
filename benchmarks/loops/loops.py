"""What a family is made of: the metered `minimize` that it calls, and the verdict on each call."""

import math
import time
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

Rng = np.random.Generator
INVESTED = {"type": "eq", "fun": lambda w: np.sum(w) - 1}
CAP = 20.0  # CPU seconds for the solves of one program


class Outcome(NamedTuple):
    """What a program is run for. It is compared with that of a run on tight solves."""

    value: ArrayLike
    slack: ArrayLike
    is_loss: bool = False  # A loss may be lower than the reference; an estimate must be near it.

    def excess(self, reference: "Outcome") -> float:
        gap = np.subtract(self.value, reference.value) / reference.slack
        worst = float(np.max(gap if self.is_loss else np.abs(gap)))
        return math.inf if math.isnan(worst) else worst


class Family(NamedTuple):
    program: Callable[["Minimize", Rng], Outcome | None]
    label: str
    slack: float
    rel: float
    breach: float
    capped: bool


FAMILIES: dict[str, Family] = {}


def family(
    label: str, *, slack: float = 0.0, rel: float = 0.0, breach: float = 1e-6, capped: bool = False
) -> Callable:
    """Register a program. A solve may leave `slack + rel * |f|` and break a limit by `breach`.

    With neither slack only the outcome is judged. `capped`: the program ignores `success`.
    """

    def register(program: Callable) -> Callable:
        FAMILIES[program.__name__] = Family(program, label, slack, rel, breach, capped)
        return program

    return register


# --- References ---


class Call(NamedTuple):
    """One call by a program. `x0` is None for minimize_scalar."""

    fun: Callable
    x0: np.ndarray | None
    keywords: dict[str, Any]

    def on(self, module: ModuleType) -> optimize.OptimizeResult:
        if self.x0 is None:
            return module.minimize_scalar(self.fun, **self.keywords)
        return module.minimize(self.fun, self.x0.copy(), **self.keywords)

    def value(self, x: np.ndarray) -> float:
        f = self.fun(x[0] if self.x0 is None else x, *self.keywords.get("args", ()))
        return float(f[0] if self.keywords.get("jac") is True else f)

    def slope(self, x: np.ndarray) -> np.ndarray:
        jac, args = self.keywords["jac"], self.keywords.get("args", ())
        return self.fun(x, *args)[1] if jac is True else jac(x, *args)

    def box(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = self.keywords.get("bounds") or [(None, None)] * n
        low, high = np.array(pairs, dtype=float).reshape(n, 2).T
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def violation(self, x: np.ndarray) -> float:
        low, high = self.box(x.size)
        gaps = [low - x, x - high, [0.0]]
        for c in self.keywords.get("constraints", ()):
            rows = np.atleast_1d(c["fun"](x))
            gaps.append(np.abs(rows) if c["type"] == "eq" else -rows)
        return float(np.concatenate(gaps).max())


def polish(call: Call, x: np.ndarray, slack: float, reach: float = 0.3) -> np.ndarray:
    """Descend with SciPy to a thousandth of the slack, by short stages so as to keep the basin."""
    low, high = call.box(x.size)
    x, unit = np.clip(x, low, high), 1e3 * slack
    for _ in range(20):
        start, base, scale = x, call.value(x), np.fmax(np.abs(x), 0.3)

        def at(z: np.ndarray, start: np.ndarray = start, scale: np.ndarray = scale) -> np.ndarray:
            return start + scale * z

        def slope(z: np.ndarray, scale: np.ndarray = scale) -> np.ndarray:
            return call.slope(at(z)) * scale / unit

        rows = [
            {"type": c["type"], "fun": lambda z, c=c: c["fun"](at(z))}
            for c in call.keywords.get("constraints", ())
        ]
        near = optimize.Bounds(
            np.fmax((low - x) / scale, -reach), np.fmin((high - x) / scale, reach)
        )
        tight = {"ftol": 1e-9} if rows else {"ftol": 1e-10, "gtol": 1e-7, "maxcor": 30}
        found = optimize.minimize(
            lambda z, base=base: (call.value(at(z)) - base) / unit,
            0 * x,
            bounds=near,
            method="SLSQP" if rows else "L-BFGS-B",
            constraints=rows,
            options=tight,
            jac=slope if call.keywords.get("jac") else "3-point",
        )
        x = np.clip(at(found.x), low, high)
        if call.violation(x) > 1e-7:
            return start
        if call.value(x) > base - 0.1 * slack:
            break
    return x


def fault(spec: Family, call: Call, result: optimize.OptimizeResult, sampled: bool) -> str:
    """What is wrong with an answer, or nothing. Only a sampled one is compared with a reference."""
    x = np.atleast_1d(np.array(result.x, dtype=float))
    if not (np.all(np.isfinite(x)) and math.isfinite(f := call.value(x))):
        return "not finite"
    if not (result.success or spec.capped):
        return f"success=False: {result.message}"
    if result.success and (breach := call.violation(x)) > spec.breach:
        return f"infeasible by {breach:.2g}"
    if sampled and (slack := spec.slack + spec.rel * abs(f)):
        excess = (f - call.value(polish(call, x, slack))) / slack
        if excess > 1:
            return f"{excess:.3g} slacks over"
    return ""


# --- What a program is given ---


class Minimize:
    """`minimize` as a program sees it; this one solves tightly, for the reference outcome.

    Constraints are a list of dicts. `chain` tells apart the subproblems that a program takes in
    turn, and is not passed on; a new object marks a solve that follows no other.
    """

    def __call__(
        self, fun: Callable, x0: ArrayLike, chain: Hashable = None, **keywords: Any
    ) -> optimize.OptimizeResult:
        return self.solve(Call(fun, np.array(x0, dtype=float), keywords), chain)

    def scalar(self, fun: Callable, **keywords: Any) -> optimize.OptimizeResult:
        """`minimize_scalar`."""
        return self.solve(Call(fun, None, keywords), None)

    def solve(self, call: Call, chain: Hashable) -> optimize.OptimizeResult:
        keywords = {name: given for name, given in call.keywords.items() if name != "tol"}
        if call.x0 is None:
            keywords["options"] = {"xatol" if "bounds" in keywords else "xtol": 1e-10}
        elif keywords.get("constraints"):
            keywords |= {"method": "SLSQP", "options": {"ftol": 1e-11, "maxiter": 500}}
        else:
            keywords |= {"method": "L-BFGS-B", "options": {"ftol": 1e-14, "gtol": 1e-8}}
        return call._replace(keywords=keywords).on(optimize)


@dataclass
class Meter(Minimize):
    """Passes each call on to a module, and counts, times and judges it.

    The verdict is made at once, off the clock, while the program's state is still that of the call.
    """

    module: ModuleType
    spec: Family
    every: int  # One solve in so many is compared with a reference; 0 judges nothing.
    warm: str | None = None  # The option that is given the chain's last result.
    solves: int = 0
    calls: int = 0
    seconds: float = 0.0
    in_functions: float = 0.0
    faults: list[str] = field(default_factory=list)
    regressions: list[str] = field(default_factory=list)
    last: dict[Hashable, optimize.OptimizeResult] = field(default_factory=dict)

    def solve(self, call: Call, chain: Hashable) -> optimize.OptimizeResult:
        if self.seconds > CAP:
            raise TimeoutError(f"more than {CAP:g} s")
        keywords, log = dict(call.keywords), []
        if self.warm and call.x0 is not None and chain in self.last:
            keywords["options"] = keywords.get("options", {}) | {self.warm: self.last[chain]}
        counted = logged(call._replace(keywords=keywords), log)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            start = time.process_time()
            result = counted.on(self.module)
            self.seconds += time.process_time() - start
        self.in_functions += replay(log)
        self.calls += len(log)
        if self.every:
            self.judge(call, result, heard)
        self.solves += 1
        self.last[chain] = result
        return result

    def judge(self, call: Call, result: optimize.OptimizeResult, heard: list) -> None:
        """Note a fault, and a regression if SciPy has none on the very same call."""
        sampled = self.solves % self.every == 0
        found = f"warned: {heard[0].message}" if heard else fault(self.spec, call, result, sampled)
        if not found:
            return
        self.faults.append(f"solve {self.solves}: {found}")
        if self.module is not optimize:
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always")
                theirs = call.on(optimize)
            if not (heard or fault(self.spec, call, theirs, sampled=True)):
                self.regressions.append(self.faults[-1])


def logged(call: Call, log: list) -> Call:
    """The call with its objective, jac and constraints noting each use in the log."""

    def noting(fun: Any) -> Any:
        def wrapper(*args: Any) -> Any:
            log.append((fun, args))
            return fun(*args)

        return wrapper if callable(fun) else fun

    keywords = {name: noting(given) for name, given in call.keywords.items()}
    if "constraints" in keywords:
        keywords["constraints"] = [
            {name: noting(given) for name, given in c.items()} for c in keywords["constraints"]
        ]
    return Call(noting(call.fun), call.x0, keywords)


def replay(log: list) -> float:
    """The CPU time that the logged calls take with no solver between them."""
    start = time.process_time()
    for fun, args in log:
        fun(*args)
    return time.process_time() - start


# --- Building programs ---


def daily_returns(rng: Rng, assets: int, days: int) -> np.ndarray:
    """Returns of shares that follow a market and two sectors."""
    loads = np.vstack([rng.uniform(0.5, 1.4, assets), rng.normal(0, 0.4, (2, assets))])
    own = rng.uniform(0.006, 0.018, assets) * rng.standard_t(6, (days, assets))
    moves = rng.normal(0, 0.008, (days, 3)) @ loads + own
    return moves - moves.mean(axis=0) + rng.uniform(0.03, 0.2, assets) / 252


def design(rng: Rng, rows: int, features: int) -> np.ndarray:
    """An intercept and mildly correlated features of unit size."""
    shared = 0.5 * rng.normal(size=(rows, 1))
    return np.column_stack([np.ones(rows), shared + rng.normal(size=(rows, features))])


def shifted(plan: np.ndarray, by: int = 1) -> np.ndarray:
    """A plan less its first move, with its last move repeated."""
    return np.concatenate([plan[by:], plan[-by:]])
