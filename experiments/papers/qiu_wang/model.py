"""Qiu and Wang (2016) in plain cvxpy: (22b), the box's (31) and the ellipsoid's (42).

The numbers are the paper's equations. There is one product, so the index p is left out.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.stats import norm

import robustsc as rs

# The half-widths of the box are g K.
K = np.array([1, 0.2, 0.6, 0.05])


def model(
    tea: rs.Network, λ: float = 2, g: float = 0, h: float = 0, *, as_published: bool = False
) -> cp.Problem:
    """The design for a box of size `g`, an ellipsoid of size `h`, or known probabilities.

    `as_published` makes the changes under which the paper's numbers come out: a closed market pays
    its shortage cost, the box's τ is zero, and the vector in the ellipsoid's norm has one sign.
    """
    if g and h:
        raise ValueError("give g for a box or h for an ellipsoid, and not both")
    sites, routes, demand = tea.sites.set_index("site"), tea.routes, tea.demand
    I, J = (sites.index[sites.role == role] for role in ("source", "hub"))
    M, S, p = demand.market, tea.scenarios.scenario, tea.scenarios.probability.to_numpy()
    G, L, U = sites.fixed_cost[J].values, sites.fixed_cost[M].values, sites.capacity[I].values
    P, C, V, mean, sd = demand[["price", "shortage_cost", "salvage", "mean", "sd"]].values.T
    H, y = routes.unit_cost.to_numpy(), tea.tables["limits"].most.item()
    # Routes by manufacturer, centre and market: the sets R^i, R^j and R^m.
    R_i, R_j, R_m = (
        routes[[end]].to_numpy() == names.to_numpy()
        for end, names in (("origin", I), ("via", J), ("destination", M))
    )
    down = tea.disruptions
    B = np.array([~routes.origin.isin(down.site[down.scenario == s]) for s in S])
    W = U.sum()

    Q = cp.Variable((len(S), len(routes)), "Q", nonneg=True)  # (19)
    κ, ζ = cp.Variable(len(J), "κ", boolean=True), cp.Variable(len(M), "ζ", boolean=True)  # (21)
    π, ω = cp.Variable(len(S), "π"), cp.Variable(len(S), "ω", nonneg=True)
    leftover = cp.Variable((len(S), len(M)), "leftover", nonneg=True)

    f = G @ κ + L @ ζ
    shortage = C @ mean if as_published else (C * mean) @ ζ
    rows = [f <= y, Q <= W * B]  # (15), and (3), which (10) to (21) leave out
    # Repair: the integral of F is convex, so tangents replace the binaries θ of (16) to (20).
    z = norm.ppf(np.linspace(0.01, 0.99, 50))
    for s in range(len(S)):
        q = Q[s] @ R_m
        rows += [
            # Repair: (11) is an equality. At λ > 0.5 the model can gain by losing profit, which
            # its flows can always do, so an inequality has the same optimum and is convex.
            π[s] <= (P + C) @ q - (P + C - V) @ leftover[s] - shortage - H @ Q[s],  # (11)
            Q[s] @ R_j <= W * κ,  # (12), repaired to sum over the centre's own routes
            q <= W * ζ,  # (13), likewise
            Q[s] @ R_i <= U,  # (14)
        ]
        rows += [
            leftover[s, m] >= norm.cdf(z) * (q[m] - mean[m] * ζ[m]) + sd[m] * norm.pdf(z) * ζ[m]
            for m in range(len(M))
        ]

    def least_mean(v: Any) -> Any:
        """The least of p·v over the set, as its dual. That is a maximum, which the model takes."""
        if g:
            δ, τ, ν = cp.Variable(), cp.Variable(len(S)), cp.Variable(len(S), nonneg=True)
            # (28) and (30). Repair: (30) has β ≤ 0, where (31) rightly has β ≥ 0.
            rows.extend([δ + τ + ν == v, τ == 0 if as_published else τ <= 0])
            return p @ v + g * K @ τ - g * K @ ν
        if h:
            μ, ρ, η = cp.Variable(), cp.Variable(), cp.Variable(len(S), nonneg=True)
            # (38), with A = h E. Repair: η is subtracted, as (36) implies, and not added.
            rows.append(cp.norm(h * (v - η - μ)) <= ρ)
            rows.extend([v <= μ] if as_published else [])
            return p @ v - p @ η - ρ
        return p @ v

    rows.append(least_mean(π) >= π - ω)  # (23)
    return cp.Problem(cp.Maximize(least_mean(π - 2 * λ * ω) - f), rows)  # (25), (33)
