"""The order in which to eliminate the unknowns of a sparse KKT matrix."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from optkit.arrays import Matrix
from optkit.linalg.kkt.ldl import ON_DIAGONAL

_LEAF_DEGREE = 16  # a leaf costs the square of this in memory


class Order(NamedTuple):
    """The place of each unknown, how many are leaves, and whether the rest form a band."""

    places: Any
    leaves: int
    banded: bool


def elimination_order(rows: Any, columns: Any, n: int, may_band: bool = True) -> Order:
    """Order a symmetric pattern with a full diagonal, whose first n unknowns are variables."""
    degrees = np.bincount(rows)
    size, leaf = len(degrees), degrees <= _LEAF_DEGREE
    # Variables that H does not couple lead to the normal equations, which are small and stable.
    lone = leaf.copy()
    lone[n:] = False
    lone[rows[(rows != columns) & (columns < n)]] = False
    count = int(np.count_nonzero(lone))
    if size > n and 2 * count > n:
        graph = _complement(rows, columns, lone)
        band = band_ranks(graph) if may_band and count == n else None
        if band is not None or size <= 2 * n:
            ranks = np.full(size, -1)
            ranks[~lone] = _minimum_degree_ranks(*graph.nonzero()) if band is None else band
            return Order(_places(ranks), count, band is not None)
    ranks = _minimum_degree_ranks(rows, columns)
    # An unknown that precedes all its neighbours can go first of all, with the same fill.
    leaf[rows[ranks[columns] < ranks[rows]]] = False
    leaf[ranks.argmax()] = False
    return Order(_places(np.where(leaf, -1, ranks)), int(np.count_nonzero(leaf)), False)


def _places(ranks: Any) -> Any:
    places = np.empty(len(ranks), np.int64)
    places[np.argsort(ranks, kind="stable")] = np.arange(len(ranks))
    return places


def _complement(rows: Any, columns: Any, leaf: Any) -> Matrix:
    """The pattern that is left when the leaves are eliminated."""
    index, count = np.cumsum(~leaf, dtype=np.intc) - 1, int(np.count_nonzero(~leaf))
    in_B, in_C = ~leaf[rows] & leaf[columns], ~leaf[rows] & ~leaf[columns]
    B = _pattern(index[rows[in_B]], columns[in_B], (count, len(leaf)))
    return B @ B.T + _pattern(index[rows[in_C]], index[columns[in_C]], (count, count))


def _pattern(rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    return sp.csr_array((np.ones(len(rows)), (rows, columns.astype(np.intc))), shape)


def band_ranks(graph: Matrix) -> Any:
    """Ranks that gather a pattern into a band that is worth factorising as one, or None."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not graph.nnz:
        return None
    size, lengths = graph.shape[0], np.diff(graph.indptr)

    def width_of(ranks: Any) -> int:
        return int((np.repeat(ranks, lengths) - ranks[graph.indices]).max())

    # A mesh in its given order is often narrower than the diagonal fronts of Cuthill and McKee.
    ranks = np.arange(size)
    if (width := width_of(ranks)) >= lengths.max():
        other = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        ranks = min(ranks, other, key=width_of)
        width = width_of(ranks)
    # A wide band pays only on a mesh, which fills much of it in any order.
    degree = graph.nnz / size
    meshlike = width <= min(25 * degree, max(math.sqrt(10 * size), 5 * degree), 256, 3e7 / size)
    return ranks if width <= 30 or meshlike else None


def _minimum_degree_ranks(rows: Any, columns: Any) -> Any:
    degrees = np.bincount(rows)
    size, diagonal = len(degrees), rows == columns
    # Minimum degree takes quadratic time over a nearly full row, which belongs last anyway.
    crowded = degrees > max(10 * math.sqrt(size), 50)
    kept = diagonal | ((rows > columns) & ~(crowded[rows] | crowded[columns]))
    where = rows[kept].astype(np.intc), columns[kept].astype(np.intc)
    pattern = sp.csc_array((np.where(diagonal[kept], 1.0, 1e-20), where), (size, size))
    # SciPy gives out an ordering only with a factorisation; one that drops everything is cheap.
    return spilu(pattern, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **ON_DIAGONAL).perm_c + size * crowded
