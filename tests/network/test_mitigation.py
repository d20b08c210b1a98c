"""Stock, lead times and p-robustness. The gear-pin values come from all 256 designs enumerated."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from experiments.printed import solve_printed
from robustsc import require

SAFER = (0.25, 0.05, 0.0125, 0.6875)


def gear_pin(probabilities=None, capacity_cost=(0.2, 0.2), usable="", low=None):
    case = rs.cases.gear_pin()
    sites, demand = case.sites, case.demand
    sites.loc[:1, "capacity_cost"] = capacity_cost
    demand["low"] = demand.low if low is None else low * demand.high
    case = case.replace(sites=sites, demand=demand, stocks=case.stocks.assign(usable=usable))
    return case.with_probabilities(probabilities) if probabilities else case


def two_depots(**tables):
    """Lanes only. The plant fails one time in five, and only West has room for stock."""
    return rs.Network(
        pd.DataFrame(
            [
                ("Plant", "source", 0.01, 0.01),
                ("West", "hub", 0.02, 0.03),
                ("East", "hub", 0, 0),
                ("A", "market", 0, 0),
                ("B", "market", 0, 0),
            ],
            columns=["site", "role", "unit_time", "time_tolerance"],
        ),
        pd.DataFrame(
            [
                ("Plant", "West", 3, 1),
                ("Plant", "East", 3, 4),
                ("West", "A", 1, 1),
                ("West", "East", 2, 1),
                ("East", "B", 1, 1),
            ],
            columns=["origin", "destination", "unit_cost", "fixed_time"],
        ),
        {"market": ["A", "B"], "mean": [100, 50], "price": 10},
        scenarios={"scenario": ["calm", "strike"], "probability": [0.8, 0.2]},
        disruptions=[{"scenario": "strike", "site": "Plant"}],
        **tables,
    )


@pytest.mark.parametrize(
    ("changes", "required", "expected"),
    [
        ({"probabilities": SAFER, "capacity_cost": (0.01, 0.01)}, [], 30184.04),
        ({"probabilities": SAFER, "capacity_cost": (0.2, 0.01)}, [], 28918.50),
        ({}, [], 22553.08),
        ({"capacity_cost": (0.2, 0.01)}, [], 25808.44),
        ({"usable": "any_disruption"}, [], 23609.93),
        ({"low": 0.5}, [], 5505.99),
        ({"low": 1}, [], 23259.37),
        ({}, [require.LeadTime(1339.37)], 22543.63),
        ({}, [require.LeadTime(756.4)], 15165.26),
        ({}, [require.LeadTime(1339.37), require.Shortfall(2000)], 20048.92),
        ({}, [require.LeadTime(1000, gamma=1.5)], 19850.82),
        ({"low": 1}, [require.Responsiveness(5, 0.005)], 23249.22 - 5 * (1339.37 + 6.39)),
        ({"low": 1}, [require.Responsiveness(20, 0.02)], 15622.23 - 20 * (756.3986 + 5.09)),
    ],
)
def test_gear_pin(changes, required, expected):
    certificate = gear_pin(**changes).optimize(require=required, gap=1e-5).certificate
    assert (certificate.status, certificate.objective) == (
        "optimal",
        pytest.approx(expected, abs=0.03),
    )


@pytest.mark.parametrize(
    ("p", "revised", "classic", "worst"),
    [
        (0.44, 19959.90, 19899.39, 11350.93),
        (0.60, 19645.24, 19147.86, 15478.55),
        (0.62, 19605.90, 19021.59, 15994.49),
    ],
)
def test_p_robust(p, revised, classic, worst):
    network = gear_pin((0.1, 0.3, 0.03, 0.57))
    statistics = rs.network.p_robust(network, p).statistics
    assert statistics[["mean", "worst"]].tolist() == pytest.approx([revised, worst], abs=0.05)
    calm = rs.network.p_robust(network, p, revised=False).scenarios.value["No disruption"]
    assert calm == pytest.approx(classic, abs=0.1)


def test_the_largest_p_is_where_designs_end():
    network = gear_pin()
    assert network.scenario_optima().tolist() == pytest.approx(
        [30040.82, 27804.60, 25797.58, 30040.82], abs=0.01
    )
    p = rs.network.largest_p(network)
    assert p == pytest.approx(0.6307, abs=1e-4)
    assert [
        network.optimize(require=[require.PRobust(p + d)]).certificate.has_plan
        for d in (-1e-3, 1e-3)
    ] == [True, False]


def test_a_given_design_is_held_to_the_best_of_any_design():
    design = gear_pin().optimize()
    assert gear_pin().evaluate(design, require=[require.PRobust(0.5)]).certificate.status == (
        "infeasible"
    )


def test_a_frontier_starts_at_the_least_feasible_limit():
    network = two_depots().replace(
        demand={("market"): ["A", "B"], "mean": [10, 50]}, scenarios=None, disruptions=None
    )
    frontier = rs.network.frontier(network, limits=3)
    # At the least, B's 50 units are split so that 5 + 0.02 x equals 3 + 0.07 (50 − x).
    assert frontier.lead_time.tolist() == pytest.approx([16 / 3, 17 / 3, 6], rel=1e-4)


def test_regret_and_floors_of_a_cost_model():
    network = rs.Network(
        {
            "site": ["Near", "Far", "Shop"],
            "role": ["source", "source", "market"],
            "fixed_cost": [20, 50, 0],
        },
        {"origin": ["Near", "Far"], "destination": "Shop", "unit_cost": [1, 2]},
        [{"market": "Shop", "mean": 10, "shortage_cost": 10}],
        scenarios={"scenario": ["calm", "flood"], "probability": [0.9, 0.1]},
        disruptions=[{"scenario": "flood", "site": "Near"}],
    )
    # Near alone costs 30 and 120, Far alone 70 and 70, and both 80 and 90.
    assert network.scenario_optima().tolist() == pytest.approx([30, 70])
    design = rs.network.least_regret(network)
    assert (design.certificate.status, design.certificate.objective) == (
        "optimal",
        pytest.approx(40),
    )
    assert design.scenarios.regret.tolist() == pytest.approx([40, 0])
    assert rs.network.largest_p(network) == pytest.approx(1 - 50 / 70)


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


@pytest.mark.parametrize("strategy", ["stock", "pooling", "reserve", "substitution"])
def test_a_strategy_that_is_off_is_not_used(strategy):
    design = gear_pin().optimize(require=[require.Without(strategy)])
    assert not design.mitigation.used[strategy]
    assert design.certificate.objective <= 22553.09


@given(gamma=st.floats(0, 4.5))
@settings(max_examples=5)
def test_the_lead_time_equals_the_budget_counterpart(gamma):
    design = gear_pin(SAFER, (0.2, 0.01)).optimize(require=[require.LeadTime(1500, gamma)])
    flows = design.flows[design.flows.stock == ""]
    means = {"Supplier 1": [0.025, 0.05, 0.002, 0.05], "Supplier 2": [0.04, 0.1, 0.002, 0.05]}
    tolerances = {"Supplier 1": [0.01, 0.02, 0.001, 0.02], "Supplier 2": [0.01, 0.04, 0.001, 0.02]}
    fixed = flows.origin.map({"Supplier 1": 0.2, "Supplier 2": 0.4}) + flows.via.map(
        {"DC 1": 0.2, "DC 2": 0.3}
    )
    budget = rs.sets.Budget(
        [means[s] for s in flows.origin], [tolerances[s] for s in flows.origin], gamma
    )
    x, longest = cp.Variable((len(flows), 4)), cp.Variable()
    rows = [
        x == flows.quantity.to_numpy()[:, None],
        fixed.to_numpy() + budget.maximum(x) <= longest,
    ]
    assert design.lead_time == pytest.approx(
        rs.solve(cp.Problem(cp.Minimize(longest), rows)).objective
    )
    assert design.lead_time <= 1500 + 1e-6


@pytest.mark.parametrize("second", [None, require.Responsiveness(3, 0.01, gamma=1.5)])
@pytest.mark.parametrize("seed", [0, 1])
def test_equals_the_printed_formulation(second, seed):
    network = rs.cases.random_path_network(2, 2, 3, 7, seed=seed)
    # With demand all but known, the printed chords have no error to speak of.
    network = network.replace(demand=network.demand.assign(low=network.demand.high - 1))
    ours = network.optimize(require=[second] if second else []).certificate
    assert ours.objective == pytest.approx(solve_printed(network, second).objective, rel=2e-4)


def test_lead_times_on_lanes():
    network = two_depots()
    # To B, the direct path takes 5 + 0.02 x and the dearer one through West 3 + 0.07 x.
    design = network.optimize(require=[require.LeadTime(4.4)])
    calm = design.flows.set_index("via").quantity
    assert calm.to_dict() == pytest.approx({"West": 2.4 / 0.07, "West>East": 20})
    # A price on time must not charge for the fixed time of a path that is not used.
    assert network.optimize(require=[require.Responsiveness(1000)]).certificate.objective == 0
    priced = network.optimize(require=[require.Responsiveness(60)]).certificate.objective
    limited = [
        network.optimize(require=[require.LeadTime(limit)]).certificate.objective - 60 * limit
        for limit in (0, 3, 5, 5.5, 5 + 4 / 9, 6, 9)
    ]
    assert priced == pytest.approx(max(limited))


def test_too_many_paths_are_refused(monkeypatch):
    monkeypatch.setattr("robustsc.network.data.paths.MOST_PATHS", 2)
    with pytest.raises(ValueError, match="more than 2"):
        two_depots().optimize(require=[require.LeadTime(9)])


@pytest.mark.parametrize(
    ("against", "limit"), [("lead_time", require.LeadTime), ("shortfall", require.Shortfall)]
)
def test_the_frontier_has_non_dominated_points_only(against, limit):
    network = gear_pin()
    frontier = rs.network.frontier(network, against, limits=5)
    assert len(frontier) >= 3
    assert (frontier[[against, "profit"]].diff().dropna() > 0).all(axis=None)
    reached, profit = frontier.iloc[1][[against, "profit"]]
    assert network.optimize(require=[limit(reached + 1e-6)]).certificate.objective == pytest.approx(
        profit, rel=1e-4
    )
    assert network.optimize(require=[limit(0.99 * reached)]).certificate.objective < profit


def test_stock_lead_time_cvar_and_an_ellipsoid_together():
    risk, ambiguity = rs.risk.CVaR(0.8), rs.ambiguity.Ellipsoid(0.05)
    designs = [
        gear_pin().optimize(risk, ambiguity, require=[require.LeadTime(1339.37)], solver=s)
        for s in ("SCIP", "HIGHS")
    ]
    for design in designs:
        assert design.certificate.status == "optimal"
        assert design.stocks.held.sum() > 0
        assert design.lead_time <= 1339.37 + 1e-4
    assert designs[0].certificate.objective == pytest.approx(
        designs[1].certificate.objective, rel=1e-4
    )


def test_constraints_of_ones_own():
    def rules(model):
        from_plant_1 = (model.routes.origin == "Plant 1").to_numpy()
        return [model.open["Quzhou"] + model.open["Lishui"] <= 1, model.flow @ from_plant_1 <= 2000]

    design = rs.cases.tea().optimize(rs.risk.CVaR(0.9), require=[require.Custom(rules)])
    assert design.sites.open[["Quzhou", "Lishui"]].sum() <= 1
    assert design.sites.peak_throughput["Plant 1"] <= 2000 + 1e-6
    with pytest.raises(ValueError, match="did you mean 'Quzhou'"):
        rs.cases.tea().optimize(require=[require.Custom(lambda model: model.open["Quzou"] == 0)])
