"""Objectives whose last bit differs, as it does from one processor to another.

`pytest --disturb SEED` moves each value and gradient entry that optkit's own methods get by up to
one unit in the last place. The move depends on the seed and the value alone, so runs repeat, and
what is flat or symmetric stays so. Short numbers such as 0 and 2.5 are exact everywhere, and stay.
"""

import copy

import numpy as np
import pytest

from optkit import SumOfSquares
from optkit.core.adapter import Adapter
from optkit.problem.scalar import ScalarObjective
from optkit.problem.structured import Structured

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def but_for_last_bit(value):
    """Compares equal to what a solver may have been given for this value."""
    return pytest.approx(value, rel=5e-16, abs=0, nan_ok=True)


def disturbed(value, seed):
    if isinstance(value, tuple):
        return tuple(disturbed(part, seed) for part in value)
    if not (isinstance(value, float) or (type(value) is np.ndarray and value.dtype == np.float64)):
        return value
    bits = np.array(value, ndmin=1).view(np.uint64)
    mixed = (bits + np.uint64(seed)) * _MIXER
    mixed = (mixed ^ (mixed >> np.uint64(29))) * _MIXER
    moves = (mixed >> np.uint64(40)) % np.uint64(3) - np.uint64(1)
    moved = np.where(bits & np.uint64(0xFFF), bits + moves, bits).view(np.float64)
    moved = np.where(np.isfinite(moved), moved, value)
    return moved.item() if isinstance(value, float) else moved.reshape(value.shape)


class Disturbed:
    """A function with such values. Unlike a closure, it pickles."""

    def __init__(self, function, seed):
        self.function, self.seed = function, seed

    def __call__(self, *args):
        return disturbed(self.function(*args), self.seed)

    @property
    def shape(self):  # which a function of one variable reports
        return self.function.shape


def disturb_objectives(patch, seed):
    """Wrap the functions of every call on their way in, with a `pytest.MonkeyPatch`."""
    read_problem, init = Adapter.read_problem, ScalarObjective.__init__

    def read_disturbed(self, call, options):
        fun, jac = call.fun, call.jac
        if isinstance(fun, SumOfSquares) and not callable(jac):
            fun = copy.copy(fun)
            fun.residuals = Disturbed(fun.residuals, seed)
        elif callable(fun) and not isinstance(fun, Structured):
            fun, jac = Disturbed(fun, seed), Disturbed(jac, seed) if callable(jac) else jac
        return read_problem(self, call._replace(fun=fun, jac=jac), options)

    patch.setattr(Adapter, "read_problem", read_disturbed)
    patch.setattr(
        ScalarObjective,
        "__init__",
        lambda self, fun, *rest: init(self, Disturbed(fun, seed), *rest),
    )
