"""The solver interface, the registry, and the one loop that runs every method."""
