"""Numerical linear algebra."""
