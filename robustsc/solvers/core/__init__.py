"""The data that every method shares: programs, settings, certificates and the state of a search."""
