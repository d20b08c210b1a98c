"""The resources of a network. Each function in `RESOURCES` makes one family of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc.network.data.arrays.goods import own_products
from robustsc.network.data.capacities.decisions import (
    DECISIONS,
    fortified_sites,
    may_close,
    most_held,
)
from robustsc.network.data.capacities.families import (
    by_key,
    capped,
    closing_stock,
    fortifiable,
    gates,
    if_open,
    in_periods,
    lane_gates,
    least_at_sites,
    least_at_sizes,
    least_on_lanes,
    limited,
    opening_stock,
    opening_stock_kept,
    reserve,
    reserve_on_standby,
    signed_deliveries,
    storage_gates,
    storage_of_products,
    storage_of_sites,
    tiers,
    times,
    written_off,
)
from robustsc.network.data.capacities.least_volumes import with_excuses
from robustsc.network.data.graph.arcs import HOLD, SHIP, WRITE_OFF, weighted
from robustsc.network.data.graph.general_form import (
    Choice,
    Exposure,
    Form,
    Limits,
    Linear,
    Resources,
)
from robustsc.network.data.graph.structure import Structure


def form_of(structure: Structure, given: Choice, is_elastic: bool = False) -> Form:
    """The general form. It `is_elastic` if the stated limits may be raised afterwards."""
    decisions = [make(structure, given) for make in DECISIONS]
    families = [make(structure, given) for make in RESOURCES]
    families[2:2] = [make(structure, given, is_elastic) for make in _GATES]
    families.append(least_at_sizes(structure, given, is_elastic))
    families = [
        in_periods(family, structure)
        for family in families
        if len(family) and (structure.keeps_floors or not family.is_floor)
    ]
    resources = [
        part for each in with_excuses(structure, families) for part in fortifiable(each, decisions)
    ]
    arcs, saved = structure.arcs, structure.draw @ structure.stocks.holding_cost
    held = np.where(np.isin(arcs.kind, (HOLD, WRITE_OFF)), arcs.cost, 0)
    return Form(
        decisions,
        {"flow_cost": arcs.cost - held, "holding_cost": held - saved},
        structure.balance,
        structure.delivery,
        [each for each in resources if len(each)],
        arcs.period,
        structure.balance_period,
    )


def site_capacity(structure: Structure, given: Choice) -> Resources:
    """A site's own capacity, that of its sizes or what is bought, less the stock held."""
    sites, stocks, own = structure.sites, structure.stocks, structure.sites.by_period["capacity"]
    period, site = np.nonzero(np.isfinite(own) | sites.is_limited)
    own, most = own[period, site], structure.most_throughput + most_held(structure, given)
    exposure, sized = structure.exposure(site), structure.exposure(sites.size_site)
    fixed = np.where(np.isfinite(own) & ~sites.buys_capacity[site], own, 0)
    sizes = capped(structure, sites.size_capacity, most[sites.size_site], sized)
    terms = {
        **if_open(structure, site, capped(structure, fixed, most[site], exposure)).terms,
        "size": sp.csr_array(sites.size_options @ sp.diags_array(sizes))[site],
        "capacity": incidence(site, len(sites)),
        "stock": sp.csr_array(weighted(incidence(stocks.hub, len(sites)), -stocks.weight).T)[site],
    }
    use = structure.in_each_period(structure.throughput)[:, period * len(sites) + site]
    greatest = np.where(sites.has_sizes[site], sites.greatest_capacity[site], own)
    return Resources(
        use, Linear(terms), exposure, Limits("site capacity", sites.name[site], greatest)
    )


def site_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Nothing is made at a source, or passes a hub, that is closed or down."""
    sites, most = structure.sites, structure.most_throughput
    can_stop = may_close(structure, given) | structure.scenarios.site_can_fail
    # Where its own capacity is the tighter limit, a site needs no second one.
    is_implied = (sites.capacity <= most) & (not is_elastic)
    rows = gates(structure, structure.throughput, np.arange(len(sites)), most)
    return rows[can_stop & ~is_implied & (sites.role != "market")]


def passing_gates(structure: Structure, given: Choice) -> Resources:
    """A source that also receives what it ships passes nothing on while it is closed.

    One that is a hub too ships nothing while it is wholly down.
    """
    sites, arcs, width = structure.sites, structure.arcs, len(structure.goods)
    ships = arcs[(arcs.kind == SHIP) & sites.is_buffered.any()]
    both = np.intersect1d(
        *(end * width + ships.product for end in (ships.origin, ships.destination))
    )
    passes = np.isin(np.arange(len(sites)), both // width) | sites.has_role("hub")
    site = np.flatnonzero(passes & (sites.role == "source"))
    use = structure.at_sites(SHIP)[:, site]
    own = np.where(sites.has_role("hub")[site], site, -1)
    exposure = Exposure(
        incidence(own, structure.scenarios.share.shape[1]), np.arange(len(site)), "works"
    )
    return Resources(use, if_open(structure, site, structure.most_use(use)), exposure)


def market_gates(structure: Structure, given: Choice) -> Resources:
    """Nothing is sold at a market that is down. A site with other roles fails in those."""
    site = structure.markets.site
    rows = gates(structure, structure.delivery, site, structure.most.max(axis=0))
    return rows[structure.scenarios.site_can_fail[site] & (structure.sites.role[site] == "market")]


def delivery_gates(structure: Structure, given: Choice) -> Resources:
    """What reaches one point through one site is at most that point's demand.

    The sites' limits imply this for whole binaries, but it makes the relaxation far tighter.
    """
    arcs, sites, points = structure.arcs, structure.sites, len(structure.markets)
    # A buffered source ships its stock while it is down.
    handles = (sites.role == "hub") | ((sites.role == "source") & ~sites.is_buffered)
    is_defended = np.append(fortified_sites(structure, given).is_free & handles, False)
    optional = np.append(may_close(structure, given) & handles, False) | is_defended
    point = np.where(arcs.kind == SHIP, structure.point, -1)[:, None]
    keys = np.where(optional[arcs.stops] & (point >= 0), arcs.stops * points + point, -1)
    is_signed = (arcs.routes @ structure.contracts.covers).sum(axis=1) > 0
    # A contract's own gate is tighter, but knows nothing of fortification.
    needed = keys[(~is_signed | (arcs.length > 2))[:, None] | is_defended[arcs.stops]]
    pairs = np.unique(needed[needed >= 0])
    site, point = np.divmod(pairs, points)
    return gates(structure, by_key(keys, pairs), site, structure.most.max(axis=0)[point])


def supply_capacity(structure: Structure, given: Choice) -> Resources:
    arcs, supply, sites = structure.arcs, structure.goods.supply, structure.sites
    rows, maker = np.isfinite(supply.capacity), arcs.maker(sites)
    site, product, shape = (
        supply.site[rows],
        supply.product[rows],
        (len(structure.periods), len(sites), len(structure.goods)),
    )
    keys = np.ravel_multi_index((arcs.period, maker.clip(min=0), arcs.product), shape)
    wanted = np.ravel_multi_index((supply.period[rows], site, product), shape)
    made = by_key(np.where(maker >= 0, keys, -1), wanted)
    names, exposure = (
        sites.name[site] + ", " + structure.products[product],
        structure.exposure(site),
    )
    most = structure.most_throughput[site] / structure.goods.weight[product]
    return limited(structure, "supply capacity", names, made, supply.capacity[rows], exposure, most)


def named_resources(structure: Structure, given: Choice) -> Resources:
    """A row of `usage` for one site takes the place of the row for all."""
    arcs, sites, frames = structure.arcs, structure.sites, structure.frames
    rows = structure.periods.spread(frames["resources"], ["site", "resource"]).reset_index(
        drop=True
    )
    site, use = positions(rows.site, sites.name), sp.csr_array((len(arcs), len(rows)))
    if len(rows):
        usage = structure.periods.spread(frames["usage"], ["resource", "product", "site"])
        usage = usage.assign(product=own_products(usage, structure.products))
        rates = rows.assign(row=rows.index, at=site).merge(
            usage, on=["resource", "when"], suffixes=("", "_named")
        )
        rates = rates[(rates.site_named == "") | (rates.site_named == rates.site)]
        rates = rates.sort_values("site_named").drop_duplicates(["row", "product"], keep="last")
        handled = structure.throughput.tocoo()
        arc = handled.row
        each = {
            "arc": arc,
            "at": handled.col,
            "product": arcs.product[arc],
            "when": arcs.period[arc],
        }
        found = pd.DataFrame(each).merge(rates, on=["at", "product", "when"])
        use = sp.csr_array((filled(found.quantity), (found.arc, found.row)), use.shape)
        use.eliminate_zeros()
    names, exposure = rows.site + ", " + rows.resource, structure.exposure(site)
    family = limited(
        structure, "resource", names, use, rows.capacity, exposure, structure.most_use(use)
    )
    return family[family.use.sum(axis=0) > 0]


def link_gates(structure: Structure, given: Choice) -> Resources:
    """Nothing takes a link that is cut."""
    link = np.flatnonzero((structure.scenarios.link_share == 0).any(axis=0))
    exposure = replace(structure.exposure(len(structure.sites) + link), rule="works")
    everything = Linear(constant=np.full(len(link), structure.most_in_all))
    return Resources(structure.link_use[:, link], everything, exposure)


def route_capacity(structure: Structure, given: Choice) -> Resources:
    """That of a lane with a contract is there only if it is signed."""
    capacity, contracts = structure.routes.capacity.to_numpy(float), structure.contracts
    rows = np.flatnonzero(np.isfinite(capacity))
    use, names, own = structure.route_use(rows), structure.route_names(rows), contracts.own[rows]
    exposure, most = structure.route_exposure(rows), structure.most_use(use)
    family = limited(structure, "route capacity", names, use, capacity[rows], exposure, most)
    if (amounts := family.capacity.constant) is None or (own < 0).all():
        return family
    signed = times("lane", own, len(contracts), amounts)
    return replace(family, capacity=replace(signed, constant=amounts * (own < 0)))


def stock_on_hand(structure: Structure, given: Choice) -> Resources:
    """A disruption of its hub takes a share of a stock."""
    held = Linear({"stock": sp.eye_array(len(structure.stocks), format="csr")})
    return Resources(structure.draw, held, structure.exposure(structure.stocks.hub), is_stock=True)


def stock_on_standby(structure: Structure, given: Choice) -> Resources:
    """Emergency stock is drawn only when its source, or else anything, is hit."""
    stocks, parts = structure.stocks, np.arange(structure.scenarios.share.shape[1])
    triggers = (stocks.usable != "source_down")[:, None] | (stocks.source[:, None] == parts)
    exposure = Exposure(sp.csr_array(1.0 * triggers), np.arange(len(stocks)), "standby")
    return replace(stock_on_hand(structure, given), exposure=exposure)[stocks.usable != "always"]


# Of two rows that bound a flow alike, the earlier gets the multiplier, so contracts come first.
RESOURCES = (
    signed_deliveries,
    site_capacity,
    passing_gates,
    market_gates,
    delivery_gates,
    supply_capacity,
    named_resources,
    link_gates,
    route_capacity,
    stock_on_hand,
    stock_on_standby,
    storage_of_sites,
    storage_of_products,
    opening_stock,
    reserve,
    reserve_on_standby,
    opening_stock_kept,
    closing_stock,
    written_off,
    tiers,
    least_at_sites,
    least_on_lanes,
)
# A stated limit can stand in for these, unless it may be raised.
_GATES = (lane_gates, site_gates, storage_gates)
