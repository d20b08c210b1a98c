"""The capacity constraints ("resources") of a network, and the assembly of its general form.

Each function in `RESOURCES` builds one family of constraints from the network's structure and the
decisions that are `given`. A "gate" is a big-M constraint that stops all flow through a site or
lane that is closed, unsigned or down. Its big-M is the most that is worth moving there.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc.network.data.arrays.goods import product_indices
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
from robustsc.network.data.graph.arcs import HOLD, MAKE, SELL, SHIP, WRITE_OFF, weighted
from robustsc.network.data.graph.general_form import (
    Choice,
    Exposure,
    Form,
    Limits,
    Linear,
    Resources,
    Sourcing,
)
from robustsc.network.data.graph.structure import Structure


def form_of(structure: Structure, given: Choice, is_elastic: bool = False) -> Form:
    """A network as a two-stage program (its `Form`), with the `given` decisions fixed.

    `is_elastic` says that the stated limits may be raised afterwards, as the diagnosis of
    infeasibility does. A stated limit then cannot replace the big-M constraint ("gate") that stops
    the flow through a closed site or an unsigned lane.
    """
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
    arcs, saved_holding_cost = structure.arcs, structure.draw @ structure.stocks.holding_cost
    holding_cost = np.where(np.isin(arcs.kind, (HOLD, WRITE_OFF)), arcs.cost, 0)
    return Form(
        decisions,
        {"flow_cost": arcs.cost - holding_cost, "holding_cost": holding_cost - saved_holding_cost},
        structure.balance,
        structure.delivery,
        [each for each in resources if len(each)],
        arcs.period,
        structure.balance_period,
        town_sourcing(structure, given),
    )


def site_capacity(structure: Structure, given: Choice) -> Resources:
    """Limits on each site's throughput in each period.

    The capacity is the stated one, that of the chosen sizes or what is bought, less the weight of
    the emergency stock that the site holds.
    """
    sites, stocks, stated = structure.sites, structure.stocks, structure.sites.by_period["capacity"]
    period, site = np.nonzero(np.isfinite(stated) | sites.is_limited)
    stated, most = stated[period, site], structure.most_throughput + most_held(structure, given)
    exposure, size_exposure = structure.exposure(site), structure.exposure(sites.size_site)
    fixed = np.where(np.isfinite(stated) & ~sites.buys_capacity[site], stated, 0)
    sizes = capped(structure, sites.size_capacity, most[sites.size_site], size_exposure)
    terms = {
        **if_open(structure, site, capped(structure, fixed, most[site], exposure)).terms,
        "size": sp.csr_array(sites.size_options @ sp.diags_array(sizes))[site],
        "capacity": incidence(site, len(sites)),
        "stock": sp.csr_array(weighted(incidence(stocks.hub, len(sites)), -stocks.weight).T)[site],
    }
    use = structure.in_each_period(structure.throughput)[:, period * len(sites) + site]
    greatest = np.where(sites.has_sizes[site], sites.greatest_capacity[site], stated)
    return Resources(
        use, Linear(terms), exposure, Limits("site capacity", sites.name[site], greatest)
    )


def site_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Big-M constraints ("gates") that stop the throughput of a closed or failed source or hub.

    `is_elastic` says that stated capacities may be raised, so that they cannot replace a gate.
    """
    sites, most = structure.sites, structure.most_throughput
    can_stop = may_close(structure, given) | structure.scenarios.site_can_fail
    # A site whose stated capacity is below the gate's big-M needs no gate: its capacity constraint
    # already stops the flow when it is closed or down, and is tighter.
    is_implied = (sites.capacity <= most) & (not is_elastic)
    rows = gates(structure, structure.throughput, np.arange(len(sites)), most)
    return rows[can_stop & ~is_implied & (sites.role != "market")]


def passing_gates(structure: Structure, given: Choice) -> Resources:
    """Big-M constraints on the shipments of sources that also pass goods on.

    A source's throughput counts only what it makes, so `site_gates` does not stop these shipments.
    A source that also receives what it ships passes nothing on while it is closed. A source that is
    a hub too also ships nothing while it is wholly down.
    """
    sites, arcs, width = structure.sites, structure.arcs, len(structure.goods)
    ships = arcs[(arcs.kind == SHIP) & sites.is_buffered.any()]
    received_and_shipped = np.intersect1d(
        *(end * width + ships.product for end in (ships.origin, ships.destination))
    )
    passes = np.isin(np.arange(len(sites)), received_and_shipped // width) | sites.has_role("hub")
    site = np.flatnonzero(passes & (sites.role == "source"))
    use = structure.at_sites(SHIP)[:, site]
    exposed_site = np.where(sites.has_role("hub")[site], site, -1)
    exposure = Exposure(
        incidence(exposed_site, structure.scenarios.share.shape[1]), np.arange(len(site)), "works"
    )
    return Resources(use, if_open(structure, site, structure.most_use(use)), exposure)


def market_gates(structure: Structure, given: Choice) -> Resources:
    """Big-M constraints that stop sales at a market that is wholly down.

    A site with another role too has none: its failure hits that role, and it still buys.
    """
    site = structure.markets.site
    rows = gates(structure, structure.delivery, site, structure.most.max(axis=0))
    return rows[structure.scenarios.site_can_fail[site] & (structure.sites.role[site] == "market")]


def delivery_gates(structure: Structure, given: Choice) -> Resources:
    """Big-M constraints ("gates") on what reaches one demand point through one site.

    The limit is the most that is worth delivering to the point if the site is open and not wholly
    down, and else zero. These are the disaggregated linking constraints of facility location. The
    sites' own limits imply them when the binaries are integer, but they make the linear relaxation
    far tighter.
    """
    arcs, sites, points = structure.arcs, structure.sites, len(structure.markets)
    # A buffered source (one at which making, holding and shipping are separate activities) gets no
    # such gate, because it can ship from its stock while it is down.
    handles = (sites.role == "hub") | ((sites.role == "source") & ~sites.is_buffered)
    may_be_fortified = np.append(fortified_sites(structure, given).is_free & handles, False)
    optional = np.append(may_close(structure, given) & handles, False) | may_be_fortified
    point = np.where(arcs.kind == SHIP, structure.point, -1)[:, None]
    keys = np.where(optional[arcs.stops] & (point >= 0), arcs.stops * points + point, -1)
    is_signed = (arcs.routes @ structure.contracts.covers).sum(axis=1) > 0
    # A direct lane with a contract needs no row here, because `signed_deliveries` bounds its flow
    # by the contract's binary, which is tighter. That bound does not involve fortification, so a
    # site that may be fortified keeps this one too.
    needed = keys[(~is_signed | (arcs.length > 2))[:, None] | may_be_fortified[arcs.stops]]
    pairs = np.unique(needed[needed >= 0])
    site, point = np.divmod(pairs, points)
    return gates(structure, by_key(keys, pairs), site, structure.most.max(axis=0)[point])


def town_sourcing(structure: Structure, given: Choice) -> Sourcing | None:
    """The counterpart of `delivery_gates` for markets at sites that have another role too.

    What arrives at such a town may be passed on, so its own demand does not limit the shipment.
    """
    arcs, sites, nodes = structure.arcs, structure.sites, structure.balances
    sales = np.flatnonzero((arcs.kind == SELL) & (sites.role[arcs.origin] != "market"))
    if not len(sales):
        return None
    market = np.where(nodes.gives >= 0, positions(nodes.gives, nodes.takes[sales].indices), -1)
    # A shipment depends on each stop but its last, since a closed town still buys.
    stops = np.where(np.arange(arcs.stops.shape[1]) < arcs.length[:, None] - 1, arcs.stops, -1)
    stops[arcs.kind == MAKE, 0] = arcs.origin[arcs.kind == MAKE]
    site = np.where(np.append(may_close(structure, given), False)[stops], stops, -1).max(axis=1)
    is_supplier = (market >= 0) & (site >= 0)
    if not (suppliers := np.flatnonzero(is_supplier)).size:
        return None
    most = structure.most.max(axis=0)[structure.point[sales]]
    drawn = incidence(sales, len(arcs)).T - incidence(np.where(is_supplier, -1, market), len(sales))
    limit = if_open(structure, site[suppliers], most[market[suppliers]])
    return Sourcing(suppliers, limit, incidence(market[suppliers], len(sales)), sp.csr_array(drawn))


def supply_capacity(structure: Structure, given: Choice) -> Resources:
    """Limits from the table `supply` on how much of a product a site makes in a period."""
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
    """Limits from the table `resources`, such as machine hours, which throughput uses up.

    The table `usage` gives the rates of use. A row of it for one site takes the place of the row
    for all sites.
    """
    arcs, sites, frames = structure.arcs, structure.sites, structure.frames
    rows = structure.periods.spread(frames["resources"], ["site", "resource"]).reset_index(
        drop=True
    )
    site, use = positions(rows.site, sites.name), sp.csr_array((len(arcs), len(rows)))
    if len(rows):
        usage = structure.periods.spread(frames["usage"], ["resource", "product", "site"])
        usage = usage.assign(product=product_indices(usage, structure.products))
        rates = rows.assign(row=rows.index, at=site).merge(
            usage, on=["resource", "when"], suffixes=("", "_named")
        )
        rates = rates[(rates.site_named == "") | (rates.site_named == rates.site)]
        rates = rates.sort_values("site_named").drop_duplicates(["row", "product"], keep="last")
        handled = structure.throughput.tocoo()
        arc = handled.row
        arc_columns = {
            "arc": arc,
            "at": handled.col,
            "product": arcs.product[arc],
            "when": arcs.period[arc],
        }
        arc_rates = pd.DataFrame(arc_columns).merge(rates, on=["at", "product", "when"])
        use = sp.csr_array((filled(arc_rates.quantity), (arc_rates.arc, arc_rates.row)), use.shape)
        use.eliminate_zeros()
    names, exposure = rows.site + ", " + rows.resource, structure.exposure(site)
    family = limited(
        structure, "resource", names, use, rows.capacity, exposure, structure.most_use(use)
    )
    return family[family.use.sum(axis=0) > 0]


def link_gates(structure: Structure, given: Choice) -> Resources:
    """Big-M constraints that stop all flow on a link while it is wholly down."""
    link = np.flatnonzero((structure.scenarios.link_share == 0).any(axis=0))
    exposure = replace(structure.exposure(len(structure.sites) + link), rule="works")
    everything = Linear(constant=np.full(len(link), structure.most_in_all))
    return Resources(structure.link_use[:, link], everything, exposure)


def route_capacity(structure: Structure, given: Choice) -> Resources:
    """The routes' capacities. A lane with a contract has its capacity only if it is signed."""
    capacity, contracts = structure.routes.capacity.to_numpy(float), structure.contracts
    rows = np.flatnonzero(np.isfinite(capacity))
    use, names, contract = (
        structure.route_use(rows),
        structure.route_names(rows),
        contracts.own[rows],
    )
    exposure, most = structure.route_exposure(rows), structure.most_use(use)
    family = limited(structure, "route capacity", names, use, capacity[rows], exposure, most)
    if (amounts := family.capacity.constant) is None or (contract < 0).all():
        return family
    signed = times("lane", contract, len(contracts), amounts)
    return replace(family, capacity=replace(signed, constant=amounts * (contract < 0)))


def stock_on_hand(structure: Structure, given: Choice) -> Resources:
    """Limits on what is drawn from each emergency stock: no more than is held.

    A disruption of the stock's hub takes the same share of the stock as of the hub's capacity.
    """
    held = Linear({"stock": sp.eye_array(len(structure.stocks), format="csr")})
    return Resources(structure.draw, held, structure.exposure(structure.stocks.hub), is_stock=True)


def stock_on_standby(structure: Structure, given: Choice) -> Resources:
    """Limits that release an emergency stock only in a disruption.

    A stock that is usable with `source_down` is released when its source is hit, and one with
    `any_disruption` when any site or link is.
    """
    stocks, parts = structure.stocks, np.arange(structure.scenarios.share.shape[1])
    triggers = (stocks.usable != "source_down")[:, None] | (stocks.source[:, None] == parts)
    exposure = Exposure(sp.csr_array(1.0 * triggers), np.arange(len(stocks)), "standby")
    return replace(stock_on_hand(structure, given), exposure=exposure)[stocks.usable != "always"]


# The functions that each build one family of constraints. The order matters: when two constraints
# bound a flow equally, the earlier one gets the dual multiplier. `signed_deliveries` comes first so
# that the multiplier goes to the lane's contract.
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
# The families of big-M constraints that are left out or tightened where a stated capacity or
# storage limit already bounds the flow. Their extra argument `is_elastic` turns that off, for the
# diagnosis of infeasibility, which may raise the stated limits.
_GATES = (lane_gates, site_gates, storage_gates)
