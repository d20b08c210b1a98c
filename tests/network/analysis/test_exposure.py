import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.benchmark.baselines.exposure import plain_cheapest_stock, plain_exposure
from robustsc.cli import main
from robustsc.network.analysis import exposure as exposure_module
from robustsc.network.analysis.steady_outages import SteadyFlow
from tests.marks import long
from tests.network import shapes
from tests.network.outage_campaign import CHECKS

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")


def chain(**changes):
    """A makes 8 and B 6 of the 10 that the shop sells. They hold 12, and the depot 5."""
    tables = {
        "sites": {
            "site": ["A", "B", "Depot", "Shop"],
            "role": ["source", "source", "hub", "market"],
            "capacity": [8, 6, None, None],
            "recovery_time": [6, 2, 1.5, None],
        },
        "routes": {
            "origin": ["A", "B", "Depot"],
            "destination": ["Depot", "Depot", "Shop"],
            "unit_cost": 1,
        },
        "demand": [{"market": "Shop", "mean": 10, "price": 7, "shortage_cost": 3}],
        "inventory": {"site": ["A", "Depot"], "quantity": [12, 5]},
    }
    return rs.Network(**tables | changes)


def test_a_source_that_is_down_ships_its_stock_and_a_hub_does_not():
    table = rs.network.exposure(chain())
    assert list(table.index) == ["Depot", "A", "B"]
    assert list(table.time_to_survive) == pytest.approx([0, 17 / 4, 17 / 2])
    assert list(table.lost_sales) == pytest.approx([150, 70, 0])
    # Without the depot 15 units are not sent, of which its own 5 would take one lane, not two.
    assert list(table.lost_profit) == pytest.approx([150 - 25, 70 - 14, 0])


def test_demand_that_must_be_met_has_no_finite_loss():
    table = rs.network.exposure(chain(demand=[{"market": "Shop", "mean": 10}]))
    assert list(table.lost_profit) == [np.inf, np.inf, 0]


def test_it_says_when_demand_is_not_met_even_in_normal_times():
    table = rs.network.exposure(chain(demand=[{"market": "Shop", "mean": 15, "price": 1}]))
    assert table.attrs["notes"] == [
        "even when nothing fails, all demand is met for only 17 periods"
    ]


def test_an_outage_starts_when_it_is_worst():
    """B alone is enough for the first period, and 4 short in the second."""
    network = chain(
        sites=chain().sites.assign(recovery_time=1),
        demand={"market": "Shop", "period": [1, 2], "mean": [6, 10], "price": 9},
        inventory=None,
    )
    columns = ["time_to_survive", "lost_sales", "start"]
    assert list(rs.network.exposure(network).loc["A", columns]) == [0, pytest.approx(36), "2"]
    assert list(rs.network.exposure(network, period=1).loc["A", columns]) == [1, 0, "1"]
    with pytest.raises(ValueError, match="not one of the periods, 1 to 2"):
        rs.network.exposure(network, period=3)


@pytest.mark.parametrize(("usable", "without_b"), [("source_down", 0), ("any_disruption", 10)])
def test_emergency_stock_counts_when_it_is_released(usable, without_b):
    stocks = [{"stock": "S", "hub": "Depot", "source": "A", "holding_cost": 1, "usable": usable}]
    network = chain(inventory=None, stocks=stocks)
    design = pd.DataFrame({"site": ["S"], "capacity": [20]})
    lasts = rs.network.exposure(network, design).time_to_survive
    assert lasts.to_dict() == pytest.approx({"A": 5, "B": without_b, "Depot": 0})


def test_a_tiny_market_is_not_lost_beside_a_huge_one():
    network = rs.Network(
        {"site": list("ABMN"), "role": ["source"] * 2 + ["market"] * 2, "recovery_time": 4},
        {"origin": list("AAB"), "destination": list("MNM"), "unit_cost": 0},
        {"market": ["M", "N"], "mean": [1e6, 1e-3], "price": 1},
        inventory=[{"site": "A", "quantity": 3e-3}],
    )
    table = rs.network.exposure(network)
    assert list(table.time_to_survive) == pytest.approx([3, np.inf])
    assert list(table.lost_profit) == pytest.approx([1e-3, 0])


def test_a_supply_base_equals_its_plain_programs_without_a_solve_of_the_whole(monkeypatch):
    network = rs.cases.random_supply_base(3, 2, seed=1)
    right = plain_exposure(network)
    assert 0 < (right.lost_sales > 0).sum() < len(right)
    monkeypatch.delattr(SteadyFlow, "_on_the_whole")
    monkeypatch.setattr(exposure_module, "_SITES_IN_A_JOB", 20)
    found = rs.network.exposure(network).loc[right.index, right.columns]
    assert found.to_numpy() == pytest.approx(right.to_numpy(), rel=1e-7, abs=1e-6)
    certificate = rs.network.cheapest_stock(network).certificate
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(plain_cheapest_stock(network))


def test_tiers_equal_the_reference(reference, tmp_path):
    generate, plain = (
        shapes._module(reference / "shapes" / f"{name}.py")
        for name in ("generate", "plain_exposure")
    )
    right = plain.exposure(folder := generate.write("tiers", 0.05, 0, tmp_path))
    found = rs.network.exposure(rs.Network.read(folder)).loc[right.index, right.columns]
    assert found.to_numpy() == pytest.approx(right.to_numpy(), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("seed", [long(1), 2])
def test_tiny_plans_equal_the_plain_model(check, seed):
    CHECKS[check](seed)


def test_the_cheapest_stock_equals_the_enumeration_of_whole_amounts():
    costs = {"site": ["B", "Depot", "Shop"], "cost": [1, 2, 4], "most": [3, None, None]}
    found = rs.network.cheapest_stock(chain(), costs=costs)
    # A's outage lacks 24 - 17 from anywhere, and the depot's 15 from the shop.
    right = min(
        b + 2 * depot + 4 * shop
        for b, depot, shop in np.ndindex(4, 20, 20)
        if b + depot + shop >= 7 and shop >= 15
    )
    assert (found.certificate.status, found.certificate.objective) == (
        "optimal",
        pytest.approx(right),
    )
    alone = rs.network.cheapest_stock(chain(), costs=costs, sites="A")
    assert alone.added.set_index("site").added.to_dict() == pytest.approx({"B": 3, "Depot": 4})
    assert alone.outages.after["A"] == pytest.approx(6)


def test_it_names_the_outages_that_no_stock_gets_through():
    found = rs.network.cheapest_stock(chain())
    assert found.certificate.status == "infeasible"
    assert found.beyond_help.longest.to_dict() == {"Depot": 0}
    assert "No stock can help" in str(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sites": ["Shop"]}, "not a source, plant or hub"),
        ({"costs": [{"site": "Z", "cost": 1}]}, "costs, row 0, column site"),
        ({"costs": [{"site": "A", "cost": -1}]}, "costs, row 0, column cost"),
        ({"period": 2}, "has no periods"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        rs.network.cheapest_stock(chain(), **options)


def test_the_reverse_stress_test_counts_failures_and_says_when_none_will_do():
    network = chain(inventory=None)
    levels = {0.7: ["A"], 0.5: ["Depot"], 0: None}
    for level, failures in levels.items():
        found = rs.network.reverse_stress(network, service=level)
        assert found.failures in (failures, ["Depot"] * bool(level))
    assert found.certificate.status == "infeasible"
    assert rs.network.reverse_stress(network, profit=51).failures == []
    assert rs.network.reverse_stress(network, profit=-29).value == pytest.approx(-30)
    stopped = rs.network.reverse_stress(network, service=0.5, time_limit=0)
    assert stopped.certificate.status == "no_solution"
    for options, words in (
        ({}, "one level"),
        ({"cost": 1}, "has prices"),
        ({"service": 9}, "most"),
    ):
        with pytest.raises(ValueError, match=words):
            rs.network.reverse_stress(network, **options)


@pytest.mark.parametrize("large", [1e7, 1e9])
def test_full_service_is_lost_with_a_tiny_market(large):
    network = rs.Network(
        {"site": list("ABCMN"), "role": ["source"] * 3 + ["market"] * 2},
        {"origin": list("ABC"), "destination": list("MMN"), "unit_cost": 1},
        {"market": ["M", "N"], "mean": [large, 1]},
    )
    assert rs.network.reverse_stress(network, service=1).failures == ["C"]


@pytest.mark.parametrize("quantities", [(1, 1e-9), (1, 1e-12), (1e-6, 1e-6)])
def test_nothing_is_made_without_a_component_of_which_it_takes_a_trace(quantities):
    network = rs.Network(
        {"site": list("SPQM"), "role": ["source", "plant", "plant", "market"]},
        {"origin": list("SPQ"), "destination": list("PQM"), "unit_cost": [0, 0, 1]},
        [{"market": "M", "product": "pill", "mean": 10, "shortage_cost": 9}],
        recipes={"product": ["pill", "mix"], "component": ["mix", "salt"], "quantity": quantities},
        supply={"source": list("SPQ"), "product": ["salt", "mix", "pill"]},
        scenarios={"scenario": ["calm", "down"], "probability": 0.5},
        disruptions=[{"scenario": "down", "site": "S"}],
    )
    assert rs.network.exposure(network).time_to_survive["S"] == 0
    for ask, right in (
        (lambda: network.optimize(method="extensive").certificate.objective, 50),
        (lambda: network.optimize(method="benders").certificate.objective, 50),
        (lambda: rs.network.reverse_stress(network, service=0.5).value, 0),
    ):
        if np.prod(quantities) < 1e-9:
            with pytest.raises(ValueError, match="count 'salt' in a smaller unit"):
                ask()
        else:
            assert ask() == pytest.approx(right)


@pytest.mark.parametrize("shortage_cost", [10, 1e3, 1e7, 1e10])
def test_the_reverse_stress_test_values_uncertain_demand_as_the_design_does(shortage_cost):
    network = rs.Network(
        {"site": list("ABM"), "role": ["source", "source", "market"]},
        {"origin": list("AB"), "destination": "M", "unit_cost": [2, 3]},
        [{"market": "M", "mean": 100, "sd": 20, "shortage_cost": shortage_cost}],
    )
    cost = network.optimize(gap=1e-7).certificate.objective
    found = rs.network.reverse_stress(network, cost=cost)
    assert (found.failures, found.usual) == (["A"], pytest.approx(cost, rel=2e-6))


@pytest.mark.parametrize("case", [rs.cases.gear_pin, rs.cases.small])
def test_the_fewest_failures_agree_with_the_worst_case_of_each_number(case):
    design = (network := case()).optimize()
    sign, none = 1 if design.sense == "profit" else -1, {"scenarios": None, "disruptions": None}
    worst = network.replace(**none).optimize_worst_case(1, given=design, risk_over="disruptions")
    worst = worst.certificate.objective
    for step, is_enough in ((1e-3, True), (-1e-3, False)):
        level = {design.sense: worst + sign * step * abs(worst)}
        found = rs.network.reverse_stress(network, design, **level)
        assert (found.certificate.objective == 1) == is_enough


def test_the_plot_keeps_names_as_text_and_needs_no_recovery_times():
    table = rs.network.exposure(chain()).rename(index={"A": "$x_{$ <b>"})
    for each in (table, table.assign(recovery_time=np.nan)):
        ax = rs.report.plot_exposure(each)
        ax.figure.canvas.draw()
        assert "$x_{$ <b>" in [text.get_text() for text in (*ax.texts, *ax.get_yticklabels())]
    plt.close("all")


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chain().write("chain")
    for line, status, words in [
        ("exposure chain --out found", 0, "4.25"),
        ("exposure chain --out found", 0, "Wrote"),
        ("cheapest-stock chain", 1, "No stock can help"),
        ("cheapest-stock chain --site A --out found", 0, "objective 7,"),
        ("cheapest-stock chain --site A --out found", 0, "Wrote"),
        ("cheapest-stock chain --costs found/stock.xlsx --out found", 2, "into the input"),
        ("reverse-stress chain --service 0.5", 0, "below 50%: Depot"),
        ("reverse-stress tea --profit 0", 2, "give a design"),
    ]:
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert (result.exit_code, words in result.output) == (status, True), result.output
    assert pd.read_csv("found/exposure.csv").lost_sales.sum() == pytest.approx(220)
