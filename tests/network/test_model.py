import importlib.util

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import robustsc as rs
from tests.network import oracle
from tests.primals import cvar

pytestmark = pytest.mark.filterwarnings(
    "ignore::robustsc.risk.NotMonotoneWarning", "ignore:.*partial loss"
)
BOX, ELLIPSOID = rs.ambiguity.Box([0.02, 0.004, 0.012, 0.001]), rs.ambiguity.Ellipsoid(0.02)


def newsvendor(demand, **tables):
    sites = {"site": ["Plant", "Shop"], "role": ["source", "market"]}
    routes = [{"origin": "Plant", "destination": "Shop", "unit_cost": 4}]
    return rs.Network(sites, routes, [{"market": "Shop", **demand}], **tables)


@pytest.mark.parametrize(("priced", "must_meet"), [(True, False), (False, False), (False, True)])
@given(seed=st.integers(0, 10**6), confidence=st.sampled_from([0, 0.8]))
def test_agrees_with_every_design_listed(priced, must_meet, seed, confidence):
    tables = oracle.random_tables(seed, priced, must_meet)
    p = np.array([row["probability"] for row in tables["scenarios"]])
    options = [oracle.profits(tables, opened) for opened in oracle.designs(tables)]
    values = [cvar(profits, p, confidence) for profits in options if np.isfinite(profits).all()]
    design = rs.Network(**tables).optimize(rs.risk.CVaR(confidence), gap=1e-6)
    if not values:
        assert design.certificate.status == "infeasible"
        return
    sign = 1 if priced else -1
    assert design.certificate.status == "optimal"
    assert sign * design.certificate.objective == pytest.approx(max(values), abs=1e-3)
    # The flows are the best for the design also where the risk measure gives no weight.
    assert sign * design.scenarios.value.to_numpy() == pytest.approx(
        oracle.profits(tables, set(design.open)), abs=1e-3
    )


@pytest.mark.parametrize(
    ("weight", "ambiguity", "all_open", "best"),
    [
        (0, None, 527_404.8, 527_404.8),
        (0.5, None, 483_874.8, 483_874.8),
        (0.5, BOX, 478_527.7, 478_527.7),
        (0.5, ELLIPSOID, 468_954.7, 468_954.7),
        (2, None, 375_581.9, 407_135.4),
        (2, BOX, 368_755.1, 398_059.6),
        (2, ELLIPSOID, 344_435.2, 374_497.2),
    ],
)
def test_tea_equals_its_designs_enumerated_with_exact_formulas(weight, ambiguity, all_open, best):
    tea, risk = rs.cases.tea(), rs.risk.MeanDeviation(weight)
    design, given = tea.optimize(risk, ambiguity), tea.evaluate(tea.sites.site, risk, ambiguity)
    assert design.certificate.status == "optimal"
    assert design.certificate.objective == pytest.approx(best, abs=0.2)
    assert design.certificate.bound >= best - 0.1
    assert given.certificate.objective == pytest.approx(all_open, abs=0.2)
    assert (given.scenarios.value + 118_332).tolist() == pytest.approx(
        [709_053.1, 361_292.9, 556_549.0, 84_870.6], abs=0.2
    )
    assert set(tea.sites.site) - set(design.open) == (
        {"Quzhou", "Zhoushan"} if weight == 2 else set()
    )


def test_destroyed_profit_is_warned_of_and_shown():
    with pytest.warns(rs.risk.NotMonotoneWarning):
        scenarios = rs.cases.tea().optimize(rs.risk.MeanDeviation(2)).scenarios
    assert (scenarios.counted < scenarios.value).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    "risk", [rs.risk.MeanVariance(2e-6), rs.risk.Spectral([0, 0.9], [0.5, 0.5])]
)
@pytest.mark.parametrize(
    "ambiguity",
    [None, rs.ambiguity.KullbackLeibler(0.02), rs.ambiguity.Wasserstein(0.05), ELLIPSOID],
)
def test_no_neighbouring_design_is_better(risk, ambiguity):
    tea = rs.cases.tea()
    design = tea.optimize(risk, ambiguity)
    assert design.certificate.status == "optimal"
    for market in ("Quzhou", "Lishui"):
        other = tea.evaluate(set(design.open) ^ {market}, risk, ambiguity)
        assert other.certificate.objective <= design.certificate.bound


@pytest.mark.parametrize(
    ("row", "frozen", "tables"),
    [
        ({"mean": 100, "sd": 20}, stats.norm(100, 20), {}),
        ({"low": 40, "high": 160}, stats.uniform(40, 120), {}),
        ({"mean": 100, "sd": 50, "distribution": "gamma"}, stats.gamma(4, scale=25), {}),
        (
            {},
            stats.weibull_min(2, scale=90),
            {"distributions": {"Shop": stats.weibull_min(2, scale=90)}},
        ),
        (
            {},
            stats.randint(1, 11),
            {"samples": {"market": ["Shop"] * 10, "quantity": range(1, 11)}},
        ),
    ],
)
def test_one_market_is_the_newsvendor(row, frozen, tables):
    design = newsvendor(row | {"price": 10, "shortage_cost": 2, "salvage": 1}, **tables).optimize()
    order = frozen.ppf(8 / 11)
    unsold = frozen.expect(lambda d: order - d, ub=order)
    assert design.certificate.objective == pytest.approx(
        8 * order - 11 * unsold - 2 * frozen.mean(), rel=1e-5
    )
    assert design.markets.shipped[0] == pytest.approx(order, rel=1e-3)
    assert design.markets.fill_rate[0] == pytest.approx((order - unsold) / frozen.mean(), rel=1e-3)


def test_a_fill_rate_sets_the_quantity_of_a_cost_model():
    design = newsvendor({"low": 0, "high": 100, "min_fill_rate": 0.75}).optimize()
    assert (design.sense, design.certificate.objective) == ("cost", pytest.approx(4 * 50))
    assert design.markets.fill_rate[0] == pytest.approx(0.75)


def test_chords_give_a_true_bound_and_an_honest_status():
    coarse, fine = (
        rs.cases.tea().optimize(linearization=rs.demand.Chords(e)).certificate for e in (0.5, 0.002)
    )
    assert (coarse.status, fine.status) == ("feasible", "optimal")
    assert coarse.objective < 527_404.8 < fine.bound < coarse.bound


@pytest.mark.parametrize(("quantity", "money"), [(1e6, 1), (1e-4, 1e-3), (1, 1e7)])
def test_the_units_of_the_data_do_not_matter(quantity, money):
    tea = rs.cases.tea()
    sites, routes, demand = tea.sites, tea.routes, tea.demand
    sites["capacity"] *= quantity
    sites["fixed_cost"] *= quantity * money
    routes["unit_cost"] *= money
    demand[["mean", "sd"]] *= quantity
    demand[["price", "shortage_cost", "salvage"]] *= money
    design = tea.replace(sites=sites, routes=routes, demand=demand, limits=None).optimize(
        rs.risk.MeanDeviation(2), ELLIPSOID
    )
    assert design.certificate.status == "optimal"
    assert design.certificate.objective / quantity / money == pytest.approx(374_497.2, rel=1e-5)


def test_a_design_is_evaluated_under_other_probabilities():
    tea = rs.cases.tea()
    design = tea.optimize(require=[rs.require.Spending(80_000)])
    assert design.sites.fixed_cost.sum() <= 80_000
    other = tea.with_probabilities({"Plant 2 down": 0.5, "Plant 3 down": 0.5}).evaluate(design)
    assert other.open == design.open
    assert other.certificate.objective == pytest.approx(design.scenarios.value.iloc[1:3].mean())


def test_nothing_is_shipped_where_nothing_pays():
    design = newsvendor({"mean": 10, "price": 1, "shortage_cost": 2}, links=None).optimize()
    assert (design.certificate.objective, len(design.flows)) == (-20, 0)
    assert "optimal" in repr(design)


def test_inputs_do_not_change():
    tea = rs.cases.tea()
    sites = tea.sites
    sites["capacity"] = 0
    assert tea.sites.capacity[0] == 2500
    with pytest.raises(AttributeError, match="replace"):
        tea.sites = sites


def test_or_library_optima(reference):
    folder = reference / "reference/public/orlib"
    for name, optimum in pd.read_csv(folder / "optima.csv").itertuples(index=False):
        numbers = np.array((folder / f"{name}.txt").read_text().split(), dtype=float)
        m, n = numbers[:2].astype(int)
        plants, customers = (
            numbers[2 : 2 + 2 * m].reshape(m, 2),
            numbers[2 + 2 * m :].reshape(n, m + 1),
        )
        sources, markets = [f"W{i}" for i in range(m)], [f"C{j}" for j in range(n)]
        sites = pd.DataFrame({"site": sources + markets, "role": ["source"] * m + ["market"] * n})
        sites.loc[: m - 1, ["capacity", "fixed_cost"]] = plants
        costs = pd.DataFrame((customers[:, 1:] / customers[:, :1]).T, sources, markets)
        certificate = (
            rs.Network(sites, costs, {"market": markets, "mean": customers[:, 0]})
            .optimize(gap=1e-6)
            .certificate
        )
        assert (certificate.status, certificate.objective) == (
            "optimal",
            pytest.approx(optimum, abs=0.01),
        )


def test_daskin_from_coordinates_alone(reference):
    cities = pd.read_csv(reference / "reference/public/daskin/daskin49.csv")
    places = pd.DataFrame({"latitude": cities.lat, "longitude": -cities.lon_west})
    depots = places.assign(
        site=cities.id.map("depot {}".format), role="source", fixed_cost=cities.fixed_cost
    )
    network = rs.Network(
        pd.concat([depots, places.assign(site=cities.id, role="market")]),
        demand={"market": cities.id, "mean": cities.demand},
        rates=[{"from": "source", "to": "market", "rate": 1, "unit": "miles"}],
    )
    assert network.optimize(gap=1e-6).certificate.objective == pytest.approx(857_166.14, abs=0.01)


def test_plant_location_with_a_matrix_and_sizes(reference):
    folder = reference / "reference/public/plant_location"
    capacity, demand, fixed, freight, variable = (
        pd.read_excel(folder / f"{name}.xlsx", index_col=0, engine="openpyxl")
        for name in ("capacity", "demand", "fixed_cost", "freight_costs", "variable_costs")
    )
    costs = (variable + freight / 1000).rename("{} plants".format)
    sizes = [
        {
            "site": f"{country} plants",
            "size": " and ".join(size),
            "capacity": 1000 * capacity.loc[country, size].sum(),
            "fixed_cost": 1000 * fixed.loc[country, size].sum(),
        }
        for country in capacity.index
        for size in (["Low"], ["High"], ["Low", "High"])
    ]
    sites = {"site": [*costs.index, *costs], "role": ["source"] * 5 + ["market"] * 5}
    network = rs.Network(
        sites,
        demand={"market": demand.index, "mean": demand.Demand.values},
        route_costs=costs,
        sizes=sizes,
    )
    assert network.optimize(gap=1e-6).certificate.objective == pytest.approx(92_981_000)


@pytest.mark.parametrize("confidence", [0, 0.7])
def test_equals_the_plain_extensive_form(reference, tmp_path, confidence):
    spec = importlib.util.spec_from_file_location("yardstick", reference / "yardstick.py")
    yardstick = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(yardstick)
    instance = yardstick.generate(3, 6, 12, 8, seed=1)
    yardstick.write(instance, tmp_path)
    design = rs.Network.read(tmp_path).optimize(rs.risk.CVaR(confidence))
    assert design.certificate.objective == pytest.approx(
        yardstick.solve(instance, 600, confidence)["objective"], rel=1e-4
    )
