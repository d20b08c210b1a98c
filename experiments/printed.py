"""The model of Mohammaddust et al. as printed, (33) to (62), as a baseline for speed.

It has a binary for each interval of demand, a flow for each path and interval, a big-M of a
million, and a binary and Bertsimas-Sim duals for each path and scenario. Only the repairs without
which it is invalid are made. It reads the network's tables and shares no model code with robustsc.
"""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import robustsc as rs

BIG_M = 1e6
INTERVALS = 6


def solve_printed(
    network: rs.Network,
    second: rs.require.Responsiveness | None = None,
    time_limit: float | None = None,
) -> rs.Certificate:
    """For whole paths through one hub, uniform demand, and suppliers that fail wholly."""
    sites = network.sites.set_index("site")
    stocks = network.stocks
    demand = network.demand.set_index("market")
    paths = _paths(network)
    normal, member = (paths.stock == "").to_numpy(), _member
    is_open, capacity = cp.Variable(len(sites), boolean=True), cp.Variable(len(sites), nonneg=True)
    held = cp.Variable(len(stocks), nonneg=True)
    touches = member(paths.stops, sites.index)
    loads = member(
        [stops if own else stops[1:-1] for stops, own in zip(paths.route, normal, strict=True)],
        sites.index,
    )
    into, draws = member(paths.destination, demand.index), member(paths.stock, stocks.stock)
    open_market = member(demand.index, sites.index).T @ is_open
    upstream = (sites.role != "market").to_numpy()
    stored = member(stocks.hub, sites.index)
    rows = [capacity <= BIG_M * is_open]
    rows += [
        held <= BIG_M * (member(stocks[c], sites.index).T @ is_open) for c in ("hub", "source")
    ]

    edges = np.column_stack(
        [0 * demand.low, np.linspace(demand.low, demand.high, INTERVALS, axis=1)]
    )
    low, high = demand.low.to_numpy()[:, None], demand.high.to_numpy()[:, None]
    heights = np.maximum(edges - low, 0) ** 2 / (2 * (high - low))
    slope = np.diff(heights) / np.diff(edges)
    constant = heights[:, :-1] - slope * edges[:, :-1]
    worth = (demand.price + demand.shortage_cost).to_numpy()
    lead, short = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    profit = (
        -sites.fixed_cost.to_numpy() @ is_open - sites.capacity_cost.fillna(0).to_numpy() @ capacity
    )
    profit -= (demand.shortage_cost * (demand.low + demand.high) / 2).to_numpy() @ open_market
    failures, times = network.disruptions, _times(network, paths) if second else None
    for scenario, probability in network.scenarios.itertuples(index=False):
        usable = (
            paths.source.isin(failures.site[failures.scenario == scenario]).to_numpy() != normal
        )
        split = cp.Variable((len(paths), INTERVALS), nonneg=True)
        picked = cp.Variable((len(demand), INTERVALS), boolean=True)
        flow, arriving = cp.sum(split, axis=1), into @ split
        rows += [
            touches @ flow <= BIG_M * is_open,
            cp.sum(picked, axis=1) == 1,
            arriving <= cp.multiply(edges[:, 1:], picked),
            arriving >= cp.multiply(edges[:, :-1], picked),
            flow <= BIG_M * usable,
            (loads @ flow + stored @ held)[upstream] <= capacity[upstream],
            draws @ flow <= held,
        ]
        leftover = cp.sum(cp.multiply(slope, arriving) + cp.multiply(constant, picked), axis=1)
        unused = stocks.holding_cost.to_numpy() @ (held - draws @ flow)
        profit += probability * (
            worth @ (into @ flow - leftover) - paths.unit_cost.to_numpy() @ flow - unused
        )
        if second and times:
            rows += [
                *_lead_time(flow, lead, *times, second.gamma),
                high[:, 0] - into @ flow <= short,
            ]
    if second:
        profit -= second.lead_time * lead + second.shortfall * short
    return rs.solve(cp.Problem(cp.Maximize(profit), rows), time_limit=time_limit)


def _lead_time(
    flow: Any, lead: Any, fixed: Any, mean: Any, tolerance: Any, gamma: float | None
) -> list[Any]:
    used, alpha = cp.Variable(flow.size, boolean=True), cp.Variable(flow.size, nonneg=True)
    beta = cp.Variable(tolerance.shape, nonneg=True)
    protection = (tolerance.shape[1] if gamma is None else gamma) * alpha + cp.sum(beta, axis=1)
    return [
        flow <= BIG_M * used,
        cp.multiply(fixed, used) + cp.multiply(mean, flow) + protection <= lead,
        alpha[:, None] + beta >= cp.multiply(tolerance, flow[:, None]),
    ]


def _paths(network: rs.Network) -> pd.DataFrame:
    normal = network.routes.assign(stock="", source=network.routes.origin)
    emergency = network.stock_routes.merge(network.stocks[["stock", "hub", "source"]])
    paths = pd.concat([normal, emergency.rename(columns={"hub": "origin"})], ignore_index=True)
    paths["route"] = [
        list(filter(None, stops)) for stops in paths[["origin", "via", "destination"]].values
    ]
    paths["stops"] = [
        list({source, *route}) for source, route in zip(paths.source, paths.route, strict=True)
    ]
    return paths


def _times(network: rs.Network, paths: pd.DataFrame) -> tuple[Any, Any, Any]:
    columns = ["fixed_time", "unit_time", "time_tolerance"]
    known = dict(zip(network.sites.site, network.sites[columns].fillna(0).values, strict=True))
    links = network.links.set_index(["origin", "destination"])[columns]
    known |= dict(zip(links.index, links.values, strict=True))
    terms = np.zeros((len(paths), 4, 3))
    for k, (route, stock) in enumerate(zip(paths.route, paths.stock, strict=True)):
        parts = [*route[: 1 if stock else 2], *pairwise(route)]
        terms[k, : len(parts)] = [known[part] for part in parts]
    return terms[:, :, 0].sum(axis=1), terms[:, :, 1].sum(axis=1), terms[:, :, 2]


def _member(groups: Any, names: Any) -> sp.csr_array:
    """Names by groups; a group is one name or a list of them."""
    position = {name: k for k, name in enumerate(names)}
    listed = [group if isinstance(group, list) else [group] for group in groups]
    cells = [(position[name], k) for k, group in enumerate(listed) for name in group if name]
    return sp.csr_array(
        (np.ones(len(cells)), tuple(np.transpose(cells))), (len(position), len(listed))
    )
