"""Difference formulas for scalar and vector functions, with every probe inside the bounds.

Each takes ``evaluate(points, count)``, which returns the values at `count` points as the rows of
an array, and gives one row of derivatives for each variable or group of variables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from optkit.arrays import EPS, Array
from optkit.linalg.vectors import is_finite
from optkit.problem.bounds import Box
from optkit.problem.budget import Budget
from optkit.problem.scales import Scales

Evaluate: TypeAlias = Callable[[Iterable[Array], int], Array]
SCHEMES = ("2-point", "3-point", "cs")


class Setting(NamedTuple):
    """What each of the caller's functions needs from its problem.

    The scheme and the steps apply where there is no derivative. `absolute` and `relative` are the
    caller's step, as a length or as a multiple of x; without them it is a share of the `scales`.
    """

    x0: Array
    box: Box | None
    budget: Budget
    scheme: str
    absolute: Any
    relative: Any
    scales: Scales


class Differences:
    """What stands in for a derivative that was not given: forward at first, central once refined.

    Attributes
    ----------
    allows : callable or None
        A test that every probe should pass, beside the bounds.
    central_steps, curvatures, measured_at : ndarray or None
        Each variable's step and second derivative, and the x where they were measured, if they are.
    """

    allows: Callable[[Array], bool] | None = None
    central_steps: Array | None = None
    curvatures: Array | None = None
    measured_at: Array | None = None

    def __init__(self, setting: Setting) -> None:
        self.scheme, self.scales, self.box = setting.scheme, setting.scales, setting.box
        self.absolute, self.relative = setting.absolute, setting.relative
        self.adaptive = self.absolute is None and self.relative is None
        # A pinned variable cannot be probed; its entries stay zero.
        n = len(setting.x0)
        self.free = np.arange(n) if self.box is None else (~self.box.fixed).nonzero()[0]
        self._groups: list[Any] = self.free.tolist()

    def refine(self) -> bool:
        """Turn from forward to central differences; False if that is already done."""
        if self.scheme != "2-point":
            return False
        self.scheme, self.central_steps, self.measured_at = "3-point", None, None
        return True

    def _steps(self, x: Array, ratio: float) -> Array:
        own = self.scales.difference_steps(x, ratio)
        if self.adaptive:
            return own
        chosen = self.absolute if self.relative is None else self.relative * x
        # A step in the last three digits of x would leave slopes that are mostly rounding.
        return np.where(np.abs(chosen) <= 1e3 * EPS * np.abs(x), own, chosen)


def moved(x: Array, targets: Array, groups: Iterable[Any]) -> Iterator[Array]:
    """Copies of x, each with one variable or group of variables set to its target."""
    for group in groups:
        probe = x.copy()
        probe[group] = targets[group]
        yield probe


def forward_targets(x: Array, steps: Array, box: Box | None) -> Array:
    """x + steps, with a step turned round or shortened where it would leave the box."""
    targets = x + steps
    if box is None or box.contains(targets):
        return targets
    ahead, behind = box.project(targets), box.project(x - steps)
    return np.where((ahead == targets) | (abs(ahead - x) >= abs(behind - x)), ahead, behind)


def central_targets(x: Array, steps: Array, box: Box | None) -> tuple[Array, Array]:
    """x + steps and x - steps; or one and two steps to the roomier side of a near bound."""
    first, second = x + steps, x - steps
    if box is None or (box.contains(first) and box.contains(second)):
        return first, second
    above, below = box.upper - x, x - box.lower
    fits = np.minimum(above, below) >= steps
    lean = np.where(above >= below, np.minimum(steps, above / 2), -np.minimum(steps, below / 2))
    first, second = np.where(fits, first, x + lean), np.where(fits, second, x + 2 * lean)
    return box.project(first), box.project(second)


def allowed_box(
    x: Array, steps: Array, box: Box | None, allows: Callable[[Array], bool] | None
) -> Box | None:
    """The box, narrowed to where each variable alone can go by two steps and pass a test."""
    if allows is None:
        return box
    box = box or Box.everywhere(len(x))
    sides = [box.project(x + sign * 2 * np.abs(steps)) for sign in (-1, 1)]
    for i in range(len(x)):
        for _ in range(12):
            passes = [side[i] != x[i] and allows(*moved(x, side, [i])) for side in sides]
            if any(passes):
                break
            for side in sides:
                side[i] = x[i] + (side[i] - x[i]) / 5
        if sum(passes) == 1:
            sides[passes.index(False)][i] = x[i]
    return Box(sides[0], sides[1])


def parabola(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """Slope and second derivative at 0 of the parabola through 0, (a, rise_a), (b, rise_b)."""
    slope_a, slope_b = rise_a / a, rise_b / b
    half_curvature = (slope_a - slope_b) / (a - b)
    return (slope_b * a - slope_a * b) / (a - b), 2 * half_curvature


def central_slopes(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """Like `parabola`; where one side is not finite, the other's slope and no finite curvature."""
    slopes, curvatures = parabola(a, rise_a, b, rise_b)
    if not is_finite(slopes.ravel()):
        one_sided = np.where(np.isfinite(rise_a), rise_a / a, rise_b / b)
        slopes = np.where(np.isfinite(slopes), slopes, one_sided)
    return slopes, curvatures


def rises(evaluate: Evaluate, x: Array, value: Any, targets: Array, groups: Sequence[Any]) -> Array:
    """How much the function changes as each group moves to its targets."""
    return evaluate(moved(x, targets, groups), len(groups)) - value


def complex_rises(evaluate: Evaluate, x: Array, steps: Array, groups: Sequence[Any]) -> Array:
    """The imaginary part of the function as each group takes an imaginary step."""
    values = evaluate(moved(x.astype(complex), x + 1j * steps, groups), len(groups))
    return values.imag
