import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from experiments.papers.mohammaddust import solve_printed
from robustsc import require
from tests.marks import every_other
from tests.network.cases import gear_pin, two_depots

SAFER = (0.25, 0.05, 0.0125, 0.6875)


@pytest.mark.parametrize(
    ("changes", "required", "expected"),
    every_other(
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
        3,
    ),
)
def test_gear_pin(changes, required, expected):
    certificate = gear_pin(**changes).optimize(require=required, gap=1e-5).certificate
    assert (certificate.status, certificate.objective) == (
        "optimal",
        pytest.approx(expected, abs=0.03),
    )


def test_a_given_design_is_held_to_the_best_of_any_design():
    design = gear_pin().optimize()
    assert gear_pin().evaluate(design, require=[require.PRobust(0.5)]).certificate.status == (
        "infeasible"
    )


@pytest.mark.parametrize("strategy", ["stock", "pooling", "reserve", "substitution"])
def test_a_strategy_that_is_off_is_not_used(strategy):
    design = gear_pin().optimize(require=[require.Without(strategy)])
    assert not design.mitigation.used[strategy]
    assert design.certificate.objective <= 22553.09


@given(gamma=st.floats(0, 4.5))
@settings(max_examples=3)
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


def test_stock_lead_time_cvar_and_an_ellipsoid_together():
    risk, ambiguity = rs.risk.CVaR(0.8), rs.ambiguity.Ellipsoid(0.05)
    designs = [
        gear_pin().optimize(
            risk, ambiguity, require=[require.LeadTime(1339.37)], solver=s, risk_over="disruptions"
        )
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


@pytest.mark.parametrize("method", ["extensive", "benders"])
def test_a_new_requirement_may_force_deliveries_without_saying_so(method):
    class AtLeast(require.Requirement):
        def terms(self, decisions):
            return require.Terms(
                on_operations=lambda each: [require.ModelView(each).throughput["Far"] >= 10]
            )

    network = unprofitable()
    network = network.replace(routes=network.routes.assign(unit_cost=8))
    design = network.optimize(require=[AtLeast()], method=method)
    assert design.certificate.objective == pytest.approx(-10 * 3 - 1)


def unprofitable():
    return rs.Network(
        {
            "site": ["Near", "Far", "Shop"],
            "role": ["source", "source", "market"],
            "fixed_cost": [0, 1, 0],
        },
        {"origin": ["Near", "Far"], "destination": "Shop", "unit_cost": [3, 8]},
        [{"market": "Shop", "mean": 10, "price": 5}],
    )


class Own(require.Requirement):
    def __init__(self, rows):
        self.rows = rows

    def terms(self, decisions):
        return require.Terms(on_operations=lambda each: self.rows(require.ModelView(each), each))


CAPS = np.linspace(300, 900, 8)


@pytest.mark.parametrize(
    "rows",
    [
        lambda view, _: [cp.sum(view.flow) <= 4000],
        lambda view, _: [cp.sum(view.flow, axis=1) <= CAPS],
        lambda view, _: [cp.sum(view.flow[k]) <= CAPS[k] for k in range(len(view.scenarios))],
        lambda view, _: [cp.norm(cp.sum(view.flow, axis=1)) <= 1500],
    ],
)
def test_a_requirement_that_joins_scenarios_is_found_out(rows):
    network = rs.cases.random_network(sources=4, hubs=6, markets=20, scenarios=8)
    with pytest.raises(ValueError, match="hold several at once"):
        network.optimize(require=[Own(rows)], method="benders")
    with pytest.raises(ValueError, match="listed scenarios"):
        network.optimize_worst_case(1, require=[Own(rows)])


def test_data_by_scenario_reach_benders():
    def rows(view, operations):
        caps = operations.conditions.data(3 * CAPS[operations.conditions.rows])
        return [cp.sum(view.flow, axis=1) <= caps, view.spending <= 1e9]

    network = rs.cases.random_network(sources=4, hubs=6, markets=20, scenarios=8)
    whole = require.Custom(lambda view: [cp.sum(view.flow, axis=1) <= 3 * CAPS])
    expected = network.optimize(require=[whole]).certificate.objective
    assert 0 < expected < 0.99 * network.optimize().certificate.objective
    found = network.optimize(require=[Own(rows)], method="benders").certificate
    assert found.objective == pytest.approx(expected, rel=2e-4)
    with pytest.raises(ValueError, match="listed scenarios"):
        network.optimize_worst_case(1, require=[Own(rows)])


@pytest.mark.parametrize("times", [50, 5e3, 5e4, 5e5])
def test_a_constraint_of_ones_own_that_asks_for_vast_capacity_is_met_or_refused(times):
    plant = {"site": "Plant", "role": "source", "fixed_cost": 10, "capacity_cost": 1e-4}
    network = rs.Network(
        [plant, {"site": "Town", "role": "market"}],
        [{"origin": "Plant", "destination": "Town", "unit_cost": 1}],
        [{"market": "Town", "mean": 10, "price": 100}],
    )
    margin = require.Custom(
        lambda model: model.capacity["Plant"] >= times * model.throughput["Plant"]
    )
    if times > 1e4:
        with pytest.raises(ValueError, match="over 10,000 times all demand"):
            network.optimize(require=[margin])
        return
    found = network.optimize(require=[margin]).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(10 * 99 - 10 - 1e-4 * 10 * times)
