"""The arguments of one call of `minimize`, and what SciPy's rules make of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from optkit.arrays import Array, as_floats
from optkit.problem.derivatives.automatic import Automatic, is_library
from optkit.problem.problem import read_start
from optkit.problem.structured import Structured

PREFIX = "scipy:"


class Call(NamedTuple):
    """The caller's own objects, except that `args` is a tuple and `options` a new dict."""

    fun: Any
    x0: Any
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any
    tol: Any
    callback: Any
    options: dict[str, Any]
    prox: Any = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Call:
        """The call with these keywords as they are, and None for the rest."""
        return cls._make(map(arguments.get, cls._fields))


def with_automatic_derivatives(call: Call) -> Call:
    """The call with functions in place of the words "jax" and "autograd".

    A library that is asked for second derivatives also gives the first, unless `jac` does.
    """
    fun, _, _, jac, hess, hessp = call[:6]
    libraries = [word for word in (jac, hess, hessp) if is_library(word)]
    library = libraries[0] if libraries and (jac is None or is_library(jac)) else None
    formula = partial(value_alone, fun) if jac is True else fun
    if isinstance(fun, Structured):
        formula, fun = fun.formula(), fun.differentiated(library)
        jac = None if library else jac
    elif library and callable(fun):
        fun, jac = Automatic(library, "value_and_gradient", fun, "fun"), True
    if is_library(hess):
        hess = None if formula is None else Automatic(hess, "hess", formula, "fun")
    if is_library(hessp):
        hessp = None if formula is None else Automatic(hessp, "hessp", formula, "fun")
    return call._replace(fun=fun, jac=jac, hess=hess, hessp=hessp)


def value_alone(fun: Callable[..., Any], *inputs: Any) -> Any:
    """The value from a function that also returns its gradient."""
    return fun(*inputs)[0]


def default_method(call: Call) -> str:
    """The method that SciPy would pick, or the one for a nonsmooth problem."""
    if call.prox is not None:
        return "fista"
    if call.constraints:
        return "SLSQP"
    return "BFGS" if call.bounds is None else "L-BFGS-B"


def run_custom(method: Callable[..., Any], call: Call) -> Any:
    """Call a method of the caller's own in the way that SciPy does."""
    fun, jac = call.fun, call.jac if callable(call.jac) else None
    if call.jac is True:
        pair = _ValueAndGradient(fun)
        fun, jac = pair.value, pair.gradient
    options = call.options if call.tol is None else {"tol": call.tol} | call.options
    if call.prox is not None:
        options["prox"] = call.prox
    passed = ("args", "hess", "hessp", "bounds", "constraints", "callback")
    keywords = {name: getattr(call, name) for name in passed}
    return method(fun, read_start(call.x0), jac=jac, **keywords, **options)


class _ValueAndGradient:
    """Splits a function that returns both into two that share each evaluation."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun
        self._key = b""
        self._pair: Any = None

    def _at(self, x: Array, args: tuple[Any, ...]) -> Any:
        key = as_floats(x, "x").tobytes()
        if key != self._key:
            self._pair = self.fun(x, *args)
            self._key = key
        return self._pair

    def value(self, x: Array, *args: Any) -> Any:
        return self._at(x, args)[0]

    def gradient(self, x: Array, *args: Any) -> Any:
        return self._at(x, args)[1]
