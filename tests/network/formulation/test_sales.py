import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import integrate, stats

import robustsc as rs
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from tests.magnitudes.judge import UNLIMITED
from tests.marks import every_other
from tests.network.cases import ELLIPSOID, two_plants

pytestmark = [
    pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning", "ignore:.*partial loss"),
    pytest.mark.filterwarnings("ignore:.*partial loss"),
]


def newsvendor(demand, **tables):
    sites = {"site": ["Plant", "Shop"], "role": ["source", "market"]}
    routes = [{"origin": "Plant", "destination": "Shop", "unit_cost": 4}]
    return rs.Network(sites, routes, [{"market": "Shop", **demand}], **tables)


METHODS = ["extensive", "benders"]


def two_sources(shortage_cost, capacity=None, **demand):
    """The cheap source fails one time in ten, and both fail one time in a million."""
    return rs.Network(
        sites={
            "site": ["cheap", "dear", "town"],
            "role": ["source", "source", "market"],
            "fixed_cost": [1, 2, None],
            "capacity": [capacity, capacity, None],
        },
        routes={"origin": ["cheap", "dear"], "destination": "town", "unit_cost": [0.01, 0.02]},
        demand=[{"market": "town", "mean": 100, "shortage_cost": shortage_cost} | demand],
        scenarios={"scenario": ["calm", "one", "both"], "probability": [0.899999, 0.1, 1e-6]},
        disruptions={"scenario": ["one", "both", "both"], "site": ["cheap", "cheap", "dear"]},
    )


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
        rs.risk.MeanDeviation(2), ELLIPSOID, risk_over="disruptions"
    )
    assert design.certificate.status == "optimal"
    assert design.certificate.objective / quantity / money == pytest.approx(374_497.2, rel=1e-5)


def test_nothing_is_shipped_where_nothing_pays():
    design = newsvendor({"mean": 10, "price": 1, "shortage_cost": 2}, links=None).optimize()
    assert (design.certificate.objective, len(design.flows)) == (-20, 0)
    assert "optimal" in repr(design)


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


@pytest.mark.parametrize("method", ["extensive", "benders"])
@pytest.mark.parametrize("large", [1e6, 1e9])
def test_a_tiny_demand_that_must_be_met_is_met(method, large):
    network = rs.Network(
        {
            "site": [*"STABC"],
            "role": ["source"] * 2 + ["market"] * 3,
            "fixed_cost": [0, large, 0, 0, 0],
        },
        {"origin": [*"SSTT"], "destination": [*"ABAC"], "unit_cost": [1, 1, 2, 1]},
        {"market": [*"ABC"], "mean": [large, large, 1]},
    )
    assert network.optimize(method=method).certificate.objective == pytest.approx(3 * large + 1)
    with pytest.raises(rs.InputError, match="row 2, column mean: 1 is under a billionth"):
        network.replace(demand={"market": [*"ABC"], "mean": [1e10, 1, 1]})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("capacity", [None, UNLIMITED])
@pytest.mark.parametrize("shortage_cost", [1e3, 1e6, 1e12])
def test_a_rare_huge_loss_and_small_freight_both_count(shortage_cost, capacity, method):
    design = two_sources(shortage_cost, capacity).optimize(rs.risk.CVaR(0.9), method=method)
    tail = 2 + (1e-6 * 100 * shortage_cost + (0.1 - 1e-6) * 2) / 0.1
    assert design.certificate.status == "optimal"
    assert design.certificate.objective == pytest.approx(tail, rel=1e-4)
    assert design.certificate.bound <= tail * (1 + 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shortage_cost", [1, 1e3, 1e9])
@pytest.mark.parametrize("distribution", every_other(["normal", "gamma", "lognormal", "uniform"]))
def test_a_newsvendor_with_a_prohibitive_shortage_cost(distribution, shortage_cost, method):
    shape = {"low": 60, "high": 140, "mean": None} if distribution == "uniform" else {"sd": 20}
    network = two_sources(shortage_cost, distribution=distribution, **shape)
    network = network.replace(scenarios=None, disruptions=None)
    law = {
        "normal": stats.norm(100, 20),
        "gamma": stats.gamma(25, scale=4),
        "lognormal": stats.lognorm(np.log(1.04) ** 0.5, scale=100 / 1.04**0.5),
        "uniform": stats.uniform(60, 80),
    }[distribution]
    quantity = law.isf(0.01 / shortage_cost)
    short = integrate.quad(law.sf, quantity, law.isf(1e-30), epsabs=1e-9 / shortage_cost)[0]
    cost = 1 + 0.01 * quantity + shortage_cost * short
    found = network.optimize(method=method).certificate
    assert found.bound <= cost * (1 + 1e-6)
    assert found.objective >= cost * (1 - 1e-6)
    # Here the best quantity is within a part in 10¹¹ of the greatest demand.
    if (distribution, shortage_cost, method) != ("uniform", 1e9, "benders"):
        assert found.status == "optimal"
        assert found.objective == pytest.approx(cost, rel=2e-4)


def test_compiling_takes_memory_in_proportion():
    """As a dense matrix, this identity would take 80 GB."""
    x = cp.Variable((1, 100_000), nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x @ sp.eye_array(x.size, format="csr") <= 1])
    assert Compiled(problem).program.rows.matrix.nnz == x.size
