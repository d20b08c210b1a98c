"""Adaptive scaling of one program, fitted to the magnitudes at its solution."""
