"""Options as class attributes, each with its default, its check and its line of documentation."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from optkit.arrays import describe
from optkit.core.warm_start import earlier_result
from optkit.errors import InputError, suggestion
from optkit.problem.workers import portable

Check: TypeAlias = Callable[[str, Any], Any]

# SciPy's callers turn these tests off with a negative value; at 0 only an exact answer meets them.
_MAY_BE_SWITCHED_OFF = {"tol", "gtol", "ftol", "xtol", "xatol", "fatol", "xrtol", "barrier_tol"}


def anything(name: str, value: Any) -> Any:
    """Accept a value that the code which uses it will check."""
    return value


def flag(name: str, value: Any) -> bool:
    """Accept anything with a truth value."""
    try:
        return bool(value)
    except (TypeError, ValueError):
        raise _refusal(name, "True or False", value) from None


def exceptions(name: str, value: Any) -> tuple[type[Exception], ...]:
    """Accept a class of exception, or several."""
    kinds = tuple(value) if isinstance(value, (tuple, list, set)) else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise _refusal(name, "a subclass of Exception or a tuple of them", value)
    return kinds


def _refusal(name: str, expected: str, value: Any, hint: str = "") -> InputError:
    return InputError(f"The option {name} must be {expected}; got {describe(value)}.{hint}")


def _number_that(holds: Callable[[float], bool], expected: str) -> Check:
    def check(name: str, value: Any) -> float:
        try:
            scalar = value if isinstance(value, (int, float)) else np.asarray(value).item()
            number = math.nan if isinstance(scalar, str) else float(scalar)
        except (TypeError, ValueError):
            number = math.nan
        if math.isnan(number) or not holds(number):
            if number < 0 and name in _MAY_BE_SWITCHED_OFF and holds(0.0):
                return 0.0
            raise _refusal(name, expected, value)
        return number

    return check


number = _number_that(lambda value: True, "a number")
nonnegative = _number_that(lambda value: value >= 0, "a number that is not negative")
positive = _number_that(lambda value: value > 0, "a positive number")
fraction = _number_that(lambda value: 0 < value < 1, "a number between 0 and 1")
below_one = _number_that(lambda value: 0 <= value < 1, "at least 0 and below 1")
_at_least_one = _number_that(lambda value: 1 <= value < math.inf, "a positive integer")


def count(name: str, value: Any) -> int:
    """Accept a positive integer."""
    return int(_at_least_one(name, value))


def flag_or_count(name: str, value: Any) -> bool | int:
    """Accept True, False or 0, or a positive integer."""
    return bool(value) if isinstance(value, (bool, np.bool_)) or not value else count(name, value)


def worded(opening: str, check: Check) -> Check:
    """The check, with SciPy's words ahead of its complaint."""

    def opened(name: str, value: Any) -> Any:
        try:
            return check(name, value)
        except InputError as error:
            raise InputError(f"{opening}. {error}") from None

    return opened


def one_of(*choices: str) -> Check:
    """A check for one of some words, in any letter case and with `_` for `-`."""

    def check(name: str, value: Any) -> str:
        word = str(value).lower().replace("_", "-")
        if word not in choices:
            raise _refusal(name, f"one of {', '.join(choices)}", value, suggestion(word, choices))
        return word

    return check


class Option(NamedTuple):
    """One option of a method."""

    default: Any
    doc: str = ""
    check: Check = anything
    textbook: Any = None


def option(default: Any, doc: str, check: Check = anything, textbook: Any = None) -> Any:
    """Declare an option in an `Options` class; `textbook` is its default without safeguards."""
    return Option(default, doc, check, textbook)


class Options:
    """A checked set of options. A subclass adds to those of its bases.

    A plain class attribute declares an option too, or changes an inherited default. Passing None
    for an option asks for its default.

    Parameters
    ----------
    values : dict, optional
    spellings : dict, optional
        For error messages, the caller's own name for an option, where that is another.

    Attributes
    ----------
    given : frozenset of str
        The names that the caller set.
    """

    declared: ClassVar[dict[str, Option]] = {}

    def __init_subclass__(cls) -> None:
        cls.declared = {}
        for base in reversed(cls.__bases__):
            cls.declared |= getattr(base, "declared", {})
        for name, value in list(vars(cls).items()):
            if name.startswith("_") or name == "declared" or hasattr(value, "__get__"):
                continue
            if not isinstance(value, Option):
                value = cls.declared.get(name, Option(None))._replace(default=value)
            cls.declared[name] = value
            setattr(cls, name, value.default)

    def __init__(
        self, values: Mapping[str, Any] | None = None, spellings: Mapping[str, str] | None = None
    ) -> None:
        declared, checked = self.declared, {}
        for name, value in (values or {}).items():
            if value is not None:
                spelling = spellings.get(name, name) if spellings else name
                checked[name] = declared[name].check(spelling, value)
        if not checked.get("safeguards", True):
            for name, spec in declared.items():
                if spec.textbook is not None:
                    setattr(self, name, spec.textbook)
        vars(self).update(checked)
        self.given = frozenset(checked)
        self.validate()

    def validate(self) -> None:
        """Raise ValueError if the options contradict each other."""

    def unused(self) -> dict[str, str]:
        """The options that have no effect under these settings, each with the setting to blame."""
        return {}


class CommonOptions(Options):
    """The options of every method."""

    maxiter: float | None = option(None, "Most iterations; the default suits the method.", number)
    maxfev: float | None = option(None, "Most calls of the objective.", number)
    maxtime: float | None = option(None, "Most seconds.", nonnegative)
    disp: bool = option(False, "Print a summary at the end.", flag)
    history: bool = option(False, "Record every iteration in the result's `history`.", flag)
    progress: bool = option(False, "Show a progress bar; needs the extra `progress`.", flag)
    workers: Any = option(None, "Processes, a map or an executor for differenced gradients.")
    check_derivatives: bool = option(False, "Test the given derivatives at the start.", flag)
    rtol: float = option(
        1e-9, "The decrease that the default test may leave, relative to f's scale.", nonnegative
    )
    safeguards: bool = option(
        True, "False runs the textbook's iteration: no rescaling, restart or rescue.", flag
    )
    domain_errors: tuple[type[Exception], ...] = option(
        (), "Exceptions that count as NaN at a trial point, and so shorten the step.", exceptions
    )
    vectorized: bool = option(False, "`fun` also takes k points as an (n, k) array.", flag)
    warm_start: Any = option(
        None, "An earlier result, whose run's curvature and scales this one uses.", earlier_result
    )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"workers": portable(self.workers)}


class DifferenceOptions(CommonOptions):
    """The options of a method that differences what it is not given."""

    eps: Any = option(None, "Absolute difference step; by default it adapts to x and f.")
    finite_diff_rel_step: Any = option(None, "Difference step as a multiple of x.")
