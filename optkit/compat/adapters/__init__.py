"""An adapter for each of SciPy's names: arguments, options, statuses, messages and fields.

Importing a file with adapters in it makes them known.
"""

from optkit.compat.adapters import descent, direct, model_based, scalar, slsqp, trust_constr

__all__ = ["descent", "direct", "model_based", "scalar", "slsqp", "trust_constr"]
