"""The symmetric rank-one update, which may leave the estimate indefinite."""

from __future__ import annotations

import numpy as np

from optkit.arrays import Array


def sr1_update(B: Array, s: Array, y: Array, least_cosine: float = 1e-8) -> None:
    """Make Bs = y in place, for one matrix or a stack of them.

    A matrix is left as it is where y - Bs is nearly orthogonal to s, as the update has no bound.
    """
    misfit = y - (B @ s[..., None])[..., 0]
    overlap = (misfit * s).sum(axis=-1, keepdims=True)
    lengths = np.sqrt((misfit * misfit).sum(axis=-1) * (s * s).sum(axis=-1))[..., None]
    weighted = np.divide(
        misfit, overlap, np.zeros(s.shape), where=abs(overlap) > least_cosine * lengths
    )
    B += misfit[..., :, None] * weighted[..., None, :]
