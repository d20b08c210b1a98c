"""Analyses that take many solves, such as stress tests, comparisons and frontiers."""
