"""`random_closed_loop` as a plain cvxpy model in SCIP, as a baseline for speed.

It is Ghomi-Avili et al.'s game, repaired: a convex mixed-integer quadratic program. It reads the
game's tables and shares no model code with robustsc.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm

import robustsc as rs

CONFIDENCE = 0.9
# SCIP's tolerances need squares of about one.
PRICE_UNIT = 100


def solve_plain_loop(game: rs.games.ClosedLoop) -> float:
    sites, routes = game.sites.set_index("site"), _by_material(game)
    is_open = cp.Variable(len(sites), boolean=True)
    rows = [is_open >= sites.fixed_cost.isna()]
    profit = -sites.fixed_cost.fillna(0).values @ is_open
    for scenario, probability in game.scenarios.itertuples(index=False):
        stock, outages = np.zeros((len(sites), len(game.materials) + 1)), game.disruptions
        for period, demand in game.demand.groupby("period"):
            down = outages.site[(outages.scenario == scenario) & (outages.period == period)]
            room = cp.multiply(sites.capacity.fillna(0).values * ~sites.index.isin(down), is_open)
            sales, cost, stock, flows = _logistics(game, routes, room, stock)
            revenue, prices = _pricing(demand, game.parameters.rival_capacity.item(), sales)
            rows += flows + prices
            profit += probability * (revenue - cost)
    problem = cp.Problem(cp.Maximize(profit), rows)
    with warnings.catch_warnings():
        # cvxpy says this whenever SCIP stops at its gap.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return problem.solve(solver="SCIP", scip_params={"limits/gap": 1e-4})


def _by_material(game: rs.games.ClosedLoop) -> pd.DataFrame:
    """Each route once for each thing that it carries. The product, and waste, come last."""
    role, materials = game.sites.set_index("site").role, list(game.materials.material)
    routes = game.routes.assign(
        start=game.routes.origin.map(role), end=game.routes.destination.map(role)
    )
    routes["item"] = [
        ([materials.index(named)] if named in materials else range(len(materials)))
        if end in ("plant", "recycler")
        else [len(materials)]
        for named, end in zip(routes.material, routes.end, strict=True)
    ]
    return routes.explode("item")


def _logistics(game: rs.games.ClosedLoop, routes: Any, room: Any, before: Any) -> tuple[Any, ...]:
    """One period's sales, cost, closing stock by site and item, and constraints."""
    sites, parts = game.sites.set_index("site"), game.materials
    flow, stock = cp.Variable(len(routes), nonneg=True), cp.Variable(before.shape, nonneg=True)
    supplier, plant, centre, market, inspection, recycler = (
        np.flatnonzero(sites.role == role)
        for role in ("supplier", "plant", "centre", "market", "inspection", "recycler")
    )

    def total(end: str, where: Any = True) -> Any:
        at = sites.index.to_numpy()[:, None] == routes[end].to_numpy()
        return (at & np.asarray(where)) @ flow

    def by_item(end: str, where: Any = True) -> Any:
        return cp.vstack([total(end, (routes["item"] == k) & where) for k in range(len(parts))]).T

    received, sent, change = total("destination"), total("origin"), stock - before
    borrowed = total("destination", routes.start == "centre")
    lost = sites.loss_mean + norm.pdf(norm.ppf(CONFIDENCE)) / (1 - CONFIDENCE) * sites.loss_sd
    usable = cp.multiply((1 - lost.fillna(0)).clip(lower=0).values, room)
    intake = sites.material_capacity.values[plant]
    rows = [
        by_item("origin")[supplier] <= room[supplier, None],
        (by_item("destination") - cp.outer(sent, parts.per_product.values))[plant]
        == change[plant, :-1],
        received[plant] <= intake,
        cp.sum(stock[plant], axis=1) <= intake,
        sent[plant] <= room[plant],
        (received - sent)[centre] == change[centre, -1],
        (received - borrowed)[centre] <= room[centre],
        stock[centre, -1] <= room[centre],
        (sent - borrowed)[centre] <= usable[centre],
        borrowed[centre] <= total("origin", routes.end == "market")[centre],
        sent[market] == game.parameters.return_fraction.item() * received[market],
        received[inspection] <= room[inspection],
        received[inspection] == sent[inspection],
        by_item("destination")[recycler] == by_item("origin")[recycler],
    ]
    rows += [
        by_item("origin", routes.end == end)[inspection]
        == cp.outer(received[inspection], share.values)
        for end, share in (("plant", parts.reuse_fraction), ("recycler", parts.recycle_fraction))
    ]
    making, holding = (sites[column].fillna(0).values for column in ("unit_cost", "holding_cost"))
    cost = routes.unit_cost.values @ flow + making @ sent + cp.sum(holding @ stock)
    return received[market], cost, stock, rows


def _pricing(demand: pd.DataFrame, capacity: float, sales: Any) -> tuple[Any, list[Any]]:
    """The leader's revenue, made concave by the rival's KKT conditions, and those conditions."""
    own, other, slope, rival_slope, cross, cost, low = demand[
        ["base", "rival_base", "slope", "rival_slope", "cross_slope", "rival_cost", "min_price"]
    ].values.T
    high = (rival_slope * own + cross * other) / (slope * rival_slope - cross**2)

    def excess(value: float) -> float:
        return (other + cross * high - rival_slope * (cost + value)).clip(
            min=0
        ).sum() / 2 - capacity

    most_value = brentq(excess, 0, 10 * high.max()) if excess(0) > 0 else 0
    most_priced_out = (rival_slope * (cost + most_value) - other - cross * low).clip(min=0)
    price, rival = cp.Variable(len(low), bounds=[low, high]), cp.Variable(len(low), nonneg=True)
    value, is_full = cp.Variable(nonneg=True), cp.Variable(boolean=True)
    leaves = cp.Variable(len(low), boolean=True)
    wanted = other + cp.multiply(cross, price)
    priced_out = 2 * rival - wanted + cp.multiply(rival_slope, cost + value)
    rows = [
        sales == own - cp.multiply(slope, price) + cp.multiply(cross / rival_slope, wanted - rival),
        leaves <= (most_priced_out > 0),
        priced_out >= 0,
        priced_out <= cp.multiply(most_priced_out, leaves),
        rival <= capacity * (1 - leaves),
        value <= most_value * is_full,
        cp.sum(rival) >= capacity * is_full,
        cp.sum(rival) <= capacity,
    ]
    squares = (slope - cross**2 / rival_slope) @ cp.square(price / PRICE_UNIT)
    squares += (2 / rival_slope) @ cp.square(rival / PRICE_UNIT)
    linear = (own + cross * other / rival_slope) @ price + (other / rival_slope - cost) @ rival
    return linear - PRICE_UNIT**2 * squares - capacity * value, rows
