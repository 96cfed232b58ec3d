"""Classic test problems with derivatives and known minima, for ``minimize(**problem)``."""

from optkit.testproblems.catalogue import get, names

__all__ = ["get", "names"]
