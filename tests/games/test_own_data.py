"""What a user meets with their own tables: templates, arguments, solvers and infeasibility."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.solvers.core import interrupts
from tests.games.test_closed_loop import tiny as closed_loop
from tests.games.test_opportunistic import tiny as opportunistic
from tests.games.test_resellers import tiny as resellers
from tests.marks import every_other

GAMES = [opportunistic, resellers, closed_loop]


def changes(design):
    return [tuple(row) for row in design.conflicts[["remedy", "limit", "where", "needed"]].values]


def near(*rows):
    return [(*row[:-1], pytest.approx(row[-1])) for row in rows]


@pytest.mark.parametrize("make", GAMES)
def test_a_template_reads_back_as_the_same_game(make, tmp_path):
    make().write_template(tmp_path / "game.xlsx")
    assert type(make()).read(tmp_path / "game.xlsx").fingerprint == make().fingerprint


@pytest.mark.parametrize("make", GAMES)
def test_a_named_solver_is_used_and_agrees(make):
    found, usual = (make().optimize(solver=name).certificate for name in ("scip", None))
    assert "SCIP" in found.solver
    assert "SCIP" not in usual.solver
    assert found.objective == pytest.approx(usual.objective, rel=2e-4)


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: opportunistic().optimize(method="milp", **options),
        lambda **options: resellers().optimize(**options),
        lambda **options: resellers().optimize(method="cuts", **options),
        lambda **options: resellers().optimize(method="benders", **options),
        lambda **options: resellers().search_prices(**options),
        lambda **options: closed_loop().optimize(**options),
    ],
)
def test_progress_is_shown_only_on_request(solve, monkeypatch, capsys):
    line = interrupts.tqdm
    monkeypatch.setattr(interrupts, "tqdm", lambda **k: line(**k | {"delay": 0, "mininterval": 0}))
    solve(progress=True)
    assert capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    solve(progress=False)
    assert not capsys.readouterr().err


SHARED = [
    ({"gap": -1}, "gap must be at least 0"),
    ({"gap": "tight"}, "gap must be numeric"),
    ({"time_limit": "soon"}, "time_limit must be numeric"),
    ({"method": "best"}, "method must be one of"),
    ({"method": ["auto"]}, "method must be one of"),
    ({"solver": 3}, "solver must be a name"),
    ({"solver": "none such"}, "is not installed"),
    ({"progress": "no"}, "progress must be True or False"),
    ({"given": 3}, "a design must be a result of"),
    ({"given": {"A": False}}, "not dict"),
    ({"given": [["A"]]}, "as text"),
    ({"given": ["nowhere"]}, "is not a site"),
]
OWN = [
    (opportunistic, {"confidence": rs.risk.CVaR(0.9)}, "confidence must be numeric"),
    (opportunistic, {"confidence": 95}, "confidence must be at most 1"),
    (opportunistic, {"demand_tail": True}, "demand_tail must be one of"),
    (opportunistic, {"split": None}, "split must be one of"),
    (opportunistic, {"method": "shortest-path", "solver": "SCIP"}, "uses no solver"),
    (opportunistic, {"method": "kkt", "solver": "HIGHS"}, "use SCIP"),
    (resellers, {"split": "stated"}, "split must be one of"),
    (resellers, {"given": "A"}, r"as in \['A'\]"),
    (resellers, {"method": "enumeration", "solver": "SCIP"}, "take cuts"),
    (resellers, {"solver": "CLARABEL"}, "does not take integer"),
    (closed_loop, {"risk": 0.9}, r"CVaR\(0.9\).*confidence=0.9"),
    (closed_loop, {"risk": 0}, "risk must be a measure"),
    (closed_loop, {"risk": rs.risk.WorstCase}, "risk must be a measure"),
    (closed_loop, {"ambiguity": 0.1}, "ambiguity must be a set"),
    (closed_loop, {"confidence": 1}, "confidence must be below 1"),
    (closed_loop, {"pooled": "no"}, "pooled must be True or False"),
    (closed_loop, {"foresight": None}, "foresight must be True or False"),
    (closed_loop, {"prices": 50}, "prices"),
    (closed_loop, {"prices": "high"}, "prices"),
    (closed_loop, {"prices": [{"price": 50}, {"price": 60, "period": 9}]}, "ends at period"),
    (closed_loop, {"price_range": (1, 2)}, "is for the method mccormick"),
    (closed_loop, {"method": "mccormick", "price_range": 5}, "price_range must be the lowest"),
    (closed_loop, {"method": "mccormick", "price_range": np.array([9, 1])}, "must be the lowest"),
]


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    every_other([(make, *case) for make in GAMES for case in SHARED] + OWN, 3),
)
def test_a_wrong_argument_is_named(make, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make().optimize(**arguments)


def test_a_design_is_required_and_of_the_same_game():
    for make in GAMES:
        with pytest.raises(TypeError, match="not None"):
            make().evaluate(None)
    with pytest.raises(TypeError, match=r"result of Resellers.*not OpportunisticDesign"):
        resellers().evaluate(opportunistic().optimize())


def mill(capacity, routes=True):
    return rs.games.Opportunistic(
        sites={"site": ["Mill", "Shop"], "echelon": [1, 2], "capacity": [capacity, None]},
        routes=[{"origin": "Mill", "destination": "Shop", "unit_cost": 1}] if routes else None,
        demand={"quantity": [100]},
        cost_samples=[{"retailer": "Shop", "delivery_cost": 1, "backorder_cost": 2}],
        parameters=[{"min_fill_rate": 0.8}],
    )


@pytest.mark.parametrize("method", ["shortest-path", "milp"])
def test_the_stated_split_sells_what_the_mill_can_make(method):
    design = mill(90).optimize(split="stated", method=method)
    assert (design.delivered, design.certificate.objective) == pytest.approx((90, 90 + 90 + 20))


@pytest.mark.parametrize("seed", range(12))
def test_the_stated_split_against_every_chain(seed):
    """The retailers' cost is minimised over all chains first, and the leader's among the ties."""
    game, rng = rs.cases.random_opportunistic(3, 3, 10, seed=seed), np.random.default_rng(seed)
    demand = game.demand.quantity.mean()
    game = game.replace(
        sites=game.sites.assign(capacity=demand * rng.uniform(0.75, 1.05, 9)),
        routes=game.routes[rng.random(18) < 0.7],
    )
    sites, routes = game.sites.set_index("site"), game.routes.set_index(["origin", "destination"])
    retail, plans = game.cost_samples.groupby("retailer").mean(), []
    for chain in product(*sites.groupby("echelon").groups.values()):
        links, partners = list(pairwise(chain)), sites.loc[list(chain)]
        most = min(demand, partners.capacity.min())
        if most >= 0.8 * demand and set(links) <= set(routes.index):
            used, unit = routes.loc[links], retail.loc[chain[-1]]
            for volume in (0.8 * demand, most):
                own = unit.delivery_cost * volume + unit.backorder_cost * (demand - volume)
                upstream = volume * (partners.unit_cost.sum() + used.unit_cost.sum())
                plans.append((own, own + upstream + used.fixed_cost.sum()))
    for method in ("shortest-path", "milp"):
        design = game.optimize(split="stated", method=method, gap=1e-7)
        assert design.certificate.objective == (pytest.approx(min(plans)[1]) if plans else None)
        assert design.conflicts.empty == bool(plans)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "milp"}, {"method": "kkt"}, {"split": "stated"}, {"split": "central"}],
)
def test_a_small_mill_is_named(options):
    assert changes(mill(70).optimize(**options)) == near(
        (1, "capacity", "Mill", 80), (2, "min_fill_rate", "", 0.7)
    )


def test_a_missing_route_or_partner_is_named():
    assert changes(mill(70, routes=False).optimize()) == near(
        (1, "route", "Mill → Shop", 1), (1, "capacity", "Mill", 80)
    )
    assert changes(mill(90).evaluate(["Mill"])) == [(1, "open", "Shop", 1)]


def depot(min_order=0, budget=5, supply=100):
    """Demand of 50 can pass through Old, which a flood cuts from 40 to 20, or through New."""
    return rs.games.Resellers(
        sites=[
            {"site": "Works", "role": "producer"},
            {"site": "Old", "role": "centre", "capacity": 40},
            {"site": "New", "role": "centre", "capacity": 35, "fixed_cost": 8},
            {"site": "Shop", "role": "reseller", "min_order": min_order},
        ],
        products=[{"product": "tea", "max_price": 10}],
        routes={
            "from": ["Works", "Works", "Old", "New"],
            "to": ["Old", "New", "Shop", "Shop"],
            "cost": [1] * 4,
        },
        demand=[{"reseller": "Shop", "quantity": 50}],
        supply=[{"site": "Works", "capacity": supply}],
        scenarios={"scenario": ["calm", "flood"], "probability": [0.9, 0.1]},
        disruptions=[{"scenario": "flood", "site": "Old", "loss": 0.5}],
        parameters=[{"commission": 0.1, "budget": budget}],
    )


@pytest.mark.parametrize("method", ["enumeration", "cuts", "benders", "kkt"])
def test_each_way_to_meet_the_resellers_demand(method):
    design = depot().optimize(method=method)
    assert changes(design) == near(
        (1, "budget", "", 8),
        (2, "capacity", "Old", 100),
        (3, "demand", "Shop, tea, period 1", 40),
        (3, "demand", "Shop, tea, period 1", 20),
    )
    assert list(design.conflicts.scenario) == ["", "", "calm", "flood"]


def test_the_resellers_other_limits():
    assert changes(depot(60, 8).search_prices()) == near((1, "min_order", "Shop", 50))
    assert changes(depot(50, 8, 45).optimize()) == near((1, "supply", "Works, tea", 50))
    assert changes(depot().evaluate(["New"])) == near((1, "budget", "", 8))
    assert changes(depot(budget=8).evaluate([]))[0] == (1, "open", "New", 1)
    assert depot(budget=8).optimize().conflicts.empty


def test_limits_that_must_move_together_are_one_remedy():
    assert changes(depot(50, 7.9, 49).optimize()) == near(
        (1, "budget", "", 8), (1, "supply", "Works, tea", 50)
    )


@pytest.mark.parametrize("rival_capacity", [None, 20])
def test_the_highest_feasible_min_price_is_sharp(rival_capacity):
    game = rs.cases.random_closed_loop(markets=2, periods=1, scenarios=2, candidates=1)
    rows = game.demand
    choke = (rows.rival_slope * rows.base + rows.cross_slope * rows.rival_base) / (
        rows.slope * rows.rival_slope - rows.cross_slope**2
    )

    def solved(min_price):
        return game.replace(
            demand=rows.assign(min_price=min_price),
            parameters=game.parameters.assign(rival_capacity=rival_capacity),
        ).optimize()

    table = solved(0.9999 * choke).conflicts
    assert list(table["where"]) == [f"{market}, period 1" for market in rows.market]
    assert solved(table.needed * (1 - 1e-4)).certificate.status == "optimal"
    for nudge in np.eye(2):
        assert solved(table.needed * (1 + 1e-3 * nudge)).certificate.status == "infeasible"


@pytest.mark.parametrize("game", [lambda: mill(70), depot])
def test_conflicts_are_shown_and_saved(game, tmp_path):
    design = game().optimize()
    assert "remedies makes it feasible" in repr(design)
    design.save(tmp_path / "design.json")
    pd.testing.assert_frame_equal(type(design).load(tmp_path).conflicts, design.conflicts)
