"""Models of the curvature."""
