"""Studying methods and problems: comparisons, benchmarks, multistart, plots and rates."""
