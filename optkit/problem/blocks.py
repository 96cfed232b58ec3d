"""One constraint of the caller's: a dict, a LinearConstraint or a NonlinearConstraint."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import EPS, FLOAT, Array, Matrix, as_floats, as_matrix, as_vector, describe
from optkit.errors import InputError, suggestion
from optkit.problem.derivatives.automatic import LIBRARIES, Automatic, is_library
from optkit.problem.derivatives.differences import SCHEMES, Setting
from optkit.problem.derivatives.jacobians import DifferencedJacobian
from optkit.problem.derivatives.products import DifferencedProduct
from optkit.problem.returns import RealPart, read_hessian_matrix, undefined_jacobian

_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


class Block:
    """Rows lower <= c(x) <= upper, with the counts of calls that they have cost."""

    rows: slice  # its place among all rows
    has_hessian = True
    jac: Any = None
    hess: Any = None
    differences: DifferencedJacobian | None = None

    def __init__(self, name: str, size: int, lower: Any, upper: Any, keep_feasible: Any) -> None:
        self.name = name
        self.size = size
        self.lower = self._limit(lower, "lb")
        self.upper = self._limit(upper, "ub")
        self.keep_feasible = np.zeros(size, bool)
        if keep_feasible is not False:
            self.keep_feasible = self._limit(keep_feasible, "keep_feasible") != 0
        self.nfev = self.njev = self.nhev = 0
        numbers = isinstance(lower, (int, float)) and isinstance(upper, (int, float))
        if not (numbers and -np.inf < lower <= upper and lower < np.inf):
            self._check_limits()

    def _check_limits(self) -> None:
        empty = ~(self.lower <= self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if np.count_nonzero(empty):
            row = int(empty.argmax())
            raise ValueError(
                f"{self.name} must have lb <= ub and leave a finite value; row {row} has"
                f" lb = {self.lower[row]:g} and ub = {self.upper[row]:g}."
            )

    def _limit(self, limit: Any, side: str) -> Array:
        if isinstance(limit, (int, float)):
            values = np.empty(self.size)
            values.fill(limit)
            return values
        values = as_floats(limit, f"{side} of {self.name}").ravel()
        if len(values) not in (1, self.size):
            raise ValueError(
                f"{self.name} has {self.size} rows, but its {side} has {len(values)} entries."
            )
        return values if len(values) == self.size else values.repeat(self.size)

    def knows(self, x: Array) -> bool:
        """Whether `values` would call none of the caller's functions."""
        return True

    def values(self, x: Array) -> Array:
        """c(x), which may be a cached array."""
        raise NotImplementedError

    def jacobian(self, x: Array, values: Array) -> Matrix:
        """The Jacobian, dense or CSR."""
        raise NotImplementedError

    def hessian(self, x: Array, v: Array) -> Matrix:
        """The v-weighted sum of the rows' Hessians, or None where it is zero."""
        return None

    def refine(self) -> bool:
        """Turn forward differences central; False if there were none."""
        return self.differences is not None and self.differences.refine()


class LinearBlock(Block):
    """lower <= Ax <= upper."""

    def __init__(self, name: str, given: LinearConstraint, setting: Setting) -> None:
        matrix = given.A if sp.issparse(given.A) else np.atleast_2d(np.asarray(given.A))
        rows = matrix.shape[0] if matrix.ndim == 2 else 1
        self.A = as_matrix(matrix, (rows, len(setting.x0)), f"The matrix of {name}")
        if not np.isfinite(self.A.data if sp.issparse(self.A) else self.A).all():
            raise ValueError(f"The matrix of {name} must be finite; it holds NaN or inf.")
        super().__init__(name, rows, given.lb, given.ub, given.keep_feasible)

    def values(self, x: Array) -> Array:
        return self.A @ x

    def jacobian(self, x: Array, values: Array) -> Matrix:
        return self.A


class NonlinearBlock(Block):
    """lower <= fun(x, *args) <= upper, with given, automatic or differenced derivatives."""

    def __init__(self, name: str, given: Any, args: tuple[Any, ...], setting: Setting) -> None:
        if not callable(given.fun):
            raise ValueError(f"fun of {name} must be callable; got {describe(given.fun)}.")
        self.fun, jac, hess = _functions(name, given)
        self.name, self.args = name, args
        self.budget, self.box = setting.budget, setting.box
        self._real_values, self._real_jacobian = RealPart(), RealPart()
        first = self.budget.call(self.fun, setting.x0.copy(), *args)
        first = self._real_values(self._margin(first))
        self._key, self._last = setting.x0.tobytes(), as_floats(first, name).ravel()
        super().__init__(name, len(self._last), given.lb, given.ub, given.keep_feasible)
        self.nfev = 1
        self.jac = jac if callable(jac) else None
        self.differences = None if self.jac else self._differences(given, setting)
        if self.differences and getattr(first, "dtype", None) == np.float32:
            self.differences.precision = float(np.finfo(np.float32).eps)
        # A strategy object, SciPy's default, asks for the solver's own quasi-Newton estimate.
        self.hess = None if isinstance(hess, HessianUpdateStrategy) else hess
        if not (self.hess is None or callable(self.hess) or _is_scheme(self.hess)):
            raise ValueError(
                f"`hess` must be either callable,HessianUpdateStrategy or one of {SCHEMES}, or else"
                f" one of {LIBRARIES}; that of {name} is {describe(self.hess)}."
            )
        self.has_hessian = self.hess is not None

    def _differences(self, given: Any, setting: Setting) -> DifferencedJacobian:
        if not (given.jac is None or _is_scheme(given.jac)):
            raise ValueError(
                f"`jac` must be either callable or one of {SCHEMES}, or else one of {LIBRARIES};"
                f" that of {self.name} is {describe(given.jac)}."
            )
        sparsity, shape = given.finite_diff_jac_sparsity, (self.size, len(setting.x0))
        if sparsity is not None:
            sparsity = as_matrix(sparsity, shape, f"finite_diff_jac_sparsity of {self.name}")
        if given.finite_diff_rel_step is not None:
            relative = as_floats(given.finite_diff_rel_step, "finite_diff_rel_step")
            setting = setting._replace(absolute=None, relative=relative)
        if given.jac not in (None, setting.scheme):
            setting = setting._replace(scheme=given.jac)
        return DifferencedJacobian(setting, sparsity)

    def knows(self, x: Array) -> bool:
        return x.tobytes() == self._key

    def values(self, x: Array) -> Array:
        key = x.tobytes()
        if key != self._key:
            c = self.budget.call(self.probe, x.copy())
            self._last, self._key = np.array((c,)) if self.size == 1 else c, key
        return self._last

    def _evaluate_all(self, points: Iterable[Array], count: int) -> Array:
        return np.array(self.budget.call(list, map(self.probe, points))).reshape(count, self.size)

    def probe(self, x: Array) -> Any:
        """A checked copy of the value at x: a number for a single row, and else a vector.

        It is to be called within ``budget.call``, with an x that the caller may overwrite.
        """
        self.nfev += 1
        try:
            c = self.fun(x, *self.args) if self.args else self.fun(x)
        except Exception as error:
            if not self.budget.domain_errors.cover(error, x):
                raise
            c = np.full(self.size, np.nan)
        if isinstance(c, float) and self.size == 1:
            return c
        if type(c) is np.ndarray and c.dtype is FLOAT and c.shape == (self.size,):
            c = c.copy()
        elif x.dtype.kind == "c":
            c = np.array(c).ravel()
        else:
            c = self._real_values(np.ravel(self._margin(c)))
            c = as_vector(c, self.size, f"The value of {self.name}")
        return c.item() if self.size == 1 else c

    def _margin(self, c: Any) -> Any:
        """The value, unless it holds a truth value: as a number, False would meet ``>= 0``."""
        for part in c if isinstance(c, (list, tuple)) else (c,):
            if not isinstance(part, float) and (
                isinstance(part, bool) or getattr(getattr(part, "dtype", None), "kind", "") == "b"
            ):
                raise InputError(
                    f"{self.name} returned True or False, which does not say how far it is from"
                    " holding. Return a margin: for a <= b, the number b - a, to be kept >= 0."
                )
        return c

    def jacobian(self, x: Array, values: Array) -> Matrix:
        if self.differences is not None:
            return self.differences(self._evaluate_all, x, values)
        self.njev += 1
        try:
            J = self.budget.call(self.jac, x.copy(), *self.args)
        except Exception as error:
            if self.njev == 1 or not self.budget.domain_errors.cover(error, x):
                raise
            return undefined_jacobian(self.size, len(x))
        shape = self.size, len(x)
        return as_matrix(self._real_jacobian(J), shape, f"The Jacobian of {self.name}")

    def hessian(self, x: Array, v: Array) -> Matrix:
        if not callable(self.hess):
            return self._differenced_hessian(x, v.copy())
        self.nhev += 1
        H = RealPart()(self.budget.call(self.hess, x.copy(), v.copy()))
        if (H := read_hessian_matrix(H, len(x), f"The Hessian of {self.name}")) is None:
            self.hess = "2-point"
            return self.hessian(x, v)
        return H

    def _differenced_hessian(self, x: Array, v: Array) -> Matrix:
        def gradient(z: Array) -> Array:
            if z.dtype.kind == "c" and self.jac:
                self.njev += 1
                jacobian = self.budget.call(self.jac, z, *self.args)
                return v @ (jacobian if sp.issparse(jacobian) else np.atleast_2d(jacobian))
            return v @ self.jacobian(z, self.values(z) if self.differences else self._last)

        scheme, error = (str(self.hess), EPS) if self.jac else ("3-point", EPS**0.5)
        steps = error ** (1 / 3 if scheme == "3-point" else 1 / 2) * np.maximum(np.abs(x), 1.0)
        product = DifferencedProduct(gradient, x, steps, scheme, self.box)
        return LinearOperator((len(x), len(x)), product, product, dtype=float)


def _functions(name: str, given: Any) -> tuple[Callable[..., Any], Any, Any]:
    """A constraint's `fun`, `jac` and `hess`, with a library's name replaced by its work."""
    fun, jac, hess = given.fun, given.jac, given.hess
    if is_library(hess):
        # A NonlinearConstraint cannot tell its default from a "2-point" that was asked for.
        jac = hess if jac is None or jac == "2-point" else jac
        hess = Automatic(hess, "weighted", fun, name)
    if is_library(jac):
        fun, jac = Automatic(jac, "values", fun, name), Automatic(jac, "jacobian", fun, name)
    return fun, jac, hess


def _is_scheme(value: Any) -> bool:
    return isinstance(value, str) and value in SCHEMES


class _FromDict(NamedTuple):
    """A dict constraint with the fields of a NonlinearConstraint."""

    fun: Any
    jac: Any
    ub: float
    lb: float = 0.0
    hess: Any = None
    keep_feasible: bool = False
    finite_diff_rel_step: Any = None
    finite_diff_jac_sparsity: Any = None


def listed(constraints: Any) -> list[Any]:
    """The caller's constraints as a list, whether none, one or several were given."""
    if constraints is None or isinstance(constraints, (list, tuple)):
        return list(constraints or ())
    if isinstance(constraints, (Mapping, str)) or not isinstance(constraints, Iterable):
        return [constraints] if constraints != {} else []
    return list(constraints)


def is_kept(given: Any) -> bool:
    """Whether the caller forbids calls of fun where a constraint does not hold."""
    keep = getattr(given, "keep_feasible", False)
    return keep is not False and bool(np.count_nonzero(keep))


def read_constraint(index: int, given: Any) -> partial[Any]:
    """Check the form of one constraint, and return what makes its block from a `Setting`."""
    name = f"constraints[{index}]"
    if isinstance(given, LinearConstraint):
        return partial(LinearBlock, name, given)
    if isinstance(given, NonlinearConstraint):
        return partial(NonlinearBlock, name, given, ())
    if not isinstance(given, (dict, Mapping)):
        raise TypeError(
            f"Constraints must be defined using a dictionary. {name} must be a dict, a"
            f" LinearConstraint or a NonlinearConstraint; got {describe(given)}."
        )
    upper = _upper_limit(index, given)
    if "fun" not in given:
        raise ValueError(
            f"Constraint {index} has no function defined. {name} needs the key 'fun'; its keys are"
            f" {list(given)}."
        )
    args = given.get("args", ())
    if not isinstance(args, (tuple, Iterable)):
        raise TypeError(f"'args' of {name} must be a sequence; got {describe(args)}.")
    return partial(NonlinearBlock, name, _FromDict(given["fun"], given.get("jac"), upper), (*args,))


def _upper_limit(index: int, given: Mapping[str, Any]) -> float:
    kind = given.get("type")
    if isinstance(kind, str) and kind.lower() in _UPPER_LIMITS:
        return _UPPER_LIMITS[kind.lower()]
    expected = f"'type' of constraints[{index}] must be 'eq' or 'ineq'"
    if "type" not in given:
        raise KeyError(f"Constraint {index} has no type defined. The key {expected}.")
    if not isinstance(kind, str):
        raise TypeError(f"Constraint's type must be a string. {expected}; got {describe(kind)}.")
    hint = suggestion(kind, _UPPER_LIMITS)
    raise ValueError(f"Unknown constraint type '{kind}'. {expected}.{hint}")
