"""Ghomi-Avili et al. (2018) in plain cvxpy: the leader's (1) to (28), the rival's KKT system for
(29) to (33), and the CVaR constraint (54).

The numbers are the paper's equations. Repaired, it is a convex mixed-integer quadratic program,
which SCIP solves. As in the paper, each scenario's plan foresees its outages.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm

import robustsc as rs

# SCIP's tolerances need squares of about one.
UNIT = 100


def model(game: rs.games.ClosedLoop, confidence: float = 0.9, pooled: bool = False) -> cp.Problem:
    """The leader's most expected profit. `pooled` is our extension of (54) to a true cone."""
    sites, outages = game.sites.set_index("site"), game.disruptions
    routes = by_material(game)
    # (51). Repair: the normal distribution's factor for CVaR is this, and not Φ⁻¹(α) / α.
    κ = norm.pdf(norm.ppf(confidence)) / (1 - confidence)
    # x stands for the paper's x, y and W.
    x = cp.Variable(len(sites), "x", boolean=True)
    rows, Z = [x >= sites.fixed_cost.isna()], -sites.fixed_cost.fillna(0).values @ x
    for s, π in zip(game.scenarios.scenario, game.scenarios.probability, strict=True):
        I = np.zeros((len(sites), len(game.materials) + 1))
        for t, demand in game.demand.groupby("period"):
            # This takes the place of (24) to (27), whose binaries cost nothing.
            is_up = ~sites.index.isin(outages.site[(outages.scenario == s) & (outages.period == t)])
            ca = cp.multiply(sites.capacity.fillna(0).values * is_up, x)
            D, cost, I, flows = logistics(game, routes, ca, I, κ, pooled)
            revenue, prices = pricing(demand, game.parameters.rival_capacity.item(), D)
            rows += flows + prices
            Z += π * (revenue - cost)  # (1), with π on the costs too
    return cp.Problem(cp.Maximize(Z), rows)


def logistics(game: Any, routes: Any, ca: Any, before: Any, κ: float, pooled: bool) -> Any:
    """One period's sales, cost, closing stock by site and item, and constraints."""
    sites, parts = game.sites.set_index("site"), game.materials
    F, I = cp.Variable(len(routes), nonneg=True), cp.Variable(before.shape, nonneg=True)
    i, j, k, c, l, o = (
        np.flatnonzero(sites.role == role)
        for role in ("supplier", "plant", "centre", "market", "inspection", "recycler")
    )

    def total(end: str, where: Any = True) -> Any:
        return ((sites.index.to_numpy()[:, None] == routes[end].to_numpy()) & np.asarray(where)) @ F

    def by_item(end: str, where: Any = True) -> Any:
        return cp.vstack([total(end, (routes["item"] == p) & where) for p in range(len(parts))]).T

    received, sent, change = total("destination"), total("origin"), I - before
    borrowed = total("destination", routes.start == "centre")
    B, θ1, θ2 = parts[["per_product", "reuse_fraction", "recycle_fraction"]].values.T
    cah, α_R = sites.material_capacity.values[j], game.parameters.return_fraction.item()
    rows = [
        by_item("origin")[i] <= ca[i, None],  # (2), (3)
        received[j] <= cah,  # (4)
        sent[j] <= ca[j],  # (5)
        (received - borrowed)[k] <= ca[k],  # (6), (7)
        # Repair: cah and cad are limits on storage, so they limit stock too.
        cp.sum(I[j], axis=1) <= cah,
        I[k, -1] <= ca[k],
        sent[c] == α_R * received[c],  # (12), and (13) repaired to an equality
        received[l] <= ca[l],  # (14), repaired so that a closed site does no work
        # (15) to (18). Repair: each site splits its own intake, and recyclers conserve theirs.
        by_item("origin", routes.end == "plant")[l] == cp.outer(received[l], θ1),
        by_item("origin", routes.end == "recycler")[l] == cp.outer(received[l], θ2),
        received[l] == sent[l],
        by_item("destination")[o] == by_item("origin")[o],
        # (19). Repair: a plant makes what it ships, and the reversed (21) and (22) are dropped.
        (by_item("destination") - cp.outer(sent, B))[j] == change[j, :-1],
        (received - sent)[k] == change[k, -1],  # (20), repaired so that a loan has a lender
        borrowed[k] <= total("origin", routes.end == "market")[k],
    ]
    μ, σ = (sites[column].fillna(0).values[k] for column in ("loss_mean", "loss_sd"))
    v = (sent - borrowed)[k]
    if pooled:
        # The CVaR of the outflow that is lost must fit in the idle capacity of the new centres.
        ρ, is_new = game.parameters.loss_correlation.item(), sites.fixed_cost.notna().values[k]
        root = σ[:, None] * np.linalg.cholesky(ρ + (1 - ρ) * np.eye(len(k)))
        rows += [v <= ca[k], μ @ v + κ * cp.norm(root.T @ v) <= is_new @ (ca[k] - v)]
    else:
        # (8), (23) and (54). The paper's cone is the norm of one number, and so a linear limit.
        rows.append(v <= cp.multiply((1 - μ - κ * σ).clip(min=0), ca[k]))
    making, holding = (sites[column].fillna(0).values for column in ("unit_cost", "holding_cost"))
    return received[c], routes.unit_cost.values @ F + making @ sent + cp.sum(holding @ I), I, rows


def pricing(demand: pd.DataFrame, cap_F: float, D_L: Any) -> tuple[Any, list[Any]]:
    """The leader's revenue, and the rival's KKT conditions (44) to (48).

    Repair: (32) swaps α and β against their definitions. Once that is mended, (10) would leave the
    rival no choice, so it is dropped.
    """
    d_L, d_F, α_L, α_F, β, TC, L = demand[
        ["base", "rival_base", "slope", "rival_slope", "cross_slope", "rival_cost", "min_price"]
    ].values.T
    # At the price U the leader sells nothing. It gives proven values for the M of (48).
    U = (α_F * d_L + β * d_F) / (α_L * α_F - β**2)

    def excess(γ: float) -> float:
        return (d_F + β * U - α_F * (TC + γ)).clip(min=0).sum() / 2 - cap_F

    most_γ = brentq(excess, 0, 10 * U.max()) if excess(0) > 0 else 0
    most_ν = (α_F * (TC + most_γ) - d_F - β * L).clip(min=0)

    p, D_F = cp.Variable(len(L), bounds=[L, U]), cp.Variable(len(L), nonneg=True)  # (34), (33)
    γ, is_full = cp.Variable(nonneg=True), cp.Variable(boolean=True)
    stays_out = cp.Variable(len(L), boolean=True)
    p_F = (d_F + cp.multiply(β, p) - D_F) / α_F  # (32)
    ν = D_F - cp.multiply(α_F, p_F - TC - γ)  # (44), for the multiplier of D_F ≥ 0
    rows = [
        d_L - cp.multiply(α_L, p) + cp.multiply(β, p_F) == D_L,  # (9), (11)
        cp.sum(D_F) <= cap_F,  # (30)
        # (48), for γ and then for ν
        γ <= most_γ * is_full,
        cp.sum(D_F) >= cap_F * is_full,
        ν >= 0,
        ν <= cp.multiply(most_ν, stays_out),
        cap_F * (1 - stays_out) >= D_F,
        stays_out <= (most_ν > 0),
    ]
    # These conditions make p D_L concave, so the envelopes (38) to (41) are not needed.
    linear = (d_L + β * d_F / α_F) @ p + (d_F / α_F - TC) @ D_F - cap_F * γ
    squares = (α_L - β**2 / α_F) @ cp.square(p / UNIT) + (2 / α_F) @ cp.square(D_F / UNIT)
    return linear - UNIT**2 * squares, rows


def by_material(game: rs.games.ClosedLoop) -> pd.DataFrame:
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
