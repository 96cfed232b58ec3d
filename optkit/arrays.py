"""Array types, and the conversions that turn a caller's values into clean copies."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from optkit.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a dense array, a sparse array or a LinearOperator
Product: TypeAlias = Callable[[Array], Array]

EPS = 2.0**-52
TINY = 1e-300
FLOAT = np.dtype(np.float64)
LARGEST_DENSE = 30_000


class Floats:
    """NumPy's names at a float's speed, for a formula that serves one problem or a batch."""

    maximum, minimum, sqrt = max, min, math.sqrt

    @staticmethod
    def where(condition: bool, chosen: float, otherwise: float) -> float:
        return chosen if condition else otherwise


def describe(value: Any) -> str:
    """A few words on what came, for an error message."""
    if getattr(value, "shape", ()) != ():
        return f"{type(value).__name__} of shape {value.shape}"
    return reprlib.repr(value)


def as_floats(value: Any, name: str) -> Array:
    """A float64 copy of anything that holds real numbers."""
    try:
        dense = isinstance(value, (np.ndarray, float, int, list)) or not sp.issparse(value)
        array = np.asarray(value if dense else value.toarray())
        if array.dtype.kind in "fiub":
            return array.astype(np.float64)
        if array.dtype.kind == "O":  # NumPy alone would turn None into NaN
            return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers; got {describe(value)}.") from error
    kind = "complex numbers" if array.dtype.kind == "c" else describe(value)
    raise InputError(f"{name} must hold real numbers; got {kind}.")


def as_vector(value: Any, size: int, name: str) -> Array:
    """A float64 copy of shape (size,); a single row or column is flattened."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.shape == (size,):
        return value.copy()
    array = as_floats(value, name)
    if array.size != size or max(array.shape, default=1) != size:
        raise ValueError(f"{name} must have shape ({size},); got shape {array.shape}.")
    return array.reshape(size)


def as_matrix(value: Any, shape: tuple[int, int], name: str) -> Matrix:
    """A float64 copy that is dense or CSR as `value` was; an operator is passed through."""
    if type(value) is np.ndarray and value.dtype is FLOAT:
        matrix: Matrix = value.copy()
    elif sp.issparse(value) and value.dtype.kind != "c":
        matrix = sp.csr_array(value if value.ndim == 2 else value.reshape(1, -1), dtype=float)
        if value.format == "csr":
            matrix = matrix.copy()
    else:
        matrix = value if isinstance(value, LinearOperator) else as_floats(value, name)
    if matrix.shape == shape:
        return matrix
    is_line = isinstance(matrix, np.ndarray) and max(matrix.shape, default=1) == matrix.size
    if is_line and 1 in shape and matrix.size == max(shape):
        return matrix.reshape(shape)
    raise ValueError(f"{name} must have shape {shape}; got shape {matrix.shape}.")


def as_dense(matrix: Matrix) -> Array:
    """The entries of any kind of matrix; a dense one is returned itself."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if sp.issparse(matrix):
        return matrix.toarray()
    return np.column_stack([matrix @ column for column in np.eye(matrix.shape[1])])


def refuse_if_too_large(name: str, n: int, instead: str) -> None:
    """Raise ValueError before a method allocates n-by-n matrices that would not fit."""
    if n > LARGEST_DENSE:
        raise ValueError(
            f"Method {name} stores n-by-n matrices, {8e-9 * n * n:.0f} GB each for n = {n};"
            f" above n = {LARGEST_DENSE} use a large-scale method such as {instead}."
        )


def row_maxima(matrix: Matrix, column_scales: Array) -> Array:
    """The largest absolute entry in each row of a dense or CSR matrix with scaled columns."""
    if not sp.issparse(matrix):
        return np.abs(matrix * column_scales).max(axis=1, initial=0.0)
    maxima, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    if matrix.nnz:
        entries = np.abs(matrix.data * column_scales[matrix.indices])
        maxima[filled] = np.maximum.reduceat(entries, matrix.indptr[:-1][filled])
    return maxima


def retain_pages(entries: int) -> None:
    """Make the allocator keep the memory of temporaries with up to so many entries.

    glibc gives freed blocks back to the system and faults them in again, at a third of a run's
    time, until it has seen a larger one freed. This one is never touched, and so costs nothing.
    """
    np.empty(min(entries, 4_000_000))  # glibc heeds no block above 32 MB
