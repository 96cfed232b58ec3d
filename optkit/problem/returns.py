"""What the caller's functions raise, and what they return in an odd type or shape."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import FLOAT, Array, Matrix, as_floats, as_matrix
from optkit.errors import InputError, SolverStopped, warn

# What code raises outside its domain. NumPy's LinAlgError is a ValueError.
_TYPICAL = (ValueError, ArithmeticError)


class DomainErrors:
    """The exceptions that stand for NaN at any point but the start.

    Without a start it takes none and adds no notes, as suits a subproblem: its functions are
    optkit's own, and its points mean nothing to the caller.
    """

    def __init__(self, kinds: tuple[type[Exception], ...] = (), x0: Array | None = None) -> None:
        self.kinds, self.x0 = kinds, x0

    def cover(self, error: Exception, x: Array) -> bool:
        """Whether an exception at x counts as NaN. One that might have done so gets a note."""
        own = isinstance(error, (InputError, SolverStopped))
        # A complex step has the real part of a point that was evaluated.
        if self.x0 is None or own or x.dtype.kind == "c" or np.array_equal(x, self.x0):
            return False
        if isinstance(error, self.kinds):
            return True
        if isinstance(error, _TYPICAL):
            where = "one of a batch of trial points"
            if x.ndim == 1:
                where = f"the trial point x = {np.array2string(x, separator=', ', threshold=20)}"
            with suppress(AttributeError):  # a frozen exception takes no note
                error.add_note(
                    f"This was raised at {where}. If that lies outside the function's domain, pass"
                    f" options={{'domain_errors': {type(error).__name__}}}: optkit then takes the"
                    " value as NaN and shortens the step."
                )
        return False


def nan_if_masked(returned: Any) -> Any:
    """NaN in place of masked entries: what lies under a mask is no value of the function."""
    return np.where(returned.mask, np.nan, returned) if np.ma.is_masked(returned) else returned


def undefined_jacobian(m: int, n: int) -> Matrix:
    """A Jacobian with a NaN in each row, which takes little room however large it is."""
    return sp.csr_array((np.full(m, np.nan), np.zeros(m, int), np.arange(m + 1)), (m, n))


def read_hessian_matrix(returned: Any, n: int, name: str) -> Matrix:
    """A checked copy of a Hessian; None, with a warning, for a single row of one.

    SciPy's trust-constr only multiplies by a Hessian, so it runs on whatever shape broadcasts.
    """
    if isinstance(returned, (list, tuple)):
        returned = as_floats(returned, name)
    shape: tuple[int, ...] = getattr(returned, "shape", ())
    if len(shape) == 3 and shape[0] == 1:
        returned, shape = returned[0], shape[1:]
    if n > 1 and shape in ((n,), (1, n)):
        warn(f"{name} has shape {shape}, not {(n, n)}; it is estimated instead.", OptimizeWarning)
        return None
    return as_matrix(returned, (n, n), name)


class Probe:
    """One of the caller's functions as a task for workers; `undefined` stands for its NaN."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        domain_errors: DomainErrors,
        undefined: Any,
    ) -> None:
        self.function, self.args = function, args
        self.domain_errors, self.undefined = domain_errors, undefined

    def __call__(self, x: Array) -> Any:
        try:
            return _snapshot(self.function(x, *self.args))
        except Exception as error:
            if not self.domain_errors.cover(error, x):
                raise
            return self.undefined


def _snapshot(returned: Any) -> Any:
    """A copy, since the function may write its next value into the same array."""
    if isinstance(returned, (tuple, list)):
        return [_snapshot(part) for part in returned]
    return returned.copy() if hasattr(returned, "copy") else returned


class RealPart:
    """Drops from one function's values an imaginary part that is only rounding, as an FFT leaves.

    Anything else is passed on, for the conversion that follows to accept or refuse. A value may
    fall to zero while the terms that round in it stay large, so rounding is measured against
    no less than the first value's size, and no less than 1.
    """

    _first_size = 0.0

    def __call__(self, value: Any) -> Any:
        if (type(value) is np.ndarray and value.dtype is FLOAT) or isinstance(value, float):
            return value
        if value is np.ma.masked:  # which would convert to 0
            return np.nan
        if isinstance(value, LinearOperator):
            if np.dtype(value.dtype).kind != "c":
                return value
            return LinearOperator(value.shape, lambda p: self(value @ p), dtype=float)
        try:
            z: Any = value if sp.issparse(value) else np.asarray(value)
        except (TypeError, ValueError):
            return value
        if z.dtype.kind != "c":
            return z if z.dtype.kind == "f" else value
        entries = z.tocsr().data if sp.issparse(z) else z
        size = np.abs(entries.real).max(initial=1.0)
        self._first_size = self._first_size or size
        rounding = np.finfo(z.dtype).eps ** 0.5 * max(size, self._first_size)
        return value if (np.abs(entries.imag) > rounding).any() else z.real
