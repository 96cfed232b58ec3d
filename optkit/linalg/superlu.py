"""SuperLU's factorisation, with its two kinds of failure told apart."""

from __future__ import annotations

from typing import Any

from scipy.sparse.linalg import splu

from optkit.arrays import Matrix


def sparse_lu(A: Matrix, *settings: Any, **keywords: Any) -> Any:
    """`splu` of a CSC matrix, or None if that is singular. Lack of memory is a MemoryError."""
    try:
        return splu(A, *settings, **keywords)
    except RuntimeError as error:  # only its words say which it was
        if any(word in str(error).lower() for word in ("alloc", "memory")):
            raise MemoryError(
                f"There is too little memory to factorise a sparse matrix of order {A.shape[0]}"
                f" with {A.nnz} entries."
            ) from error
        return None
