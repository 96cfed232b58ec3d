"""optkit inside code that calls SciPy."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from types import ModuleType
from typing import Any

import scipy.optimize
from scipy.optimize import OptimizeResult

from optkit.api import minimize
from optkit.compat.adapter import adapter_class
from optkit.core.registry import MethodInfo, lookup
from optkit.originals import scipy_minimize
from optkit.problem.workers import Bound


def describe_method(method: str) -> MethodInfo:
    """What a name needs and supports; for "scipy:NAME", what optkit's of that name does."""
    entry = lookup(method[6:] if method.lower().startswith("scipy:") else method)
    return adapter_class(entry)(entry).describe()


def with_usable_derivatives(method: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `minimize` without the derivatives that a method would only warn of."""
    supports, kept = describe_method(method).supports, dict(arguments)
    if "jac" not in supports and kept.get("jac") is True:
        kept["fun"] = _ValueOnly(kept["fun"], ())
    for name in {"jac", "hess", "hessp"} - supports:
        kept.pop(name, None)
    return kept | {"method": method}


class _ValueOnly(Bound):
    def __call__(self, x: Any, *args: Any) -> Any:
        return self.function(x, *args)[0]


def as_scipy_method(name: str) -> Callable[..., OptimizeResult]:
    """Wrap one of optkit's methods for ``scipy.optimize.minimize(method=...)``.

    It also serves as the local method of ``basinhopping``, ``shgo`` and ``dual_annealing``.

    Examples
    --------
    >>> import scipy.optimize
    >>> from optkit import as_scipy_method
    >>> result = scipy.optimize.minimize(lambda x: x @ x, [1, 2], method=as_scipy_method("dfp"))
    >>> result.solver, result.success
    ('dfp', True)
    """
    describe_method(name)
    return _SciPyMethod(name)


class _SciPyMethod:
    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, fun: Any, x0: Any, args: Any = (), **options: Any) -> OptimizeResult:
        passed = ("jac", "hess", "hessp", "bounds", "constraints", "callback", "tol")
        arguments = {name: options.pop(name) for name in passed if name in options}
        arguments |= {"fun": fun, "x0": x0, "args": args, "options": options}
        return minimize(**with_usable_derivatives(self.name, arguments))

    def lower(self) -> str:
        """The SciPy method that takes the same arguments; `shgo` asks, to know what to pass."""
        supports = describe_method(self.name).supports
        return (
            "slsqp" if "constraints" in supports else "l-bfgs-b" if "bounds" in supports else "cg"
        )

    def __repr__(self) -> str:
        return f"as_scipy_method({self.name!r})"


@contextmanager
def patch_scipy(method: str | None = None) -> Iterator[None]:
    """Within the block, make every call of ``scipy.optimize.minimize`` run optkit.

    That includes modules which have imported the function by name. The patch holds for the whole
    process, nests, and is undone on leaving the block. SciPy's ``fmin_*`` functions never call
    ``minimize``, and are not affected.

    Parameters
    ----------
    method : str, optional
        Run this method whichever the caller names, without the options and derivatives that it
        does not have.

    Examples
    --------
    >>> import scipy.optimize
    >>> from optkit import patch_scipy
    >>> with patch_scipy():
    ...     scipy.optimize.minimize(lambda x: x @ x, [1, 2]).solver
    'BFGS'
    """
    previous, replacement = scipy.optimize.minimize, _Replacement(method)
    _rebind(previous, replacement)
    try:
        yield
    finally:
        _rebind(replacement, previous)  # this also finds the modules imported meanwhile


class _Replacement:
    """What stands for SciPy's `minimize` under a patch; unlike a closure, it pickles."""

    def __init__(self, method: str | None) -> None:
        update_wrapper(self, minimize)
        self.method = method
        self._known = {} if method is None else describe_method(method).options

    def __call__(self, *args: Any, **keywords: Any) -> OptimizeResult:
        if self.method is None:
            return minimize(*args, **keywords)
        arguments = inspect.signature(minimize).bind(*args, **keywords).arguments
        options = arguments.get("options") or {}
        arguments["options"] = {name: options[name] for name in options if name in self._known}
        return minimize(**with_usable_derivatives(self.method, arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Replacement, (self.method,)


def _rebind(old: Any, new: Any) -> None:
    for name, module in list(sys.modules.items()):
        # Pickle looks for SciPy's own function in the module that defines it.
        spared = name == scipy_minimize.__module__ or name.partition(".")[0] == "optkit"
        if isinstance(module, ModuleType) and not spared:
            # Not through getattr, which would wake modules that load lazily.
            namespace = object.__getattribute__(module, "__dict__")
            namespace.update({key: new for key, value in list(namespace.items()) if value is old})
