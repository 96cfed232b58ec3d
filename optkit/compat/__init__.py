"""SciPy's own spellings: its method names, its older functions, and standing in for them."""
