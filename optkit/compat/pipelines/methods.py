"""A method by its name, in calls that were not written for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from optkit.api import minimize
from optkit.core.adapter import adapter_for
from optkit.core.call import PREFIX, value_alone
from optkit.core.registry import Entry, MethodInfo, lookup


def entry_of(method: str) -> Entry:
    """The entry of a name; for "scipy:NAME", that of optkit's method of that name."""
    return lookup(method[len(PREFIX) :] if method.lower().startswith(PREFIX) else method)


def describe_method(method: str) -> MethodInfo:
    """What a name needs and supports."""
    return adapter_for(entry_of(method)).describe()


def with_usable_derivatives(method: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `minimize` without the derivatives that a method would only warn of."""
    supports, kept = describe_method(method).supports, dict(arguments)
    if "jac" not in supports and kept.get("jac") is True:
        kept["fun"] = partial(value_alone, kept["fun"])
    for name in {"jac", "hess", "hessp"} - supports:
        kept.pop(name, None)
    return kept | {"method": method}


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
