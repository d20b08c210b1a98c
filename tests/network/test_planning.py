"""Checks of the tables, the planner's ways of stating data, and what is asked of a design."""

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustsc as rs


def two_plants(demand=None, **tables):
    """Near is cheap but small, and floods one time in ten."""
    base = {
        "sites": {
            "site": ["Near", "Far", "Shop"],
            "role": ["source", "source", "market"],
            "fixed_cost": [20, 50, 0],
            "capacity": [12, 30, None],
        },
        "routes": {"origin": ["Near", "Far"], "destination": "Shop", "unit_cost": [1, 2]},
        "demand": [{"market": "Shop"} | (demand or {"mean": 10, "price": 20})],
        "scenarios": {"scenario": ["calm", "flood"], "probability": [0.9, 0.1]},
        "disruptions": [{"scenario": "flood", "site": "Near"}],
    }
    return rs.Network(**(base | tables))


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
        "demand, row 11, column market: 'Hangzhou' is already in row 0",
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
            "no route goes from 'Near' to 'Far'",
        ),
        (
            {"rates": [{"from": "plants", "to": "market", "rate": 1}]},
            "'plants' is neither a site nor a role",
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


def test_single_failures_and_the_value_of_capacity():
    network = two_plants({"mean": 20, "price": 20})
    tested = rs.network.stress(network, ["Near", "Far"])
    assert tested.failures.loss.to_dict() == pytest.approx(
        {"Far": 8 * 18, "Far → Shop": 8 * 18, "Near": 12, "Near → Shop": 12}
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


def test_designs_side_by_side():
    compared = rs.network.compare(
        two_plants({"mean": 10, "price": 20, "shortage_cost": 20}), designs={"mine": ["Far"]}
    )
    # Near alone earns 170 and −220, Far alone 130 and 130, and both 120 and 110.
    assert compared.table["mean"].to_dict() == pytest.approx(
        {"ignoring disruptions": 131, "risk-neutral": 131, "risk-averse": 130, "mine": 130}
    )
    assert compared.measures.value.tolist() == pytest.approx([1, 0, 166 - 131])
    assert (
        rs.network.compare(two_plants({"mean": 10})).measures.value[
            "value of the stochastic solution"
        ]
        == np.inf
    )


def test_what_a_time_limit_leaves_unknown_is_empty(monkeypatch):
    network, optimize = two_plants(), rs.Network.optimize

    def hurried(self, risk=None, ambiguity=None, **options):
        return optimize(self, risk, ambiguity, **options | {"time_limit": 0 if risk else None})

    monkeypatch.setattr(rs.Network, "optimize", hurried)
    measures = rs.network.compare(network, time_limit=0).measures.value
    assert measures.isna().tolist() == [True, False, True]


def test_stress_says_that_a_design_never_meets_its_demand():
    with pytest.warns(rs.tables.InputWarning, match="leaves 8 units of required demand unmet"):
        rs.network.stress(two_plants({"mean": 20}), ["Near"], draws=20)


@pytest.mark.parametrize("jobs", [1, 2])
def test_sweeps(jobs):
    table = rs.network.sweep(two_plants(), "sites.capacity[Near]", [5, 10], jobs=jobs)
    assert table.objective.tolist() == pytest.approx([130, 151])
    table = rs.network.sweep(two_plants(), "risk.confidence", [0, 0.95], rs.risk.CVaR(0.5))
    assert table.open.tolist() == ["Near", "Far"]
    assert rs.network.sweep(two_plants(), "demand.price", [2], scale=True).objective[
        0
    ] == pytest.approx(331)
    with pytest.raises(ValueError, match=r"did you mean 'demand\.price'"):
        rs.network.sweep(two_plants(), "demand.prise", [2])


def test_a_design_written_by_hand(tmp_path):
    (tmp_path / "mine.csv").write_text(
        "site;open;capacity\nSupplier 2;;9000\nDC 2\nDC 1;no\nMarket 3\nSupplier 2 at DC 2;;100\n"
    )
    design = rs.cases.gear_pin().evaluate(tmp_path / "mine.csv")
    assert design.open == ["Supplier 2", "DC 2", "Market 3"]
    assert (design.sites.capacity["Supplier 2"], design.stocks.held["Supplier 2 at DC 2"]) == (
        9000,
        100,
    )
    with pytest.raises(rs.InputError, match="did you mean 'DC 2'"):
        rs.cases.gear_pin().evaluate(["DC2"])
    with pytest.raises(rs.InputError, match="row 0, column open: it is empty beside a yes"):
        two_plants().evaluate(pd.DataFrame({"site": ["Near", "Far"], "open": ["", "x"]}))


@pytest.mark.parametrize("network", [rs.cases.gear_pin(), two_plants({"mean": 10})])
def test_the_exported_model_has_the_same_optimum(tmp_path, network):
    network.export(tmp_path / "model.mps", rs.risk.CVaR(0.5))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(
        network.optimize(rs.risk.CVaR(0.5)).certificate.objective, rel=2e-4
    )


def test_a_design_may_open_nothing_or_name_only_a_stock():
    assert two_plants().evaluate([]).certificate.objective == 0
    only_stock = pd.DataFrame({"site": ["Supplier 2 at DC 2"], "capacity": 0})
    assert rs.cases.gear_pin().evaluate(only_stock).open == []
