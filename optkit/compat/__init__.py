"""All of SciPy's spellings: arguments, options, statuses, messages, fields and callbacks.

Importing a file with dialects in it makes them known.
"""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
