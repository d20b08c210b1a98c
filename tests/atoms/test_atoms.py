"""A seeded sample of the campaign, which `make atoms` runs in full."""

import numpy as np
import pytest

from tests.atoms.campaign import METHODS, PLACES, SHAPES, trial
from tests.atoms.table import ATOMS, names_in_cvxpy


def test_the_table_has_every_atom_of_cvxpy():
    assert sorted(ATOMS) == sorted(names_in_cvxpy())


@pytest.mark.parametrize("method", METHODS)
def test_an_atom_agrees_with_numpy_or_is_refused_by_name(method):
    rng = np.random.default_rng(METHODS.index(method))
    names = names_in_cvxpy()[METHODS.index(method) % 3 :: 3]
    found = [trial(name, rng.choice(PLACES), rng.choice(list(SHAPES)), method, 0) for name in names]
    assert [line for verdict, line in found if verdict in ("wrong", "exception", "unproven")] == []
    assert sum(verdict == "agrees" for verdict, _ in found) >= 8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["upper_tri", "real", "cumsum"])
def test_a_linear_atom_is_solved_by_every_method(name, method):
    assert trial(name, "both", "matrix", method, 1)[0] == "agrees"
