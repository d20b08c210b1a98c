"""The ways to solve, and the choice among them."""
