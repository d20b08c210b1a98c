import pytest


def long(*values):
    """A case of a parametrized test that `make test-long` runs, and `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.long)


def every_other(cases, arity=1):
    """The cases of a slow test, of which `make test` runs every second one, from the first."""
    as_values = (lambda case: (case,)) if arity == 1 else tuple
    return [long(*as_values(case)) if k % 2 else case for k, case in enumerate(cases)]
