"""Models of two and more stages as people write them."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from robustsc.decomposition import benders, scenario_tree, worst_case


@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_penalty_times_a_shortage_equals_enumeration(attributes, is_nested):
    rng = np.random.default_rng(0)
    demands, penalties = rng.integers(0, 30, 12), rng.integers(0, 7, 12)
    order, demand, penalty = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter(**attributes)
    weight = cp.sqrt(cp.square(penalty)) if is_nested else penalty
    later = cp.Problem(cp.Minimize(weight * cp.pos(demand - order)))
    found = benders(cp.Problem(cp.Minimize(order)), later, {demand: demands, penalty: penalties})
    least = min(x + np.mean(penalties * (demands - x).clip(min=0)) for x in range(30))
    assert found.certificate.objective == pytest.approx(least)
    assert found.certificate.method == "benders"


def test_a_square_with_an_uncertain_weight_is_solved_or_refused_by_name():
    order, short, weight = cp.Variable(), cp.Variable(name="short"), cp.Parameter(nonneg=True)
    first = cp.Problem(cp.Minimize(order))
    later = cp.Problem(cp.Minimize(weight * cp.square(short)), [order + short >= 9])
    # The mean weight is 1.5, so a third of a unit is left short.
    assert benders(first, later, {weight: [1, 2]}).certificate.objective == pytest.approx(9 - 1 / 6)
    assert order.value == pytest.approx(9 - 1 / 3)
    with pytest.raises(ValueError, match="cones or squares; use the method extensive"):
        benders(first, later, {weight: [1, 2]}, method="benders")
    with pytest.raises(ValueError, match=r"must be linear.*The cause is .*short"):
        worst_case(first, later, {weight: rs.sets.Box(2, 1)})


def test_a_capacity_may_be_a_bound_that_varies():
    capacity, own = cp.Parameter(), cp.Variable(nonneg=True)
    bought, rush = cp.Variable(bounds=[0, capacity]), cp.Variable(nonneg=True)
    first = cp.Problem(cp.Minimize(2 * own))
    later = cp.Problem(cp.Minimize(bought + 9 * rush), [own + bought + rush >= 10])
    found = benders(first, later, {capacity: [4, 8]})
    assert found.certificate.objective == pytest.approx(16)
    assert found.recourse[bought] == pytest.approx([4, 4])
    tree = scenario_tree(
        first + later, {capacity: [4, 8]}, adapt={bought: capacity, rush: capacity}
    )
    assert tree.decisions[bought] == pytest.approx([4, 4])
    assert worst_case(first, later, {capacity: rs.sets.Box(6, 2)}).certificate.objective == 16


@pytest.mark.parametrize(("method", "data"), [(benders, [1, 2]), (worst_case, rs.sets.Box(2, 1))])
def test_the_first_stage_may_not_hold_what_is_known_later(method, data):
    x, y, demand = cp.Variable(), cp.Variable(), cp.Parameter(name="demand", value=1.0)
    later = cp.Problem(cp.Minimize(y), [y >= demand])
    for first in (
        cp.Problem(cp.Minimize(x), [x >= demand]),
        cp.Problem(cp.Minimize(cp.Variable(bounds=[demand, 9]))),
    ):
        with pytest.raises(ValueError, match="the first stage holds demand"):
            method(first, later, {demand: data})


def test_a_scenario_without_a_least_cost_may_lie_outside_the_tail():
    x, y, price = cp.Variable(bounds=[0, 5]), cp.Variable(nonneg=True), cp.Parameter()
    first, later = cp.Problem(cp.Minimize(3 * x)), cp.Problem(cp.Minimize(price * y), [y >= 2 - x])
    prices = {price: [1, 4, -1, 1]}
    assert benders(first, later, prices, risk=rs.risk.CVaR(0.5)).certificate.objective == 5
    assert benders(first, later, prices).certificate.status == "unbounded"


def test_a_worst_case_may_bound_what_the_centre_does_not():
    size, loss, rate = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    first, later = (
        cp.Problem(cp.Maximize(size)),
        cp.Problem(cp.Maximize(-loss), [loss >= rate * size - 8]),
    )
    assert worst_case(
        first, later, {rate: rs.sets.Box(0, 2)}
    ).certificate.objective == pytest.approx(4)
    with pytest.raises(ValueError, match="unbounded"):
        worst_case(first, later, {rate: rs.sets.Box(0, 0.5)})


def guesses(paths, sees):
    """The mean error of a guess at the last entry of a path."""
    guess, path = cp.Variable(), cp.Parameter(np.shape(paths)[1])
    problem = cp.Problem(cp.Minimize(cp.abs(guess - path[-1])))
    return scenario_tree(problem, {path: paths}, adapt={guess: sees(path)}).certificate.objective


def test_paths_that_share_no_history_are_refused_unless_all_is_seen():
    drawn = np.random.default_rng(0).uniform(0, 9, (30, 2))
    for paths in (drawn, drawn.round(1), [[1, 1], [2, 2]]):
        with pytest.raises(ValueError, match=r"share no history.*itertools\.product"):
            guesses(paths, lambda path: path[0])
    assert guesses(drawn, lambda path: path[1]) == pytest.approx(0, abs=1e-9)
    assert guesses(drawn, lambda path: [cp.sum(path), path[0]]) == pytest.approx(0, abs=1e-9)
    assert guesses(list(itertools.product([1, 5], repeat=2)), lambda path: path[0]) == 2


def orders(paths):
    order, demand = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.norm1(order - demand)))
    adapt = {order[t]: demand[:t] for t in range(1, 4)}
    return scenario_tree(problem, {demand: paths}, adapt=adapt).certificate


def test_draws_that_share_a_start_by_chance_are_refused_and_a_tree_may_stop_branching():
    rng = np.random.default_rng(0)
    regimes = np.column_stack([np.repeat([80, 120], 10), rng.normal(100, 9, (20, 3))])
    for paths in (rng.poisson(100, (40, 4)), rng.poisson(100, (200, 4)), regimes):
        with pytest.raises(ValueError, match="share no history"):
            orders(paths)
    levels = [[a, a + b, a + b, 1.1 * (a + b)] for a in (10, 50, 90) for b in (-4, 0, 4)]
    assert orders(levels).objective == pytest.approx(80 / 3 + 8 / 3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_tells_no_scenarios_apart_and_a_small_difference_does(unit):
    paths = np.array([[0.1, 0.2, 0.3, 1], [0.3, 0, 0.3, 9], [0.3, 1e-9, 0.3, 50]]) * [
        unit,
        unit,
        unit,
        1,
    ]
    assert guesses(paths, lambda path: path[0] + path[1] - path[2]) == pytest.approx(8 / 3)


def test_a_decision_may_see_a_forecast_that_is_in_no_cost():
    guess, demand, forecast = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.abs(guess - demand)))
    scenarios = {demand: [1, 3, 11, 17], forecast: [0, 0, 1, 1]}
    assert scenario_tree(problem, scenarios, adapt={guess: forecast}).certificate.objective == 2


def test_profit_that_is_left_uncounted_is_not_called_optimal():
    x, demand, risk = cp.Variable(bounds=[0, 200]), cp.Parameter(), rs.risk.MeanVariance(0.01)
    problem = cp.Problem(cp.Maximize(10 * cp.minimum(x, demand) + 3 * demand - 2 * x))
    with pytest.warns(rs.risk.NotMonotoneWarning):
        found = scenario_tree(problem, {demand: [50, 100, 150]}, risk=risk, adapt={})
    values, certificate = found.scenario_values, found.certificate
    assert certificate.objective == pytest.approx(values.mean() - 0.01 * values.var())
    assert certificate.status == "feasible"
    assert certificate.bound > certificate.objective
