"""The network as activities, balances and paths, and the general form that every method reads."""
