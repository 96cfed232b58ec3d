"""Derivatives by automatic differentiation, from JAX or autograd."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np

from optkit.errors import InputError, import_extra

Kind: TypeAlias = Literal["values", "value_and_gradient", "hess", "hessp", "jacobian", "weighted"]

_ADVICE = {
    "jax": "Write it with jax.numpy in place of numpy and math, with jnp.where in place of an if"
    " on x, and with .at[i].set() in place of assignment into an array",
    "autograd": "Write it with autograd.numpy in place of numpy and math, and assign into no array",
}
LIBRARIES = tuple(_ADVICE)
# What a library's stand-in for x causes in code that expects numbers.
_TRACING_ERRORS = (TypeError, ValueError, IndexError, AttributeError, NotImplementedError)


def is_library(word: Any) -> bool:
    """Whether an argument asks for automatic differentiation."""
    return isinstance(word, str) and word in LIBRARIES


class Automatic:
    """A function or one of its derivatives, set up at the first call, and under JAX compiled.

    It is called as ``(x, *args)``. The kinds "hessp" and "weighted", the v-weighted sum of the
    rows' Hessians, are called as ``(x, p, *args)`` and ``(x, v, *args)``. Compiling freezes `args`
    and all data that the function reads, so each run makes its own instances.
    """

    def __init__(self, library: str, kind: Kind, function: Callable[..., Any], name: str) -> None:
        self.library, self.kind, self.function, self.name = library, kind, function, name
        self._args: tuple[Any, ...] = ()
        self._derived: Callable[..., Any] | None = None

    def __call__(self, *inputs: Any) -> Any:
        vectors = 2 if self.kind in ("hessp", "weighted") else 1
        args = inputs[vectors:]
        if self._derived is None or list(map(id, args)) != list(map(id, self._args)):
            self._args, self._derived = args, self._derive(args)
        try:
            return self._derived(*inputs[:vectors])
        except InputError:
            raise
        except _TRACING_ERRORS as error:
            if not self._is_untraceable(self._derived, inputs[:vectors]):
                raise
            why = str(error).strip().partition("\n")[0]
            raise InputError(
                f"{self.library} cannot differentiate {self.name}: {type(error).__name__}: {why}\n"
                f"{_ADVICE[self.library]}; or leave {self.library!r} out, for differences."
            ) from error

    def _is_untraceable(self, derived: Callable[..., Any], vectors: tuple[Any, ...]) -> bool:
        """Whether a failure comes again, and only under the library; if not it is the caller's."""
        plain_works = False
        with suppress(Exception):
            self.function(vectors[0], *self._args)
            plain_works = True
            derived(*vectors)
            return False
        return plain_works

    def _derive(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        library, function = import_extra(self.library, self.library), self.function
        xp = import_extra(f"{self.library}.numpy", self.library)

        def vector(x: Any) -> Any:
            returned = function(x, *args)
            if isinstance(returned, np.ndarray) and returned.dtype.kind == "O":
                returned = list(returned.flat)  # NumPy's own array hides traced entries
            rows = xp.ravel(xp.array(returned) if isinstance(returned, (list, tuple)) else returned)
            # autograd warns of a value that does not depend on x, as outside the domain.
            return rows + xp.sum(0.0 * x) if self.library == "autograd" else rows

        def scalar(x: Any) -> Any:
            if (value := vector(x)).size != 1:
                raise InputError(f"{self.name} must return a scalar; got {value.size} values.")
            return value[0] * 1.0

        def curved(x: Any, v: Any) -> Any:
            # The same goes for a gradient, as a linear function's.
            return xp.dot(v, vector(x)) + xp.sum(0.0 * x * x)

        def hessp(x: Any, p: Any) -> Any:
            return library.grad(lambda z: xp.dot(library.grad(curved)(z, np.ones(1)), p))(x)

        jacobian = _jax_jacobian if self.library == "jax" else _autograd_jacobian
        derived = {
            "values": vector,
            "value_and_gradient": library.value_and_grad(scalar),
            "hess": lambda x: library.hessian(curved)(x, np.ones(1)),
            "hessp": hessp,
            "jacobian": lambda x: jacobian(library, vector, x),
            "weighted": library.hessian(curved),
        }[self.kind]
        return _Compiled(library, derived) if self.library == "jax" else derived

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_args": (), "_derived": None}


class _Compiled:
    """A function compiled by JAX for each shape of its input, with NumPy results.

    It runs in float64, unless it would then be another function than the caller's, or none.
    """

    def __init__(self, jax: Any, function: Callable[..., Any]) -> None:
        self.jax, self.function = jax, function
        home = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
        self.enable_x64 = home.enable_x64
        self.programs: dict[tuple[Any, ...], tuple[Callable[..., Any], bool]] = {}

    def __call__(self, *vectors: Any) -> Any:
        key = tuple((vector.shape, vector.dtype) for vector in vectors)
        if key not in self.programs:
            x64 = self.jax.config.jax_enable_x64
            wide = None if x64 else self._in_float64(vectors)
            self.programs[key] = (wide, True) if wide else (self.jax.jit(self.function), x64)
        program, x64 = self.programs[key]
        with self.enable_x64(x64):
            returned = program(*vectors)
        if isinstance(returned, tuple):
            return np.asarray(returned[0])[()], np.asarray(returned[1])
        return np.asarray(returned)

    def _in_float64(self, vectors: tuple[Any, ...]) -> Callable[..., Any] | None:
        """The program for a caller who works in float32, with no trace of it left in JAX.

        JAX keeps one converted copy of a NumPy array for both precisions, for as long as a trace
        refers to it, and code in the other precision fails on that copy. So only the executable
        is kept here. Traces of the caller's own `jit` or `scan` outlive it in JAX's caches.
        """
        data: list[weakref.ref[Any]] = []
        try:
            with self.enable_x64(True):
                return self._compile(vectors, data)
        except _TRACING_ERRORS:  # the caller's traces hold its data, or it insists on float32
            return None
        finally:
            if any(array() is not None for array in data):
                self.jax.clear_caches()

    def _compile(self, vectors: tuple[Any, ...], data: list[Any]) -> Callable[..., Any] | None:
        """None if the function draws random numbers: a key gives others in each precision."""
        traced = self.jax.jit(lambda *inputs: self.function(*inputs)).trace(*vectors)
        parts = list(_nested(traced.jaxpr))
        constants = (constant for part in parts for constant in getattr(part, "consts", ()))
        data += [weakref.ref(array) for array in constants if isinstance(array, np.ndarray)]
        steps = (equation.primitive.name for part in parts for equation in part.eqns)
        return None if any("random" in name for name in steps) else traced.lower().compile()


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A trace, and those of the calls, loops and branches within it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                if hasattr(part, "eqns"):
                    yield from _nested(part)


def _jax_jacobian(jax: Any, vector: Callable[..., Any], x: Any) -> Any:
    """One pass for each column or for each row, whichever are fewer."""
    if jax.eval_shape(vector, x).size > x.size:
        try:
            return jax.jacfwd(vector)(x)
        except TypeError:  # a function with a reverse rule of its own, such as an ODE solver
            pass
    return jax.jacrev(vector)(x)


def _autograd_jacobian(autograd: Any, vector: Callable[..., Any], x: Any) -> Any:
    """The same, with columns from reverse mode too: many primitives have no forward rule."""
    pull_back, values = autograd.make_vjp(vector)(x)
    if len(values) <= x.size:
        return np.array([pull_back(row) for row in np.eye(len(values))])
    push_forward = autograd.make_vjp(pull_back)(np.zeros(len(values)))[0]
    return np.array([push_forward(column) for column in np.eye(x.size)]).T
