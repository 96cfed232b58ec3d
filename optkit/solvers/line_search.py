"""The skeleton of every line-search method: a direction, a search along it, and a lesson."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from optkit.arrays import Array, Mask
from optkit.core.options import count, number, one_of, option, positive
from optkit.linalg.vectors import dot, max_norm
from optkit.solvers.smooth import SmoothSolver
from optkit.steps.line_search import SEARCHES, Rule
from optkit.steps.lines import ProjectedRay, Ray


class LineSearchSolver(SmoothSolver):
    """A method that picks a direction and searches along it.

    A subclass writes `direction`, scaled so that the step 1 is its best guess, and if it has a
    memory also `learn` and `forget`.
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

    def learn(self, line: Ray, old_held: Mask | None) -> None:
        """Update the memory after a step along a line on which some variables were held."""

    def first_trial(self, direction: Array, slope: float) -> float:
        """The step that the search tries first."""
        return 1.0

    def opening(self, line: Ray) -> float:
        """Like `first_trial`, for a method that looks along the line before it chooses."""
        return self.first_trial(line.direction, line.slope0)

    def start(self) -> None:
        super().start()
        options = self.options
        self.search = SEARCHES[options.line_search]
        self.rule = Rule(options.c1, options.c2, options.maxls)
        self.fixed_step = options.step if options.line_search == "fixed" else None
        self._direction: Array | None = None

    def forget(self) -> None:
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
        old, old_held, direction = self.point, self.held, self._direction
        if direction is None:
            direction = self._direction = self.direction()
        slope, box = dot(self.g, direction), self.problem.box
        if not -math.inf < slope < 0:
            return False
        line = (
            Ray(old, direction, slope) if box is None else ProjectedRay(old, direction, slope, box)
        )
        if not self.search(line, self.fixed_step or self.opening(line), self.rule):
            self.may_look_further = line.spent or "maxls" not in self.options.given
            return False
        self.move_to(line.kept)
        self._direction = None
        self.learn(line, old_held)
        return True


class NormedSolver(LineSearchSolver):
    """A line-search method whose caller picks the norm that `gtol` limits."""

    class Options(LineSearchSolver.Options):
        norm: float = option(np.inf, "Order of the gradient norm that `gtol` limits.", number)

    def gradient_norm(self) -> float:
        order = self.options.norm
        return max_norm(self.g) if order == np.inf else float(np.linalg.norm(self.g, order))
