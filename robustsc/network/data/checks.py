"""The faults that involve more than one cell of a network's tables."""

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc._describe import listed
from robustsc.network.data.arcs import DRAW, OPEN_WITH, Arcs
from robustsc.network.data.balances import Balances
from robustsc.network.data.goods import Goods
from robustsc.network.data.markets import WIDEST_RANGE, Markets
from robustsc.network.data.periods import Frames
from robustsc.network.data.routes import (
    hubs_of,
    last_stops,
    legs_of,
    listed_stock_stops,
    revisits,
    stops_of,
)
from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sites import Sites, has_role, status_of
from robustsc.tables.faults import Faults, nearest, suggestion
from robustsc.tables.schema import simplified
from robustsc.tables.words import words_of


def check_tables(frames: Frames, products: Array, faults: Faults) -> None:
    for table in SCHEMA:
        for column in (each for each in table.columns if each.roles and each.refers_to):
            faults.require_role(frames[table.name], column.name, frames["sites"], column.roles)
    if (
        not len(faults)
        and not has_role(frames["sites"].role, "source").any()
        and not len(frames["inventory"])
    ):
        cause = "no site is a source; give that role to those where the goods start"
        cause += ", or map their sheet to sources"
        faults.add("sites", None, "role", cause)
    _check_routes(frames, faults)
    _check_products(frames, products, faults)
    _check_supply(frames, faults)
    _check_samples(frames["samples"], faults)
    _check_scenarios(frames, faults)
    _check_sites(frames, faults)


def _check_routes(frames: Frames, faults: Faults) -> None:
    sites, routes = frames["sites"], frames["routes"]
    hubs = set(sites.site[has_role(sites.role, "hub") | (sites.role == "")])
    mixed = hubs & set(sites.site[sites.role.str.contains("+", regex=False)])
    for frame, stops in (
        (routes, stops_of(routes.origin, routes.via, routes.destination, sites.site.values)),
        (frames["stock_routes"], listed_stock_stops(frames)),
    ):
        texts = frame.via.unique()
        problems = {
            text: f"{hub!r} is not a hub{suggestion(hub, hubs)}"
            for text, names in zip(texts, hubs_of(texts, hubs), strict=True)
            for hub in names
            if hub not in hubs
        }
        problems |= {
            text: f"{hub!r} has several roles; give the lanes to and from it rows of their own"
            for text, names in zip(texts, hubs_of(texts, hubs), strict=True)
            for hub in mixed.intersection(names)
        }
        wrong = frame.via.isin(list(problems))
        faults.flag(frame, wrong, "via", [problems[text] for text in frame.via[wrong]])
        faults.flag(frame, revisits(stops), "destination", "the route visits a site twice")
    if not any(len(frames[name]) for name in ("routes", "route_costs", "rates")):
        faults.add("routes", None, None, "the table is missing, and so are route_costs and rates")


def _check_products(frames: Frames, products: Array, faults: Faults) -> None:
    if not len(products):
        faults.add("demand", None, None, "the table is missing or has no rows")
        faults.raise_any()
    named = [product for product in products if product]
    for name in (
        "routes",
        "route_costs",
        "rates",
        "supply",
        "stocks",
        "products",
        "inventory",
        "usage",
    ):
        own = frames[name]["product"]
        others = [each for each in own.unique() if each and each not in named]
        unsold = [each for each in others if not is_misspelt(each, named)]
        unsold = unsold if (named and name != "stocks") or name == "products" else []
        faults.look_up(frames[name], "product", named + unsold, "a product that is in demand")
        cause = f"nobody orders {listed(map(repr, unsold), 5, counts_rest=False)}"
        faults.warn_once(frames[name], own.isin(unsold), "product", f"{cause}, so it is not used")
    for name in ("demand", "samples", "stocks", "inventory", "usage") if len(products) > 1 else ():
        cause = "it is empty, but there are several products"
        faults.flag(frames[name], frames[name]["product"] == "", "product", cause)


def is_misspelt(product: str, ordered: list[str]) -> bool:
    """`Pegs` and `pges` are `pegs`, but `pegs 2` is not `pegs 1`, nor `grade B` `grade A`."""
    close = nearest(product, ordered, cutoff=0.75)
    if close is None or simplified(close) == simplified(product):
        return close is not None
    marks = (
        [word for word in words_of(each) if len(word) < 3 or word.isdigit()]
        for each in (product, close)
    )
    return next(marks) == next(marks) and abs(len(close) - len(product)) < 2


def _check_supply(frames: Frames, faults: Faults) -> None:
    sites, supply = frames["sites"], frames["supply"]
    unlisted = sites.site[sites.role.str.contains("source") & ~sites.site.isin(supply.source)]
    if len(supply) and len(unlisted):
        names = listed(map(repr, unlisted), 10, counts_rest=False)
        cause = f"there is no row for {names}, and such a source makes every product"
        faults.warn("supply", None, None, f"{cause}. To make none, give it the status closed")


def _check_samples(samples: pd.DataFrame, faults: Faults) -> None:
    groups = samples.groupby(["market", "product"]).quantity
    is_sum = np.isclose(2 * samples.quantity, groups.transform("sum"), rtol=1e-9, atol=0)
    is_among_many = (samples.quantity > 0).groupby(groups.ngroup()).transform("sum") > 3
    cause = "it is the sum of the market's other rows; if it is a total, give it the period Total"
    faults.warn_once(samples, is_sum & is_among_many, "quantity", cause)


def _check_scenarios(frames: Frames, faults: Faults) -> None:
    chances = frames["scenarios"].probability
    for name in ("disruptions", "outages"):
        hits = frames[name]
        site, start, end = (hits[column] != "" for column in ("site", "origin", "destination"))
        faults.flag(hits, site & (start | end), "site", "give a site or a link, not both")
        faults.flag(hits, ~site & end & ~start, "origin", "it is empty, but a link needs both ends")
        faults.flag(
            hits, ~site & start & ~end, "destination", "it is empty, but a link needs both ends"
        )
        blank = ~(site | start | end) & (hits.loss.notna() | (name == "disruptions"))
        faults.flag(hits, blank, "site", "give a site, or a link's origin and destination")
    has_chances = (frames["sites"].failure_probability > 0).any()
    if len(chances) and len(frames["outages"]):
        faults.add("outages", None, None, "there is also a table of scenarios; keep one of the two")
    if has_chances and (len(chances) or len(frames["outages"])):
        faults.warn("sites", None, "failure_probability", "it is not used, as scenarios are given")


def _check_sites(frames: Frames, faults: Faults) -> None:
    sites, stocks, limits = frames["sites"], frames["stocks"], frames["limits"]
    for column in ("capacity", "capacity_cost"):
        both = sites.site.isin(frames["sizes"].site) & sites[column].notna()
        faults.flag(sites, both, column, "{site!r} also has sizes; leave this empty")
    grouped = sites[sites.failure_group != ""]
    chances = grouped.groupby("failure_group").failure_probability.transform("first")
    differs = grouped.failure_probability.notna() & (grouped.failure_probability != chances)
    cause = "the group {failure_group!r} fails together, so it has one probability"
    faults.flag(grouped, differs, "failure_probability", cause)
    sourceless = (stocks.usable == "source_down") & (stocks.source == "")
    faults.flag(stocks, sourceless, "source", "it is empty, but source_down needs it")
    faults.flag(
        limits, limits.least > limits.most, "least", "{least:g} is above the most, {most:g}"
    )
    for row in limits.itertuples():
        is_counted = sites.role == row.limit.removeprefix("open_")[:-1]
        count = (is_counted & (status_of(frames) == "open")).sum()
        if count > row.most:
            cause = f"{count} such sites are always open; give them the status candidate"
            faults.warn("limits", row.Index, "most", cause)
    spending = limits.limit == "spending"
    faults.flag(limits, spending & limits.least.notna(), "least", "spending has only a most")
    faults.flag(limits, limits.least.isna() & limits.most.isna(), "most", "it is empty")


def check_reach(
    frames: Frames,
    routes: pd.DataFrame,
    sites: Sites,
    goods: Goods,
    markets: Markets,
    arcs: Arcs,
    periods: int,
    faults: Faults,
) -> None:
    """Check demand and disruptions against where the routes go."""
    balances, products = Balances.of(arcs, sites, goods, markets, periods), goods.name

    def at_points(cost: Array) -> Array:
        return balances.least_at_points(balances.unit_costs(cost), len(markets))

    def least_by_market(at_each_point: Array) -> Array:
        least = np.full((len(sites) + 1, len(products) + 1), np.inf)
        np.minimum.at(least, (markets.site, markets.product), at_each_point)
        return least

    cost = least_by_market(at_points(arcs.cost))
    for name in ("demand", "samples"):
        amounts = frames[name].filter(["mean", "high", "sd", "quantity"])
        orders = (amounts > 0).any(axis=1) | amounts.isna().all(axis=1)
        rows = frames[name][orders.to_numpy()].drop_duplicates(["market", "product"])
        site, product = positions(rows.market, sites.name), positions(rows["product"], products)
        is_wanted = np.isin(
            site * len(products) + product, markets.site * len(products) + markets.product
        )
        cut_off = (site >= 0) & is_wanted & np.isinf(cost[site, product])
        what = "{product!r} " if len(products) > 1 else "anything "
        faults.flag(rows, cut_off, "market", f"no route brings {what}from a source to {{market!r}}")
    demand = frames["demand"]
    bought = at_points(np.where(np.isin(arcs.kind, (OPEN_WITH, DRAW)), np.inf, arcs.cost))
    cost = least_by_market(np.where(markets.salvage.max(axis=0) > bought, bought, np.inf))
    delivered = cost[positions(demand.market, sites.name), positions(demand["product"], products)]
    cause = "{salvage:g} is more than a delivery costs, so goods would be shipped to be salvaged"
    faults.flag(demand, (demand.salvage > delivered) & (not len(faults)), "salvage", cause)
    idle = (sites.role == "market") & ~np.isin(np.arange(len(sites)), markets.site)
    if not len(faults):
        faults.warn_once(frames["sites"], idle, "site", "this market has no demand")
    tiny = (demand["mean"] > 0) & (
        demand["mean"] * WIDEST_RANGE < markets.demand.mean.max(initial=0)
    )
    cause = (
        "{mean:g} is under a billionth of the largest demand, and so lost in rounding; leave it out"
    )
    faults.flag(demand, tiny, "mean", cause)
    _check_links(
        frames, sites, stops_of(routes.origin, routes.via, routes.destination, sites.name), faults
    )


def _check_links(frames: Frames, sites: Sites, stops: Array, faults: Faults) -> None:
    legs = np.append(*(legs_of(s, len(sites)) for s in (stops, listed_stock_stops(frames))))
    ends = np.append(legs, stops[:, 0] * len(sites) + last_stops(stops))
    for name, known in (("disruptions", ends), ("outages", ends), ("links", legs)):
        frame: pd.DataFrame = frames[name]
        start, end = positions(frame.origin, sites.name), positions(frame.destination, sites.name)
        unknown = (start >= 0) & (end >= 0) & ~np.isin(start * len(sites) + end, known)
        if name == "links":
            faults.warn_once(frame, unknown, "destination", "no route has this leg")
            continue
        faults.flag(
            frame, unknown, "destination", "no route goes from {origin!r} to {destination!r}"
        )
