"""A module or a package for each paper, with `run(ledger)`."""
