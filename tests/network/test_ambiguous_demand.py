"""Demand from the table `samples`, under its worst distribution in a set."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import linprog

import robustsc as rs
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.cli import main
from robustsc.sets import Box
from tests.marks import every_other

MARKETS, SUPPORT = ["A", "B"], Box(30, 30)
SETS = {
    "1-norm": lambda unit=1, **more: WassersteinBall(radius=4 * unit, **more),
    "2-norm": lambda unit=1, **more: WassersteinBall(radius=4 * unit, norm=2, **more),
    "max-norm": lambda unit=1, **more: WassersteinBall(radius=4 * unit, norm=np.inf, **more),
    "mad": lambda unit=1, **more: Moments(**more),
    "variance": lambda unit=1, **more: Moments(variance="samples", **more),
}


def history(samples, markets=MARKETS):
    return pd.DataFrame(samples, columns=markets).melt(var_name="market", value_name="quantity")


def shops(seed=0, unit=1.0, **terms):
    """Two plants, of which Near floods, and two markets, of which B may stay closed."""
    rng = np.random.default_rng(seed)
    terms = {"price": rng.uniform(4, 9, 2), "shortage_cost": rng.uniform(0, 14, 2)} | terms
    return rs.Network(
        {
            "site": ["Near", "Far", *MARKETS],
            "role": ["source", "source", "market", "market"],
            "status": ["candidate", "candidate", "open", "candidate"],
            "fixed_cost": unit * np.array([20, rng.uniform(10, 90), 0, rng.uniform(0, 30)]),
            "capacity": [90 * unit, 50 * unit, None, None],
        },
        {
            "origin": ["Near", "Near", "Far", "Far"],
            "destination": MARKETS * 2,
            "unit_cost": rng.uniform(1, 2, 4) + np.array([0, 0, 1, 1]),
        },
        {"market": MARKETS, "salvage": 0.5, **terms},
        samples=history(unit * rng.uniform(10, 35, (4, 2))),
        scenarios={"scenario": ["calm", "flood"], "probability": [0.8, 0.2]},
        disruptions=[{"scenario": "flood", "site": "Near"}],
    )


def best_profit(network, works, has_b, radius):
    """One scenario's LP: each sample may move to any point of its grid of {0, sample, 60}."""
    samples = network.samples.quantity.to_numpy().reshape(2, -1).T
    moves = [
        (i, np.array(to))
        for i, sample in enumerate(samples)
        for to in itertools.product(*([0, each, 60] for each in sample))
    ]
    price, short = network.demand.price.to_numpy(), network.demand.shortage_cost.to_numpy()
    counts, rows, limits = np.array([1, has_b]), [], []
    # The variables are four flows, the price of distance and each sample's least income.
    for (i, to), is_short in itertools.product(moves, itertools.product([0, 1], repeat=2)):
        slope = np.where(is_short, price + short, 0.5)
        rows.append([*-np.tile(slope, 2), -np.abs(to - samples[i]).sum(), *np.eye(4)[i]])
        limits.append(np.where(is_short, -short, price - 0.5) @ (counts * to))
    rows += [[1, 1, *[0] * 7], [0, 0, 1, 1, *[0] * 5]]
    limits += [90 * works[0], 50 * works[1]]
    bounds = [(0, None), (0, None if has_b else 0)] * 2 + [(0, None)] + [(None, None)] * 4
    cost = [*network.routes.unit_cost, radius, *[-0.25] * 4]
    return -linprog(cost, rows, limits, bounds=bounds).fun


def optimum(design):
    assert design.certificate.status == "optimal"
    return design.certificate.objective


@pytest.mark.parametrize("seed", every_other(range(4)))
def test_every_design_by_an_independent_lp(seed):
    network, radius = shops(seed), [1, 4, 9, 70][seed]
    profits = np.array(
        [
            [best_profit(network, (near * up, far), b, radius) for up in (1, 0)]
            - network.sites.fixed_cost.to_numpy() @ [near, far, 1, b]
            for near, far, b in itertools.product([0, 1], repeat=3)
        ]
    )
    ball = WassersteinBall(radius=radius, support=SUPPORT)
    for method, (risk, ambiguity, flood) in itertools.product(
        ("extensive", "benders"),
        [(None, None, 0.2), (rs.risk.CVaR(0.5), rs.ambiguity.TotalVariation(0.1), 0.6)],
    ):
        design = network.optimize(
            risk, ambiguity, demand=ball, method=method, gap=1e-7, risk_over="disruptions"
        )
        assert optimum(design) == pytest.approx((profits @ [1 - flood, flood]).max(), rel=1e-6)


@pytest.mark.parametrize(("norm", "expected"), [(2, 158.777795), (1, 161.2)])
def test_the_newsvendor_of_two_items(norm, expected):
    network = rs.Network(
        {
            "site": ["Plant", *MARKETS],
            "role": ["source", "market", "market"],
            "capacity": [100, None, None],
        },
        {"origin": "Plant", "destination": MARKETS, "unit_cost": 0},
        {"market": MARKETS, "price": [3, 2]},
        samples=history([[10, 55], [35, 20], [60, 40], [72, 8], [25, 66]]),
    )
    ball = WassersteinBall(radius=4, support=Box([40, 35], [40, 35]), norm=norm)
    assert optimum(network.optimize(ambiguity=ball, gap=1e-7)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_a_radius_of_zero_is_the_samples(norm):
    found = shops().optimize(demand=WassersteinBall(radius=0, norm=norm), gap=1e-6)
    assert optimum(found) == pytest.approx(optimum(shops().optimize(gap=1e-6)), rel=1e-5)


@pytest.mark.parametrize("support", [None, SUPPORT])
@pytest.mark.parametrize("kind", every_other(SETS))
def test_the_bound_on_deliveries_cuts_nothing_off(kind, support, monkeypatch):
    """The closed gap also shows that the valuation and the counterpart agree."""
    network, within = shops(1, shortage_cost=[25, 0]), SETS[kind](support=support)
    design = network.optimize(demand=within, gap=1e-6)
    monkeypatch.setattr(
        "robustsc.network.data.arrays.ambiguous_demand.AmbiguousDemand.most",
        lambda _, chance, c: 200 + 0 * c,
    )
    assert optimum(design) == pytest.approx(
        optimum(network.optimize(demand=within, gap=1e-6)), 1e-5
    )


@pytest.mark.parametrize("kind", every_other(SETS))
def test_units_and_methods_change_nothing(kind):
    expected = optimum(shops(2).optimize(demand=SETS[kind]()))
    for unit, method in (
        (1e-3, "extensive"),
        (1e6, "auto" if kind in ("2-norm", "variance") else "benders"),
    ):
        design = shops(2, unit).optimize(demand=SETS[kind](unit), method=method)
        assert optimum(design) == pytest.approx(unit * expected, rel=2e-4)


def test_scarfs_order():
    network = shops(price=10, shortage_cost=0, salvage=0)
    shipped = network.evaluate(["Near"], demand=Moments(25, variance=36), gap=1e-8).markets.shipped
    odds = np.sqrt(10 / network.routes.unit_cost[0] - 1)
    assert shipped[0] == pytest.approx(25 + 3 * (odds - 1 / odds), rel=1e-3)


@pytest.mark.parametrize("method", ["extensive", "benders"])
def test_other_demand_stays_its_own(method):
    """B is normal, and A is known in a flood."""
    demand = [
        {"market": "A", "price": 8, "shortage_cost": 3},
        {"market": "A", "scenario": "flood", "mean": 7},
        {"market": "B", "price": 9, "mean": 20, "sd": 3},
    ]
    network = shops().replace(demand=demand, samples=history([10, 20, 30], ["A"]))
    design = network.optimize(demand=WassersteinBall(radius=2), method=method)
    assert optimum(design) < optimum(network.optimize())
    assert design.markets.demand.tolist() == pytest.approx([18, 20, 7, 20])


def test_costs_without_prices():
    network = shops(price=None, shortage_cost=[9, 6])
    design = network.optimize(demand=WassersteinBall(radius=2))
    assert optimum(design) == pytest.approx(optimum(network.optimize()) + 2 * 9, rel=1e-4)


def test_the_result_adds_up_and_travels(tmp_path):
    network = shops(3)
    design = network.optimize(demand=SETS["1-norm"](support=SUPPORT))
    table, markets = design.scenarios, design.markets.merge(network.demand[["market", "price"]])
    costs = table.filter(like="_cost").sum(axis=1)
    assert table.probability @ (table.revenue + table.salvage - costs) == pytest.approx(
        optimum(design)
    )
    revenue = (markets.price * markets.expected_sales).groupby(markets.scenario).sum()
    assert revenue.tolist() == pytest.approx(table.revenue.tolist())
    rs.report.write_folder(design, tmp_path)
    assert "moving them by at most 4 units on average" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    loaded = rs.Design.load(tmp_path)
    assert "radius=4" in loaded.settings["demand"]
    assert str(loaded) == str(design)
    assert len(rs.network.stress(network, loaded, draws=20).draws) == 20


@pytest.mark.long
def test_studies_take_the_set(tmp_path):
    network, ball = shops(), WassersteinBall(radius=4)
    expected = optimum(network.optimize(demand=ball))
    swept = rs.network.sweep(network, "demand.radius", [0, 4], demand=WassersteinBall(radius=1))
    assert swept.objective[0] > swept.objective[1] == pytest.approx(expected)
    swept = rs.network.sweep(network, "demand.mad", [1, 2], ambiguity=Moments(), scale=True)
    assert swept.objective.is_monotonic_decreasing
    compared = rs.network.compare(network, ambiguity=ball, risk_over="disruptions")
    assert compared.table["mean"]["risk-neutral"] == pytest.approx(expected)
    best = rs.network.least_regret(network, demand=ball).scenarios.best
    assert best.tolist() == pytest.approx(network.scenario_optima(demand=ball).tolist())
    assert (best < network.scenario_optima()).all()
    frontier = rs.network.frontier(network, "shortfall", limits=2, demand=ball)
    assert frontier.profit.max() == pytest.approx(expected, rel=1e-4)
    network.export(tmp_path / "model.lp", demand=ball)


def test_periods_pair_the_rows():
    network, ball = shops(), SETS["max-norm"]()
    dated = network.samples.assign(period=list("abcd") * 2).iloc[[0, 1, 2, 3, 7, 5, 4, 6]]
    found = network.replace(samples=dated).optimize(demand=ball)
    assert optimum(found) == pytest.approx(optimum(network.optimize(demand=ball)))


@pytest.mark.parametrize(
    ("periods", "fault"),
    [
        (list("abcdabc"), "row 3, column period: 'B' has no row for 'd'"),
        (list("abcdabcc"), "column period: 'B' has the period 'c' twice, as in row 7"),
        ([*"abcdabc", ""], "row 7, column period: it is empty"),
        ([""] * 7, "row 3, column period: 'B' has only 3 rows"),
    ],
)
def test_histories_that_do_not_line_up(periods, fault):
    samples = shops().samples[: len(periods)].assign(period=periods)
    with pytest.raises(rs.tables.InputError, match=f"samples, {fault}"):
        shops().replace(samples=samples).optimize(demand=WassersteinBall(radius=1))


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ({"min_fill_rate": 0.9}, {}, "min_fill_rate is not understood"),
        ({"price": None, "shortage_cost": None, "salvage": 0}, {}, "must be met in full"),
        ({"shortage_cost": 1e9}, {}, "shortage_cost of over"),
        ({"mean": 5}, {}, "needs markets whose demand comes from the table samples"),
        ({}, {"demand": Moments(support=Box(5, 5))}, "mean lies outside the support"),
        ({}, {"demand": Moments(support=rs.sets.Ellipsoid(20, 50))}, "must be a Box"),
        ({}, {"demand": Moments(covariance=np.eye(2))}, "no covariance"),
        ({}, {"demand": Moments(mad=1, variance=1)}, "not both"),
        ({}, {"demand": Moments([1, 2, 3])}, "each of the 2 demands with samples: A, B"),
        ({}, {"demand": SETS["2-norm"](), "method": "benders"}, "does not take demand in a ball"),
        ({}, {"ambiguity": Moments()}, "keep one"),
    ],
)
def test_refusals(terms, options, cause):
    network = shops(**terms) if "mean" not in terms else rs.cases.small()
    with pytest.raises(ValueError, match=cause):
        network.optimize(**{"demand": Moments()} | options)


def test_only_a_network_fills_in_data():
    with pytest.raises(TypeError, match="needs a radius"):
        WassersteinBall(5)
    x, demand = cp.Variable(), cp.Parameter()
    for within in (WassersteinBall(radius=1), Moments(), Moments(1, mad="samples")):
        with pytest.raises(ValueError, match="only a network fills them in"):
            rs.robust.solve(cp.Problem(cp.Minimize(cp.abs(x - demand))), {demand: within})


def test_the_command_line(tmp_path):
    shops().write(tmp_path / "shops")

    def run(*flags):
        return CliRunner().invoke(main, ["design", str(tmp_path / "shops"), *flags])

    for text, kind in (("wasserstein:4,inf", "max-norm"), ("mad", "mad")):
        found = json.loads(
            run("--demand-ambiguity", text, "--demand-support", "0,60", "--json").stdout
        )
        expected = optimum(shops().optimize(demand=SETS[kind](support=SUPPORT)))
        assert found["objective"] == pytest.approx(expected)
    assert "write it as wasserstein:RADIUS" in run("--demand-ambiguity", "wasserstein").stderr
    assert "goes with" in run("--demand-support", "0,60").stderr
    assert "does not go with" in run("--demand-ambiguity", "mad", "--any-failures", "1").stderr


def test_deliveries_without_a_useful_bound_are_refused():
    network = shops(salvage=0)
    free = network.replace(routes=network.routes.assign(unit_cost=0))
    with pytest.raises(ValueError, match="no useful bound"):
        free.optimize(demand=SETS["2-norm"]())
