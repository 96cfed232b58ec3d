"""`"scipy:NAME"`: SciPy's own method on the caller's own arguments, for comparison."""
