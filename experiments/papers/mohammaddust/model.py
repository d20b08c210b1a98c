"""Mohammaddust et al. (2017) in plain cvxpy: the lean (4) to (6) and (50) to (62), and the
responsive (33) to (49).

The numbers are the paper's equations. It keeps the paper's binaries for intervals and paths and
its big N, and is not tightened, so it is also the baseline for speed.
"""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import robustsc as rs

N = 1e6


def model(
    case: rs.Network, λ1: float = 0, λ2: float = 0, Γ: float = 4, intervals: int = 6
) -> cp.Problem:
    """Expected profit, less `λ1` times the longest lead time and `λ2` times the largest shortfall.

    It takes paths through one centre, uniform demand, and suppliers that fail wholly.
    """
    sites, stocks, demand, paths = case.sites, case.stocks, case.demand, all_paths(case)
    P, LS, low, high = demand[["price", "shortage_cost", "low", "high"]].to_numpy().T
    a, a_hat = sites.fixed_cost.to_numpy(), sites.capacity_cost.fillna(0).to_numpy()
    h, ct = stocks.holding_cost.to_numpy(), paths.unit_cost.to_numpy()
    is_normal, upstream = (paths.stock == "").to_numpy(), (sites.role != "market").to_numpy()
    # Names by paths: the sets T^(i), T^(j) and T^(m), and the paths that leave each stock.
    touches, loads = member(sites.site, paths.touches), member(sites.site, paths.loads)
    into, draws = member(demand.market, paths.destination), member(stocks.stock, paths.stock)
    stored, supplied = member(sites.site, stocks.hub), member(sites.site, stocks.source)

    # y stands for the paper's y, z and w, and y_hat for the capacities of suppliers and centres.
    y, y_hat = cp.Variable(len(sites), "y", boolean=True), cp.Variable(len(sites), nonneg=True)
    # Stock is chosen once, as in (20), though (9) lists it among each scenario's decisions.
    v = cp.Variable(len(stocks), "v", nonneg=True)
    l, g = cp.Variable(name="l", nonneg=True), cp.Variable(name="g", nonneg=True)
    w = member(sites.site, demand.market).T @ y
    rows = [y_hat <= N * y, v <= N * (supplied.T @ y), v <= N * (stored.T @ y)]  # (5, 6, 13, 14)
    z1 = -a @ y - a_hat @ y_hat - (LS * (low + high) / 2) @ w  # (4)

    # The pieces of the integral of F are chords here, where the paper fits them by regression.
    ends = np.column_stack([0 * low, np.linspace(low, high, intervals, axis=1)])
    integral = (ends - low[:, None]).clip(min=0) ** 2 / (2 * (high - low)[:, None])
    coeff = np.diff(integral) / np.diff(ends)
    const = integral[:, :-1] - coeff * ends[:, :-1]

    for s, pr in zip(case.scenarios.scenario, case.scenarios.probability, strict=True):
        # The paper does not give e. A stock's paths are usable here while its supplier is late.
        is_late = paths.source.isin(case.disruptions.site[case.disruptions.scenario == s])
        e = is_late.to_numpy() != is_normal
        AI = cp.Variable((len(paths), intervals), nonneg=True)  # (61)
        IS = cp.Variable((len(demand), intervals), boolean=True)  # (62)
        x, arriving = cp.sum(AI, axis=1), into @ AI
        rows += [
            touches @ x <= N * y,  # (51) to (53)
            cp.sum(IS, axis=1) == 1,  # (54)
            arriving <= cp.multiply(ends[:, 1:], IS),  # (55)
            arriving >= cp.multiply(ends[:, :-1], IS),  # (56)
            x <= N * e,  # (57)
            (loads @ x + stored @ v)[upstream] <= y_hat[upstream],  # (58), (59)
            draws @ x <= v,  # (60)
        ]
        leftover = cp.sum(cp.multiply(coeff, arriving) + cp.multiply(const, IS), axis=1)
        z1 += pr * ((P + LS) @ (into @ x - leftover) - ct @ x - h @ (v - draws @ x))  # (50)
        if λ1 or λ2:
            # Repair: (45) sums over all paths, where (28) rightly has those into its market.
            rows += [*lead_time(case, paths, x, l, Γ), high - into @ x <= g]
    # (33), with its divisors l_max and D_max taken into λ1 and λ2.
    return cp.Problem(cp.Maximize(z1 - λ1 * l - λ2 * g), rows)


def lead_time(case: rs.Network, paths: pd.DataFrame, x: Any, l: Any, Γ: float) -> list[Any]:
    """(34) to (42): Bertsimas and Sim's counterpart, with at most Γ of a path's times off."""
    columns = ["fixed_time", "unit_time", "time_tolerance"]
    times = dict(zip(case.sites.site, case.sites[columns].fillna(0).values, strict=True))
    links = case.links.set_index(["origin", "destination"])[columns]
    times |= dict(zip(links.index, links.values, strict=True))
    terms = np.zeros((len(paths), 4, 3))
    for t, (stops, stock) in enumerate(zip(paths.stops, paths.stock, strict=True)):
        parts = [*stops[: 1 if stock else 2], *pairwise(stops)]
        terms[t, : len(parts)] = [times[part] for part in parts]
    fixed, mean, tolerance = terms[:, :, 0].sum(axis=1), terms[:, :, 1].sum(axis=1), terms[:, :, 2]

    r = cp.Variable(len(paths), boolean=True)  # (48)
    α, β = cp.Variable(len(paths), nonneg=True), cp.Variable(tolerance.shape, nonneg=True)
    return [
        x <= N * r,  # Repair: nothing ties r to x.
        cp.multiply(fixed, r) + cp.multiply(mean, x) + Γ * α + cp.sum(β, axis=1) <= l,  # (34)
        # (35). Repair: (36) bounds α by γ and not x, which leaves no protection.
        α[:, None] + β >= cp.multiply(tolerance, x[:, None]),
    ]


def all_paths(case: rs.Network) -> pd.DataFrame:
    """T, T' and T'', with the sites that each path needs open and those whose capacity it uses."""
    normal = case.routes.assign(stock="", source=case.routes.origin)
    emergency = case.stock_routes.merge(case.stocks[["stock", "hub", "source"]])
    paths = pd.concat([normal, emergency.rename(columns={"hub": "origin"})], ignore_index=True)
    stops = [list(filter(None, each)) for each in paths[["origin", "via", "destination"]].values]
    return paths.assign(
        stops=stops,
        touches=[[source, *own] for source, own in zip(paths.source, stops, strict=True)],
        loads=[own[1:] if stock else own for stock, own in zip(paths.stock, stops, strict=True)],
    )


def member(names: Any, groups: Any) -> Any:
    """Names by groups: 1 where the group, a name or a list of names, has the name."""
    listed = [group if isinstance(group, list) else [group] for group in groups]
    return np.array([[name in group for group in listed] for name in names], dtype=float)
