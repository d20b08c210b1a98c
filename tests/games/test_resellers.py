import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs

TINY = json.loads((Path(__file__).parents[1] / "data/resellers.json").read_text())


def tiny():
    data, centres, shops = TINY["instance"], "EAB", "123"
    return rs.games.Resellers(
        sites=[{"site": "P", "role": "producer"}, {"site": "S", "role": "supplier"}]
        + [
            {"site": c, "role": "centre", "capacity": k, "holding_cost": 1, "fixed_cost": f}
            for c, k, f in zip(centres, data["Dcap"], [None, *data["f"]], strict=True)
        ]
        + [
            {"site": j, "role": "reseller", "capacity": 60, "min_order": m}
            for j, m in zip(shops, data["ord"], strict=True)
        ],
        products=[{"product": "goods", "min_price": 15, "max_price": 25}],
        routes=[{"from": "P", "to": c, "cost": 2} for c in centres]
        + [
            {"from": centres[c], "to": shops[j], "cost": v}
            for (c, j), v in np.ndenumerate(np.squeeze(data["tr"]))
        ]
        + [
            {"from": "S", "to": j, "cost": v}
            for j, v in zip(shops, np.squeeze(data["pr"]), strict=True)
        ],
        demand={"reseller": list(shops), "quantity": [50, 50, 30]},
        supply={"site": ["P", "S"], "capacity": [60, 200]},
        scenarios={"scenario": ["normal", "hit"], "probability": data["pi"]},
        disruptions=[{"scenario": "hit", "site": "E", "loss": 0.5}]
        + [{"scenario": "hit", "from": c, "to": "2"} for c in "EA"],
        parameters=[{"commission": data["theta"], "budget": data["budget"]}],
    )


def small(seed, candidates=3):
    return rs.cases.random_resellers(
        2, candidates, 3, suppliers=1, routes=2, products=2, periods=2, scenarios=2, seed=seed
    )


@pytest.mark.parametrize("method", ["auto", "cuts", "kkt"])
def test_the_tiny_instance(method):
    design = tiny().optimize(method=method)
    assert (design.certificate.status, design.certificate.objective) == (
        "optimal",
        pytest.approx(470),
    )
    assert (design.resellers, design.sites.open[["A", "B"]].tolist()) == (
        pytest.approx(550),
        [True, False],
    )
    assert design.certificate.pessimistic_objective < 470


@pytest.mark.parametrize(
    ("split", "key"), [("bilevel", "bilevel_by_design"), ("central", "centralised_by_design")]
)
def test_the_value_of_each_design(split, key):
    table = tiny().optimize(split=split).designs.set_index("open")
    for row in TINY["expected"][key]:
        name = ", ".join(np.compress(row["x"], ["A", "B"]))
        assert table.loc[name].tolist() == pytest.approx([row["producer"], row["resellers"]])


def test_the_papers_benders_stops_short_and_does_not_claim_otherwise():
    design = tiny().optimize(method="benders")
    assert design.certificate.status == "feasible"
    assert [design.certificate.objective, design.certificate.bound] == pytest.approx([390, 470])
    assert design.history.objective.tolist() == pytest.approx([180, 390])
    first, last = design.history.claimed
    # The second cut rests on duals that are not unique.
    assert first == pytest.approx(570) and last < 390 + 1e-6


@given(seed=st.integers(0, 10**6))
@settings(max_examples=max(settings().max_examples // 3, 3))
def test_valid_cuts_equal_enumeration_and_no_side_beats_its_own_optimum(seed):
    game, designs = small(seed, 4), {}
    for split in ("bilevel", "central", "resellers"):
        designs[split] = game.optimize(split=split)
        cuts = game.optimize(split=split, method="cuts", gap=1e-7)
        assert cuts.certificate.objective == pytest.approx(designs[split].certificate.objective)
        assert (cuts.history.bound >= designs[split].certificate.objective * (1 - 1e-7)).all()
    assert designs["bilevel"].producer <= designs["central"].producer + 1e-6
    assert designs["bilevel"].resellers <= designs["resellers"].resellers + 1e-6
    assert (
        game.replace(disruptions=None).evaluate(designs["bilevel"]).resellers
        >= designs["bilevel"].resellers - 1e-6
    )


def test_the_single_level_model_agrees_over_periods_and_routes():
    game = rs.cases.random_resellers(
        1, 2, 2, suppliers=1, routes=2, products=1, periods=2, scenarios=2, seed=3
    )
    assert game.optimize(method="kkt").certificate.bound == pytest.approx(
        game.optimize().producer, rel=1e-4
    )


@pytest.mark.parametrize(("foresight", "stocked"), [(False, ["normal", "hit"]), (True, ["hit"])])
def test_stock_carries_goods_past_a_cut(foresight, stocked):
    game = tiny().replace(
        demand={"reseller": "1", "quantity": [20, 20], "period": [1, 2]},
        sites=tiny().sites.assign(min_order=None),
        disruptions=[{"scenario": "hit", "from": "P", "to": "E", "period": 2}],
    )
    design = game.evaluate([], foresight=foresight)
    assert design.stocks[["scenario", "period", "centre", "quantity"]].values.tolist() == [
        [scenario, 1, "E", 20] for scenario in stocked
    ]
    assert design.scenarios.producer.tolist() == pytest.approx(
        [40 * 14 - 20 * (not foresight), 40 * 14 - 20]
    )
    assert ("Foresight" in repr(design)) == foresight


# The period in which each scenario cuts the lane from the producer, or 4 for never.
CUT_FROM = {"calm": 4, "late": 3, "early": 2}


def branching(seed, chances=(0.5, 0.3, 0.2)):
    """Scenarios that are alike until their cut, with two products and one candidate."""
    rng = np.random.default_rng(seed)
    demand = pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["product", "period"])
    return rs.games.Resellers(
        sites={
            "site": ["P", "C", "R", "S"],
            "role": ["producer", "centre", "reseller", "supplier"],
            "fixed_cost": [None, 30, None, None],
            "capacity": [None, rng.integers(30, 60), None, None],
            "holding_cost": [None, rng.uniform(1, 4), None, None],
        },
        products={"product": ["a", "b"], "max_price": [20, 25]},
        routes={"from": ["P", "C", "S"], "to": ["C", "R", "R"], "cost": [1, 2, 17]},
        demand=demand.to_frame(index=False).assign(reseller="R", quantity=rng.integers(5, 20, 6)),
        scenarios={"scenario": list(CUT_FROM), "probability": chances},
        disruptions=[
            {"scenario": name, "from": "P", "to": "C", "period": period}
            for name, first in CUT_FROM.items()
            for period in range(first, 4)
        ],
        parameters={"commission": 0.2},
    )


def plain_optimum(game, split):
    """With the centre open. Each scenario's flows are tied to the calm ones until its cut."""
    centre, price = game.sites.iloc[1], game.products.max_price.to_numpy()
    demand = game.demand.pivot(index="period", columns="product", values="quantity").to_numpy()
    sent, sold = ([cp.Variable((3, 2), nonneg=True) for _ in CUT_FROM] for _ in range(2))
    rows, producer, resellers = [], -30, 0
    for s, (first, p) in enumerate(zip(CUT_FROM.values(), game.scenarios.probability, strict=True)):
        held = cp.cumsum(sent[s] - sold[s])
        rows += [held >= 0, sold[s] <= demand]
        rows += [cp.sum(sent[s], axis=1) <= centre.capacity * (np.arange(1, 4) < first)]
        rows += [each[s][: first - 1] == each[0][: first - 1] for each in (sent, sold)]
        spent = cp.sum(sent[s] + centre.holding_cost * held)
        producer += p * (cp.sum(sold[s] @ (0.8 * price - 2)) - spent)
        resellers += p * cp.sum(sold[s] @ (0.2 * price) + (demand - sold[s]) @ (price - 17))
    if split == "bilevel":
        rows.append(resellers >= cp.Problem(cp.Maximize(resellers), rows).solve(cp.HIGHS) - 1e-8)
    return cp.Problem(cp.Maximize(producer), rows).solve(cp.HIGHS)


@pytest.mark.parametrize(
    ("split", "method"), [("bilevel", "auto"), ("bilevel", "kkt"), ("central", "cuts")]
)
@given(seed=st.integers(0, 10**6))
@settings(max_examples=max(settings().max_examples // 5, 2))
def test_flows_know_only_the_past_and_the_tables_add_up(split, method, seed):
    design = branching(seed).optimize(split=split, method=method, gap=1e-7)
    assert design.certificate.objective == pytest.approx(plain_optimum(design.model, split))
    money = pd.concat([design.flows, design.stocks]).groupby("scenario").sum(numeric_only=True)
    earned = money.revenue - money.cost - design.sites.fixed_cost.sum()
    scenarios = design.scenarios
    assert earned.to_dict() == pytest.approx(scenarios.producer.to_dict())
    assert money.resellers_profit.to_dict() == pytest.approx(scenarios.resellers.to_dict())
    assert scenarios.probability @ earned == pytest.approx(design.certificate.objective)


@pytest.mark.parametrize("chance", [0, 1e-12])
def test_a_scenario_that_hardly_counts_still_does_its_best_once_it_happens(chance):
    rare, likelier = (
        branching(0, (1 - 2 * p, p, p)).optimize(split="central") for p in (chance, 0.01)
    )
    assert rare.scenarios.producer.tolist() == pytest.approx(likelier.scenarios.producer.tolist())


def test_a_conflict_is_found_where_only_foresight_would_avoid_it():
    game = rs.games.Resellers(
        sites={
            "site": ["P", "C", "R"],
            "role": ["producer", "centre", "reseller"],
            "capacity": [None, 10, None],
        },
        products={"product": ["a", "b"], "max_price": 5},
        routes={"from": ["P", "C"], "to": ["C", "R"], "cost": 1},
        demand={"scenario": ["x", "y"], "product": ["a", "b"], "reseller": "R", "period": 2}
        | {"quantity": 20},
        scenarios={"scenario": ["x", "y"], "probability": 0.5},
        parameters={"commission": 0.2},
    )
    assert game.optimize(foresight=True).certificate.status == "optimal"
    conflicts = game.optimize().conflicts.set_index("limit")
    # Half of the first period's intake is for each product, and all of the second's for one.
    assert conflicts.needed["capacity"] == pytest.approx(20 / 1.5, rel=1e-3)


@pytest.mark.parametrize("method", ["cuts", "enumeration"])
def test_a_time_limit_leaves_a_true_bound(method):
    found = small(0).optimize(method=method, time_limit=0).certificate
    assert found.status == "no_solution"
    assert found.bound >= small(0).optimize().producer


def test_orders_that_cannot_be_met_are_infeasible():
    game = tiny().replace(supply={"site": ["P"], "capacity": [15]})
    assert {game.optimize(method=m).certificate.status for m in ("auto", "cuts", "benders")} == {
        "infeasible"
    }


def test_undercutting_the_supplier_pays():
    game = rs.games.Resellers(
        sites={
            "site": ["P", "E", "R", "S"],
            "role": ["producer", "centre", "reseller", "supplier"],
            "min_order": [0, 0, 10, 0],
        },
        products=[{"product": "goods", "max_price": 25}],
        routes={"from": ["P", "E", "S"], "to": ["E", "R", "R"], "cost": [0, 6, 18]},
        demand=[{"reseller": "R", "quantity": 30}],
        parameters=[{"commission": 0.2}],
    )
    assert game.optimize().producer == pytest.approx(140)
    searched = game.search_prices()
    assert (searched.certificate.status, searched.prices.price[0]) == (
        "feasible",
        pytest.approx(22.5),
    )
    assert [searched.producer, searched.certificate.bound] == pytest.approx([360, 420])
    assert game.replace(prices=searched.prices).optimize().producer == pytest.approx(360)


def test_a_lower_price_can_be_what_makes_a_centre_worth_opening():
    game = rs.games.Resellers(
        sites={
            "site": ["P", "E", "R", "S"],
            "role": ["producer", "centre", "reseller", "supplier"],
            "fixed_cost": [None, 60, None, None],
        },
        products=[{"product": "goods", "max_price": 25}],
        routes={"from": ["P", "E", "S"], "to": ["E", "R", "R"], "cost": [0, 6, 18]},
        demand={"reseller": "R", "quantity": 30},
        parameters={"commission": 0.2},
    )
    assert [game.optimize().producer, game.search_prices().producer] == pytest.approx([0, 300])


def test_faults_name_their_place():
    with pytest.raises(rs.InputError) as caught:
        tiny().replace(
            demand=[{"reseller": "E", "quantity": -1}],
            disruptions=[{"scenario": "hit", "from": "E", "to": "A"}],
        )
    assert {(f.table, f.column) for f in caught.value.faults} == {
        ("demand", "reseller"),
        ("demand", "quantity"),
        ("disruptions", "destination"),
    }
