import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from tests.marks import every_other

TINY = json.loads((Path(__file__).parents[1] / "data/closed_loop.json").read_text())
few = settings(max_examples=max(settings().max_examples // 5, 2))


def tiny():
    lanes = (
        "Spot Plant 10, Sure Plant 16, Plant Old 2, Plant New 3, New Old 1, Old M 3, New M 6, M "
        "I1 4, M I2 3, I1 Plant 1, I2 Plant 1, I1 Rec 2, I2 Rec 2, Rec Plant 1, I1 Dump 2, I2 "
        "Dump 2"
    )
    return rs.games.ClosedLoop(
        sites=[
            {"site": "Spot", "role": "supplier", "capacity": 80},
            {"site": "Sure", "role": "supplier", "capacity": 50, "fixed_cost": 100},
            {
                "site": "Plant",
                "role": "plant",
                "capacity": 65,
                "unit_cost": 10,
                "material_capacity": 85,
                "holding_cost": 3,
            },
            {
                "site": "Old",
                "role": "centre",
                "capacity": 60,
                "holding_cost": 2,
                "loss_mean": 0.2,
                "loss_sd": 0.1,
            },
            {
                "site": "New",
                "role": "centre",
                "capacity": 30,
                "holding_cost": 2.5,
                "fixed_cost": 300,
            },
            {"site": "M", "role": "market"},
            {"site": "I1", "role": "inspection", "capacity": 20, "fixed_cost": 150},
            {"site": "I2", "role": "inspection", "capacity": 10, "fixed_cost": 100},
            {"site": "Rec", "role": "recycler"},
            {"site": "Dump", "role": "dump"},
        ],
        materials=[
            {"material": "steel", "per_product": 1, "reuse_fraction": 0.5, "recycle_fraction": 0.25}
        ],
        routes=[
            dict(zip(("from", "to", "cost"), lane.split(), strict=True))
            for lane in lanes.split(",")
        ],
        demand={
            "market": "M",
            "period": [1, 2],
            "base": [100, 160],
            "rival_base": [80, 140],
            "slope": 1,
            "rival_slope": 1,
            "cross_slope": 0.5,
            "rival_cost": 30,
        },
        scenarios={"scenario": ["calm", "outage"], "probability": [0.7, 0.3]},
        disruptions=[{"scenario": "outage", "site": "Spot", "period": 2}],
        parameters=[{"return_fraction": 0.2, "rival_capacity": 70}],
    )


def small(seed):
    return rs.cases.random_closed_loop(2, 2, 3, candidates=2, seed=seed)


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])
def test_the_tiny_instance(solver):
    design, expected = tiny().optimize(solver=solver, foresight=True), TINY["expected"]
    assert (design.certificate.status, design.certificate.objective) == (
        "optimal",
        pytest.approx(12_303.33, abs=0.01),
    )
    assert design.sites.open[["Sure", "New", "I1", "I2"]].tolist() == [True, True, True, False]
    for ours, theirs in (
        ("price", "leader_price"),
        ("sales", "leader_sales"),
        ("rival_price", "follower_price"),
        ("rival_sales", "follower_sales"),
    ):
        assert design.markets[ours].tolist() == pytest.approx(np.ravel(expected[theirs]), abs=2e-3)
    assert design.certificate.follower_gap < 1e-8
    assert "Foresight: each scenario is known" in repr(design)


def test_each_design_equals_a_grid_over_prices():
    for label, profit in TINY["grid_profit_of_every_design"].items():
        chosen = np.compress(
            [digit == "1" for digit in label if digit in "01"], ["Sure", "New", "I1", "I2"]
        )
        found = tiny().evaluate(chosen, foresight=True).certificate
        assert found.objective == pytest.approx(profit, abs=0.02)


@pytest.mark.parametrize(
    "options",
    every_other(
        [
            {},
            {"pooled": True, "foresight": True},
            {"risk": rs.risk.CVaR(0.7), "ambiguity": rs.ambiguity.Ellipsoid(0.05)},
        ]
    ),
)
@given(seed=st.integers(0, 10**6))
@few
def test_solvers_agree_and_material_is_conserved(options, seed):
    game = small(seed)
    design, other = (game.optimize(solver=solver, **options) for solver in ("HIGHS", "SCIP"))
    assert (design.certificate.status, other.certificate.status) == ("optimal", "optimal")
    assert design.certificate.objective == pytest.approx(other.certificate.objective, rel=1e-4)

    materials, when = game.materials.set_index("material"), ["scenario", "period"]
    moved = design.flows.pivot_table("quantity", when, ["kind", "material"], "sum", fill_value=0)
    held = (
        design.stocks.groupby([*when, "material"])
        .quantity.sum()
        .unstack()
        .reindex(index=moved.index, columns=["", *materials.index])
        .fillna(0)
    )
    added = held - held.groupby("scenario").shift(fill_value=0)
    made, sold, returned = (moved[kind, ""] for kind in ("output", "delivery", "return"))
    balances = [
        made - sold - added[""],
        returned - 0.3 * sold,
        sold - design.markets.groupby(when).demand.sum(),
    ]
    balances.append(returned - moved[["reuse", "recycling", "waste"]].sum(axis=1))
    for name, row in materials.iterrows():
        arrived = sum(moved.get((kind, name), 0) for kind in ("purchase", "reuse", "recycled"))
        balances += [
            arrived - row.per_product * made - added[name],
            moved["recycled", name] - row.recycle_fraction * returned,
        ]
    assert np.abs(balances).max() < 1e-2

    spent = pd.concat([design.flows, design.stocks]).groupby("scenario").cost.sum()
    earned = design.markets.groupby("scenario").revenue.sum() - design.sites.fixed_cost.sum()
    assert (earned - spent).to_dict() == pytest.approx(design.scenarios.value.to_dict(), rel=1e-5)


@pytest.mark.parametrize(("capacity", "rival_cost"), [(1000, 30), (60, 30), (60, 75)])
def test_pricing_equals_the_general_bilevel_solver(capacity, rival_cost):
    base, rival_base = np.array([100, 160]), np.array([40, 140])
    game = rs.games.ClosedLoop(
        sites={
            "site": ["S", "P", "C", "A", "B"],
            "role": ["supplier", "plant", "centre", "market", "market"],
        },
        materials=[{"material": "steel", "per_product": 1}],
        routes={"from": ["S", "P", "C", "C"], "to": ["P", "C", "A", "B"], "cost": [10, 5, 3, 9]},
        demand={
            "market": ["A", "B"],
            "base": base,
            "rival_base": rival_base,
            "slope": 1.2,
            "rival_slope": 0.9,
            "cross_slope": 0.4,
            "rival_cost": rival_cost,
        },
        parameters=[{"return_fraction": 0, "rival_capacity": capacity}],
    )
    p, r = cp.Variable(2, bounds=[0, (0.9 * base + 0.4 * rival_base) / 0.92]), cp.Variable(2)
    ours, theirs = base - 1.2 * p + 0.4 * r, rival_base - 0.9 * r + 0.4 * p
    profit = (rival_base + 0.4 * p) @ r - 0.9 * cp.sum_squares(r) - rival_cost * cp.sum(theirs)
    rival = cp.Problem(cp.Maximize(profit), [theirs >= 0, cp.sum(theirs) <= capacity])
    leader = cp.Problem(cp.Maximize((p - np.array([18, 24])) @ ours), [ours >= 0])
    general = rs.bilevel.solve(leader, rival, follower_variables=[r], gap=1e-6)
    assert game.optimize(gap=1e-6).certificate.objective == pytest.approx(
        general.objective, rel=1e-5
    )


def test_nothing_is_stockpiled_for_an_outage_that_has_yet_to_happen():
    design = tiny().optimize()
    before = design.flows[design.flows.period == 1].pivot_table(
        "quantity", ["origin", "destination"], "scenario"
    )
    assert before.calm.tolist() == before.outage.tolist()
    assert design.certificate.objective < 12_303.3
    assert design.certificate.objective == pytest.approx(
        design.scenarios.probability @ design.scenarios.value
    )
    assert "Foresight" not in repr(design)


@pytest.mark.parametrize("pooled", [False, True])
def test_simulated_losses_keep_the_promise(pooled):
    game = small(0)
    design, sites = game.optimize(confidence=0.9, pooled=pooled), game.sites.set_index("site")
    old = sites.loc[["DC1", "DC2"]]
    covariance = (0.3 + 0.7 * np.eye(2)) * np.outer(old.loss_sd, old.loss_sd)
    losses, ratios = (
        np.random.default_rng(0).multivariate_normal(old.loss_mean, covariance, 200_000),
        [],
    )
    for _, flows in design.flows[design.flows.kind.isin(["delivery", "loan"])].groupby(
        ["scenario", "period"]
    ):
        net = (
            flows.groupby("origin")
            .quantity.sum()
            .sub(flows.groupby("destination").quantity.sum(), fill_value=0)
            .reindex(sites.index, fill_value=0)
        )
        if pooled:
            idle = (sites.capacity * design.sites.open - net)[["New1", "New2"]].sum()
            ratios.append(np.sort(losses @ net[old.index])[-20_000:].mean() / idle)
        else:
            ratios.extend(
                net[old.index] / old.capacity + np.sort(losses, axis=0)[-20_000:].mean(axis=0)
            )
    assert max(ratios) == pytest.approx(1, abs=5e-3)


def test_mccormick_claims_more_than_it_earns():
    design = tiny().optimize(method="mccormick")
    assert (design.certificate.status, design.certificate.bound) == ("feasible", None)
    assert design.certificate.objective < 12_303.33 < design.claimed
    again = tiny().evaluate(design, prices=design.markets)
    assert again.certificate.objective == pytest.approx(design.certificate.objective)


def test_scenarios_without_weight_still_get_their_best_plan():
    design = tiny().optimize(rs.risk.WorstCase(), foresight=True)
    assert design.scenarios.value.tolist() == pytest.approx(
        tiny().evaluate(design, foresight=True).scenarios.value.tolist(), rel=1e-5
    )
    with pytest.raises(ValueError, match="monotone"):
        tiny().optimize(rs.risk.MeanDeviation(2))


def test_faults_name_their_place():
    game = tiny()
    routes = game.routes
    routes.loc[4, ["origin", "destination"]] = "Old", "New"
    with pytest.raises(rs.InputError) as caught:
        game.replace(routes=routes, demand=game.demand.assign(cross_slope=[0.5, 1]))
    assert [(f.table, f.row, f.column) for f in caught.value.faults] == [
        ("routes", 4, "destination"),
        ("demand", 1, "cross_slope"),
    ]
