"""Tables to checked arrays, and those to activities, balances and resources."""
