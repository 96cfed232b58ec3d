"""Calling any registered method on a given problem, from what the registry says of it."""

import numpy as np
import pytest

import optkit
from optkit.core.registry import lookup

# Methods that a test or an example registers are not optkit's.
METHODS = {
    name: info
    for name, info in optkit.methods().items()
    if lookup(name).solver.__module__.startswith("optkit.")
}

OWN = list(METHODS)
STRUCTURES = {"Quadratic", "SumOfSquares", "PartiallySeparable"}
# The methods that take any function from any start.
GENERAL = [name for name in OWN if METHODS[name].needs <= {"jac", "hess"}]
SPECIAL = [name for name in OWN if name not in GENERAL]


def supporting(feature, names=GENERAL):
    return [name for name in names if feature in METHODS[name].supports]


def each(names):
    return pytest.mark.parametrize("name", names)


def arguments(name, fun, jac=None, hess=None):
    """The keywords that give a method those derivatives that it uses."""
    supports = METHODS[name].supports
    given = {"jac": jac, "hess": hess}
    return {"fun": fun, "method": name} | {k: v for k, v in given.items() if k in supports}


CENTRE = np.array([1.0, -2.0, 0.5])
START = np.array([2.5, -0.7, 1.6])
_COUPLING = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, 0.3, 1.5]])


class Bowl:
    """scale·φ(x/unit - CENTRE) + offset, for a strictly convex φ with its minimum 0 at 0."""

    def __init__(self, scale=1.0, offset=0.0, unit=1.0):
        self.scale, self.offset, self.unit = scale, offset, np.broadcast_to(unit, 3)

    def fun(self, x):
        d = x / self.unit - CENTRE
        return self.scale * (d @ _COUPLING @ d / 2 + np.sum(d**4) / 4) + self.offset

    def jac(self, x):
        d = x / self.unit - CENTRE
        return self.scale * (_COUPLING @ d + d**3) / self.unit

    def hess(self, x):
        d = x / self.unit - CENTRE
        return self.scale * (_COUPLING + np.diag(3 * d * d)) / np.outer(self.unit, self.unit)

    def call(self, name, wrap=lambda function: function):
        functions = map(wrap, (self.fun, self.jac, self.hess))
        return arguments(name, *functions) | {"x0": START * self.unit}


def special_call(name):
    """A problem with its minimum at CENTRE, in the form that the method needs."""
    needs, bowl = METHODS[name].needs, Bowl()
    call = {"fun": bowl.fun, "x0": START, "method": name}
    if "Quadratic" in needs:
        call["fun"] = optkit.Quadratic(_COUPLING, -_COUPLING @ CENTRE)
    if "SumOfSquares" in needs:
        call["fun"] = optkit.SumOfSquares(_residuals)
    if "PartiallySeparable" in needs:
        call["fun"] = optkit.PartiallySeparable(_each_row, [[0, 1, 2]])
    if "bounds" in needs:
        call["bounds"] = [(-3, 3)] * 3
    return call


def _residuals(x):
    return np.append(_COUPLING @ (x - CENTRE), (x - CENTRE) ** 2)


def _each_row(rows):
    return np.array([Bowl().fun(row) for row in rows])


class Counted:
    """A function that keeps the points at which it is called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)
