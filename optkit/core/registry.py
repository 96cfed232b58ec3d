"""The table from method names to solver classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from optkit.arrays import describe
from optkit.core.solver import Solver
from optkit.errors import suggestion

SolverClass = TypeVar("SolverClass", bound=type[Solver])


class Entry(NamedTuple):
    """A registered name and the class that it runs."""

    name: str
    solver: type[Solver]


class MethodInfo(NamedTuple):
    """What `methods` says of one method."""

    summary: str
    needs: frozenset[str]
    supports: frozenset[str]
    options: dict[str, Any]


# Keyed by (whether it is a method of minimize_scalar, the name as `key` spells it).
_ENTRIES: dict[tuple[bool, str], Entry] = {}


def key(name: str) -> str:
    """The spelling under which a name is looked up."""
    return name.lower().replace("_", "-")


def register(name: str, *aliases: str) -> Callable[[SolverClass], SolverClass]:
    """Make a `Solver` subclass available to `minimize` under a name.

    Parameters
    ----------
    name : str
        Letter case is ignored, and ``_`` equals ``-``.
    *aliases : str
        Further names for the same class.

    Raises
    ------
    ValueError
        If another class has the name. Running a class's definition again, as a notebook does,
        replaces the earlier one.

    Examples
    --------
    >>> from optkit import Solver, minimize, register
    >>> @register("small-steps")
    ... class SmallSteps(Solver):
    ...     def step(self):
    ...         self.x = self.x - 0.25 * self.jac
    ...
    ...     def converged(self):
    ...         return abs(self.jac).max() < 1e-6
    >>> minimize(lambda x: (x[0] - 3) ** 2, [0], method="small_steps").x.round(4)
    array([3.])
    """
    for word in (name, *aliases):
        if not isinstance(word, str) or not word:
            raise TypeError(f'Write @register("name"), with a name; got {describe(word)}.')

    def add(solver: SolverClass) -> SolverClass:
        if not (isinstance(solver, type) and issubclass(solver, Solver)):
            raise TypeError(f"Only a subclass of Solver can be registered; got {solver!r}.")
        if missing := sorted(solver.__abstractmethods__):
            raise TypeError(f"{solver.__name__} must define {' and '.join(missing)}.")
        for word in (name, *aliases):
            taken = _ENTRIES.get((solver.scalar, key(word)))
            if taken and _origin(taken.solver) != _origin(solver):
                raise ValueError(f"The name {word!r} is taken by {taken.solver.__name__}.")
        for word in (name, *aliases):
            _ENTRIES[solver.scalar, key(word)] = Entry(word, solver)
        return solver

    return add


def adopt(entry: Entry) -> None:
    """Take over an entry from another process, whose class prevails over any of that name here."""
    _ENTRIES[entry.solver.scalar, key(entry.name)] = entry


def _origin(solver: type[Solver]) -> tuple[str, str]:
    return solver.__module__, solver.__qualname__


def entries(scalar: bool = False) -> list[Entry]:
    """Every registered name of `minimize`, or of `minimize_scalar`."""
    return [entry for (kind, _), entry in _ENTRIES.items() if kind == scalar]


def lookup(name: str, scalar: bool = False) -> Entry:
    """The entry for a name, or a ValueError that suggests one."""
    entry = _ENTRIES.get((scalar, key(name)))
    if entry is None:
        hint = suggestion(key(name), (entry.name for entry in entries(scalar)))
        call = "optkit.methods(scalar=True)" if scalar else "optkit.methods()"
        raise ValueError(f"Unknown solver {name}.{hint} {call} lists the names.")
    return entry


def names_that_support(feature: str) -> list[str]:
    """One name for each method of `minimize` that supports a feature, for error messages."""
    able = {entry.solver: entry.name for entry in reversed(entries())}
    return [name for solver, name in reversed(able.items()) if feature in solver.supports]
