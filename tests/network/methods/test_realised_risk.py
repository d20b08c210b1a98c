"""Measures of the profit that is realised, over disruptions and demand together."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import robustsc as rs
from robustsc import ambiguity, risk
from tests.marks import long
from tests.network.realised_campaign import CHECKS

OUTAGE = {
    "scenarios": {"scenario": ["calm", "strike"], "probability": [0.8, 0.2]},
    "disruptions": [{"scenario": "strike", "site": "Mill", "loss": 0.6}],
}
HISTORY = np.array([[10, 60], [50, 20], [40, 45], [5, 10], [70, 30]])


def newsvendor(fixed_cost=None, **demand):
    return rs.Network(
        [
            {"site": "Mill", "role": "source", "fixed_cost": fixed_cost},
            {"site": "Shop", "role": "market"},
        ],
        [{"origin": "Mill", "destination": "Shop", "unit_cost": 6}],
        [{"market": "Shop", "price": 12} | (demand or {"low": 0, "high": 200})],
    )


def two_shops(is_dated):
    return rs.Network(
        [
            {"site": "Mill", "role": "source", "capacity": 100},
            {"site": "Spare", "role": "source", "capacity": 30, "fixed_cost": 15},
            *({"site": shop, "role": "market"} for shop in "AB"),
        ],
        [
            {"origin": origin, "destination": shop, "unit_cost": cost}
            for origin, cost in (("Mill", 4), ("Spare", 5))
            for shop in "AB"
        ],
        [{"market": shop, "price": 10, "shortage_cost": 3, "salvage": 1} for shop in "AB"],
        samples=[
            {"market": shop, "quantity": quantity, "period": date + 1 if is_dated else None}
            for date, row in enumerate(HISTORY)
            for shop, quantity in zip("AB", row, strict=True)
        ],
        **OUTAGE,
    )


def by_listing(demands, measure):
    """The optimum of `two_shops`, with a profit for each scenario and row of demand."""
    spare, profits, rows = cp.Variable(boolean=True), [], []
    for left in (100, 40):
        sent = cp.Variable((2, 2), nonneg=True)
        rows += [cp.sum(sent[0]) <= left, cp.sum(sent[1]) <= 30 * spare]
        got, paid = cp.sum(sent, axis=0), cp.sum([4, 5] @ sent) + 15 * spare
        profits += [cp.sum(got - 3 * d + 12 * cp.minimum(got, d)) - paid for d in demands]
    chances = np.repeat([0.8, 0.2], len(demands)) / len(demands)
    return rs.solve(
        cp.Problem(cp.Maximize(measure.of(cp.hstack(profits), chances)), rows), gap=1e-7
    ).objective


def test_cvar_of_a_newsvendor_has_its_closed_form():
    """It ships the quantile (1 − confidence) × margin / price of demand, which is 10."""
    design = newsvendor().optimize(risk.CVaR(0.9))
    assert design.certificate.status == "optimal"
    assert design.certificate.objective == pytest.approx(30, rel=1e-4)
    assert design.markets.shipped[0] == pytest.approx(10, rel=0.02)
    assert "Mill" not in newsvendor(200).optimize(risk.CVaR(0.9)).open
    papers = newsvendor(200).optimize(risk.CVaR(0.9), risk_over="disruptions")
    assert papers.certificate.objective == pytest.approx(100, rel=1e-4)


@pytest.mark.parametrize(
    ("measure", "is_dated", "method"),
    [
        (risk.CVaR(0.75), True, "extensive"),
        (risk.CVaR(0.75), False, "benders"),
        (risk.Spectral([0, 0.5, 0.9], [0.2, 0.3, 0.5]), True, "benders"),
        (risk.MeanDeviation(0.4), False, "auto"),
        (risk.WorstCase(), True, "benders"),
        (risk.WorstCase(), False, "auto"),
    ],
)
def test_a_history_is_exact_by_date_or_with_independent_markets(measure, is_dated, method):
    demands = HISTORY if is_dated else np.array(list(itertools.product(*HISTORY.T)))
    found = two_shops(is_dated).optimize(measure, method=method, gap=1e-5).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(by_listing(demands, measure), rel=2e-5)


class Cautious(risk.RiskMeasure):
    def formula(self, profits, expectation):
        return expectation(profits) / 2 + cp.min(profits) / 2


def test_a_measure_of_ones_own_is_exact_on_a_dated_history():
    found = two_shops(True).optimize(Cautious()).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(by_listing(HISTORY, Cautious()), rel=1e-4)


def test_mean_variance_over_drawn_demand_is_estimated(monkeypatch):
    monkeypatch.setattr(rs.network.result.realised_risk, "_MOST_DRAWS", 60)
    with pytest.warns(risk.NotMonotoneWarning):
        design = newsvendor().optimize(risk.MeanVariance(1e-3))
    found, shipped = design.certificate, design.markets.shipped[0]
    profits = 12 * np.minimum(shipped, np.linspace(0, 200, 10_001)) - 6 * shipped
    assert found.status == "estimated" and found.has_plan
    width = found.interval[1] - found.interval[0]
    assert found.objective == pytest.approx(profits.mean() - 1e-3 * profits.var(), abs=width)


@pytest.mark.parametrize("within", [ambiguity.ChiSquared(0.1), ambiguity.Ellipsoid(0.1)])
@pytest.mark.parametrize("method", ["extensive", "benders"])
def test_a_curved_set_has_the_optimum_of_its_worst_probabilities(within, method):
    found = two_shops(True).optimize(risk.MeanCVaR(0.6), within, method=method).certificate
    worst = two_shops(True).with_probabilities(within.worst_case([1, 0], [0.8, 0.2]))
    right = worst.optimize(risk.MeanCVaR(0.6), gap=1e-5).certificate.objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(right, rel=2e-4))


def test_the_worst_probabilities_are_taken_with_the_spread_of_demand():
    within = ambiguity.Box(0.1)
    found = two_shops(True).optimize(risk.MeanCVaR(0.6), within, gap=1e-5).certificate
    worst = two_shops(True).with_probabilities([0.7, 0.3]).optimize(risk.MeanCVaR(0.6), gap=1e-5)
    assert found.objective == pytest.approx(worst.certificate.objective, rel=3e-5)


def test_what_has_no_answer_is_refused_with_the_remedy():
    network = newsvendor(mean=100, sd=20)
    with pytest.raises(ValueError, match=r"'Shop' has no limit.*risk_over"):
        network.optimize(risk.WorstCase())
    with pytest.raises(ValueError, match=r"'Shop' has no limit.*risk_over"):
        network.optimize_worst_case(1)
    with pytest.raises(ValueError, match="risk_over"):
        two_shops(True).optimize(risk.CVaR(0.9), demand=ambiguity.WassersteinBall(radius=1))


@pytest.mark.long
def test_a_cautious_design_keeps_its_deliveries_wherever_it_is_judged(tmp_path):
    network = newsvendor()
    design = network.optimize(risk.CVaR(0.9))
    design.save(tmp_path / "design.json")
    mean = design.statistics["mean"]
    assert network.evaluate(tmp_path).certificate.objective == pytest.approx(mean)
    tested = rs.network.stress(network, tmp_path)
    assert tested.draws.profit.max() == pytest.approx(6 * design.markets.shipped[0])
    assert tested.failures.loss["Mill"] == pytest.approx(mean, rel=0.03)
    table = rs.network.compare(network).table
    assert table.risk_adjusted["risk-neutral"] == pytest.approx(120 - 600, rel=1e-2)


@pytest.mark.long
def test_a_design_plans_by_its_own_measure_where_its_plan_does_not_fit(tmp_path):
    design = newsvendor().optimize(risk.CVaR(0.9))
    dearer = newsvendor(low=0, high=200, price=12.001)
    valued = dearer.evaluate(design)
    assert valued.certificate.objective == pytest.approx(design.statistics["mean"], rel=0.03)
    valued.save(tmp_path / "design.json")
    assert newsvendor().evaluate(tmp_path).markets.shipped[0] == pytest.approx(10, rel=0.03)
    naive = dearer.evaluate(newsvendor().optimize(), risk.CVaR(0.9))
    assert naive.certificate.objective == pytest.approx(120 - 600, rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize(
    "within", [ambiguity.Wasserstein(0.1), ambiguity.Ellipsoid(0.1 * np.eye(2))]
)
def test_a_saved_design_carries_any_numbers_of_its_measure(within, tmp_path):
    network = two_shops(True)
    design = network.optimize(risk.MeanCVaR(np.float64(0.6)), within)
    design.save(tmp_path / "design.json")
    dearer = network.replace(
        routes=network.routes.assign(unit_cost=network.routes.unit_cost + 1e-4)
    )
    mean = dearer.evaluate(tmp_path).certificate.objective
    assert mean == pytest.approx(design.statistics["mean"], rel=5e-3)
    assert mean < 0.99 * dearer.evaluate(design.sites).certificate.objective


def test_a_measure_that_cannot_be_carried_to_other_tables_is_refused():
    network = two_shops(True)
    other = network.replace(
        routes=network.routes.assign(unit_cost=4), scenarios=network.scenarios.iloc[::-1]
    )
    for measure in ([Cautious()], [risk.CVaR(0.5), ambiguity.Box([0.1, 0.05])]):
        with pytest.raises(ValueError, match="cannot be carried over"):
            other.evaluate(network.optimize(*measure))


def test_a_plan_is_made_anew_for_another_custom_requirement():
    def at_most(limit):
        return [rs.require.Custom(lambda model: [model.throughput["Mill"] <= limit])]

    network = two_shops(True)
    design = network.optimize(risk.CVaR(0.5), require=at_most(100))
    assert network.evaluate(design, require=at_most(5)).sites.peak_throughput["Mill"] < 5.001


def test_a_cautious_plan_survives_another_order_of_rows():
    bikes = rs.cases.bikes()
    design = bikes.optimize(risk.CVaR(0.9))
    worst = bikes.replace(routes=bikes.routes.iloc[::-1]).evaluate(design).statistics["worst"]
    assert worst == pytest.approx(995_600, rel=1e-4)


def test_the_reverse_stress_test_is_of_the_cautious_deliveries():
    network = newsvendor()
    design = network.optimize(risk.CVaR(0.9))
    found = rs.network.reverse_stress(network, design, profit=200)
    assert (found.failures, found.usual) == ([], pytest.approx(design.statistics["mean"]))
    assert rs.network.reverse_stress(network, design, profit=10).failures == ["Mill"]
    assert rs.network.reverse_stress(network, design, profit=-10).certificate.status == "infeasible"


def test_a_stress_test_draws_a_dated_history_a_date_at_a_time():
    network = two_shops(True)
    draws = rs.network.stress(network, network.optimize(), draws=300).draws
    assert draws[draws.scenario == "calm"].profit.round(6).nunique() == len(HISTORY)


@pytest.mark.filterwarnings("ignore:.*often negative")
def test_normal_demand_below_zero_counts_as_none():
    network = newsvendor(1e6, mean=100, sd=50)
    assert network.optimize().certificate.objective == 0
    design = network.evaluate(["Mill"])
    demand = stats.norm(100, 50).ppf(np.arange(0.5, 1e5) / 1e5).clip(min=0)
    sold = np.minimum(demand, design.markets.shipped[0]).mean()
    assert design.markets.expected_sales[0] == pytest.approx(sold, rel=1e-4)


@pytest.mark.parametrize(("check", "seed"), [("simulation", 0), long("simulation", 1)])
def test_seeded_networks(check, seed):
    CHECKS[check](seed)
