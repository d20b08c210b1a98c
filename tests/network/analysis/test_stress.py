import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsc as rs
from robustsc.network.analysis import stress
from tests.network.cases import two_plants


def test_single_failures_and_the_value_of_capacity():
    network = two_plants({"mean": 20, "price": 20})
    tested = rs.network.stress(network, ["Near", "Far"])
    assert tested.failures.loss.to_dict() == pytest.approx(
        {"Far": 8 * 18, "Far → Shop": 8 * 18, "Near": 12, "Near → Shop": 12, "Shop": 400 - 28}
    )
    assert tested.capacity.marginal_value.to_dict() == pytest.approx({"Near": 0.9, "Far": 0})
    mean = tested.simulation.loc["mean profit"]
    assert mean.low <= 400 - 70 - 0.9 * 28 - 0.1 * 40 <= mean.high


def test_demand_that_must_be_met_but_cannot_is_ranked_first():
    failures = rs.network.stress(two_plants({"mean": 20}), ["Near", "Far"]).failures
    assert failures.loc[["Far", "Near"], ["unmet", "fill_rate"]].to_numpy() == pytest.approx(
        np.array([[8, 0.6], [0, 1]])
    )
    assert (failures.index[0], failures.loss["Near"]) == ("Far", pytest.approx(12))


def test_simulated_demand_has_the_newsvendors_distribution():
    network = two_plants({"mean": 8, "sd": 1, "price": 20}, scenarios=None, disruptions=None)
    simulation = rs.network.stress(network, network.optimize(), draws=5000).simulation
    order, demand = stats.norm.ppf(0.95, 8, 1), stats.norm(8, 1)
    for name, level in (("median profit", 0.5), ("1-in-20 profit", 0.05)):
        assert simulation.low[name] <= 20 * demand.ppf(level) - order - 20 <= simulation.high[name]


def test_stress_says_that_a_design_never_meets_its_demand():
    with pytest.warns(rs.tables.InputWarning, match="leaves 8 units of required demand unmet"):
        rs.network.stress(two_plants({"mean": 20}), ["Near"], draws=20)


def test_a_failure_costs_what_a_scenario_of_it_does():
    network = rs.cases.small()
    design = network.optimize()
    failures = rs.network.stress(network, design, draws=20).failures
    sites = failures[failures.kind != "link"]
    assert set(sites.index) == set(design.open)
    assert (failures.kind == "market").is_monotonic_increasing
    listed = network.replace(
        sites=network.sites.drop(columns="failure_probability"),
        scenarios={"scenario": ["calm", *sites.index], "probability": 1 / (len(sites) + 1)},
        disruptions={"scenario": sites.index, "site": sites.index},
    )
    value = listed.evaluate(design, gap=1e-6).scenarios.value
    assert sites.loss.to_dict() == pytest.approx(dict(value.calm - value[sites.index]), abs=1)


def test_batches_change_no_answer(monkeypatch):
    network = two_plants({"mean": 20})
    whole = rs.network.stress(network, ["Near", "Far"], draws=50)
    monkeypatch.setattr("robustsc.network.methods.policy._FLOWS_IN_BATCH", 1)
    in_batches = rs.network.stress(network, ["Near", "Far"], draws=50)
    assert whole.failures.loc["Shop", ["unmet", "fill_rate"]].tolist() == [20, 0]
    for name, table in whole.tables.items():
        pd.testing.assert_frame_equal(in_batches.tables[name], table)


def test_screening_takes_sites_and_then_the_busiest_links(monkeypatch):
    design = two_plants({"mean": 20, "price": 30}).evaluate(["Near", "Far"])
    monkeypatch.setattr(stress, "_FLOWS_SCREENED", {"site": 0, "link": 0})
    monkeypatch.setattr(stress, "_FEWEST_SCREENED", 3)
    tested, untested = stress.screen_failures(design)
    assert tested.loss.to_dict() == pytest.approx({"Far": 8 * 28, "Near": 12, "Near → Shop": 12})
    assert list(untested.failure) == ["Far → Shop"]
