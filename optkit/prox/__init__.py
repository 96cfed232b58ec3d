"""Nonsmooth terms for ``minimize(..., prox=h)``.

An operator has two methods: ``h(x)`` is its value, inf outside a set, and ``h.prox(v, t)``
minimises h(u) + ‖u - v‖²/(2t). Any object with those two works as well as the ones here.
"""

from optkit.prox.cones import Epigraph, ExponentialCone, SecondOrderCone, SublevelSet
from optkit.prox.general import Entrywise, Smooth
from optkit.prox.norms import (
    L1,
    L2,
    ConvexQuadratic,
    ElasticNet,
    GroupL2,
    LInf,
    Max,
    NegLog,
    SquaredL2,
)
from optkit.prox.rules import Conjugate, Scaled, SeparableSum, Support, Translated
from optkit.prox.sets import (
    Affine,
    Box,
    Halfspace,
    Hyperplane,
    L1Ball,
    L2Ball,
    NonNegative,
    Polyhedron,
    Simplex,
)
from optkit.prox.spectral import NuclearNorm, OfEigenvalues, OfSingularValues, PSDCone, SpectralNorm

__all__ = [
    "L1",
    "L2",
    "Affine",
    "Box",
    "Conjugate",
    "ConvexQuadratic",
    "ElasticNet",
    "Entrywise",
    "Epigraph",
    "ExponentialCone",
    "GroupL2",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LInf",
    "Max",
    "NegLog",
    "NonNegative",
    "NuclearNorm",
    "OfEigenvalues",
    "OfSingularValues",
    "PSDCone",
    "Polyhedron",
    "Scaled",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SpectralNorm",
    "SquaredL2",
    "SublevelSet",
    "Support",
    "Translated",
]
