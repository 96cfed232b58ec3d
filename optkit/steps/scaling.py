"""What the constrained methods make of the problem's scales, and when they learn them again."""

from __future__ import annotations

import math

import numpy as np

from optkit.arrays import Array
from optkit.linalg.vectors import max_norm

FAR = 1e3  # sizes that differ by this factor cannot share a scale
# Scales within this factor of the largest are more likely an accident of the start than units.
ACCIDENTAL = 30.0


def is_outgrown(scales: Array, sizes: Array) -> bool:
    """Whether any of some sizes has moved so far from its scale that it needs a new one."""
    return max_norm(np.log(sizes / scales)) > math.log(FAR)
