import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from tests.primals import cvar

TINY = json.loads((Path(__file__).parents[1] / "data/opportunistic.json").read_text())


def tiny():
    data = {name: np.array(value) for name, value in TINY["data"].items()}
    return rs.games.Opportunistic(
        sites=[
            {
                "site": f"{a}-{i + 1}",
                "echelon": a + 1,
                "unit_cost": cost,
                "capacity": data["capacity"][a, i],
            }
            for (a, i), cost in np.ndenumerate(data["processing_cost"])
        ],
        routes=[
            {
                "from": f"{a}-{i + 1}",
                "to": f"{a + 1}-{j + 1}",
                "unit_cost": cost,
                "fixed_cost": data["alliance_cost"][a, i, j],
            }
            for (a, i, j), cost in np.ndenumerate(data["transport_cost"])
        ],
        demand={"quantity": data["demand_samples"]},
        cost_samples=[
            {
                "retailer": f"2-{r + 1}",
                "delivery_cost": cost,
                "backorder_cost": data["backorder_cost_samples"][r, k],
            }
            for (r, k), cost in np.ndenumerate(data["delivery_cost_samples"])
        ],
        parameters=[{"min_fill_rate": 0.8}],
    )


def every_chain(game, confidence):
    """The cost of each chain once its retailer has replied, with an axis for each echelon."""
    sites, samples = game.sites, game.cost_samples.groupby("retailer", sort=False)
    count = sites.echelon.nunique()

    def lower_tail(values):
        return cvar(np.asarray(values), np.full(len(values), 1 / len(values)), confidence)

    def along(values, first):
        return values.reshape((1,) * first + values.shape + (1,) * (count - first - values.ndim))

    demand = -lower_tail(-game.demand.quantity)
    delivery, backorder = (
        -samples[c].apply(lambda v: lower_tail(-v)).to_numpy()
        for c in ("delivery_cost", "backorder_cost")
    )
    capacity, processing = (
        sites[c].to_numpy().reshape(count, -1) for c in ("capacity", "unit_cost")
    )
    alliance, transport = (
        game.routes[c].to_numpy().reshape(count - 1, len(delivery), -1)
        for c in ("fixed_cost", "unit_cost")
    )
    supply = reduce(np.minimum, [along(row, k) for k, row in enumerate(capacity)], demand)
    volume = np.where(delivery < backorder, supply, 0.8 * demand)
    per_unit = sum(along(v, k) for group in (processing, transport) for k, v in enumerate(group))
    cost = (
        sum(along(v, k) for k, v in enumerate(alliance))
        + volume * (per_unit + delivery)
        + (demand - volume) * backorder
    )
    return np.where(supply >= 0.8 * demand, cost, np.inf)


@pytest.mark.parametrize("method", ["shortest-path", "milp", "kkt"])
@pytest.mark.parametrize(
    "case", TINY["expected"], ids=lambda case: f"{case['alpha']}-{case['demand_tail']}"
)
def test_the_tiny_instance(case, method):
    options = {
        "confidence": 1 - case["alpha"],
        "demand_tail": case["demand_tail"],
        "method": method,
    }
    design = tiny().optimize(**options)
    assert design.certificate.status == "optimal"
    assert design.open == [f"{a}-{i}" for a, i in enumerate(case["optimal_chain"])]
    found = [design.certificate.objective, design.costs.cost.sum(), design.delivered, design.demand]
    assert found == pytest.approx(
        [case[k] for k in ("optimal_cost", "optimal_cost", "delivered", "planning_demand")]
    )
    if method != "kkt":
        central = tiny().optimize(split="central", **options).certificate.objective
        assert central == pytest.approx(case["cost_if_leader_also_set_deliveries"])


@pytest.mark.parametrize("method", ["shortest-path", "milp", "kkt"])
def test_all_20736_chains_of_the_papers_size(method):
    game = rs.cases.random_opportunistic(seed=1)
    costs = every_chain(game, 0.4)
    design = game.optimize(0.4, method=method, gap=1e-6)
    assert costs.size == 20_736
    assert design.certificate.objective == pytest.approx(costs.min())
    assert design.open == [
        f"{a + 1}-{i + 1}" for a, i in enumerate(np.unravel_index(costs.argmin(), costs.shape))
    ]


@given(seed=st.integers(0, 10**6), confidence=st.floats(0, 0.3), echelons=st.integers(2, 4))
def test_tight_capacities_ration_the_retailer(seed, confidence, echelons):
    game = rs.cases.random_opportunistic(echelons, 3, 10, seed=seed)
    game = game.replace(
        sites=game.sites.assign(
            capacity=np.random.default_rng(seed).uniform(190, 400, 3 * echelons)
        )
    )
    best = every_chain(game, confidence).min()
    for method in ("shortest-path", "milp", "kkt"):
        found = game.optimize(confidence, method=method, gap=1e-6).certificate
        assert found.objective == (pytest.approx(best) if best < np.inf else None)
    for split in ("stated", "central"):
        path, milp = (
            game.optimize(confidence, split=split, method=m, gap=1e-6).certificate
            for m in ("shortest-path", "milp")
        )
        assert path.objective == pytest.approx(milp.objective)


@pytest.mark.parametrize("case", TINY["expected"][3:], ids=lambda case: case["demand_tail"])
def test_each_given_chain(case):
    for chain, cost in case["cost_of_every_chain_null_if_infeasible"].items():
        names = [f"{a}-{i}" for a, i in enumerate(chain.split("-"))]
        design = tiny().evaluate(names, 1 - case["alpha"], demand_tail=case["demand_tail"])
        assert design.certificate.objective == pytest.approx(cost)


def test_under_the_stated_split_the_cheapest_retailer_sells():
    design = rs.cases.random_opportunistic().optimize(0.5, split="stated")
    delivery, backorder = design.retailers.delivery_cost, design.retailers.backorder_cost
    assert design.open[-1] == np.minimum(delivery, 0.8 * delivery + 0.2 * backorder).idxmin()


def test_more_confidence_plans_for_more_demand_unless_the_lower_tail_is_asked_for():
    game = rs.games.Opportunistic(
        sites={
            "site": ["Shed", "Mill", "Store"],
            "echelon": [1, 1, 2],
            "unit_cost": [1, 3, 0],
            "capacity": [45, 500, None],
        },
        routes={"origin": ["Shed", "Mill"], "destination": "Store", "unit_cost": 0},
        demand={"quantity": [10, 30, 40, 80]},
        cost_samples={"retailer": "Store", "delivery_cost": 0, "backorder_cost": 9},
        parameters={"min_fill_rate": 1},
    )
    designs = [game.optimize(confidence) for confidence in (0, 0.5, 0.75)]
    assert [(d.open[0], d.delivered) for d in designs] == [("Shed", 40), ("Mill", 60), ("Mill", 80)]
    papers = game.optimize(0.75, demand_tail="lower")
    assert (papers.open[0], papers.delivered) == ("Shed", 10)
    assert ["lower tail" in repr(each) for each in (papers, designs[-1])] == [True, False]


def test_faults_name_their_place():
    game = tiny()
    routes = game.routes
    routes.loc[0, "destination"] = "2-1"
    with pytest.raises(rs.InputError) as caught:
        game.replace(routes=routes, cost_samples=game.cost_samples[:4])
    assert [(f.table, f.row, f.column) for f in caught.value.faults] == [
        ("routes", 0, "destination"),
        ("sites", 5, "site"),
    ]


@pytest.mark.parametrize("method", ["milp", "kkt"])
@pytest.mark.parametrize("unit", [1e-4, 1e8])
def test_the_unit_of_quantity_does_not_matter(method, unit):
    game = tiny()
    other = game.replace(
        sites=game.sites.assign(capacity=unit * game.sites.capacity),
        routes=game.routes.assign(fixed_cost=unit * game.routes.fixed_cost),
        demand=unit * game.demand,
    )
    found, best = other.optimize(method=method).certificate, game.optimize().certificate
    assert (found.status, found.objective / unit) == ("optimal", pytest.approx(best.objective))
