"""The observed rate of convergence of a sequence."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from optkit.arrays import Array, as_floats


class Rate(NamedTuple):
    """e[k+1] ≈ factor·e[k]**order, and the usual name for that."""

    order: float
    factor: float
    kind: str

    def __str__(self) -> str:
        name = "faster than quadratic" if self.order >= 2.5 else self.kind
        return f"{name}: order {self.order:.2f}, factor {self.factor:.3g}"


def estimate_rate(errors: Any) -> Rate:
    """Estimate how fast a sequence of errors goes to zero.

    Parameters
    ----------
    errors : array_like
        One for each iteration, such as ‖x - x*‖ or f - f*. Signs are ignored, and so is a tail
        that has reached zero or rounding.

    Returns
    -------
    rate
        With ``order`` and ``factor``, such that ``e[k+1] ≈ factor * e[k]**order`` near the end,
        and ``kind``: ``"sublinear"``, ``"linear"``, ``"superlinear"`` or ``"quadratic"`` (which
        includes higher orders; those print as "faster than quadratic").

    Examples
    --------
    >>> from optkit import estimate_rate
    >>> print(estimate_rate([0.5**k for k in range(20)]))
    linear: order 1.00, factor 0.5
    >>> estimate_rate([1e-1, 1e-2, 1e-4, 1e-8]).kind
    'quadratic'
    """
    values = np.abs(as_floats(errors, "errors"))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("errors must be a sequence of finite numbers.")
    logs = np.log(_before_the_floor(values))
    if len(logs) < 3 or logs[-1] >= logs[0]:
        raise ValueError("errors must fall, and have at least 3 entries above zero and rounding.")
    gains = -np.diff(logs)  # the digits won by each iteration
    if _speeds_up(gains):
        last = min(len(gains) - 1, 3)
        order = float((gains[-1] / gains[-1 - last]) ** (1 / last))
        order = float(gains[-1] / gains[-2]) if gains[-1] > 1.8 * gains[-2] > 0 else order
        factor = float(np.exp(logs[-1] - order * logs[-2]))
        return Rate(order, factor, "quadratic" if order >= 1.8 else "superlinear")
    quarter = max(len(gains) // 4, 1)
    late, middle = gains[-2 * quarter :].mean(), gains[-3 * quarter : -2 * quarter or None]
    # Under 1/k**p the gain per iteration falls as 1/k; under a linear rate it levels off.
    slowing = len(middle) > 0 and gains[-quarter:].mean() < 0.65 * middle.mean()
    return Rate(1.0, float(np.exp(-late)), "sublinear" if slowing or late <= 0 else "linear")


def _before_the_floor(values: Array) -> Array:
    """The values up to the first zero, less a tail in which rounding has ended the fall."""
    values = values[: np.argmin(np.append(values, 0) > 0)]
    above = int(np.argmin(np.append(values, 0) > 1e-15 * values.max(initial=0.0)))
    values = values[:above] if above >= 4 else values
    if len(values) < 4 or values.min() > 1e-11 * values.max():
        return values
    end = int(np.argmax(values <= 10 * values.min()))
    if end < len(values) - 3 and values[end:].max() <= 100 * values.min():
        stalled = np.log(values[end] / values[-1]) / (len(values) - 1 - end)
        if stalled < 0.2 * np.log(values[0] / values[end]) / max(end, 1):
            values = values[: end + 1]
    gains = -np.diff(np.log(values))
    # Rounding may have cut the last step short.
    cut = len(gains) > 2 and values[-1] < 1e-13 * values.max() and gains[-2] > 1.3 * gains[-3]
    return values[:-1] if cut and gains[-1] < gains[-2] ** 2 / gains[-3] * 0.9 else values


def _speeds_up(gains: Array) -> bool:
    """Whether the last iterations won clearly more digits each than those before."""
    if gains[-1] <= 0 or gains[-min(len(gains), 4)] <= 0:
        return False
    if (np.diff(gains) > 0).all() and gains[-1] > 1.1 * gains[len(gains) // 2]:
        return True
    third = max(len(gains) // 3, 1)
    if len(gains) >= 6 and gains[-2:].mean() > 2.5 * abs(gains[-6:-2].mean()):
        return True
    earlier = gains[-2 * third : -third]
    return bool(
        gains[-third:].mean() > 1.15 * earlier.mean() and gains[-1] > gains[-min(len(gains), 3)]
    )
