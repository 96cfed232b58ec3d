"""Putting optkit's functions in the place of SciPy's, wherever those have been imported."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from types import MethodType, ModuleType
from typing import Any, TypeAlias

import scipy.optimize

import optkit.compat.legacy  # noqa: F401 - importing the older functions lists them
from optkit.api import minimize
from optkit.arrays import describe
from optkit.compat.legacy.spelling import SPELLINGS
from optkit.compat.originals import ORIGINALS
from optkit.compat.pipelines.forcing import run_forced
from optkit.compat.pipelines.methods import describe_method
from optkit.errors import suggestion
from optkit.scalar import minimize_scalar

# Called as observer(name, run, *args, **keywords) in place of run(*args, **keywords).
Observer: TypeAlias = Callable[..., Any]

_ENTRY_POINTS: dict[str, Any] = {"minimize": minimize, "minimize_scalar": minimize_scalar}
# For each replacement in force, what it has displaced: SciPy's function or an earlier replacement.
_DISPLACED: dict[Replacement, Any] = {}
_LOCK = threading.RLock()


@contextmanager
def patch_scipy(
    method: str | None = None, functions: str | Iterable[str] = "minimize"
) -> Iterator[None]:
    """Within the block, make every call of ``scipy.optimize.minimize`` run optkit.

    That includes modules which have imported the function by name. The patch holds for the whole
    process, and is undone on leaving the block. Where blocks nest or overlap, the latest counts.

    Parameters
    ----------
    method : str, optional
        Run this method whichever the caller names, without the options and derivatives that it
        does not have. It does not apply to the functions of one variable.
    functions : "all", str or sequence of str, optional
        The functions of `scipy.optimize` to replace. ``"all"`` is `minimize`, `minimize_scalar`,
        `fmin`, the eight ``fmin_*`` functions, `fminbound`, `brent` and `golden`.

    Examples
    --------
    >>> import scipy.optimize
    >>> from optkit import patch_scipy
    >>> with patch_scipy():
    ...     scipy.optimize.minimize(lambda x: x @ x, [1, 2]).solver
    'BFGS'
    """
    replacements = [Replacement(name, method) for name in _read_functions(functions)]
    try:
        install(replacements)
        yield
    finally:
        _remove(replacements)


def _read_functions(functions: Any) -> set[str]:
    if not isinstance(functions, Iterable):
        raise TypeError(f'functions must be "all" or a list of names; got {describe(functions)}.')
    names = [functions] if isinstance(functions, str) else list(functions)
    for name in names:
        if name not in ("all", *ORIGINALS):
            raise ValueError(
                f'functions must be "all" or names among {", ".join(ORIGINALS)};'
                f" got {describe(name)}.{suggestion(name, ORIGINALS)}"
            )
    return set(ORIGINALS if "all" in names else names)


class Replacement:
    """What stands for one of SciPy's functions under a patch; unlike a closure, it pickles."""

    def __init__(self, name: str, method: str | None, observer: Observer | None = None) -> None:
        spelling = SPELLINGS.get(name)
        run = _ENTRY_POINTS[name] if spelling is None else spelling.entry_point
        update_wrapper(self, run if spelling is None else spelling.body)
        if method is not None:
            describe_method(method)  # a misspelt name is an error now, not in every call
            run = partial(run_forced, method) if run is minimize else run
        if observer is not None:
            run = partial(observer, name, run)
        if spelling is not None:
            run, self.__signature__ = partial(spelling.call, run), spelling.signature
        self.name, self.method, self._run = name, method, run

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        return self._run(*args, **keywords)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else MethodType(self, instance)  # as a function does

    def __reduce__(self) -> tuple[Any, ...]:
        return Replacement, (self.name, self.method)


def install(replacements: list[Replacement]) -> None:
    """Put each replacement in the place of what `scipy.optimize` now has under its name."""
    with _LOCK:
        _DISPLACED.update({new: getattr(scipy.optimize, new.name) for new in replacements})
        _rebind([(_DISPLACED[new], new) for new in replacements])


def _remove(replacements: list[Replacement]) -> None:
    with _LOCK:
        restored = {old: _DISPLACED.pop(old) for old in replacements if old in _DISPLACED}
        # A patch that began later, and outlasts this one, must not bring it back.
        _DISPLACED.update(
            {new: restored[old] for new, old in _DISPLACED.items() if old in restored}
        )
        _rebind(list(restored.items()))  # this also finds the modules imported meanwhile


def _rebind(changes: list[tuple[Any, Any]]) -> None:
    """In every loaded module, give each name of an old function to its new one."""
    new_by_id = {id(old): new for old, new in changes}
    # Pickle looks for SciPy's own function in the module that defines it.
    homes = {original.__module__ for original in ORIGINALS.values()}
    for name, module in list(sys.modules.items()):
        spared = name in homes or name.partition(".")[0] == "optkit"
        if isinstance(module, ModuleType) and not spared:
            # Not through getattr, which would wake modules that load lazily.
            namespace = object.__getattribute__(module, "__dict__")
            for key, value in list(namespace.items()):
                if id(value) in new_by_id:
                    namespace[key] = new_by_id[id(value)]
