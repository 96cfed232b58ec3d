"""The skeleton of every line-search method: a direction, a search along it, and a lesson."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.blas import ddot

from optkit.arrays import Array
from optkit.core.options import count, number, one_of, option, positive
from optkit.linalg.vectors import SHORT, dot, max_norm, norm
from optkit.problem.point import Point
from optkit.solvers.smooth.base import SmoothSolver
from optkit.steps.line_search.lines import Ray, line_through
from optkit.steps.line_search.searches import SEARCHES, Rule, strong_wolfe


class LineSearchSolver(SmoothSolver):
    """A method that picks a direction and searches along it.

    A subclass writes `direction`, and if it has a memory also `update` and `reset`. Unless the
    step 1 is its best guess, it also writes `first_trial` and `well_scaled`.
    """

    class Options(SmoothSolver.Options):
        line_search: str = option("strong-wolfe", "How far to go.", one_of(*SEARCHES))
        step: float = option(1.0, "The step of the `fixed` search.", positive)
        c1: float = option(1e-4, "Sufficient decrease constant of the search.", number)
        c2: float = option(0.9, "Curvature constant of the Wolfe searches.", number)
        maxls: int = option(30, "Most trials in one search.", count)

        def validate(self) -> None:
            if not 0 < self.c1 < self.c2 < 1:
                raise ValueError(
                    "'c1' and 'c2' do not satisfy 0 < c1 < c2 < 1:"
                    f" they are {self.c1:g} and {self.c2:g}."
                )

    @abstractmethod
    def direction(self) -> Array:
        """A descent direction at the current point. It is asked for once at each point."""

    def update(self, s: Array, old: Point, old_free: Array | None) -> None:
        """Update the memory after the step s from `old`, where `free` was `old_free`."""

    def first_trial(self, direction: Array, slope: float) -> float:
        """The step that the search tries first."""
        return 1.0

    def curvature_along(self, s: Array, old: Point) -> float:
        """The mean curvature along the last step, in x / scales; never negative."""
        length, slope = norm(s if self.scales is None else s / self.scales), dot(old.g, s)
        turn = dot(self.g, s) - slope
        # Where the slope did not rise, a small curvature makes the next trial a longer one.
        return (turn if turn > 0 else abs(slope) / 4) / length / length if length else 0.0

    def well_scaled(self) -> bool:
        """Whether the first trial is always 1."""
        return True

    def opening(self, line: Ray) -> float:
        """Like `first_trial`, for a method that looks along the line before it chooses."""
        return self.first_trial(line.direction, line.slope0)

    def start(self) -> None:
        super().start()
        options = self.options
        self.search = SEARCHES[options.line_search]
        self.rule = Rule(options.c1, options.c2, options.maxls)
        self.tries_full_step = (
            self.search is strong_wolfe and options.maxls > 1 and self.well_scaled()
        )
        self.fixed_step = options.step if options.line_search == "fixed" else None
        self._direction: Array | None = None

    def reset(self) -> None:
        self._direction = None

    def gradient_changed(self) -> None:
        self._direction = None

    def planned_direction(self) -> Array:
        """`direction`, computed once for each point."""
        if self._direction is None:
            self._direction = self.direction()
        return self._direction

    def model_step(self) -> Array | None:
        direction = self.planned_direction()
        slope = dot(self.g, direction)
        return self.first_trial(direction, slope) * direction if slope < 0 else None

    def advance(self) -> bool:
        old, old_free, problem, s = self.point, self.free, self.problem, self._direction
        if s is None:
            s = self._direction = self.direction()
        new, opening = None, self.fixed_step
        if self.tries_full_step:
            # The step 1 mostly meets the strong Wolfe conditions, and then needs no search.
            x = old.x + s
            if problem.box is not None:
                x = problem.box.project(x)
                s = x - old.x
            inner = ddot if len(s) <= SHORT else dot
            slope, (c1, c2, _) = inner(self.g, s), self.rule
            if -math.inf < slope < 0:
                new = problem.at(x)
                change = new.f - old.f
                if not (-math.inf < change < c1 * slope and abs(inner(new.g, s)) <= -c2 * slope):
                    new, opening = None, self._second_trial(change, slope)
                    del x, s  # the search has vectors enough of its own
        if new is None:
            new = self._search(self._direction, opening)
            if new is None:
                return False
            s = new.x - old.x
        self._direction = None
        self.move_to(new)
        self.update(s, old, old_free)
        return True

    def _second_trial(self, change: float, slope: float) -> float | None:
        """Where to go after the step 1 went uphill, if the model can say better than a parabola.

        In units of the slope the model is -t + t²/2. The rise beyond that is more likely a higher
        power than a wrong curvature, so it is taken for c·t³.
        """
        c = 0.5 - change / slope
        if not (self.nit and 0.5 < c < 1e3 and change > self.problem.precision.noise(self.point.f)):
            return None
        return (math.sqrt(1 + 12 * c) - 1) / (6 * c)

    def _search(self, direction: Any, opening: float | None) -> Point | None:
        box = self.problem.box
        if box is not None:
            direction = np.where(box.blocks(self.point.x, direction), 0.0, direction)
        line = line_through(self.point, direction, dot(self.g, direction))
        if not -math.inf < line.slope0 < 0:
            return None
        if self.search(line, opening or self.opening(line), self.rule):
            return line.kept
        self.may_look_further = line.spent or "maxls" not in self.options.given
        return None


class NormedSolver(LineSearchSolver):
    """A line-search method whose caller picks the norm that `gtol` limits."""

    class Options(LineSearchSolver.Options):
        norm: float = option(np.inf, "Order of the gradient norm that `gtol` limits.", number)

    def gradient_norm(self) -> float:
        order = self.options.norm
        return max_norm(self.g) if order == np.inf else float(np.linalg.norm(self.g, order))
