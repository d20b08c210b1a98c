"""The cost to serve each market."""

import pytest

import robustsc as rs
from robustsc.report.pages.cost_to_serve import cost_to_serve
from tests.network.tiny_plans import random_plan


def test_costs_follow_the_goods_and_fixed_costs_are_shared():
    network = rs.Network(
        {
            "site": ["Mill", "Depot", "Near", "Far"],
            "role": ["source", "hub", "market", "market"],
            "fixed_cost": [400, 90, None, None],
            "unit_cost": [2, 1, None, None],
        },
        {
            "origin": ["Mill", "Mill", "Depot"],
            "destination": ["Near", "Depot", "Far"],
            "unit_cost": [1, 3, 4],
        },
        {"market": ["Near", "Far"], "mean": [10, 30], "price": 50},
    )
    design = network.optimize()
    table = cost_to_serve(design, design.scenarios.index[0])
    assert table.variable.to_dict() == pytest.approx({"Near": 10 * 3, "Far": 30 * 10})
    assert table.fixed.to_dict() == pytest.approx({"Near": 100, "Far": 300 + 90})
    assert table.revenue.to_dict() == pytest.approx({"Near": 500, "Far": 1500})


# These have recipes, stock, and tiers of cost together with handling at a market.
@pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")
@pytest.mark.parametrize("seed", [0, 8, 16, 64, 77])
def test_the_markets_together_bear_the_running_costs(seed):
    design = random_plan(seed)[1].optimize()
    name = design.scenarios.index[0]
    paid = design.scenarios.loc[name, ["flow_cost", "holding_cost"]].sum()
    assert cost_to_serve(design, name).variable.sum() == pytest.approx(paid)
