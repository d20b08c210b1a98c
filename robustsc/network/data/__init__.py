"""A network's data: its checked tables, as arrays and as activities, balances and resources."""
