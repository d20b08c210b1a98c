"""Shapes, labels, prices and second stages of robust models as people write them."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import robustsc as rs
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.sets import Box, Budget, Ellipsoid, Polyhedron


def greatest(weights, region):
    data, most = cp.Parameter(np.shape(weights)), cp.Variable()
    problem = cp.Problem(cp.Minimize(most), [most >= cp.sum(cp.multiply(weights, data))])
    found = rs.robust.solve(problem, {data: region}).certificate.objective
    if type(region) in (Box, Budget, Polyhedron) and not np.ndim(getattr(region, "gamma", 0)):
        first = cp.Problem(cp.Minimize(cp.Variable(nonneg=True)))
        other = rs.decomposition.worst_case(first, problem, {data: region}).certificate
        assert other.objective == pytest.approx(found)
    return found


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4), (3, 2), (2, 3, 2)])
def test_one_budget_or_ellipsoid_limits_all_entries_however_its_data_are_written(shape):
    rng = np.random.default_rng(0)
    weights, last = rng.uniform(1, 2, shape), rng.uniform(1, 2, shape[-1])
    for center, deviation in ((3, 2), (last, 1), (0, last), (weights**2, 1 / weights**3)):
        swings, middle = np.sort((weights * deviation).ravel()), (weights * center).sum()
        budget = Budget(center, deviation, 1.5)
        assert greatest(weights, budget) == pytest.approx(middle + swings[-1] + swings[-2] / 2)
    assert greatest(weights, budget & Box(0 * last, 99)) == pytest.approx(greatest(weights, budget))
    length = np.linalg.norm(weights)
    assert greatest(weights, Ellipsoid(weights, 2)) == pytest.approx(length**2 + 2 * length)


def test_gammas_and_polyhedra_hold_for_each_row():
    weights = np.array([[4.0, 3, 2], [1, 6, 5]])
    assert greatest(weights, Budget(0, 1, [1, 2]) & Box(0, 9)) == pytest.approx(4 + 11)
    simplex = Polyhedron(np.vstack([np.ones(3), -np.eye(3)]), [1, 0, 0, 0])
    assert greatest(weights, simplex) == pytest.approx(4 + 6)
    both = Budget(0, 1, [1, 2]) & Ellipsoid(0, 9)
    x = cp.Variable((2, 3), bounds=[weights, weights])
    assert rs.solve(cp.Problem(cp.Minimize(cp.sum(both.maximum(x))))).objective == pytest.approx(15)
    assert both.maximum(weights).value == pytest.approx([4, 11])


@pytest.mark.parametrize(
    "region",
    [
        Box(np.arange(4), 1),
        Polyhedron(np.eye(4), np.ones(4)),
        Moments(0, covariance=np.eye(4)),
        WassersteinBall(np.eye(4), 1),
    ],
)
def test_flat_data_for_a_matrix_are_refused(region):
    with pytest.raises(ValueError, match=r"use a flat parameter and cp\.reshape"):
        greatest(np.ones((2, 2)), region)


SIZES = pd.Series({"north": 100.0, "south": 10, "west": 1})
SHUFFLED = SIZES[["west", "north", "south"]]


def test_labelled_data_are_matched_by_label():
    history = pd.DataFrame([SIZES, 2 * SIZES], index=["may", "june"])
    covariance = pd.DataFrame(np.diag(SHUFFLED), SHUFFLED.index, SHUFFLED.index)
    chances = pd.Series({"june": 0.9, "may": 0.1})
    for kept in (
        Box(SIZES, SHUFFLED).deviation,
        Ellipsoid(SIZES, SHUFFLED).shape,
        Moments(SIZES, mad=SHUFFLED).mad,
        np.diag(Moments(SIZES, covariance=covariance).covariance),
        np.diag(rs.moments.Normal(SIZES, covariance).covariance),
    ):
        assert kept.tolist() == SIZES.tolist()
    assert WassersteinBall(history, 1, probabilities=chances).probabilities.tolist() == [0.1, 0.9]
    assert rs.demand.Empirical(history.west, chances).mean == pytest.approx(1.9)
    assert rs.risk.Expectation().evaluate(history.west, chances) == pytest.approx(1.9)
    assert Box(SIZES, 0).maximum(SHUFFLED).value == 10101

    demand, stock = cp.Parameter(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(stock) + 9 * cp.sum(cp.pos(demand - stock))))
    result = rs.robust.solve(problem, {demand: WassersteinBall(history, 0)})
    assert result.simulate(history[SHUFFLED.index]).objective.tolist() == pytest.approx([222, 222])
    rows = rs.robust.chance(stock >= demand, {demand: history}, 0.5, chances)
    assert rs.solve(cp.Problem(cp.Minimize(cp.sum(stock)), rows)).objective == pytest.approx(222)
    first = cp.Problem(cp.Minimize(0 * cp.sum(stock)), [stock == 0])
    found = rs.decomposition.benders(first, problem, {demand: history}, chances).certificate
    assert found.objective == pytest.approx(9 * 111 * 1.9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(SIZES, SIZES.rename({"west": "east"})), "only one has 'west'"),
        (lambda: Box(SIZES, 1) & Box(SHUFFLED, 2), "different orders"),
        (lambda: Moments(SIZES, mad=1, support=Box(SHUFFLED, 200)), "different orders"),
        (lambda: rs.ambiguity.Box(SHUFFLED / 1e3).worst_case(SIZES), "different orders"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("adapts", [False, True])
@pytest.mark.parametrize("kind", ["budget", "ellipsoid", "ball"])
def test_a_dual_is_the_slope_of_the_robust_optimum(kind, adapts):
    samples = np.random.default_rng(0).uniform(5, 15, (3, 2, 2))
    region = {
        "budget": Budget(10, 5, 1.5),
        "ellipsoid": Ellipsoid(10, 4),
        "ball": WassersteinBall(samples, 1, Box(10, 5)),
    }[kind]
    demand, shift = cp.Parameter((2, 2)), cp.Parameter(5, value=np.zeros(5))
    now, later, spare = (
        cp.Variable((2, 2), nonneg=True),
        cp.Variable((2, 2), nonneg=True),
        cp.Variable(),
    )
    covered = cp.maximum(demand, 6) + cp.reshape(shift[:4], (2, 2), order="C") <= now + later
    balance = spare == cp.sum(later) + shift[4]
    cost = cp.sum(cp.multiply(np.array([[1, 2], [3, 4]]), now)) + 3.5 * spare
    problem = cp.Problem(cp.Maximize(-cost), [covered, balance])
    adapt = {later: demand, spare: demand} if adapts else None

    def worth(step):
        shift.value = step
        return rs.robust.solve(problem, {demand: region}, adapt=adapt).certificate.objective

    base = worth(np.zeros(5))
    duals = np.append(covered.dual_value, -balance.dual_value)
    assert duals == pytest.approx(
        [(base - worth(step)) / 0.01 for step in 0.01 * np.eye(5)], abs=0.02
    )


@pytest.mark.parametrize("sense", [1, -1])
def test_an_uncertain_penalty_times_an_uncertain_shortage(sense):
    order, demand, penalty = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter(2)
    goal = cp.Minimize if sense > 0 else cp.Maximize
    first = cp.Problem(goal(sense * 2 * cp.sum(order)))
    later = cp.Problem(goal(sense * penalty @ cp.pos(demand - order)))
    sets = {demand: Budget([20, 30], [10, 8], 1), penalty: Box([2, 2.5], 1)}
    peaks = np.array([[30, 30], [20, 38]])
    least = min(
        2 * sum(x) + ((peaks - x).clip(min=0) @ [3, 3.5]).max()
        for x in itertools.product(np.arange(20, 30.1, 1 / 3), np.arange(30, 38.1))
    )
    assert rs.robust.solve(first + later, sets).certificate.objective == pytest.approx(
        sense * least
    )
    found = rs.decomposition.worst_case(first, later, sets).certificate
    assert found.objective == pytest.approx(sense * least)


def test_exact_takes_a_variable_that_sees_the_sum_in_its_row_and_no_other():
    demand, now, later = cp.Parameter(3), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(now + later / 2), [now + later >= 2 * cp.sum(demand)])
    options = {"uncertainty": {demand: Budget(10, 5, 1)}, "method": "exact"}
    found = rs.robust.solve(problem, adapt={later: cp.sum(demand)}, **options)
    assert found.certificate.objective == pytest.approx(35)
    with pytest.raises(ValueError, match="sees only part"):
        rs.robust.solve(problem, adapt={later: demand[0] + demand[1]}, **options)


def test_under_a_ball_the_second_stage_is_solved():
    rng, costs = np.random.default_rng(1), np.array([[0, 1, 9], [2, 0, 4], [5, 5, 0], [20, 20, 20]])
    demand, stock, ship = (
        cp.Parameter(3),
        cp.Variable(3, nonneg=True),
        cp.Variable((4, 3), nonneg=True),
    )
    rows = [cp.sum(ship, axis=0) >= demand, cp.sum(ship[:3], axis=1) <= stock]
    problem = cp.Problem(cp.Minimize(8 * cp.sum(stock) + cp.vdot(costs, ship)), rows)
    ball = WassersteinBall(rng.uniform(0, 40, (4, 3)), 1, Box(20, 20))
    result = rs.robust.solve(problem, {demand: ball}, adapt={ship: demand})
    matrix = np.vstack([-np.tile(np.eye(3), 4), np.kron(np.eye(3, 4), np.ones(3))])
    future = rng.uniform(0, 50, (20, 3))
    later = [optimize.linprog(costs.ravel(), matrix, [*-d, *stock.value]).fun for d in future]
    assert result.simulate(future).objective.tolist() == pytest.approx(
        8 * stock.value.sum() + later
    )


def test_under_a_ball_no_decision_reacts_to_what_it_does_not_see():
    early, late, extra = cp.Parameter(2), cp.Parameter(2), cp.Variable(2, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(extra + 4 * cp.pos(early + late - extra))), [cp.sum(extra) <= 40]
    )
    sets = {early: WassersteinBall([[30, 25], [9, 2], [4, 18]], 1, Box(20, 20)), late: Box(5, 5)}
    result = rs.robust.solve(problem, sets, adapt={extra: early})
    for seen in np.random.default_rng(0).uniform(0, 40, (10, 2)):
        low, high = (result.at({early: seen, late: each})[extra] for each in (0, 10))
        assert low == pytest.approx(high)


def test_the_default_support_is_the_parameters_domain():
    order, sold, demand = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(4 * sold - order), [sold <= order, sold <= demand])
    ball = {demand: WassersteinBall([10, 20, 60], 0)}
    found = rs.robust.solve(problem, ball, adapt={sold: demand}, method="exact").certificate
    assert found.objective == pytest.approx(60)


def test_without_sets_the_nominal_problem_is_solved():
    x = cp.Variable(bounds=[1, 2])
    assert rs.robust.solve(cp.Problem(cp.Maximize(x)), {}).certificate.objective == 2


def test_rules_go_with_a_leftover():
    order, rush, late = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    profit = 6 * order - 10 * rs.demand.leftover(rs.demand.Uniform(0, 100), order) - rush
    problem = cp.Problem(cp.Maximize(profit), [rush >= late])
    found = rs.robust.solve(problem, {late: Box(1, 1)}, adapt={rush: late}).certificate
    assert found.objective == pytest.approx(180 - 2)


def test_a_chance_constraint_knows_the_values_that_it_took():
    x, level, noise = cp.Variable(2, nonneg=True), cp.Parameter(value=5.0), cp.Parameter()
    short = cp.sum(cp.pos(cp.hstack([noise, level]) - x))
    rows = rs.robust.chance(short <= 1, {noise: np.arange(10)}, 0.8)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
    assert rs.solve(problem).objective == pytest.approx(7 + 5 - 1)
    with pytest.raises(ValueError, match="give it to chance as uncertain too"):
        rs.decomposition.scenario_tree(problem, {level: [1, 2]}, adapt={})
    level.value = 50.0
    for solve in (rs.solve, cp.Problem.solve):
        with pytest.raises(ValueError, match="call chance again"):
            solve(problem)


def test_what_a_reformulation_adds_belongs_to_the_follower_or_the_scenario():
    amount, cost, demand = cp.Variable(2, bounds=[0, 90]), cp.Parameter(2), cp.Parameter()
    covered = rs.robust.chance(cp.sum(amount) >= demand, {demand: [7, 14, 70]}, 0.6)
    nominal = cp.Problem(cp.Minimize(cost @ amount), [cp.sum(amount) >= 14])
    hedged = rs.robust.counterpart(nominal, {cost: Budget([3, 4], [3, 0.5], 1)})
    for follower, reply in ((cp.Problem(cp.Minimize(cp.sum(amount)), covered), 14), (hedged, 2)):
        leader = cp.Problem(cp.Maximize(amount[0]))
        found = rs.bilevel.solve(leader, follower, follower_variables=[amount])
        assert (found.status, found.objective) == ("optimal", pytest.approx(reply))
    whole = cp.Problem(hedged.objective, [*hedged.constraints, cp.sum(amount) >= demand])
    tree = rs.decomposition.scenario_tree(whole, {demand: [14, 28]}, adapt={amount: demand})
    assert tree.scenario_values == pytest.approx([60, 120])


@pytest.mark.parametrize("method", ["affine", "exact"])
def test_the_variables_of_an_inner_counterpart_wait_with_those_that_adapt(method):
    amount, cost, demand = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    nominal = cp.Problem(cp.Minimize(cost @ amount))
    hedged = rs.robust.counterpart(nominal, {cost: Budget([3, 4], [3, 0.5], 1)})
    whole = cp.Problem(hedged.objective, [*hedged.constraints, cp.sum(amount) >= demand])
    ball = {demand: WassersteinBall([14, 28], 0, Box(21, 7))}
    found = rs.robust.solve(whole, ball, adapt={amount: demand}, method=method).certificate
    assert found.objective == pytest.approx(90)


def test_a_counterpart_knows_the_values_that_it_took():
    x, cost, demand = cp.Variable(), cp.Parameter(), cp.Parameter(value=10.0)
    hedged = rs.robust.counterpart(
        cp.Problem(cp.Minimize(cost * x), [x >= demand]), {cost: Box(2, 1)}
    )
    assert hedged.solve() == pytest.approx(30)
    with pytest.raises(ValueError, match="counterpart has taken"):
        rs.decomposition.scenario_tree(hedged, {demand: [10, 20]}, adapt={x: demand})
    demand.value = 20.0
    with pytest.raises(ValueError, match="call counterpart again"):
        rs.solve(hedged)


def test_a_sampled_bound_is_refused():
    capacity = cp.Parameter(value=5.0)
    with pytest.raises(ValueError, match="write them as constraints"):
        rs.robust.chance(cp.Variable(bounds=[0, capacity]) >= 1, {capacity: [1, 2]}, 0.5)


def test_labels_are_matched_in_lists_and_columns_and_across_parameters():
    column, stock = cp.Parameter((3, 1)), cp.Variable((3, 1))
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= column])
    for center, outcome in ((SIZES, SHUFFLED.to_frame("now")), (SIZES.to_frame("mean"), SHUFFLED)):
        result = rs.robust.solve(problem, {column: Box(center, 1)}, adapt={stock: column})
        assert result.at(outcome)[stock].ravel() == pytest.approx(SIZES.to_numpy())
    assert WassersteinBall([SIZES, SHUFFLED], 1).samples.tolist() == [SIZES.tolist()] * 2

    one, other, x = cp.Parameter(3), cp.Parameter(3), cp.Variable(3)
    first, later = (
        cp.Problem(cp.Minimize(cp.Variable(nonneg=True))),
        cp.Problem(cp.Minimize(cp.sum(x)), [x >= one + other]),
    )
    numbered = pd.Series([1, 2, 3])
    for make in (
        lambda: rs.robust.chance(x >= one + other, {one: [SIZES], other: [SHUFFLED]}, 1),
        lambda: rs.robust.solve(later, {one: Box(numbered, 1), other: Box(numbered[::-1], 1)}),
        lambda: rs.decomposition.benders(first, later, {one: [SIZES], other: [SHUFFLED]}),
        lambda: rs.decomposition.worst_case(
            first, later, {one: Box(SIZES, 1), other: rs.decomposition.Failures(1, SHUFFLED > 5)}
        ),
    ):
        with pytest.raises(ValueError, match="different orders"):
            make()


def reservoir(money, region):
    inflow, stored = cp.Parameter(2), cp.Variable(2, bounds=[0, 12])
    burnt, short, capacity = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Variable()
    rows = [stored <= cp.hstack([5, stored[0]]) + inflow - 9 + burnt + short, burnt <= capacity]
    cost = money * (np.array([30, 55]) @ burnt + 1000 * cp.sum(short) + 20 * capacity)
    adapt = {each[t]: inflow[: t + 1] for each in (stored, burnt, short) for t in range(2)}
    found = rs.robust.solve(cp.Problem(cp.Minimize(cost), rows), {inflow: region}, adapt=adapt)
    assert found.certificate.status == "optimal"
    return found.certificate.objective / money


@pytest.mark.parametrize(
    "region",
    [
        WassersteinBall([[0, 9], [6, 2], [6, 9]], 1, Box(5, 5), np.inf),
        WassersteinBall([[0, 9], [6, 2], [6, 9]], 1, Box(5, 5), 2),
        Ellipsoid(5, 5),
    ],
)
def test_the_unit_of_money_changes_nothing(region):
    assert reservoir(1e9, region) == pytest.approx(reservoir(1, region), rel=1e-4)
