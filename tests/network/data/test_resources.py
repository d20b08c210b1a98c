from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import robustsc as rs
from robustsc import require
from robustsc.network.data import resources
from tests.network.cases import two_depots, two_plants
from tests.test_manual import examples


def test_one_size_opens_and_counts_of_sites_hold():
    sites = {
        "site": ["Near", "Far", "Shop"],
        "role": ["source", "source", "market"],
        "fixed_cost": [0, 50, 0],
    }
    sizes = {
        "site": "Near",
        "size": ["small", "medium", "large"],
        "capacity": [5, 6, 12],
        "fixed_cost": [1, 2, 20],
    }
    network = two_plants(sites=sites, sizes=sizes)
    design = network.optimize()
    assert (design.sites["size"].tolist(), design.certificate.objective) == (
        ["large", "", ""],
        pytest.approx(151),
    )
    both = network.replace(limits=[{"limit": "open sources", "least": 2}]).optimize()
    assert (both.sites["size"]["Near"], both.certificate.objective) == (
        "small",
        pytest.approx(180 + 4.5 - 51),
    )
    assert network.evaluate(both).certificate.objective == pytest.approx(both.certificate.objective)
    assert network.optimize(require=[rs.require.OpenSites("source", most=0)]).open == ["Shop"]


@pytest.mark.parametrize(
    ("off", "held", "used"),
    [
        ((), 150, [100, 50]),
        (("pooling",), 100, [100, 0]),
        (("stock",), 50, [0, 50]),
        (("stock", "pooling"), 0, [0, 0]),
    ],
)
def test_emergency_routes_follow_from_the_lanes(off, held, used):
    stocks = [
        {"stock": "Spare", "hub": "West", "source": "Plant", "holding_cost": 0.5, "extra_cost": 1}
    ]
    design = two_depots(stocks=stocks).optimize(require=[require.Without(*off)])
    assert design.stocks.held["Spare"] == pytest.approx(held)
    assert design.mitigation.quantity[["stock", "pooling"]].tolist() == pytest.approx(used)
    assert design.mitigation.cost.sum() == pytest.approx(0.8 * 0.5 * held)
    assert design.certificate.objective == pytest.approx(
        0.8 * (900 - 0.5 * held) + 0.2 * np.dot(used, [5, 3])
    )


def test_stock_at_a_hub_that_is_down_cannot_be_drawn():
    network = two_depots(stocks=[{"stock": "Spare", "hub": "West", "holding_cost": 0.5}])
    both = network.replace(disruptions={"scenario": "strike", "site": ["Plant", "West"]})
    assert both.optimize().stocks.held["Spare"] == 0


@pytest.mark.parametrize("method", ["extensive", "benders", "any failure"])
def test_the_manual_s_new_resource_equals_a_capacity(method, monkeypatch):
    page = Path(__file__).parents[3] / "docs/extending.md"
    added = {"rs": rs, "np": np}
    exec(next(code for _, code in examples(page) if "def labour" in code), added)

    def solve(network):
        if method == "any failure":
            return network.optimize_worst_case(1).certificate.objective
        return network.optimize(method=method).certificate.objective

    plain = rs.cases.random_network(sources=4, hubs=6, markets=20, scenarios=8)
    half = plain.sites.capacity / 2
    expected = solve(plain.replace(sites=plain.sites.assign(capacity=half)))
    assert expected != pytest.approx(solve(plain), rel=1e-3)

    sites, *others = rs.Network.schema
    schema = (replace(sites, columns=(*sites.columns, added["HOURS"])), *others)
    monkeypatch.setattr(rs.Network, "schema", schema)
    monkeypatch.setattr(resources, "RESOURCES", (*resources.RESOURCES, added["labour"]))
    limited = plain.replace(sites=plain.sites.assign(hours=2 * half))
    assert solve(limited) == pytest.approx(expected, rel=2e-4)
