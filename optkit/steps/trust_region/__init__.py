"""How far a model is trusted, and its minimum within that radius."""
