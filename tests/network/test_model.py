import importlib.util

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from tests.marks import every_other, long
from tests.network import oracle
from tests.network.cases import BOX, ELLIPSOID
from tests.primals import cvar

pytestmark = pytest.mark.filterwarnings(
    "ignore::robustsc.risk.NotMonotoneWarning", "ignore:.*partial loss"
)


@pytest.mark.parametrize(
    ("priced", "must_meet"), [(True, False), long(False, False), (False, True)]
)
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
    every_other(
        [
            (0, None, 527_404.8, 527_404.8),
            (0.5, None, 483_874.8, 483_874.8),
            (0.5, BOX, 478_527.7, 478_527.7),
            (0.5, ELLIPSOID, 468_954.7, 468_954.7),
            (2, None, 375_581.9, 407_135.4),
            (2, BOX, 368_755.1, 398_059.6),
            (2, ELLIPSOID, 344_435.2, 374_497.2),
        ],
        4,
    ),
)
def test_tea_equals_its_designs_enumerated_with_exact_formulas(weight, ambiguity, all_open, best):
    tea, risk = rs.cases.tea(), rs.risk.MeanDeviation(weight)
    design = tea.optimize(risk, ambiguity, risk_over="disruptions")
    given = tea.evaluate(tea.sites.site, risk, ambiguity, risk_over="disruptions")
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


@pytest.mark.parametrize(
    "risk", [rs.risk.MeanVariance(2e-6), rs.risk.Spectral([0, 0.9], [0.5, 0.5])]
)
@pytest.mark.parametrize(
    "ambiguity",
    every_other(
        [None, rs.ambiguity.KullbackLeibler(0.02), rs.ambiguity.Wasserstein(0.05), ELLIPSOID]
    ),
)
def test_no_neighbouring_design_is_better(risk, ambiguity):
    tea = rs.cases.tea()
    design = tea.optimize(risk, ambiguity, risk_over="disruptions")
    assert design.certificate.status == "optimal"
    for market in ("Quzhou", "Lishui"):
        other = tea.evaluate(set(design.open) ^ {market}, risk, ambiguity, risk_over="disruptions")
        assert other.certificate.objective <= design.certificate.bound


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
