"""Looking problems up by name."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from optkit.errors import suggestion
from optkit.linalg.operands import read_count
from optkit.problem.squares import SumOfSquares
from optkit.problem.structured import Structured
from optkit.testproblems.jets import Formula
from optkit.testproblems.large import LARGE
from optkit.testproblems.small import SMALL, Entry

_KINDS = {name: entry.kind for name, entry in SMALL.items()} | {
    name: kind for name, (kind, _) in LARGE.items()
}


class Example(dict[str, Any]):
    """The arguments for `minimize`, with the answer as attributes."""

    def __init__(self, name: str, arguments: dict[str, Any], x_min: Any, f_min: float) -> None:
        super().__init__(arguments)
        self.name, self.kind = name, _KINDS[name]
        self.x_min, self.f_min = np.array(x_min, float), float(f_min)
        derivatives = arguments["fun"].derivatives()
        self.jac, self.hess = derivatives.get("jac"), derivatives.get("hess")


class _Differentiated(Formula, Structured):
    def derivatives(self) -> dict[str, Any]:
        return {"jac": self.jac, "hess": self.hess}


def names(kind: str | None = None) -> list[str]:
    """The names of all problems, or of one kind.

    Parameters
    ----------
    kind : {"unconstrained", "bounded", "constrained", "least-squares"}, optional

    Examples
    --------
    >>> names("bounded")
    ['hs1', 'hs3', 'hs4', 'hs5', 'hs45', 'obstacle']
    """
    if kind is not None and kind not in _KINDS.values():
        raise ValueError(f"kind must be one of {sorted(set(_KINDS.values()))}; got {kind!r}.")
    return [name for name, own in _KINDS.items() if kind in (None, own)]


def get(name: str, n: int | None = None) -> Example:
    """A fresh copy of a problem.

    Parameters
    ----------
    name : str
    n : int, optional
        The size of ``chained-rosenbrock``, ``poisson``, ``obstacle``, ``cubic-diffusion`` or
        ``discs``; 20 by default. The other problems have a fixed size.

    Returns
    -------
    dict
        ``fun`` and ``x0``, and any ``bounds`` and ``constraints``. ``fun`` brings its derivatives
        to every method. The attributes are ``name``, ``kind``, ``x_min``, ``f_min``, and ``jac``
        and ``hess`` (which may be None) for other libraries.

    Examples
    --------
    >>> from optkit import minimize
    >>> problem = get("hs71")
    >>> bool(abs(minimize(**problem, method="sqp").fun - problem.f_min) < 1e-6)
    True
    """
    key = str(name).lower().replace("_", "-")
    if key in LARGE:
        return Example(key, *LARGE[key][1](20 if n is None else read_count(n, "n", np.inf, 2)))
    if key not in SMALL:
        raise ValueError(f"Unknown problem {name!r}.{suggestion(key, _KINDS)}")
    entry = SMALL[key]
    if n not in (None, len(entry.x0)):
        raise ValueError(f"The problem {key} has the fixed size {len(entry.x0)}; got n = {n}.")
    return Example(key, _arguments(entry), entry.x_min, entry.f_min)


def _arguments(entry: Entry) -> dict[str, Any]:
    x0, formula = np.array(entry.x0, float), entry.formula
    arguments: dict[str, Any] = {"fun": _Differentiated(formula), "x0": x0}
    if entry.kind == "least-squares":
        arguments["fun"] = SumOfSquares(Formula(formula), Formula(formula).jac)
    if entry.kind == "constrained":
        arguments["fun"] = _Differentiated(formula, 0)
        parts = ((Formula(formula, 1), 0.0), (Formula(formula, 2), np.inf))
        arguments["constraints"] = [
            NonlinearConstraint(rows, 0.0, upper, rows.jac)
            for rows, upper in parts
            if len(rows(x0))
        ]
    return arguments if entry.bounds is None else arguments | {"bounds": list(entry.bounds)}
