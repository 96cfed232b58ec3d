"""The functions that penalty and multiplier methods minimise."""
