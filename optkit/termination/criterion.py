"""The default test of convergence: one pure function of a few measures."""

from __future__ import annotations

import math
from typing import NamedTuple

# What the test allows beside `rtol`.
# A model that has just been surprised by a large gain is not believed at once: the geometric mean
# of the last decrease and the predicted one may be this many times the decrease allowed.
SURPRISE = 10.0
# A model sees nothing to gain where it takes the curvature for too high, so the slope must be
# small too: this many times what would gain the allowed decrease on a curvature of f's scale. At
# the default rtol that is 2e-4 of f's scale, or 3e-6 where the slope is sharp.
SLOPE, SHARP_SLOPE = 6.0, 0.1
# Eight digits are what a row with differenced slopes can be met to in one more step.
FEASIBLE = 1e-8
# When no step is possible, a point may be this many times further from the tolerances.
LOOSE = 1e3
# Telling whether a step lowers f takes a decrease of several times its error.
RESOLVED = 3.0


class Measures(NamedTuple):
    """What is left to do at a point, by the method's model.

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
    sharp : bool
        Whether more digits of the slope come cheaply: it is exact, and f has not vanished.
    """

    predicted_decrease: float
    last_decrease: float
    scaled_gradient: float
    violation: float
    f_scale: float
    noise: float
    sharp: bool = False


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


def allowed_decrease(f_scale: float, noise: float, rtol: float) -> float:
    """The decrease that a solution may leave."""
    return max(rtol * f_scale, RESOLVED * noise)


def default_test(measures: Measures, rtol: float, loose: bool = False) -> Comparison | None:
    """The comparison that makes a point a solution, or None."""
    predicted, last, gradient, violation, f_scale, noise, sharp = measures
    factor = LOOSE if loose else 1.0
    resolved = RESOLVED * factor ** (1 / 3)
    allowed = max(factor * rtol * f_scale, resolved * noise)
    slope = (SHARP_SLOPE if sharp else SLOPE) * factor**0.25
    if not (
        predicted <= allowed
        and math.sqrt(predicted) * math.sqrt(last) <= SURPRISE * allowed
        and gradient <= slope * math.sqrt(allowed) * math.sqrt(max(f_scale, allowed))
        and violation <= FEASIBLE * math.sqrt(factor)
    ):
        return None
    if predicted > factor * rtol * f_scale:
        limit, test = f"{resolved:.0f} times the error of f", "rounding"
    else:
        limit, test = f"{factor * rtol:g} of f's scale", "rounding" if loose else "rtol"
    return Comparison("The predicted decrease", predicted, limit, allowed, test)
