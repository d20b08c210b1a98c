"""Special methods for networks in which every activity goes straight to a market."""
