"""All of SciPy's spellings: arguments, options, statuses, messages, fields and callbacks.

Importing a file with adapters in it makes them known.
"""

from optkit.compat import descent, direct, model_based, scalar, slsqp, trust_constr

__all__ = ["descent", "direct", "model_based", "scalar", "slsqp", "trust_constr"]
