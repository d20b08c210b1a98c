import pytest


def long(*values):
    """A case of a parametrized test that `make test-long` runs, and `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.long)
