"""Followers with integers: published optima, enumeration, and what is refused."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from experiments.benchmark.baselines.interdiction import KnapsackInterdiction
from robustsc.bilevel import integer_follower
from tests.bilevel.enumerated import STRAINS, judged
from tests.bilevel.test_followers import optimum, solve
from tests.marks import every_other

KINDS = ["integer", "mixed", "interdiction"]


def moore_and_bard(x, y):
    """The first example of Moore and Bard (1990)."""
    rows = [-25 * x + 20 * y <= 30, x + 2 * y <= 10, 2 * x - y <= 15, 2 * x + 10 * y >= 15]
    return cp.Minimize(-x - 10 * y), cp.Problem(cp.Minimize(y), rows), y


def subsets(count):
    return np.array(list(itertools.product([0, 1], repeat=count)))


@pytest.mark.parametrize("solver", [None, "highs", "SCIP"])
def test_moore_and_bards_example(solver):
    x, y = (cp.Variable(integer=True, nonneg=True) for _ in range(2))
    found = solve(*moore_and_bard(x, y), solver=solver)
    assert (found.status, found.method) == (
        "optimal",
        "value-function" if solver else "intersection-cuts",
    )
    assert (found.objective, found.follower_gap, x.value, y.value) == (-22, 0, 2, 2)


@pytest.mark.parametrize("method", ["auto", "intersection-cuts", "value-function"])
def test_moore_and_bards_example_with_a_continuous_follower(method):
    x, y = cp.Variable(integer=True, nonneg=True), cp.Variable(nonneg=True)
    assert optimum(*moore_and_bard(x, y), method=method) == pytest.approx(-18)


@pytest.mark.parametrize("kind", every_other(KINDS))
def test_agrees_with_enumeration(kind):
    verdicts, particulars, met = zip(*(judged(kind, seed) for seed in range(12)), strict=True)
    assert set(verdicts) == {"equal"}, particulars
    expected = {"ties", "interdiction" if kind == "interdiction" else "an infeasible follower"}
    assert expected <= set().union(*met)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strain", STRAINS)
def test_agrees_with_enumeration_where_numbers_are_close_or_far_apart(kind, strain):
    for seed in range(2):
        verdict, particulars, _ = judged(kind, seed, strain)
        assert verdict == "equal", particulars


@pytest.mark.parametrize(
    "options", [{}, {"solver": "HIGHS"}, {"gap": 0}, {"method": "value-function"}], ids=str
)
def test_knapsack_interdiction(options):
    game, picks = KnapsackInterdiction.drawn(7, seed=0), subsets(7)
    packings = picks[picks @ game.weight <= game.capacity]
    removals = picks[picks @ game.removal_cost <= game.budget]
    least = ((removals @ packings.T == 0) * (packings @ game.profit)).max(axis=1).min()
    found = game.solve(**options)
    assert (found.status, found.objective, found.pessimistic_objective) == ("optimal", least, least)
    assert found.method == options.get("method", "interdiction")


def test_a_follower_that_must_take_items_is_not_interdiction():
    x, y = cp.Variable(3, boolean=True), cp.Variable(3, boolean=True)
    profit = np.array([5, 3, 2]) @ y
    leader = cp.Problem(cp.Minimize(profit), [cp.sum(x) <= 1])
    follower = cp.Problem(cp.Maximize(profit), [y <= 1 - x, y[0] <= y[2]])
    found = solve(leader, follower, y)
    assert (found.status, found.objective, found.method) == ("optimal", 3, "intersection-cuts")
    with pytest.raises(ValueError, match="interdiction needs"):
        solve(leader, follower, y, method="interdiction")


def test_interdiction_without_a_plan():
    x, y = cp.Variable(3, boolean=True), cp.Variable(3, boolean=True)
    leader = cp.Problem(cp.Minimize(cp.sum(y)), [2 * cp.sum(x) == 3])
    found = solve(leader, cp.Problem(cp.Maximize(cp.sum(y)), [y <= 1 - x]), y)
    assert (found.status, found.method, x.value) == ("infeasible", "interdiction", None)


@pytest.mark.parametrize("is_assignment", [False, True])
def test_matrices_of_variables(is_assignment):
    profit, picks = np.array([[4.5, 1, 7], [6, 2.25, 8]]), subsets(6).reshape(-1, 2, 3)
    x, y = cp.Variable((2, 3), boolean=True), cp.Variable((2, 3), boolean=True)
    jobs, gain = cp.sum(y, axis=1), cp.vdot(profit, y)
    rows = [y <= 1 - x, cp.sum(y, axis=0) <= 1, jobs == 1 if is_assignment else jobs <= 1]
    leader = cp.Problem(cp.Minimize(gain), [cp.sum(x) <= 2])
    found = solve(leader, cp.Problem(cp.Maximize(gain), rows), y)
    plans = [p for p in picks if p.sum(0).max() <= 1 and set(p.sum(1)) <= {1, 1 * is_assignment}]
    least = min(
        max(np.vdot(profit, plan) for plan in plans if not np.vdot(plan, cut))
        for cut in picks[picks.sum(axis=(1, 2)) <= 2]
    )
    assert (found.status, found.objective) == ("optimal", pytest.approx(least))
    assert found.method == ("intersection-cuts" if is_assignment else "interdiction")
    assert np.vdot(x.value, y.value) == 0


def test_ties_go_to_the_leader_and_the_other_case_is_reported():
    x, y = cp.Variable(integer=True, bounds=[0, 3]), cp.Variable(2, integer=True, nonneg=True)
    found = solve(cp.Maximize(2 * y[0] - x), cp.Problem(cp.Maximize(cp.sum(y)), [y.sum() <= x]), y)
    assert (found.objective, found.follower_objective, found.pessimistic_objective) == (3, 3, -3)


def test_a_whole_price_times_a_whole_order():
    price, order = cp.Variable(integer=True, bounds=[0, 9]), cp.Variable(3, boolean=True)
    buyer = cp.Maximize((np.array([8, 5, 2]) - price) @ order)
    assert optimum(cp.Maximize(price * cp.sum(order)), buyer, order) == pytest.approx(10)


def test_a_leader_with_squares_parameters_and_continuous_variables_of_its_own():
    x, y, own = cp.Variable(integer=True, bounds=[0, 9]), cp.Variable(integer=True), cp.Variable()
    step = cp.Parameter(value=2.5)
    leader = cp.Minimize(cp.square(y - 2.2) + cp.abs(own - step) + 0.1 * x)
    found = optimum(leader, cp.Problem(cp.Maximize(y), [step * y <= x]), y)
    assert (found, x.value, own.value) == pytest.approx((0.54, 5, 2.5), abs=1e-5)


def test_a_risk_measure_in_an_integer_follower():
    x, y = cp.Variable(integer=True, bounds=[0, 12]), cp.Variable(integer=True, nonneg=True)
    takings = rs.risk.CVaR(0.5).of(10 * cp.minimum([2.5, 5.5, 8, 10], y))
    shop = cp.Problem(cp.Maximize(takings - 4 * y), [y <= x])
    assert optimum(cp.Maximize(y - 0.1 * x), shop, y) == pytest.approx(4.5)


@pytest.mark.parametrize("limit", [10, 999_999_999])
def test_a_huge_limit_that_is_switched(limit):
    on, y = cp.Variable(boolean=True), cp.Variable(integer=True)
    follower = cp.Problem(cp.Maximize(y), [y <= 7.5, y <= limit * on])
    assert optimum(cp.Maximize(y - 5 * on), follower, y) == 2


def test_a_wide_range_is_not_listed():
    x, y = cp.Variable(integer=True, bounds=[0, 10**7]), cp.Variable(integer=True, bounds=[0, 3])
    follower = cp.Problem(cp.Maximize(y), [3_000_001 * y <= x])
    assert optimum(cp.Maximize(x - 4e6 * y), follower, y, gap=0) == 3_000_000


def test_endless_gains():
    x, y, own = cp.Variable(boolean=True), cp.Variable(integer=True), cp.Variable()
    assert solve(cp.Minimize(x), cp.Problem(cp.Maximize(y), [y >= x]), y).status == "infeasible"
    modest = cp.Problem(cp.Minimize(y), [y >= x])
    assert optimum(cp.Maximize(y), modest, y) == 1
    assert solve(cp.Maximize(y + own), modest, y).status == "unbounded"


@pytest.mark.parametrize("method", ["interdiction", "value-function"])
def test_a_search_that_is_cut_short_keeps_its_plan_and_a_true_bound(method, monkeypatch):
    game = KnapsackInterdiction.drawn(12, seed=1)
    least, run, calls = (
        game.solve().objective,
        integer_follower.IntegerBilevel.run,
        itertools.count(),
    )

    def impatient(*arguments):
        if next(calls) >= 3:
            raise TimeoutError
        return run(*arguments)

    monkeypatch.setattr(integer_follower.IntegerBilevel, "run", impatient)
    with pytest.warns(RuntimeWarning, match="no proof"):
        found = game.solve(method=method, solver="HIGHS")
    assert (found.status, found.follower_gap) == ("feasible", 0)
    assert found.bound <= least <= found.objective
    assert game.solve(method=method, time_limit=0).status == "no_solution"


@pytest.mark.parametrize(
    ("attributes", "words"),
    [({"bounds": [0, 3]}, "is continuous"), ({"integer": True, "nonneg": True}, "has no bound")],
)
def test_a_link_that_is_not_whole_and_bounded_is_refused(attributes, words):
    x, y = cp.Variable(name="stock", **attributes), cp.Variable(integer=True)
    with pytest.raises(ValueError, match=f"stock.*{words}.*may not be attained"):
        solve(cp.Minimize(x - y), cp.Problem(cp.Minimize(y), [y >= x]), y)


@pytest.mark.parametrize(
    "options", [{"method": "sos1"}, {"method": "strong-duality"}, {"big_m": 9}]
)
def test_optimality_conditions_are_refused(options):
    x, y = cp.Variable(boolean=True), cp.Variable(integer=True, name="trucks")
    with pytest.raises(ValueError, match="trucks is integer"):
        solve(cp.Minimize(x), cp.Problem(cp.Minimize(y), [y >= x]), y, **options)


def test_a_quadratic_objective_is_refused():
    x, y = cp.Variable(boolean=True), cp.Variable(integer=True)
    with pytest.raises(ValueError, match="linear objective"):
        solve(cp.Minimize(x), cp.Minimize(cp.square(y - x)), y)


@pytest.mark.parametrize(("unit", "most"), [(0.1, 50_000_003), (1 / 3, 33_333_337)])
def test_rounding_takes_nothing_off_a_large_whole_limit(unit, most):
    x, y = cp.Variable(boolean=True), cp.Variable(integer=True)
    follower = cp.Problem(cp.Maximize(y), [unit * y <= unit * most, y >= x])
    assert optimum(cp.Maximize(y - most - x), follower, y) == 0


@pytest.mark.parametrize("solver", [None, "HIGHS"])
@pytest.mark.parametrize("seed", range(6))
def test_items_that_several_binaries_close_or_open(seed, solver):
    rng = np.random.default_rng(seed)
    (profit, weight), covers = rng.integers(1, 10, (2, 7)), rng.random((7, 5)) < 0.35
    is_reversed, fees = rng.integers(2, size=5) * (seed % 2), rng.integers(-2, 3, 5)
    x, y = cp.Variable(5, boolean=True), cp.Variable(7, boolean=True)
    struck, (items, sites) = is_reversed + cp.multiply(1 - 2 * is_reversed, x), np.nonzero(covers)
    leader = cp.Problem(cp.Minimize(profit @ y + fees @ struck), [cp.sum(struck) <= 2])
    rows = [weight @ y <= 20, y[items] <= 1 - struck[sites]]
    found = solve(leader, cp.Problem(cp.Maximize(profit @ y), rows), y, solver=solver)
    packings = subsets(7)[subsets(7) @ weight <= 20]
    least = min(
        (packings[packings @ covers @ strike == 0] @ profit).max() + fees @ strike
        for strike in subsets(5)[subsets(5).sum(axis=1) <= 2]
    )
    assert (found.status, found.method, found.objective) == ("optimal", "interdiction", least)


def test_fortification_after_church_and_scaparra():
    rng = np.random.default_rng(0)
    distance, attacks = rng.random((8, 5)), subsets(5)[subsets(5).sum(axis=1) == 2]
    fortified, destroyed = cp.Variable(5, boolean=True), cp.Variable(5, boolean=True)
    serves = cp.Variable((8, 5), nonneg=True)
    rules = [cp.sum(destroyed) == 2, destroyed <= 1 - fortified, cp.sum(serves, axis=1) == 1]
    for j in range(5):
        beyond = cp.multiply(distance > distance[:, [j]], serves)
        rules.append(cp.sum(beyond, axis=1) <= destroyed[j])
    travel = cp.vdot(distance, serves)
    found = rs.bilevel.solve(
        cp.Problem(cp.Minimize(travel), [cp.sum(fortified) == 2]),
        cp.Problem(cp.Maximize(travel), rules),
        follower_variables=[destroyed, serves],
    )
    harm = np.array([distance[:, attack == 0].min(axis=1).sum() for attack in attacks])
    least = min(harm[attacks @ guarded == 0].max() for guarded in attacks)
    assert (found.status, found.objective) == ("optimal", pytest.approx(least))


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("interdiction", 267),
        ("mixed", 119),
        ("mixed", 232),
        ("mixed", 269),
        ("mixed", 287),
        ("multipliers", 164),
        ("multipliers", 277),
    ],
)
def test_rounding_around_an_optimum_of_zero_costs_no_proof(kind, seed):
    verdict, particulars, _ = judged(kind, seed)
    assert verdict == "equal", particulars
