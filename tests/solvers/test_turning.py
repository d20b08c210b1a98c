"""Flows that are counted down from their links, against the program as it was stated."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from robustsc.decomposition.splitting import program_of
from robustsc.solvers.curves import Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Settings
from robustsc.solvers.turning import turned

LANES = 6


def contracts(rng, most):
    """A flow and a binary for each lane, the links first. Some flows have bounds of their own."""
    links = np.hstack([np.eye(LANES), -np.diag(most)])
    shared = np.hstack([rng.integers(-1, 3, (3, LANES)), np.zeros((3, LANES))])
    rows = Rows.at_most(sp.csr_array(np.vstack([links, shared])), np.r_[0 * most, 9, 9, 9])
    upper = np.append(rng.choice([2, 9, np.inf], LANES), np.ones(LANES))
    program = program_of(rows, np.append(rng.choice([0, 0, -1], LANES), np.zeros(LANES)), upper)
    cost = np.append(rng.uniform(-3, 1, LANES), rng.uniform(0, 4, LANES))
    return replace(program, cost=cost, integer=np.arange(2 * LANES) >= LANES)


def turn(program):
    return turned(program, program.rows[np.arange(LANES)], np.ones(program.size, dtype=bool))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_optimum_and_the_relaxation_stay_as_they_were(seed):
    rng = np.random.default_rng(seed)
    program = contracts(rng, rng.integers(1, 6, LANES))
    new, change = turn(program)
    assert len(new.rows) == len(program.rows)
    for stated, ours in ((program, new), (program.relaxed(), new.relaxed())):
        right, found = (
            Highs(each).solve(Settings(gap=0, strict=True)).x for each in (stated, ours)
        )
        assert stated.admits(change @ found)
        assert ours.admits(change @ right)
        assert stated.value(change @ found) == pytest.approx(stated.value(right), abs=1e-6)


def test_a_big_m_is_left_as_a_row():
    program = contracts(np.random.default_rng(0), np.array([3, 3, 3, 1e9, 1e9, 1e9]))
    lower, upper = np.zeros(program.size), np.where(program.integer, 1, np.inf)
    change = turn(replace(program, lower=lower, upper=upper))[1]
    assert list(change.diagonal()[:LANES]) == [-1, -1, -1, 1, 1, 1]
