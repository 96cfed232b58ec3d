"""The default test of convergence: one pure function of a few measures."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from optkit.arrays import Floats

# What the test allows beside `rtol`.
# A model that has just been surprised by a large gain is not trusted at once: the geometric mean
# of the last decrease and the predicted one may be this many times the decrease allowed.
SURPRISE = 10.0
# A model sees nothing to gain where it takes the curvature for too high, so the slope must be
# small too: this many times what would gain the allowed decrease on a curvature of f's scale. At
# the default rtol that is 5e-5 of f's scale, which the bias of forward differences mostly allows.
SLOPE = 1.5
# Eight digits are what a row with differenced slopes can be met to in one more step.
FEASIBLE = 1e-8
# When no step is possible, a point may be this many times further from the tolerances.
LOOSE = 1e3
# To see that a step lowers f takes a decrease of several times its error.
RESOLVED = 3.0


class Estimate(NamedTuple):
    """What a method reports of its model, beside the decrease that this predicts.

    Attributes
    ----------
    relative_step : float
        The model's step, relative to x.
    slope : float or None
        The most that the Lagrangian changes, to first order, over the scale of one variable. None
        if the model needs no slope to bear it out, or there is none to be had.
    noise : float
        The error of f, if that limits the run.
    trusted : bool
        Whether the model has measured the curvature, so that a large last gain is no surprise.
    sharp : bool
        Whether the slope is exact, and so can follow f to zero.
    held : float
        The slope of f, over the scale of x, that active constraints hold x against.
    least_scale : float
        A size that the method knows f to have, however small its value.
    """

    relative_step: float
    slope: float | None = None
    noise: float = 0.0
    trusted: bool = True
    sharp: bool = False
    held: float = 0.0
    least_scale: float = 0.0


class Measures(NamedTuple):
    """What the test compares. For a batch of problems, each field is an array.

    Attributes
    ----------
    predicted_decrease : float
        What the model's step would gain, with the cost of mending any violation.
    last_decrease : float
        The change of f in the last iteration.
    scaled_gradient : float
        The most that the Lagrangian changes, to first order, over the scale of one variable.
    violation : float
        The largest violation of a row, relative to the row's scale.
    f_scale : float
        The size of f; see `Scales.f_scale`, which takes the relative step into account.
    noise : float
        The error of f, if that is what limits the run, and otherwise 0.
    """

    predicted_decrease: float
    last_decrease: float
    scaled_gradient: float
    violation: float
    f_scale: float
    noise: float


class Comparison(NamedTuple):
    """A measure that is within its threshold; `test` names the tolerance for SciPy's statuses."""

    what: str
    value: float
    limit: str
    threshold: float
    test: str = ""

    def __str__(self) -> str:
        return f"{self.what}, {self.value:.2g}, is within {self.limit} = {self.threshold:.2g}."


def within(what: str, value: float, option: str, threshold: float | None) -> Comparison | None:
    """The comparison of a measure with a tolerance of the caller's, if that is set and met."""
    if threshold is None or not value <= threshold:
        return None
    return Comparison(what, value, option, threshold, option)


def allowed_decrease(f_scale: Any, noise: Any, rtol: float, xp: Any = Floats) -> Any:
    """The decrease that a solution may leave."""
    return xp.maximum(rtol * f_scale, RESOLVED * noise)


def is_met(measures: Measures, rtol: float, factor: float = 1.0, xp: Any = Floats) -> Any:
    """Whether the measures are within `factor` times the tolerances; NumPy as `xp` takes arrays."""
    predicted, last, gradient, violation, f_scale, noise = measures
    allowed = allowed_decrease(factor * f_scale, factor ** (1 / 3) * noise, rtol, xp)
    slope = SLOPE * factor**0.25 * xp.sqrt(allowed) * xp.sqrt(xp.maximum(f_scale, allowed))
    return (
        (predicted <= allowed)
        & (xp.sqrt(abs(predicted)) * xp.sqrt(last) <= SURPRISE * allowed)
        & (gradient <= slope)
        & (violation <= FEASIBLE * math.sqrt(factor))
    )


def default_test(measures: Measures, rtol: float, loose: bool = False) -> Comparison | None:
    """The comparison that makes a point a solution, or None."""
    factor = LOOSE if loose else 1.0
    if not is_met(measures, rtol, factor):
        return None
    predicted, allowed = measures.predicted_decrease, factor * rtol * measures.f_scale
    limit, test = f"{factor * rtol:g} of f's scale", "rounding" if loose else "rtol"
    if predicted > allowed:
        resolved = RESOLVED * factor ** (1 / 3)
        limit, test = f"{resolved:.0f} times the error of f", "rounding"
        allowed = resolved * measures.noise
    return Comparison("The predicted decrease", predicted, limit, allowed, test)
