"""Ghavamifar and Makui (2016) in plain cvxpy: (1) to (15), with the resellers' KKT system.

The numbers are the paper's equations. As in its appendix, the resellers choose all but X. They
gain from a higher price, so PRS is at its upper bound, and V, W and (16) to (23) are not needed.
There is a binary for each row and flow, so this suits only small instances.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import robustsc as rs


def model(game: rs.games.Resellers, competition: bool = True) -> cp.Problem:
    """The producer's most expected profit. Without `competition`, it chooses the flows too.

    It takes tables that name every product, period and route, as `random_resellers` does.
    """
    sites, (θ, budg) = (
        game.sites.set_index("site"),
        game.parameters[["commission", "budget"]].iloc[0],
    )
    L, J = (sites[sites.role == role] for role in ("centre", "reseller"))
    UB, T = game.products.set_index("product").max_price, sorted(set(game.demand.period))
    f = L.fixed_cost.fillna(0).to_numpy()

    X = cp.Variable(len(L), "X", boolean=True)  # (15)
    rows = [L.fixed_cost.isna().to_numpy() <= X, f @ X <= budg]  # (14)
    profit = -f @ X
    for s, π in zip(game.scenarios.scenario, game.scenarios.probability, strict=True):
        hit, d = (table[table.scenario == s] for table in (game.disruptions, game.demand))
        # One column of x for each XD, Y, Xo and In. (4), and (8) repaired, bar a route that is cut.
        routes = game.routes.merge(pd.DataFrame({"period": T}), "cross")
        cuts = hit[["origin", "destination", "route", "period"]].assign(is_cut=True)
        routes = routes.merge(cuts, "left").query("is_cut != True")
        stocks = pd.MultiIndex.from_product(
            [L.index, UB.index, T], names=["site", "product", "period"]
        )
        stocks = stocks.to_frame(index=False)
        columns = pd.concat([routes, stocks.assign(unit_cost=stocks.site.map(L.holding_cost))])
        XD, Y, Xo = (
            columns.origin.map(sites.role) == r for r in ("producer", "centre", "supplier")
        )
        In = columns.site.notna()
        price, cost = columns["product"].map(UB), columns.unit_cost
        x = cp.Variable(len(columns), f"x[{s}]", nonneg=True)

        supply = game.supply.merge(pd.DataFrame({"period": T}), "cross")
        centres, shops = (
            own.reset_index().merge(pd.DataFrame({"period": T}), "cross") for own in (L, J)
        )
        # Repair: (6) multiplies by the share λ that is lost, and not by what is left.
        left = 1 - centres.merge(hit, "left", ["site", "period"]).loss.fillna(0)
        Dcap = cp.multiply(
            (centres.capacity * left).to_numpy(), X[L.index.get_indexer(centres.site)]
        )
        delivered = total(columns, Y, shops, destination="site")
        limits = [
            (
                total(columns, XD | Xo, supply, origin="site"),
                supply.capacity.to_numpy(),
            ),  # (3), (11)
            (total(columns, XD, centres, destination="site"), Dcap),  # (5), (6)
            (delivered, shops.capacity.to_numpy()),  # (9)
            (-delivered, -shops.min_order.to_numpy()),  # (12)
        ]
        balance = (
            total(columns.assign(period=columns.period + 1), In, stocks, site="site")
            + total(columns, XD, stocks, destination="site")
            - total(columns, Y, stocks, origin="site")
            - total(columns, In, stocks, site="site")
        )
        met = total(columns, Y | Xo, d, destination="reseller")
        equalities = [(balance, 0), (met, d.quantity.to_numpy())]  # (7), (10)
        rows += [A @ x <= b for A, b in limits] + [A @ x == b for A, b in equalities]

        profit += π * (Y * (1 - θ) * price - ~Xo * cost).to_numpy() @ x  # (1)
        if competition:
            margin = (Y * θ * price + Xo * (price - cost)).to_numpy()  # (2)
            most = max(sites.capacity.max(), len(T) * game.supply.capacity.max())
            # The paper keeps the products (A1) to (A18). Our bound on the multipliers is a guess.
            rows += kkt(margin, x, limits, equalities, 2 * UB.max(), most)
    return cp.Problem(cp.Maximize(profit), rows)


def total(columns: pd.DataFrame, chosen: pd.Series, by: pd.DataFrame, **same: str) -> Any:
    """The matrix that sums the `chosen` columns for each row of `by`, in its period and product."""
    same |= {key: key for key in ("period", "product") if key in by}
    matches = [by[[theirs]].to_numpy() == columns[ours].to_numpy() for ours, theirs in same.items()]
    return np.all(matches, axis=0) * chosen.to_numpy(dtype=float)


def kkt(c: Any, x: Any, limits: Any, equalities: Any, most_dual: float, most: float) -> list[Any]:
    """The conditions under which x ≥ 0 maximises c x, with a binary for each complementary pair.

    Repair: (A19) to (A26) have no multipliers for x ≥ 0, so they are derived here from the rows.
    """
    pairs = [(cp.Variable(len(A), nonneg=True), b - A @ x) for A, b in limits]
    reduced_cost = -c + sum(A.T @ cp.Variable(len(A)) for A, _ in equalities)
    reduced_cost += sum(A.T @ u for (A, _), (u, _) in zip(limits, pairs, strict=True))
    rows = [reduced_cost >= 0]
    for dual, slack in [*pairs, (reduced_cost, x)]:
        is_tight = cp.Variable(slack.shape, boolean=True)
        rows += [dual <= most_dual * is_tight, slack <= most * (1 - is_tight)]
    return rows
