"""Models that interpolate values of f and of the constraints, and the steps taken on them."""
