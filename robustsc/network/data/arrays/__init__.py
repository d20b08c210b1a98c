"""Each subject of a network's tables, as arrays."""
