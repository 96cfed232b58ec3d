"""The one line-search solver: a descent says which way to go, and a search how far."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from optkit.arrays import Array
from optkit.core.options import (
    count,
    flag_or_count,
    fraction,
    number,
    one_of,
    option,
    positive,
    worded,
)
from optkit.errors import SolverStopped
from optkit.linalg.vectors import dot, is_finite, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.steps.line_search.lines import Ray, line_through
from optkit.steps.line_search.searches import GROWTH, SEARCHES, Rule, by_values, strong_wolfe
from optkit.termination.criterion import LOOSE

SCIPY_GTOL = 1e-5  # SciPy's default
NORM = option(np.inf, "Order of the gradient norm that `gtol` limits.", number)
RESTART = option(
    True,
    "Drop the last step: when it misleads (True), never (False), or every so many iterations.",
    flag_or_count,
    textbook=False,
)
# The options that only some searches read.
_READ_BY = {
    "step": ("fixed", "backtracking"),
    "shrink": ("backtracking",),
    "c1": ("backtracking", "goldstein", "wolfe", "strong-wolfe"),
    "c2": ("wolfe", "strong-wolfe"),
}


class Descent(ABC):
    """Which way a line-search method goes from the iterate `at`, and what it remembers for that.

    Attributes
    ----------
    well_scaled : bool
        Whether the first trial is always 1.
    needs_slopes : bool
        Whether its steps must end where the slope along them vanishes, even a biased one.
    informed : bool
        Whether the first trial rests on some knowledge of the curvature.
    """

    well_scaled = informed = True
    needs_slopes = False

    def __init__(self, at: SmoothSolver) -> None:
        self.reset()

    @abstractmethod
    def direction(self, at: SmoothSolver) -> Array:
        """A descent direction. It is asked for once at each point."""

    def update(self, at: SmoothSolver, s: Array, old: Point, old_free: Array | None) -> None:
        """Take in the step s from `old`, where `free` was `old_free`."""

    def reset(self) -> None:
        """Drop the memory."""

    def first_trial(self, at: SmoothSolver, direction: Array, slope: float) -> float:
        """The step to the minimum of the method's model."""
        return 1.0

    def opening(self, at: SmoothSolver, line: Ray) -> float:
        """Like `first_trial`, for a method that looks along the line before it chooses."""
        return self.first_trial(at, line.direction, line.slope0)

    def fields(self, at: SmoothSolver) -> dict[str, Any]:
        """The result's fields that show the memory."""
        return {}

    def learnt(self, at: SmoothSolver) -> dict[str, Any]:
        """The memory for a warm start. This follows `fields`."""
        return {}


def secant_curvature(at: SmoothSolver, s: Array, old: Point) -> float:
    """The mean curvature along the last step, in x / metric; never negative."""
    length, slope = norm(s if at.metric is None else s / at.metric), dot(old.g, s)
    turn = dot(at.g, s) - slope
    # Where the slope did not rise, a small curvature makes the next trial a longer one.
    return (turn if turn > 0 else abs(slope) / 4) / length / length if length else 0.0


class LineSearchSolver(SmoothSolver):
    """A method that picks a direction and searches along it. A subclass names its `Descent`.

    Attributes
    ----------
    max_step : float
        The longest first trial, in x / metric: a few times the longest step so far, but no more
        than one that went uphill.
    """

    descent_class: ClassVar[type[Descent]]
    # The slope that callers of the name expect a success to leave, where the gradient is given.
    scipy_gtol: ClassVar[float] = math.inf

    class Options(SmoothSolver.Options):
        line_search: str = option("strong-wolfe", "How far to go.", one_of(*SEARCHES))
        step: float = option(1.0, "The `fixed` step, or where `backtracking` starts.", positive)
        shrink: float | None = option(
            None, "The factor of `backtracking`; by default it interpolates.", fraction, 0.5
        )
        c1: float = option(1e-4, "Sufficient decrease constant of the search.", number)
        c2: float = option(0.9, "Curvature constant of the Wolfe searches.", number)
        maxls: int = option(
            30, "Most trials in one search.", worded("maxls must be positive", count)
        )

        def validate(self) -> None:
            wolfe = self.line_search in _READ_BY["c2"]
            if not (0 < self.c1 < self.c2 < 1 if wolfe else 0 < self.c1 < 1):
                raise ValueError(
                    "'c1' and 'c2' do not satisfy'0 < c1 < c2 < 1':"
                    f" they are {self.c1:g} and {self.c2:g}."
                )

        def unused(self) -> dict[str, str]:
            search = self.line_search
            unread = (name for name, readers in _READ_BY.items() if search not in readers)
            return dict.fromkeys(unread, f"line_search={search!r}")

    def scaling_allowed(self) -> bool:
        # A multiple of the gradient that the caller sets is in the caller's variables.
        return self.descent_class.well_scaled or "step" not in self.options.given

    def start(self) -> None:
        options = self.options
        self._norm = getattr(options, "norm", math.inf)
        super().start()
        self.descent: Any = self.descent_class(self)
        self.search = SEARCHES[options.line_search]
        self.by_differences = (
            self.problem.objective.differences is not None
            and options.safeguards
            and options.given.isdisjoint(("line_search", "c2"))
        )
        if self.by_differences and not self.descent.needs_slopes:
            self.search = by_values
        self.rule = Rule(options.c1, options.c2, options.maxls)
        self.tries_full_step = (
            self.search is strong_wolfe and options.maxls > 1 and self.descent.well_scaled
        )
        self.fixed_step = options.step if options.line_search == "fixed" else None
        if options.line_search == "backtracking":
            self.search = partial(self.search, shrink=options.shrink)  # type: ignore[call-arg]
            if "step" in options.given or not options.safeguards:
                self.fixed_step = options.step
            if options.shrink and "maxls" not in options.given:  # it ends once x cannot move
                self.rule = self.rule._replace(trials=sys.maxsize)
        self.max_step = math.inf
        self._direction: Array | None = None

    def reset(self) -> None:
        self.descent.reset()
        self._direction, self.max_step = None, math.inf
        if self.search is by_values and self.problem.precision.is_noisy():
            self.search = strong_wolfe  # long central differences see through noise; values do not

    def adopt(self, point: Point) -> None:
        super().adopt(point)
        self._direction = None

    def absorb(self, point: Point) -> bool:
        # A step that met upward curvature corrects the model, as any of its own would.
        old, old_free, s = self.point, self.free, point.x - self.point.x
        if not dot(point.g - old.g, s) > 0:
            return False
        self.planned_direction()
        self.adopt(point)
        self.max_step = math.inf
        self.descent.update(self, s, old, old_free)
        return True

    def gradient_norm(self) -> float:
        if self._norm != math.inf:
            return float(np.linalg.norm(self.g, self._norm))
        return max_norm(self.g) if self.free is None else self._projected_norm

    def fields(self) -> dict[str, Any]:
        return self.descent.fields(self)

    def learnt(self) -> dict[str, Any]:
        return self.descent.learnt(self)

    def wants_smaller_residual(self) -> bool:
        if self.problem.objective.differences is not None or "rtol" in self.options.given:
            return False
        # In large units of f, that would take every digit that there is.
        return self.scipy_gtol < self.optimality() and self.gain > self.noise() / LOOSE

    def planned_direction(self) -> Array:
        """The descent's direction, computed once for each point."""
        if self._direction is None:
            self._direction = self.descent.direction(self)
        return self._direction

    def predicted_decrease(self) -> float:
        direction, descent = self.planned_direction(), self.descent
        slope = dot(self.g, direction)
        if slope < 0 and descent.informed:
            return -slope / 2 * (descent.well_scaled or descent.first_trial(self, direction, slope))
        return math.inf if max_norm(self.g) else 0.0

    def model_step(self) -> Array:
        direction = self.planned_direction()
        slope = dot(self.g, direction)
        return direction * (self.descent.first_trial(self, direction, slope) if slope < 0 else 0.0)

    def advance(self) -> bool:
        old, old_free, metric = self.point, self.free, self.metric
        s = self.planned_direction()
        length, uphill = norm(s if metric is None else s / metric), math.inf
        new = None
        if self.tries_full_step and length <= self.max_step:
            new, s = self._full_step(s)
        if new is None:
            del s  # the search has vectors enough of its own
            if (line := self._search(length)) is None:
                return False
            new, s, uphill = line.kept, line.kept.x - old.x, line.uphill * length
            length = norm(s if metric is None else s / metric)
            del line
        if self.options.safeguards:
            if not length * GROWTH < self.max_step < math.inf:
                self.max_step = GROWTH * length
            if uphill < self.max_step:
                self.max_step = max(uphill, length)
        self._direction = None
        self.move_to(new)
        self.descent.update(self, s, old, old_free)
        return True

    def _full_step(self, s: Array) -> tuple[Point | None, Array]:
        """The step 1 within the bounds, which mostly meets the Wolfe conditions with no search."""
        old, problem, (c1, c2, _) = self.point, self.problem, self.rule
        x = old.x + s
        if problem.box is not None:
            x = problem.box.project(x)
            s = x - old.x
        if not -math.inf < (slope := dot(self.g, s)) < 0:
            return None, s
        new = problem.at(x)
        met = -math.inf < new.f - old.f < c1 * slope and abs(dot(new.g, s)) <= -c2 * slope
        return new if met else None, s

    def _search(self, length: float) -> Ray | None:
        box, direction = self.problem.box, self.planned_direction()
        if box is not None:
            direction = np.where(box.blocks(self.point.x, direction), 0.0, direction)
            self._direction = direction
        line = line_through(self.point, direction, dot(self.g, direction))
        if not -math.inf < line.slope0 < 0:
            return None
        line.longest = self.max_step / length if self.max_step < math.inf else 0.0
        if self.by_default and self.descent.informed and self.options.safeguards:
            line.negligible = self.options.rtol * self.problem.scales.f_scale(self.fun) / LOOSE
        if self.by_differences and box is None:
            line.limit = self.problem.scales.room_above_zero(self.point.x, direction)
        t = self.fixed_step or self.descent.opening(self, line)
        if (longest := min(line.longest or t, line.limit)) < t and self.fixed_step is None:
            t = longest
            self.interventions["step limit"] += 1
        if self.search(line, t, self.rule):
            # Differenced slopes cannot overrule the values that they were made from.
            idle = self.search is by_values and self.by_default and line.kept.f >= self.point.f
            return line if not idle and is_finite(line.kept.g) else None
        if "maxls" in self.options.given and not line.spent and self.monitor.reset_at == self.fun:
            message = f"A fresh search found no step in maxls = {self.rule.trials} trials."
            raise SolverStopped("stalled", message)
        return None
