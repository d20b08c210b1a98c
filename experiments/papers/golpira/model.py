"""Golpîra (2017) in plain cvxpy: the leader's (1) to (19), and the retailer's KKT system.

The numbers are the paper's equations. The main repair is that the leader picks the retailer. The
printed system has the follower pick it, but accepts every choice, and so leaves it to the leader.
"""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs


def tail_mean(sample: Any, α: float) -> float:
    """(24): the mean of the lowest share α of the sample.

    Repair: s_α is α S, where the paper has S (1 − α), rounded down. The fractional term is added,
    and not subtracted, and it is divided by s_α too.
    """
    ordered = np.sort(sample)
    weights = np.clip(α * len(ordered) - np.arange(len(ordered)), 0, 1)
    return weights @ ordered / weights.sum()


def retail_costs(game: rs.games.Opportunistic, α: float) -> Any:
    """(23): each retailer's l and g. Repair: the dearest outcomes count, not the cheapest."""
    samples = game.cost_samples.set_index("retailer")
    retailers = game.sites.site[game.sites.echelon == game.sites.echelon.max()]
    return [
        np.array([-tail_mean(-samples[column][[i]], α) for i in retailers])
        for column in ("delivery_cost", "backorder_cost")
    ]


def model(game: rs.games.Opportunistic, α: float = 0.5) -> cp.Problem:
    """The cheapest chain, given the retailer's reply. Every pair of neighbours needs a route."""
    echelons = [partners for _, partners in game.sites.groupby("echelon")]
    routes = game.routes.set_index(["origin", "destination"])
    β, d = game.parameters.min_fill_rate.item(), tail_mean(game.demand.quantity, α)
    l, g = retail_costs(game, α)

    w = [cp.Variable(len(own), f"w{a}", boolean=True) for a, own in enumerate(echelons, 1)]  # (18)
    z = [cp.Variable(len(own), f"z{a}", nonneg=True) for a, own in enumerate(echelons, 1)]  # (15)
    θ = [own.capacity.to_numpy() for own in echelons]
    cost, rows = 0, []
    for a, own in enumerate(echelons):
        cost += own.unit_cost.to_numpy() @ z[a]
        rows += [cp.sum(w[a]) == 1, z[a] <= cp.multiply(θ[a], w[a])]  # (2), (6)
    for a, (start, end) in enumerate(pairwise(echelons)):
        fc, tc = (
            routes[column].unstack().loc[start.site, end.site].to_numpy()
            for column in ("fixed_cost", "unit_cost")
        )
        x, y = cp.Variable(fc.shape, nonneg=True), cp.Variable(fc.shape, boolean=True)  # (16), (17)
        cost += cp.sum(cp.multiply(fc, y) + cp.multiply(tc, x))  # (19)
        rows += [
            # (3) to (5), (7) and (8), in a tighter form with the same solutions.
            cp.sum(y, axis=1) == w[a],
            cp.sum(y, axis=0) == w[a + 1],
            x <= d * y,
            cp.sum(x, axis=1) == z[a],  # (9)
            cp.sum(x, axis=0) == z[a + 1],  # Repair: nothing ties a partner's output to its inflow.
        ]

    # The retailer delivers t and backorders b, to minimise l t + g b.
    t, b = z[-1], cp.Variable(len(l), "b", nonneg=True)  # (10), (14)
    rows.append(b == d * w[-1] - t)  # (12)
    cost += l @ t + g @ b

    def multiplier(slack: Any, most: float) -> cp.Variable:
        """(55) and (56): λ ⊥ slack. Repair: (56) bounds minus the slack, which always holds."""
        λ, κ = cp.Variable(nonneg=True), cp.Variable(boolean=True)
        rows.extend([slack >= 0, λ <= np.abs(l - g).max() * κ, slack <= most * (1 - κ)])
        return λ

    λ3 = multiplier(cp.sum(t) - β * d, d)  # (29), (45)
    λ9 = multiplier(cp.sum(b), d)  # (35), (51)
    # Repair: the retailer knows the chain's capacities (6), which the printed follower does not.
    λθ = [multiplier(θ[a] @ w[a] - cp.sum(t), θ[a].max()) for a in range(len(echelons))]
    # (39) to (41), without the equalities' multipliers. Repair: the paper swaps l and g there.
    rows.append((l - g) @ w[-1] == λ3 - λ9 - sum(λθ))
    return cp.Problem(cp.Minimize(cost), rows)
