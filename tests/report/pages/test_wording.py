"""What the pages say."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.report.pages import charts, coastlines, wording
from robustsc.report.pages.header import premises
from tests.network.cases import two_plants


@pytest.fixture
def said(tmp_path):
    def text(*subject, write=rs.report.write_html):
        write(*subject, path := tmp_path / "page.html")
        page = re.sub(r"<(script|style).*?</\1>", "", path.read_text("utf-8"), flags=re.S)
        return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())

    return text


def test_a_report_opens_with_the_decision_and_three_things(said):
    sites = two_plants().sites.assign(fixed_cost=[1, 50, 0])
    network = two_plants({"mean": 20, "price": 20}, sites=sites)
    text = said(network.optimize(rs.risk.CVaR(0.5), require=[rs.require.Spending(1000)]))
    # Near sends 12 at 1 and Far 8 at 2, and the sites cost 51.
    assert "Open Near and Far. 320 expected profit 309 profit in the worst scenario" in text
    assert "raise the mean profit in the worst 50% of outcomes" in text
    assert "Far is the weakest link. If it fails alone, profit falls by 144, and 60% of" in text
    assert "In the worst scenario, profit falls by 12 from the likeliest outcome." in text
    assert "At most 1,000 is spent in advance." in text
    assert "CVaR" not in text


def test_a_given_design_is_not_called_the_best(said):
    chain = rs.cases.random_opportunistic(2, 2, 4)
    for given in (two_plants().evaluate(["Far"]), chain.evaluate(["1-1", "2-1"])):
        text = said(given)
        assert "another may be better" in text
        assert "None can do better" not in text


def test_an_infeasible_network_or_game_gives_its_remedies(said):
    game = rs.cases.random_opportunistic(2, 2, 4)
    game = game.replace(sites=game.sites.assign(capacity=1))
    assert re.search("There is no design.* capacity", said(game.optimize()))
    assert re.search("There is no design.* 42", said(two_plants({"mean": 42}).optimize()))


def test_exposure_leads_where_a_site_recovers_too_late(said):
    sites = two_plants().sites.assign(recovery_time=[1, 6, None])
    stock = {"site": "Shop", "quantity": [16]}
    network = two_plants({"mean": 20, "price": 20}, sites=sites, inventory=stock)
    # Without Far, 8 are short in each period.
    finding = "Supply runs short after 2 periods, and the site takes 6 periods to recover."
    page = said(rs.network.exposure(network), network, write=rs.report.write_exposure)
    assert "1 of 2 sites would take longer to recover" in page
    for text in (page, said(network.evaluate(["Near", "Far"]))):
        assert f"An outage at Far would hurt most. {finding} That loses {4 * 8 * (20 - 2)}." in text


def test_an_analysis_that_fails_leaves_the_design_and_the_rest_of_its_report(said, monkeypatch):
    def fail(*arguments):
        raise ArithmeticError("the solver gave up")

    for name in ("exposure", "screen_failures"):
        monkeypatch.setattr(f"robustsc.report.pages.design_page.{name}", fail)
    with pytest.warns(RuntimeWarning, match="gave up"):
        text = said(two_plants(inventory=[{"site": "Near", "quantity": 1}]).optimize())
    assert text.count("the solver gave up") == 2
    assert "The cost to serve" in text


def test_a_comparison_says_what_caution_costs(said):
    compared = rs.network.compare(two_plants({"mean": 10, "price": 20}))
    text = said(compared, write=rs.report.write_comparison)
    # Near alone earns 170, or -20 in a flood. Far alone earns 130.
    assert "Choose “ignoring disruptions” for the best average, or “risk-averse”" in text
    assert "Caution costs 21 in expected profit. It improves the mean profit" in text
    assert "outcomes by 150." in text


def test_a_design_without_a_plan_is_not_said_to_tie(said):
    text = said(rs.network.compare(two_plants({"mean": 10})), write=rs.report.write_comparison)
    assert "The designs that have a plan have the same cost" in text


def test_a_chain_says_what_the_retailers_own_interest_costs(said):
    game = rs.games.Opportunistic(
        sites={"site": ["Mill", "Shop"], "echelon": [1, 2], "unit_cost": [10, 0]},
        routes=[{"origin": "Mill", "destination": "Shop", "unit_cost": 0}],
        demand={"quantity": [100]},
        cost_samples=[{"retailer": "Shop", "delivery_cost": 1, "backorder_cost": 3}],
        parameters={"min_fill_rate": [0.5]},
    )
    text = said(game.optimize())
    assert "Form the chain Mill → Shop. 1,100 cost" in text
    assert f"Leaving the volume to the retailer costs {50 * (10 + 1 - 3)}." in text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (wording.amount(-1234.5678), "−1,235"),
        (wording.amount(1, like=3.4), "1.00"),
        (wording.amount(2.5e-5), "0.000025"),
        (wording.share(0.99999), "over 99.9%"),
        (wording.share(1e-6), "under 0.01%"),
    ],
)
def test_numbers_are_plain_and_never_rounded_to_certainty(text, expected):
    assert text == expected


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ([], ""),
        ([2], " in period 2"),
        ([1, 2, 5, 6, 7], " in periods 1, 2 and 5 to 7"),
        ([1, 3, 5, 8], " in 4 of the periods from 1 to 8"),
        (range(1, 9), " in every period"),
    ],
)
def test_periods_are_told_in_stretches(chosen, expected):
    periods = np.arange(1, 9)
    assert wording.during(periods, np.isin(periods, chosen)) == expected


@pytest.mark.parametrize(
    ("setting", "asked", "expected"),
    [
        ("ambiguity", rs.ambiguity.Box(0.05), "each may be off by up to 5 percentage points"),
        ("ambiguity", rs.ambiguity.Box(lower=0.01, upper=0.02), "fall by up to 1 percentage point"),
        ("ambiguity", rs.ambiguity.Box([0.1, 0.2]), "as much as was set"),
        ("ambiguity", rs.ambiguity.TotalVariation(0.1), "10 percentage points may move"),
        ("ambiguity", rs.ambiguity.ChiSquared(0.1), "up to 0.1, as the chi-squared test"),
        ("ambiguity", rs.ambiguity.KullbackLeibler(0.1), "up to 0.1 in relative entropy"),
        ("ambiguity", rs.ambiguity.Wasserstein(0.1), "mean distance of up to 0.1"),
        ("demand", rs.ambiguity.Moments(), "with their mean, and at most their spread"),
        ("uncertainty", f"demand in {rs.sets.Budget([9, 9], [1, 1], 1.5)}", "if 1.5 of them"),
        ("require", rs.require.OpenSites("hub", 1, 2), "hubs number at least 1 and at most 2"),
        ("require", rs.require.Without("reserve"), "does without spare capacity"),
        ("ambiguity", "MySet(width=3)", "they lie in the set “My Set” (width 3)"),
    ],
)
def test_what_was_asked_for_is_told_by_its_meaning(setting, asked, expected):
    assert expected in premises({setting: str(asked)})[0]


def test_a_scenario_of_other_demand_says_so(said):
    demand = {"market": "Shop", "mean": [10, 12], "price": 20, "scenario": [None, "flood"]}
    text = said(two_plants().replace(demand=demand).optimize())
    assert "flood Near is down; demand is 20% higher" in text


def test_one_time_in_ten_counts_from_the_bad_end():
    values, chances = [5, 1, 3, 0], [0.6, 0.1, 0.3, 0]
    profit, cost = (
        charts.OutcomeDistribution.of(values, chances, sense) for sense in ("profit", "cost")
    )
    assert [profit.one_time_in(count) for count in (2, 5, 10, 100)] == [5, 3, 1, 1]
    assert cost.one_time_in(10) == 5


def test_a_map_across_the_date_line_keeps_neighbours_together():
    sites = pd.DataFrame({"longitude": [174.8, -171.8, 178.4], "latitude": [-36.8, -13.8, -18.1]})
    place = coastlines.Projection.around(sites.longitude, sites.latitude).sites(*sites.to_numpy().T)
    assert list(np.argsort(place[:, 0])) == [0, 2, 1]


def test_sites_whose_outages_hurt_alike_are_named_together(said):
    bikes = rs.cases.bikes()
    sites = bikes.sites.assign(recovery_time=[0, 0, 1, 1, None, None, None])
    network = bikes.replace(sites=sites)
    text = said(rs.network.exposure(network), network, write=rs.report.write_exposure)
    assert "An outage at Poznan frames or Venlo assembly would hurt most." in text


def test_a_stress_test_says_that_demand_is_met_and_that_the_plan_is_followed(said):
    bikes = rs.cases.bikes()
    tested = rs.network.stress(bikes, bikes.optimize(), draws=100)
    text = said(tested, bikes, write=rs.report.write_stress)
    assert "or worse. All demand is met in every draw." in text
    assert "The design follows its own plan until" in text


def test_a_comparison_says_that_a_given_design_builds_its_stock_with_caution(said):
    bikes = rs.cases.bikes()
    compared = rs.network.compare(bikes, designs={"mine": bikes.optimize()})
    text = said(compared, write=rs.report.write_comparison)
    assert "given without a plan is planned with the risk-averse design's caution" in text
