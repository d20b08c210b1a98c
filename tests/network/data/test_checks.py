import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc import require
from robustsc.tables.faults import remedy
from tests.network.cases import two_depots, two_plants

pytestmark = pytest.mark.filterwarnings(
    "ignore::robustsc.risk.NotMonotoneWarning", "ignore:.*partial loss"
)


def test_inputs_do_not_change():
    tea = rs.cases.tea()
    sites = tea.sites
    sites["capacity"] = 0
    assert tea.sites.capacity[0] == 2500
    with pytest.raises(AttributeError, match="replace"):
        tea.sites = sites


def test_all_faults_are_reported_at_once():
    tea = rs.cases.tea()
    sites, routes, demand = tea.sites, tea.routes, tea.demand
    sites.loc[0, "capacity"] = -5
    routes.loc[[2, 3], ["destination", "unit_cost"]] = [["Ningb", 1], ["Jinhua", np.nan]]
    with pytest.raises(rs.InputError) as caught:
        tea.replace(
            sites=sites,
            routes=routes,
            demand=pd.concat([demand, demand[:1]]),
            scenarios=tea.scenarios.assign(probability=0.3),
        )
    assert set(map(str, caught.value.faults)) == {
        "sites, row 0, column capacity: -5 is negative",
        "routes, row 2, column destination: 'Ningb' is not in the table sites; did you mean "
        "'Ningbo'?",
        "routes, row 3, column unit_cost: it is empty",
        "demand, row 1, column market: no route brings anything from a source to 'Ningbo'",
        "demand, row 11, column market: 'Hangzhou' is already in row 0. To add such rows, as order "
        "lines, give " + remedy("demand.mean", "mean (sum)"),
        "scenarios, column probability: they sum to 1.2, not 1",
    }


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"demand": {"mean": 10, "sd": 2}}, "column shortage_cost: demand without an upper limit"),
        ({"demand": {"low": 10}}, "column high: it is empty"),
        (
            {"demand": {"mean": 10, "price": 9, "salvage": 3}},
            "column salvage: 3 is more than a delivery costs",
        ),
        ({"demand": {"mean": 10, "scenario": "calm"}}, "has no row for 'flood'"),
        ({"routes": [{"from": "Shop", "to": "Near", "cost": 1}]}, "'Shop' has the role market"),
        (
            {"routes": [{"from": "Near", "via": "Far", "to": "Shop", "cost": 1}]},
            "column via: 'Far' is not a hub",
        ),
        (
            {"disruptions": [{"scenario": "flood", "from": "Near", "to": "Far"}]},
            "destination: 'Far' has the role source",
        ),
        (
            {"rates": [{"from": "mines", "to": "market", "rate": 1}]},
            "'mines' is neither a site nor a role",
        ),
        (
            {"rates": [{"from": "source", "to": "market", "rate": 1}]},
            "row 0, column latitude: it is empty",
        ),
        ({"sizes": [{"site": "Near", "size": "big", "capacity": 5}]}, "'Near' also has sizes"),
        ({"scenario": []}, "did you mean 'scenarios'"),
    ],
)
def test_faults_across_tables(changes, words):
    with pytest.raises(rs.InputError, match=words):
        two_plants(**changes)


def test_rates_make_lanes_up_to_a_distance():
    sites = {
        "site": ["Near", "Far", "Shop"],
        "role": ["source", "source", "market"],
        "latitude": 0,
        "longitude": [1, 3, 0],
    }
    degree = 6371 * np.pi / 180
    for longest, flood in ((None, 3 * degree + 5), (200, 1000)):
        rates = [
            {"from": "source", "to": "Shop", "rate": 1, "unit_cost": 5, "max_distance": longest}
        ]
        design = two_plants(
            {"mean": 1, "shortage_cost": 1000}, sites=sites, routes=None, rates=rates
        ).optimize()
        assert design.scenarios.value.tolist() == pytest.approx([degree + 5, flood])
    with pytest.raises(rs.InputError, match="km when empty, but a heading says mile"):
        two_plants(sites=sites, rates={"from": "source", "to": "Shop", "Rate (per mile)": 1})


def test_too_many_paths_are_refused(monkeypatch):
    monkeypatch.setattr("robustsc.network.data.graph.paths.MOST_PATHS", 2)
    with pytest.raises(ValueError, match="more than 2"):
        two_depots().optimize(require=[require.LeadTime(9)])
