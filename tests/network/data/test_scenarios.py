import pickle
from unittest import mock

import numpy as np
import pytest

import robustsc as rs
from robustsc.network.data.arrays.outages import FailureModel
from robustsc.network.data.tables import structure_of
from robustsc.network.data.unmodelled import refuse_unmodelled

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")


def test_failure_probabilities_and_groups_are_listed_in_full():
    sites = rs.cases.tea().sites
    sites.loc[:3, ["failure_probability", "failure_group"]] = [
        [0.1, ""],
        [0.2, "coast"],
        [np.nan, "coast"],
        [0, ""],
    ]
    scenarios = (
        rs.cases.tea().replace(sites=sites, scenarios=None, disruptions=None).optimize().scenarios
    )
    assert scenarios.probability.to_dict() == pytest.approx(
        {
            "no disruption": 0.72,
            "Plant 2 + Plant 3 down": 0.18,
            "Plant 1 down": 0.08,
            "Plant 1 + Plant 2 + Plant 3 down": 0.02,
        }
    )


def test_past_outages_are_counted_and_merged():
    outages = {
        "period": [1, 2, 3, 3, 4, 5],
        "site": [None, "Plant 2", "Plant 2", "Plant 3", "Plant 2", None],
        "loss": [None, 1, 1, 0.5, None, None],
    }
    scenarios = (
        rs.cases.tea()
        .replace(outages=outages, scenarios=None, disruptions=None)
        .optimize()
        .scenarios
    )
    assert scenarios.probability.to_dict() == pytest.approx(
        {"no disruption": 0.4, "Plant 2 down": 0.4, "Plant 2 + Plant 3 50% down": 0.2}
    )


def test_scenarios_are_not_drawn_until_they_are_needed():
    sources = [
        {"site": f"S{k}", "role": "source", "capacity": 1, "failure_probability": 0.01}
        for k in range(20)
    ]
    routes = [{"origin": each["site"], "destination": "Shop", "unit_cost": 1} for each in sources]
    sites, demand = [*sources, {"site": "Shop", "role": "market"}], {"market": "Shop", "mean": 9}
    with mock.patch.object(FailureModel, "sample", side_effect=AssertionError):
        network = rs.Network(sites, routes, [demand])
        refuse_unmodelled(structure_of(network))
    scenarios = structure_of(pickle.loads(pickle.dumps(network))).scenarios
    assert scenarios.probability[scenarios.name == "no disruption"] == pytest.approx(0.99**20)
