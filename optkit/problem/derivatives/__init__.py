"""Derivatives that the caller did not give, and checks of those that they did."""
