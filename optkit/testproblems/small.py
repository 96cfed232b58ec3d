"""Problems of a fixed size.

They come from Moré, Garbow and Hillstrom (1981), from Hock and Schittkowski (1981) for those named
hs, and from the common stock. A formula returns f; or (f, equalities, inequalities >= 0); or
residuals, if its kind is least-squares.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt


class Entry(NamedTuple):
    """A formula with its start and its minimum."""

    formula: Callable[[Any], Any]
    kind: str
    x0: list[float]
    x_min: list[float]
    f_min: float
    bounds: Any


SMALL: dict[str, Entry] = {}


def _add(kind: str, x0: Any, x_min: Any, f_min: float = 0.0, bounds: Any = None) -> Any:
    def add(formula: Callable[[Any], Any]) -> Any:
        SMALL[formula.__name__.replace("_", "-")] = Entry(formula, kind, x0, x_min, f_min, bounds)
        return formula

    return add


@_add("unconstrained", [-1.2, 1], [1, 1])
def rosenbrock(x: Any) -> Any:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@_add("unconstrained", [1, 1], [3, 0.5])
def beale(x: Any) -> Any:
    return sum((y - x[0] * (1 - x[1] ** k)) ** 2 for k, y in enumerate((1.5, 2.25, 2.625), 1))


@_add("unconstrained", [-3, -1, -3, -1], [1, 1, 1, 1])
def wood(x: Any) -> Any:
    valleys = rosenbrock(x) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return valleys + 10 * (x[1] + x[3] - 2) ** 2 + (x[1] - x[3]) ** 2 / 10


@_add("unconstrained", [3, -1, 0, 1], [0, 0, 0, 0])
def powell_singular(x: Any) -> Any:
    squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
    return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


@_add("unconstrained", [1, 1], [1e6, 2e-6])
def brown_badly_scaled(x: Any) -> Any:
    return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2


@_add("unconstrained", [1, 1], [3, 2])
def himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@_add("unconstrained", [0, 0], [1, 3])
def booth(x: Any) -> Any:
    return (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


@_add("unconstrained", [-1.2, 1], [1, 1])
def cube(x: Any) -> Any:
    return 100 * (x[1] - x[0] ** 3) ** 2 + (1 - x[0]) ** 2


@_add("unconstrained", [2, 4], [pi, 2.275], 5 / (4 * pi))
def branin(x: Any) -> Any:
    valley = x[1] - 5.1 / (4 * pi**2) * x[0] ** 2 + 5 / pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x[0]) + 10


@_add("unconstrained", [-1, 1], [-log(2) / 2, 0], 2 * sqrt(2) * exp(-0.1))
def three_exponentials(x: Any) -> Any:
    return exp(x[0] + 3 * x[1] - 0.1) + exp(x[0] - 3 * x[1] - 0.1) + exp(-x[0] - 0.1)


@_add("bounded", [-2, 1], [1, 1], bounds=[(None, None), (-1.5, None)])
def hs1(x: Any) -> Any:
    return rosenbrock(x)


@_add("bounded", [10, 1], [0, 0], bounds=[(None, None), (0, None)])
def hs3(x: Any) -> Any:
    return x[1] + 1e-5 * (x[1] - x[0]) ** 2


@_add("bounded", [1.125, 0.125], [1, 0], 8 / 3, [(1, None), (0, None)])
def hs4(x: Any) -> Any:
    return (x[0] + 1) ** 3 / 3 + x[1]


@_add("bounded", [0, 0], [0.5 - pi / 3, -0.5 - pi / 3], -sqrt(3) / 2 - pi / 3, [(-1.5, 4), (-3, 3)])
def hs5(x: Any) -> Any:
    return sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


@_add("bounded", [1, 2, 2, 2, 2], [1, 2, 3, 4, 5], 1.0, [(0, k) for k in range(1, 6)])
def hs45(x: Any) -> Any:
    return 2 - x[0] * x[1] * x[2] * x[3] * x[4] / 120


@_add("constrained", [-1.2, 1], [1, 1])
def hs6(x: Any) -> Any:
    return (1 - x[0]) ** 2, [10 * (x[1] - x[0] ** 2)], []


@_add("constrained", [2, 2], [0, sqrt(3)], -sqrt(3))
def hs7(x: Any) -> Any:
    return log(1 + x[0] ** 2) - x[1], [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4], []


@_add("constrained", [2, 2], [(sqrt(7) - 1) / 2, (sqrt(7) + 1) / 4], 9 - 2.875 * sqrt(7))
def hs14(x: Any) -> Any:
    f = (x[0] - 2) ** 2 + (x[1] - 1) ** 2
    return f, [x[0] - 2 * x[1] + 1], [1 - x[0] ** 2 / 4 - x[1] ** 2]


@_add("constrained", [0.5, 0.5, 0.5], [4 / 3, 7 / 9, 4 / 9], 1 / 9, [(0, None)] * 3)
def hs35(x: Any) -> Any:
    a, b, c = x
    f = 9 - 8 * a - 6 * b - 4 * c + 2 * a * a + 2 * b * b + c * c + 2 * a * b + 2 * a * c
    return f, [], [3 - a - b - 2 * c]


@_add("constrained", [2, 2, 2, 2], [1, 1, 0, 0], -1.0)
def hs39(x: Any) -> Any:
    return -x[0], [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2], []


@_add("constrained", [0, 0, 0, 0], [0, 1, 2, -1], -44.0)
def hs43(x: Any) -> Any:
    a, b, c, d = x
    f = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    first = 8 - a * a - b * b - c * c - d * d - a + b - c + d
    second = 10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d
    return f, [], [first, second, 5 - 2 * a * a - b * b - c * c - 2 * a + b + d]


@_add("constrained", [1, 5, 5, 1], [1, 4.7429996, 3.82115, 1.3794083], 17.0140173, [(1, 5)] * 4)
def hs71(x: Any) -> Any:
    a, b, c, d = x
    return a * d * (a + b + c) + c, [a * a + b * b + c * c + d * d - 40], [a * b * c * d - 25]


@_add("constrained", [cos(0.8), sin(0.8)], [1, 0], -1.0)
def maratos(x: Any) -> Any:
    circle = x[0] ** 2 + x[1] ** 2 - 1
    return 2 * circle - x[0], [circle], []


@_add("least-squares", [0, 10, 20], [1, 10, 1])
def box_three(x: Any) -> Any:
    times = np.arange(1, 11) / 10
    return [exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t)) for t in times]


@_add("least-squares", [0, 1], [1.0981593297e-5, 9.1061467399])
def powell_badly_scaled(x: Any) -> Any:
    return [1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001]


@_add("least-squares", [0.3, 0.4], [0.2578252, 0.2578252], 124.3621824 / 2)
def jennrich_sampson(x: Any) -> Any:
    return [2 + 2 * k - exp(k * x[0]) - exp(k * x[1]) for k in range(1, 11)]


@_add("least-squares", [6, 3], [5, 4])
def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]
