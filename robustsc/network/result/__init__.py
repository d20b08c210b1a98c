"""A plan, valued without a solver and labelled."""
