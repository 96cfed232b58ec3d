"""Reading the arguments of the public functions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optkit.arrays import FLOAT, Array, Matrix, Product, as_floats, as_vector, describe
from optkit.errors import suggestion


def read_method(method: Any, known: Iterable[str]) -> str:
    """A method's name in its plain spelling."""
    name, names = str(method).lower().replace("_", "-"), list(known)
    if name not in names:
        hint = suggestion(name, names)
        raise ValueError(f"Unknown method {method!r}; choose from {', '.join(names)}.{hint}")
    return name


def read_matrix(A: Any, name: str = "A", square: bool = False) -> Matrix:
    """A real, finite matrix as a dense array, a CSR array or an operator. It is not copied."""
    if isinstance(A, LinearOperator) or sp.issparse(A):
        if np.issubdtype(A.dtype, np.complexfloating):
            raise ValueError(f"{name} must hold real numbers; got complex numbers.")
        matrix = A if isinstance(A, LinearOperator) else sp.csr_array(A, dtype=float)
    else:
        matrix = A if type(A) is np.ndarray and A.dtype is FLOAT else as_floats(A, name)
    shape = matrix.shape
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        raise ValueError(f"{name} must be a {'square ' * square}matrix; got shape {shape}.")
    return matrix if isinstance(matrix, LinearOperator) else need_finite(matrix, name)


def read_vector(b: Any, size: int, name: str) -> Array:
    """A finite copy of shape (size,)."""
    return need_finite(as_vector(b, size, name), name)


@np.errstate(all="ignore")
def need_finite(array: Matrix, name: str) -> Matrix:
    """The dense or sparse array itself, unless an entry is NaN or infinite."""
    entries = array.data if sp.issparse(array) else array
    if not (np.isfinite(entries.sum()) or np.isfinite(entries).all()):
        raise ValueError(f"{name} must be finite; it holds NaN or inf.")
    return array


def read_count(value: Any, name: str, most: float, least: int = 1) -> int:
    """An integer within limits."""
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {span}; got {describe(value)}.")
    return int(value)


def read_number(value: Any, name: str, least: float = -math.inf) -> float:
    """A finite real number that is no less than `least`."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "fiu" or not np.isfinite(number):
        raise ValueError(f"{name} must be a finite real number; got {describe(value)}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least:g}; got {value}.")
    return float(number)


def finite_product(image: Any, name: str = "A") -> Any:
    """The result of a product, which only an operator or an overflow can make NaN or inf."""
    if not np.isfinite(image).all():
        raise ValueError(f"The product with {name} is not finite.")
    return image


def need_transpose(A: Matrix, method: str) -> None:
    """Refuse an operator that cannot multiply by its transpose."""
    if isinstance(A, LinearOperator):
        try:
            A.rmatvec(np.zeros(A.shape[0]))
        except NotImplementedError:
            raise ValueError(f"{method} needs products with A'; give A an rmatvec.") from None


def need_entries(A: Matrix, method: str, dense: bool = False) -> None:
    """Refuse an operator, and if `dense` also a sparse matrix, rather than fill it in."""
    if isinstance(A, LinearOperator) or (dense and sp.issparse(A)):
        wanted = "a dense array; convert A, or" if dense else "the entries of A, not an operator;"
        raise ValueError(f"Method {method} needs {wanted} use an iterative method.")


def is_nearly_symmetric(A: Matrix) -> bool:
    """Whether A, whose diagonal holds no zero, is symmetric but for errors in computing it.

    Single precision and inversion leave errors far above EPS. Each entry is measured against the
    diagonal entries of its row and column, so that the units of the variables do not matter.
    """
    scaling = sp.diags_array(np.abs(A.diagonal()) ** -0.5)
    return bool(abs(scaling @ (A - A.T) @ scaling).max() <= 1e-4)


def product_with(A: Any, name: str = "A") -> Product:
    """v -> Av as a new float64 vector, for a matrix, an operator or a function."""
    if isinstance(A, np.ndarray) or sp.issparse(A):
        return A.__matmul__
    is_operator = isinstance(A, LinearOperator)
    apply, label = A.matvec if is_operator else A, f"The product with {name}"

    def product(v: Array) -> Array:
        image = as_vector(apply(v.copy()), A.shape[0] if is_operator else len(v), label)
        # An iteration that has overflowed is not the operator's fault.
        return finite_product(image, name) if np.isfinite(v).all() else image

    return product
