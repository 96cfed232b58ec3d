"""optkit inside code that calls SciPy."""
