"""Numerical linear algebra, with each algorithm chosen by name.

The functions in `__all__` are public. They are imported when first used, since every solver
imports this package for its kernels.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optkit.linalg.eigenvalues import eig
    from optkit.linalg.factorisations import low_rank, lu, qr
    from optkit.linalg.krylov import arnoldi, bidiagonalize
    from optkit.linalg.least_squares import lstsq
    from optkit.linalg.systems import solve
    from optkit.linalg.woodbury import woodbury_solve

__all__ = [
    "arnoldi",
    "bidiagonalize",
    "eig",
    "low_rank",
    "lstsq",
    "lu",
    "qr",
    "solve",
    "woodbury_solve",
]

_HOMES = {
    "arnoldi": "krylov",
    "bidiagonalize": "krylov",
    "eig": "eigenvalues",
    "low_rank": "factorisations",
    "lstsq": "least_squares",
    "lu": "factorisations",
    "qr": "factorisations",
    "solve": "systems",
    "woodbury_solve": "woodbury",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'optkit.linalg' has no attribute {name!r}")
    return getattr(import_module(f"optkit.linalg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
