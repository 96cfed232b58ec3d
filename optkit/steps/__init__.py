"""The parts that methods are made of: searches, curvature models and subproblems."""
