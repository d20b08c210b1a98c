import pytest

import robustsc as rs
from tests.network.cases import two_plants


def test_each_remedy_for_an_infeasible_network_mends_it():
    network = two_plants({"mean": 35}, limits=[{"limit": "spending", "most": 70}])
    conflicts = network.optimize().conflicts
    assert conflicts.drop(columns="remedy").values.tolist() == [
        ["site capacity", "Far", "", 30, pytest.approx(35)],
        ["demand to be met", "Shop", "flood", 35, pytest.approx(30)],
    ]
    assert (
        network.replace(sites=network.sites.assign(capacity=[12, 35, None]))
        .optimize()
        .certificate.has_plan
    )
    tight = two_plants({"mean": 10}, limits={"limit": ["spending"], "most": [30]}).optimize()
    assert tight.conflicts.query("limit == 'spending limit'").needed.item() == pytest.approx(50)
    assert "spending limit" in repr(tight)


def test_limits_that_only_give_way_together_are_one_remedy():
    limits = {"limit": ["spending", "open_sources"], "least": [None, 2], "most": [30, None]}
    conflicts = (
        two_plants({"mean": 10}, limits=limits)
        .optimize(require=[rs.require.Shortfall(0), rs.require.OpenSites("source", most=1)])
        .conflicts
    )
    assert set(conflicts.remedy) == {1}
    assert {"spending limit"} < set(conflicts.limit)
