import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs


def test_two_stocks_that_suffice_together():
    samples = [
        [57, 41],
        [44, 54],
        [38, 48],
        [51, 21],
        [12, 25],
        [24, 53],
        [55, 10],
        [34, 51],
        [16, 49],
        [15, 33],
    ]
    stock, demand = cp.Variable(2), cp.Parameter(2)
    rows = rs.robust.chance(stock >= demand, {demand: samples}, 0.8)
    assert rs.solve(cp.Problem(cp.Minimize([2, 3] @ stock), rows)).objective == pytest.approx(264)
    assert stock.value == pytest.approx([51, 54])


@given(
    seed=st.integers(0, 10**6), confidence=st.sampled_from([0.5, 0.8, 1]), is_equal=st.booleans()
)
def test_equals_every_choice_of_samples(seed, confidence, is_equal):
    rng = np.random.default_rng(seed)
    samples, weights = (
        rng.uniform(0.5, 2, (5, 3)),
        np.full(5, 0.2) if is_equal else rng.dirichlet(np.ones(5)),
    )
    x, p = cp.Variable(3, bounds=[-1, 9]), cp.Parameter(3)

    def rows(p):
        return [p @ x <= 7, cp.abs(x[0] - 2 * p[1]) + cp.pos(x[1] - p[2]) <= 2, x[2] >= p[0] - 1]

    def best(constraints):
        found = rs.solve(cp.Problem(cp.Maximize([1, 2, 1] @ x), constraints), gap=1e-7)
        return found.objective if found.has_plan else -np.inf

    choices = [np.array(kept) for kept in itertools.product([False, True], repeat=5)]
    enough = [kept for kept in choices if weights[kept].sum() >= confidence - 1e-9]
    least = [
        kept
        for kept in enough
        if not any((other <= kept).all() and (other < kept).any() for other in enough)
    ]
    expected = max(best([row for each in samples[kept] for row in rows(each)]) for kept in least)
    assert best(rs.robust.chance(rows(p), {p: samples}, confidence, weights)) == pytest.approx(
        expected, abs=1e-5
    )


def test_no_big_m_is_guessed():
    x, p = cp.Variable(nonneg=True), cp.Parameter()
    with pytest.raises(ValueError, match="needs bounds on its variables"):
        rs.robust.chance(p * x <= 1, {p: [1, 2, 3]}, 0.6)
