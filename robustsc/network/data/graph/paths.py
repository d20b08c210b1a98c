"""Whole paths from a source or a stock to a market, and the time that each takes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.periods import Frames
from robustsc.network.data.arrays.routes import legs_of, listed_stock_stops
from robustsc.network.data.arrays.sites import TIMES, Sites, Stocks
from robustsc.network.data.graph.arcs import Arcs, compacted

# The most paths that are enumerated before a network is refused, as their number can grow
# exponentially. Ten times as many unfinished paths are allowed at any one step.
MOST_PATHS = 200_000


def extended_to_markets(starts: Arcs, lanes: Arcs, sites: Sites, value: Array) -> Arcs:
    """Every path that continues one of `starts` along `lanes` to a market, and is profitable.

    `value` is what a delivered unit is worth, by site and product, and minus infinity where there
    is no demand. A path is kept only if its unit cost is below the value at its end.
    """
    # Carry the markets' values back along the lanes, to get the most that a unit can be worth at
    # each site. A path that already costs more is pruned before it is finished.
    value = -_cheapest(lanes, lanes.destination, lanes.origin, -value)
    leaving = np.zeros(value.shape, dtype=int)
    np.add.at(leaving, (lanes.origin, lanes.product), 1)
    finished, count = [starts[starts.cost < -np.inf]], 0
    while len(starts):
        starts = starts[starts.cost < value[starts.destination, starts.product]]
        arrived = sites.role[starts.destination] == "market"
        finished.append(starts[arrived])
        starts, count = starts[~arrived], count + arrived.sum()
        if (
            count > MOST_PATHS
            or leaving[starts.destination, starts.product].sum() > 10 * MOST_PATHS
        ):
            raise ValueError(
                f"lead times and stocks need whole paths, and this network has more than "
                f"{MOST_PATHS:,}; remove lanes that will not be used, or list the routes with `via`"
            )
        starts = starts.followed_by(lanes)
    return Arcs.stack(finished)


def stock_arcs(
    stocks: Stocks, frames: Frames, lanes: Arcs, sites: Sites, value: Array, is_distinct: Array
) -> Arcs:
    """The paths from each emergency stock: those listed, or else derived from the lanes.

    Of derived paths with the same stock and stops, only the cheapest is kept. A path that uses a
    route marked in `is_distinct` is kept even so, as the cheaper one may be full or unsigned.
    `value` is what a delivered unit is worth, by site and product.
    """
    listed, stops = frames["stock_routes"], listed_stock_stops(frames)
    stock = positions(listed.stock, stocks.name)
    no_routes = sp.csr_array((len(stock), lanes.routes.shape[1]))
    listed_arcs = Arcs(stops, stocks.product[stock], filled(listed.unit_cost), stock, no_routes)
    listed_arcs = replace(listed_arcs, weight=stocks.weight[stock]).with_costs_of_sites(sites)
    tails = [listed_arcs[listed_arcs.cost < -np.inf]]
    for k in np.setdiff1d(np.arange(len(stocks)), stock):
        cost = np.full(value.shape, np.inf)
        cost[sites.role == "source" if stocks.source[k] < 0 else stocks.source[k]] = 0
        cost = _cheapest(lanes, lanes.origin, lanes.destination, cost)
        passed = np.cumsum(lanes.stops == stocks.hub[k], axis=1) > 0
        through = passed.any(axis=1) & (lanes.destination != stocks.hub[k])
        through &= lanes.product == stocks.product[k]
        tail = replace(
            lanes,
            stops=compacted(np.where(passed, lanes.stops, -1)),
            cost=cost[lanes.origin, lanes.product] + lanes.cost,
            stock=np.full(len(lanes), k),
        )
        tails.append(tail[through])
    # A unit drawn saves its holding cost, and so is worth that much more.
    derived = extended_to_markets(
        Arcs.stack(tails), lanes, sites, value + stocks.holding_cost.max(initial=0)
    )
    derived = derived[np.argsort(derived.cost, kind="stable")]
    distinct_key = np.where(derived.routes @ is_distinct > 0, np.arange(len(derived)), -1)
    repeated = pd.DataFrame(
        np.column_stack([derived.stock, derived.stops, distinct_key])
    ).duplicated()
    arcs = Arcs.stack([listed_arcs, derived[~repeated.to_numpy()]])
    return replace(arcs, cost=arcs.cost + stocks.extra_cost[arcs.stock])


def _cheapest(lanes: Arcs, start: Array, end: Array, known: Array) -> Array:
    """The least cost of each product at each site, by Bellman-Ford from the `known` costs.

    Each lane is followed from its entry of `start` to that of `end`, so the search can run either
    way.
    """
    cost = known.copy()
    while True:
        before = cost.copy()
        np.minimum.at(cost, (end, lanes.product), before[start, lanes.product] + lanes.cost)
        if np.array_equal(cost, before):
            return cost


def path_times(
    paths: Arcs, sites: Sites, routes: pd.DataFrame, links: pd.DataFrame, gamma: float | None
) -> tuple[Array, Array]:
    """Each path's fixed time f and unit time u, such that x units take at most f + u x.

    Every uncertain time on a path multiplies the same flow. So under Bertsimas and Sim's budget, u
    is the sum of the mean times, the ⌊gamma⌋ largest tolerances and a share of the next.
    """
    handled = paths.stops.copy()
    # Emergency stock that goes through a second hub ("pooled") is handled only once, so that hub's
    # time is left out, as in (40) of Mohammaddust et al.
    handled[paths.is_pooled, 1] = -1
    keys = positions(links.origin, sites.name) * len(sites) + positions(
        links.destination, sites.name
    )
    legs = legs_of(paths.stops, len(sites))
    used = np.full((len(paths), np.diff(paths.routes.indptr).max(initial=0)), -1)
    rows = np.repeat(np.arange(len(paths)), np.diff(paths.routes.indptr))
    used[rows, np.arange(len(rows)) - paths.routes.indptr[rows]] = paths.routes.indices
    terms = np.hstack(
        [
            np.vstack([times, np.zeros(3)])[index]
            for times, index in (
                (sites.times, handled),
                (filled(links[TIMES]), positions(legs.ravel(), keys).reshape(legs.shape)),
                (filled(routes[TIMES]), used),
            )
        ]
    )
    tolerances = -np.sort(-terms[:, :, 2], axis=1)
    shares = np.clip((np.inf if gamma is None else gamma) - np.arange(terms.shape[1]), 0, 1)
    return terms[:, :, 0].sum(axis=1), terms[:, :, 1].sum(axis=1) + tolerances @ shares
