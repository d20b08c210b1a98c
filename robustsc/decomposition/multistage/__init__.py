"""Scenario trees: their extensive form, and nested Benders decomposition."""
