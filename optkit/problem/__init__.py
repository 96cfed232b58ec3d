"""The caller's functions, counted, cached and copied, with bounds and constraints."""
