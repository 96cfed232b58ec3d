"""Searching by comparing values."""
