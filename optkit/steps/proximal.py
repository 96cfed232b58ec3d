"""The nonsmooth part of a problem: the caller's h, the bounds and any linear constraints."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from optkit.arrays import EPS, TINY, Array, as_dense, as_vector, describe, refuse_if_too_large
from optkit.errors import SolverStopped
from optkit.linalg.vectors import is_finite
from optkit.problem.problem import Problem
from optkit.steps.qp.active_set import DualActiveSet, Limits
from optkit.steps.qp.linearisation import Linearisation


def is_operator(h: Any) -> bool:
    """Whether an object has h(x) and h.prox(v, t)."""
    return callable(h) and callable(getattr(h, "prox", None))


def value_of(h: Any, x: Any) -> float:
    """h(x) as a number, also for a set that says whether x is inside, as PyProximal's do."""
    value = h(x)
    if isinstance(value, (bool, np.bool_)):
        return 0.0 if value else math.inf
    return float(np.asarray(value).item())


class Projector:
    """Projects onto the bounds and linear constraints, keeping the working set between calls."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.constraints
        if not rows.all_linear or problem.prox is not None:
            raise ValueError(
                "projected-gradient takes only LinearConstraint, and not beside prox; for other"
                " constraints pass their set as prox, or use sqp."
            )
        refuse_if_too_large("projected-gradient, with constraints,", problem.n, "interior-point")
        self.A = as_dense(rows.jacobian(problem.x0, rows.values(problem.x0)))
        self.linear, self.method = Linearisation(problem), DualActiveSet(np.eye(problem.n), self.A)

    def __call__(self, v: Array) -> Array:
        """The nearest point."""
        linear, values, size = self.linear, np.concatenate((v, self.A @ v)), np.abs(v)
        slack = 100 * EPS * np.concatenate((size, np.abs(self.A) @ size)) + TINY
        limits = Limits(self.A, linear.lower - values, linear.upper - values, linear.hard, slack)
        if not (solution := self.method.solve(np.zeros(len(v)), limits)).feasible:
            raise SolverStopped("infeasible", "The linear constraints contradict each other.")
        return v + solution.d


class Nonsmooth:
    """h plus the indicator of the feasible set, behind the two methods of the protocol."""

    def __init__(self, problem: Problem, takes_constraints: bool) -> None:
        self.h, self.box, self.budget = problem.prox, problem.box, problem.budget
        self.projector: Projector | None = None
        if self.h is not None and (not is_operator(self.h) or isinstance(self.h, type)):
            raise TypeError(
                f"prox must be an object with h(x) and h.prox(v, t); got {describe(self.h)}."
            )
        # Clipping is the exact prox of h within a box only if h treats each entry by itself.
        if self.box and not self.separable:
            raise ValueError(
                "prox with bounds needs an h that acts entry by entry, such as L1, and says so"
                " with separable = True; otherwise put the bounds into h."
            )
        if takes_constraints and problem.constrained:
            self.projector = Projector(problem)

    @property
    def present(self) -> bool:
        """Whether there is anything besides bounds."""
        return self.h is not None or self.projector is not None

    @property
    def separable(self) -> bool:
        """Whether each variable may have a step length of its own."""
        return self.projector is None and (self.h is None or getattr(self.h, "separable", False))

    def __call__(self, x: Array) -> float:
        if self.h is None:
            return 0.0
        if not is_finite(x):
            return math.nan
        return self.budget.call(value_of, self.h, x.copy())

    def value_after_prox(self, x: Array) -> float:
        """h at a point that `prox` returned, which is in a set however strictly that judges."""
        value = self(x)
        return 0.0 if value == math.inf else value

    def prox(self, v: Array, t: Array | float) -> Array:
        """The minimiser of this part plus Σ (u - v)²/(2t); if `separable`, t may be a vector."""
        if not is_finite(v):
            return v
        if self.h is not None:
            v = self._prox_of_h(v, t)
        elif self.projector is not None:
            v = self.projector(v)
        return v if self.box is None else self.box.project(v)

    def subgradient_step(self, x: Array, g: Array, t: float) -> Array:
        """x - t(g + z) for the shortest subgradient z of h at x, kept where h is finite.

        z is the limit of (x - prox(x, τ))/τ as τ shrinks. A short τ loses half the digits, so where
        a long one agrees with it, as it does between the kinks of a norm, that is taken.
        """
        short = math.sqrt(EPS) * t
        z, long = ((x - self.prox(x, length)) / length for length in (short, t))
        z = np.where(np.abs(z - long) * short <= 2 * EPS * np.abs(x), long, z)
        v = x - t * (g + z)
        v = v if self.box is None else self.box.project(v)
        return self.prox(v, short) if self(v) == math.inf else v

    def _prox_of_h(self, v: Array, t: Array | float) -> Array:
        if not isinstance(t, np.ndarray):
            return as_vector(self.budget.call(self.h.prox, v.copy(), t), len(v), "prox.prox(v, t)")
        u = v  # the protocol takes one step length, so each distinct one costs a call
        for length in np.unique(t).tolist():
            u = np.where(t == length, self._prox_of_h(v, length), u)
        return u
