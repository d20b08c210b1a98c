"""Trees that are stacked from one compiled scenario, against a cvxpy model with a copy of each."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from experiments.benchmark.baselines.simple_models import Reservoir
from robustsc.decomposition import scenario_tree
from robustsc.decomposition.multistage import extensive_form, selection

STAGES = 3
COSTS = {
    "linear": lambda stock, order, demand: cp.sum(order - 0.1 * stock),
    "piecewise": lambda stock, order, demand: cp.sum(order + cp.pos(stock) + 4 * cp.neg(stock)),
    "quadratic": lambda stock, order, demand: cp.sum(order) + cp.sum_squares(stock),
    "weighted squares": lambda stock, order, demand: demand[0] * cp.sum_squares(stock),
    "norm": lambda stock, order, demand: cp.norm(stock) + cp.norm(order[:2] - 3),
    "exponential": lambda stock, order, demand: cp.sum(order + cp.exp(-stock)),
    "products of data": lambda stock, order, demand: (
        cp.multiply(demand, cp.sqrt(demand)) @ cp.abs(stock) + cp.sum(order / demand)
    ),
}


def store(cost, order, demand):
    stock = cp.cumsum(order - demand)
    return cost(stock, order, demand), [order >= 0, order <= 6, stock <= 4]


def paths_of(seed):
    outcomes = np.random.default_rng(seed).uniform(1, 5, (STAGES, 2))
    return np.array(list(itertools.product(*outcomes)))


def by_copies(cost, paths, probabilities, risk):
    """Each order is placed before its stage's demand is seen."""
    orders, totals, rows = {}, [], []
    for path in paths:
        order = cp.hstack(
            [orders.setdefault(tuple(path[:t]), cp.Variable()) for t in range(STAGES)]
        )
        total, more = store(cost, order, cp.Constant(path))
        totals, rows = [*totals, total], rows + more
    measure = risk.of(-cp.hstack(totals), probabilities)
    return cp.Problem(cp.Minimize(-measure), rows).solve(solver=cp.CLARABEL)


def by_tree(cost, paths, *weighing):
    order, demand = cp.Variable(STAGES), cp.Parameter(STAGES)
    total, rows = store(cost, order, demand)
    adapt = {order[t]: demand[:t] for t in range(1, STAGES)}
    return scenario_tree(
        cp.Problem(cp.Minimize(total), rows), {demand: paths}, *weighing, adapt=adapt
    )


@pytest.mark.parametrize("risk", [rs.risk.Expectation(), rs.risk.CVaR(0.6)], ids=repr)
@pytest.mark.parametrize(("seed", "name"), list(enumerate(COSTS)))
def test_a_tree_equals_a_copy_for_each_scenario(seed, name, risk):
    paths, probabilities = paths_of(seed), np.random.default_rng(seed).dirichlet(np.full(8, 5))
    found = by_tree(COSTS[name], paths, probabilities, risk)
    assert found.certificate.status == "optimal"
    right = by_copies(COSTS[name], paths, probabilities, risk)
    assert found.certificate.objective == pytest.approx(right, rel=1e-5)
    (orders,) = found.decisions.values()
    values = [
        store(COSTS[name], *map(cp.Constant, pair))[0].value
        for pair in zip(orders, paths, strict=True)
    ]
    assert found.scenario_values == pytest.approx(np.ravel(values), rel=1e-5)


def test_the_program_has_the_size_of_the_tree_and_not_of_its_paths(monkeypatch):
    sizes, solve = [], extensive_form._solved
    monkeypatch.setattr(
        extensive_form, "_solved", lambda p, *rest: sizes.append(p.size) or solve(p, *rest)
    )
    by_tree(COSTS["piecewise"], paths_of(0))
    # An order at each of 1 + 2 + 4 nodes; a stock, its excess and its lack at each of 2 + 4 + 8.
    assert sizes == [7 + 3 * 14]


def test_ten_thousand_paths_have_the_value_of_the_model_by_node():
    model = Reservoir.drawn(4, seed=0)
    assert model.scenario_tree().objective == pytest.approx(model.by_node())


@pytest.mark.parametrize(("fewest", "method"), [(0, "benders"), (10**9, "extensive form, direct")])
def test_a_large_tree_of_two_stages_goes_to_benders(monkeypatch, fewest, method):
    monkeypatch.setattr(selection, "_FEWEST_ENTRIES", fewest)
    monkeypatch.setattr("robustsc.solvers.core.race.HEAD_START", 1e9)
    amounts, demand = cp.Variable(2, nonneg=True), cp.Parameter()
    bought, sold = amounts
    problem = cp.Problem(cp.Maximize(3 * sold - bought), [sold <= bought, sold <= demand])
    found = scenario_tree(problem, {demand: np.arange(1, 11)}, adapt={amounts[1]: demand})
    assert found.certificate.method == method
    assert found.decisions[amounts] == pytest.approx(
        np.c_[np.full(10, 7), np.arange(1, 11).clip(max=7)]
    )
    assert found.certificate.objective == pytest.approx(3 * 4.9 - 7)


def test_benders_says_why_it_cannot_take_a_tree():
    order, demand = cp.Variable(STAGES), cp.Parameter(STAGES)
    total, rows = store(COSTS["linear"], order, demand)
    with pytest.raises(ValueError, match="more than two stages; use the method extensive"):
        scenario_tree(
            cp.Problem(cp.Minimize(total), rows),
            {demand: paths_of(0)},
            adapt={order[t]: demand[:t] for t in range(1, STAGES)},
            method="benders",
        )
