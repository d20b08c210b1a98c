"""Intersection cuts in one tree: enumeration, published optima, and handing over."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from robustsc.bilevel import bilevel_free, intersection_cuts
from robustsc.solvers.mip.intersection_cut import BasisCone
from tests.bilevel.general_integer import FEATURES, judged
from tests.bilevel.test_followers import solve
from tests.bilevel.test_integer_followers import moore_and_bard
from tests.marks import long


@pytest.fixture
def tree_alone(monkeypatch):
    """The value-function search does nothing, so each proof is the tree's."""
    monkeypatch.setattr(intersection_cuts.ValueFunctionSearch, "run", lambda *arguments: None)


@pytest.mark.usefixtures("tree_alone")
def test_the_tree_agrees_with_enumeration():
    verdicts, particulars, met = zip(*map(judged, range(3, 17)), strict=True)
    assert set(verdicts) == {"equal"}, particulars
    assert set().union(*met) == {*FEATURES, "intersection-cuts", "optimal"}


@pytest.mark.usefixtures("tree_alone")
def test_branching_suffices_where_every_cut_is_weak(monkeypatch):
    monkeypatch.setattr(bilevel_free.BilevelFreeSets, "cut", lambda *arguments: None)
    x, y = (cp.Variable(integer=True, nonneg=True) for _ in range(2))
    found = solve(*moore_and_bard(x, y))
    assert (found.status, found.objective) == ("optimal", -22)


@pytest.mark.parametrize("seed", range(3))
def test_the_searches_may_take_turns(seed, monkeypatch):
    monkeypatch.setattr(intersection_cuts, "_FIRST_TURN", 0.0)
    verdict, particulars, _ = judged(seed)
    assert verdict == "equal", particulars


@pytest.mark.parametrize("bound", [-math.inf, math.inf])
def test_a_tree_that_fails_or_claims_infeasibility_hands_over(bound, monkeypatch):
    monkeypatch.setattr(intersection_cuts, "branch_and_cut_locally", lambda *arguments: bound)
    verdict, particulars, _ = judged(0)
    assert verdict == "equal", particulars


@pytest.mark.usefixtures("tree_alone")
def test_a_tree_that_is_cut_short_has_a_plan_and_a_true_bound(monkeypatch):
    def impatient(*arguments):
        raise TimeoutError

    monkeypatch.setattr(bilevel_free.BilevelFreeSets, "cut", impatient)
    x, y = (cp.Variable(integer=True, nonneg=True) for _ in range(2))
    with pytest.warns(RuntimeWarning, match="no proof"):
        found = solve(*moore_and_bard(x, y))
    assert (found.status, found.follower_gap) == ("feasible", 0)
    assert found.bound <= -22 <= found.objective


@pytest.mark.parametrize("obstacle", ["a cone", "a moved cost", "wide costs", "a wide range"])
def test_what_one_tree_is_not_trusted_with_goes_to_the_value_function(obstacle):
    most = 10**7 if obstacle == "a wide range" else 3
    x, y = cp.Variable(integer=True, bounds=[0, most]), cp.Variable(2, integer=True, bounds=[0, 2])
    worth = {"a moved cost": cp.hstack([x + 2, 1]), "wide costs": np.array([1e6, 1])}
    gain = worth.get(obstacle, np.array([2, 1])) @ y
    loss = x - 4 * y[1] + (cp.square(y[0] - 2) if obstacle == "a cone" else 0)
    follower = cp.Problem(cp.Maximize(gain), [cp.sum(y) <= x])
    found = solve(cp.Minimize(loss), follower, y, method="intersection-cuts")
    assert (found.status, found.method) == ("optimal", "value-function")
    assert found.objective == pytest.approx(-4 if most > 3 else -1)


def test_a_column_without_a_cost_is_left_to_the_leader():
    x, y = cp.Variable(boolean=True), cp.Variable(3, integer=True, bounds=[0, 3])
    follower = cp.Problem(cp.Minimize(y[0] - y[1]), [y[0] - y[1] + y[2] <= x - 2])
    found = solve(cp.Maximize(y[0] - y[1] + y[2]), follower, y)
    assert (found.status, found.objective, *y.value) == ("optimal", -1, 0, 3, 2)


@pytest.mark.parametrize("skew", [1.0, 1e-7, 1e-13])
def test_a_cut_keeps_every_point_of_the_disjunction_however_bad_the_basis(skew):
    rng, cuts = np.random.default_rng(0), 0
    points = np.array(list(itertools.product(range(7), repeat=3)), dtype=float)
    for _ in range(100):
        vertex, matrix = np.array([3.0, 3.0, rng.choice([0, 6])]), rng.normal(size=(2, 3))
        matrix[1] = matrix[0] + skew * matrix[1]
        facets = rng.integers(-3, 4, (3, 3)).astype(float)
        levels = facets @ vertex + rng.integers(1, 4, (1, 3))
        rows = matrix, matrix @ vertex, np.zeros(2, dtype=bool)
        cone = BasisCone(vertex, np.zeros(3), np.full(3, 6.0), *rows, np.arange(3) < 2)
        if (cut := cone.deepest_cut(facets, levels)) is not None:
            is_kept = (points @ facets.T >= levels).any(axis=1)
            is_kept &= (points @ matrix.T <= cone.limit).all(axis=1)
            assert (points[is_kept] @ cut.slopes <= cut.limit + 1e-9).all()
            assert vertex @ cut.slopes > cut.limit
            cuts += 1
    assert cuts > 90 or skew < 1


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("miblp_20_20_50_0110_15_2", -645),
        ("miblp_20_20_50_0110_5_2", -591),
        ("miblp_20_20_50_0110_10_2", -659),
        ("stein45-0.500000", 32),
        long("p0201-0.900000", 15_025),
    ],
)
def test_published_optima(name, optimum, reference):
    folder = reference / "reference" / "public" / "mibs"
    leader, follower, own = rs.bilevel.read_mibs(folder / f"{name}.mps", folder / f"{name}.aux")
    found = rs.bilevel.solve(leader, follower, follower_variables=own)
    assert (found.status, found.method) == ("optimal", "intersection-cuts")
    assert found.objective == optimum
