"""Quadratic programmes, and the linearised constraints that lead to them."""
