"""The results of a solve: a plan's value, computed without a solver, and its labelled tables."""
