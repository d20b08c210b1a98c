"""Benders decomposition, as branch and cut over a pool of cuts for each scenario."""
