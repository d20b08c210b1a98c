"""Families of capacity constraints ("resources"), and the helpers that build them.

The helpers make the usual shapes (stated limits, big-M gates and floors), spread a family over
periods, and allow for fortification. The families here are those of inventory (opening stock,
reserves, storage and closing stock) and those that follow from what is agreed in advance (lanes,
tiers of cost and minimum volumes).

No big-M here is a guess: each follows from the most that is worth delivering.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.capacities.decisions import may_close
from robustsc.network.data.graph.activities import by_period
from robustsc.network.data.graph.arcs import DRAW, HOLD, OPEN_WITH, WRITE_OFF, weighted
from robustsc.network.data.graph.general_form import (
    Choice,
    Decision,
    Exposure,
    Limits,
    Linear,
    Resources,
)
from robustsc.network.data.graph.structure import Structure

# `capped` cuts a huge stated capacity down to this multiple of the most that could be used. Above
# one, the cut capacity never binds; a much larger value would make it a harmful big-M.
_AMPLE = 16


def limited(
    structure: Structure,
    kind: str,
    names: Any,
    use: sp.csr_array,
    limits: Any,
    exposure: Exposure | None = None,
    most: Array | None = None,
) -> Resources:
    """A constraint for each of `limits` that is not empty or infinite, in each period.

    `use` is activities by limits. `most` is an upper bound on the use of each, if one is known.
    `exposure` says how disruptions cut them. `kind` and `names` label the limits in a diagnosis of
    infeasibility.
    """
    limits, use = filled(limits, np.inf), sp.csr_array(use)
    if not np.isfinite(use.data).all():
        raise ValueError(f"what is used of the {kind} must be a number for every activity")
    most = structure.most_flow @ abs(use) if most is None else most
    capacity = Linear(constant=capped(structure, limits, most, exposure))
    stated = Limits(kind, np.asarray(names, dtype=object), limits)
    return Resources(use, capacity, exposure, stated)[np.isfinite(limits)]


def times(kind: str, which: Array, count: int, amounts: Any) -> Linear:
    """The vector with entries `amounts[k]` × decision `which[k]`, of the `count` of one `kind`."""
    return Linear({kind: weighted(incidence(which, count), amounts)})


def if_open(structure: Structure, site: Array, amounts: Any) -> Linear:
    """The vector with entries `amounts[k]` × the binary that opens `site[k]`."""
    return times("open", site, len(structure.sites), amounts)


def gates(structure: Structure, use: sp.csr_array, site: Array, most: Array) -> Resources:
    """Big-M constraints: `use` ≤ `most` if its `site` is open and not wholly down, and else 0."""
    exposure = replace(structure.exposure(site), rule="works")
    return Resources(use, if_open(structure, site, most), exposure)


def floors(use: sp.csr_array, least: Linear, stated: Limits, period: Array) -> Resources:
    """Constraints `use` ≥ `least`, for each of the `stated` limits that is above zero."""
    negated = Linear({kind: -each for kind, each in least.terms.items()})
    return Resources(-use, negated, None, stated, period, is_floor=True)[stated.values > 0]


def by_key(keys: Array, wanted: Array) -> sp.csr_array:
    """The incidence matrix of activities by `wanted` keys.

    `keys` has one key for each activity, or a row of keys that is padded with -1.
    """
    return incidence(positions(keys.ravel(), wanted).reshape(keys.shape), len(wanted))


def capped(structure: Structure, capacity: Array, use: Array, exposure: Exposure | None) -> Array:
    """`capacity`, cut to `_AMPLE` times what would carry `use` under the worst partial loss.

    `use` is an upper bound on the use of each capacity, and `exposure` says which disruptions cut
    it. Users write huge numbers for "unlimited". Such a capacity, times a binary that is within the
    integrality tolerance of zero, would let a closed site serve everything for nothing.
    """
    if exposure is not None and exposure.rule == "share":
        use = (
            use
            / exposure.available(structure.scenarios.least_positive[None, None])[0, exposure.group]
        )
    return np.minimum(capacity, _AMPLE * use)


def in_periods(resources: Resources, structure: Structure) -> Resources:
    """`resources` with a period for every row.

    A row that has no period is repeated for each period in which some activity uses it. Each row is
    then subject to the disruptions of its period, and its limit's name says which period that is.
    """
    periods, period = structure.periods, resources.period
    if len(periods) == 1:
        return replace(resources, period=np.zeros(len(resources), dtype=int))
    if period is None:
        use, rows, period = by_period(resources.use, structure.arcs.period, len(periods))
        resources = resources.taken(rows, use)
    exposure, stated = resources.exposure, resources.limits
    return replace(
        resources,
        period=period,
        exposure=exposure and exposure.in_periods(period),
        limits=stated and replace(stated, names=periods.labelled(stated.names, period)),
    )


def fortifiable(resources: Resources, decisions: Sequence[Decision]) -> list[Resources]:
    """`resources` changed so that a fortified site gets back what a disruption takes.

    The exact amount is a product of decisions. To stay linear, a row gets back the lost share of
    the greatest capacity that it could have. Where its actual capacity may be less, as with sizes,
    a second family without disruptions holds it to that capacity. The result lists the one or two
    families.
    """
    upper, exposure = {each.kind: each.upper for each in decisions}, resources.exposure
    if exposure is None or exposure.rule not in ("share", "works") or not upper["fortified"].any():
        return [resources]
    count, terms = len(upper["fortified"]), resources.capacity.terms
    parts = exposure.parts[exposure.group]
    site = weighted(parts[:, :count], parts.sum(axis=1) == 1) @ sp.diags_array(upper["fortified"])
    if not (is_spared := site.sum(axis=1) > 0).any():
        return [resources]
    gains = {kind: each.maximum(0) for kind, each in terms.items()}
    most = replace(resources.capacity, terms=gains).at(upper)
    varies = sum((abs(terms[kind]) @ upper[kind] for kind in terms.keys() - {"open"}), 0 * most)
    return [
        replace(resources, spared=Linear({"fortified": weighted(site, most)})),
        replace(resources, exposure=None)[is_spared & (varies > 0)],
    ]


def storage_of_sites(structure: Structure, given: Choice) -> Resources:
    """Limits on the weight that each site holds in each period."""
    sites, use = structure.sites, structure.in_each_period(structure.at_sites(HOLD))
    site = np.tile(np.arange(len(sites)), len(structure.periods))
    storage, most = sites.by_period["storage"].ravel(), structure.most_use(use)
    capacity = if_open(structure, site, capped(structure, storage, most, None))
    stated = Limits("storage", sites.name[site], storage)
    rows = Resources(use, capacity, limits=stated, is_stock=True)
    return rows[np.isfinite(storage) & (use.sum(axis=0) > 0)]


def storage_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Big-M constraints that keep a closed site from holding anything.

    A site with a storage limit in every period needs none, since that limit is zero when it is
    closed. That fails if the model `is_elastic`, meaning that stated limits may be raised.
    """
    sites, use = structure.sites, structure.at_sites(HOLD)
    is_implied = np.isfinite(sites.by_period["storage"]).all(axis=0) & (not is_elastic)
    rows = Resources(use, if_open(structure, np.arange(len(sites)), structure.most_use(use)))
    return rows[may_close(structure, given) & ~is_implied & (use.sum(axis=0) > 0)]


def storage_of_products(structure: Structure, given: Choice) -> Resources:
    """Limits from the table `inventory` on the units of one product that a site holds."""
    inventory, use = structure.goods.inventory, _of_inventory(structure, HOLD)
    names = structure.names_of(inventory.site, inventory.product)
    rows = limited(
        structure, "storage", names, use, inventory.storage, None, structure.most_use(use)
    )
    return replace(rows, is_stock=True)


def opening_stock(structure: Structure, given: Choice) -> Resources:
    """Limits on the use of opening stock, which is there only if its site is open."""
    inventory, use = structure.goods.inventory, _of_inventory(structure, OPEN_WITH)
    rows = Resources(use, if_open(structure, inventory.site, inventory.opening), is_stock=True)
    return rows[use.sum(axis=0) > 0]


def reserve(structure: Structure, given: Choice) -> Resources:
    """Limits on what is drawn from each reserve.

    One amount serves the whole horizon, so the row sums over all periods and is assigned to the
    last.
    """
    inventory, use = structure.goods.inventory, _of_inventory(structure, DRAW)
    last = np.full(use.shape[1], len(structure.periods) - 1)
    held = if_open(structure, inventory.site, inventory.reserve)
    return Resources(use, held, period=last, is_stock=True)[use.sum(axis=0) > 0]


def reserve_on_standby(structure: Structure, given: Choice) -> Resources:
    """Limits that keep a reserve from being drawn until something has failed."""
    rows = reserve(structure, given)
    anything = sp.csr_array(np.ones((1, structure.scenarios.share.shape[1])))
    exposure = Exposure(anything, np.zeros(len(rows), dtype=int), "struck")
    return replace(rows, exposure=exposure, period=None)


def opening_stock_kept(structure: Structure, given: Choice) -> Resources:
    """Constraints that make a site take up all its opening stock if it can hold the product.

    Without them, stock could be thrown away to avoid its holding cost.
    """
    inventory, use = structure.goods.inventory, _of_inventory(structure, OPEN_WITH)
    is_kept = (_of_inventory(structure, HOLD, 0).sum(axis=0) > 0) & (use.sum(axis=0) > 0)
    names, least = (
        structure.names_of(inventory.site, inventory.product),
        inventory.opening * is_kept,
    )
    stated = Limits("opening stock", names, least)
    rows = floors(use, if_open(structure, inventory.site, least), stated, 0 * inventory.site)
    return replace(rows, is_stock=True)


def closing_stock(structure: Structure, given: Choice) -> Resources:
    """Lower limits on the stock that is held after the last period."""
    inventory, last = structure.goods.inventory, len(structure.periods) - 1
    names = structure.names_of(inventory.site, inventory.product)
    rows = floors(
        _of_inventory(structure, HOLD, last),
        if_open(structure, inventory.site, inventory.closing),
        Limits("closing stock", names, inventory.closing),
        np.full(len(names), last),
    )
    return replace(rows, is_stock=True)


def written_off(structure: Structure, given: Choice) -> Resources:
    """Limits on the goods that are discarded ("written off") at a site in a period.

    Only goods that may find no room can be: those that arrive after a transit time, or that were
    held where storage has just shrunk.
    """
    arcs, nodes = structure.arcs, structure.balances
    write_offs = np.flatnonzero(arcs.kind == WRITE_OFF)
    arrivals = np.where(arcs.is_under_way(structure.sites), nodes.gives, -1)
    use = by_key(np.arange(len(arcs)), write_offs) - by_key(
        arrivals, nodes.takes[write_offs].indices
    )
    return Resources(
        use, Linear(constant=np.zeros(len(write_offs))), period=arcs.period[write_offs]
    )


def _of_inventory(structure: Structure, kind: int, period: int | None = None) -> sp.csr_array:
    """The incidence matrix of the activities of one `kind` by the rows of `inventory`."""
    arcs, inventory, width = structure.arcs, structure.goods.inventory, len(structure.goods)
    is_counted = (arcs.kind == kind) & (period is None or arcs.period == period)
    keys = np.where(is_counted, arcs.origin * width + arcs.product, -1)
    return by_key(keys, inventory.site * width + inventory.product)


def signed_deliveries(structure: Structure, given: Choice) -> Resources:
    """Big-M constraints on what reaches each demand point under each lane's contract.

    The limit is the most that is worth delivering to the point if the contract is signed, and else
    zero.
    """
    needs, points = (
        (structure.arcs.routes @ structure.contracts.covers).tocoo(),
        len(structure.markets),
    )
    delivers = structure.point[needs.row] >= 0
    arc, contract = needs.row[delivers], needs.col[delivers].astype(int)
    keys, row = np.unique(contract * points + structure.point[arc], return_inverse=True)
    use = sp.csr_array((np.ones(len(arc)), (arc, row)), (len(structure.arcs), len(keys)))
    most = structure.most.max(axis=0)[keys % points]
    return Resources(use, times("lane", keys // points, len(structure.contracts), most))


def lane_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Big-M constraints that stop flow on a lane whose contract is not signed.

    Deliveries to demand points are left out, as `signed_deliveries` has tighter constraints for
    them. The origin's capacity tightens the big-M, unless the model `is_elastic`, meaning that
    stated limits may be raised.
    """
    arcs, sites, contracts = structure.arcs, structure.sites, structure.contracts
    use = weighted(arcs.routes @ contracts.covers, arcs.weight * (structure.point < 0))
    use.eliminate_zeros()
    most_from_site = structure.most_throughput
    if not is_elastic:
        most_from_site = np.minimum(most_from_site, sites.greatest_capacity)
    # A source's throughput is what it makes. That does not bound its shipments if it can hold or
    # receive goods (is "buffered"), as they may have been made earlier or at another site.
    most_from_site = np.where(sites.is_buffered & (sites.role == "source"), np.inf, most_from_site)
    most = np.minimum(structure.most_use(use), most_from_site[contracts.origin])
    capacity = times("lane", np.arange(len(contracts)), len(contracts), most)
    return Resources(use, capacity)[use.sum(axis=0) > 0]


def tiers(structure: Structure, given: Choice) -> Resources:
    """Limits on the throughput that is charged at each size's unit cost: that size's capacity."""
    sites, size = structure.sites, np.arange(len(structure.sites.size_site))
    use, most = (
        incidence(structure.arcs.size, len(size)),
        structure.most_throughput[sites.size_site],
    )
    exposure = structure.exposure(sites.size_site)
    ample = capped(structure, sites.size_capacity, most, exposure)
    stated = Limits("site capacity", sites.size_labels, sites.size_capacity)
    rows = Resources(use, times("size", size, len(size), ample), exposure, stated)
    return rows[use.sum(axis=0) > 0]


def least_at_sites(structure: Structure, given: Choice) -> Resources:
    """Lower limits on the throughput of open sites with a `min_volume`."""
    sites, least = structure.sites, structure.sites.by_period["min_volume"].ravel()
    period, site = np.divmod(rows := np.flatnonzero(least), len(sites))
    use = structure.in_each_period(structure.throughput)[:, rows]
    capacity = if_open(structure, site, least[rows])
    stated = Limits("min_volume", sites.name[site], least[rows])
    return floors(use, capacity, stated, period)


def least_at_sizes(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Lower limits on throughput from the `min_volume` of the sizes that are chosen.

    A tier, which is a size with a unit cost, has a row for its own throughput. Sizes without unit
    costs share their site's throughput, so their minimum volumes add up in one row.

    At a site that takes only one size, a row for each size has a weaker relaxation. It is used all
    the same in the diagnosis of infeasibility (`is_elastic`), because it names the limit to loosen,
    or if there are partial losses, because a loss can then lower it in proportion.
    """
    sites, count = structure.sites, len(structure.sites.size_site)
    with_minimum = np.flatnonzero(sites.size_min_volume)
    site = sites.size_site[with_minimum]
    is_partly_lost = (structure.scenarios.least_positive < 1).any()
    has_row_per_size = sites.has_tiers | ((is_elastic | is_partly_lost) & (sites.max_sizes == 1))
    row_key = np.where(has_row_per_size[site], len(sites) + with_minimum, site)
    columns, first, row = np.unique(row_key, return_index=True, return_inverse=True)
    least = sp.csr_array(
        (sites.size_min_volume[with_minimum], (row, with_minimum)), (len(columns), count)
    )
    uses = sp.hstack([structure.throughput, incidence(structure.arcs.size, count)], format="csr")
    period, row = np.indices((len(structure.periods), len(columns))).reshape(2, -1)
    names = np.where(
        columns < len(sites), sites.name[site[first]], sites.size_labels[with_minimum[first]]
    )
    counted = np.where(sites.has_tiers[site[first]], columns, site[first])
    use = structure.in_each_period(uses[:, counted])
    stated = Limits("min_volume", names[row], least.sum(axis=1)[row])
    return floors(use, Linear({"size": least[row]}), stated, period)


def least_on_lanes(structure: Structure, given: Choice) -> Resources:
    """Lower limits on the flow of signed lanes with a `min_volume`.

    A period has none if its shipments would arrive after the horizon.
    """
    routes, contracts = structure.routes, structure.contracts
    arrives = routes.when + routes.transit < len(structure.periods)
    rows = np.flatnonzero((routes.min_volume > 0) & arrives)
    least, period = filled(routes.min_volume)[rows], routes.when.to_numpy()[rows]
    capacity = times("lane", contracts.own[rows], len(contracts), least)
    use, stated = (
        structure.route_use(rows),
        Limits("min_volume", structure.route_names(rows), least),
    )
    return floors(use, capacity, stated, period)
