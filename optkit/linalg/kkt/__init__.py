"""Factorisations of the KKT matrices of Newton steps. They are not public."""
