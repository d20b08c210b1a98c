"""The usual shapes of a family of resources, and what periods and fortification do to any.

No bound here is a guessed big-M: each follows from the most that is worth delivering.

The resources of inventory: what is there at first, what may be held, and what must be left.

The resources that come of what is agreed in advance: lanes, tiers and least volumes.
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
    """A resource for each of `limits` that is not empty or infinite, in each period.

    `use` is activities by limits. `most` is the most that each could be used, if that is known.
    """
    limits, use = filled(limits, np.inf), sp.csr_array(use)
    if not np.isfinite(use.data).all():
        raise ValueError(f"what is used of the {kind} must be a number for every activity")
    most = structure.most_flow @ abs(use) if most is None else most
    capacity = Linear(constant=capped(structure, limits, most, exposure))
    stated = Limits(kind, np.asarray(names, dtype=object), limits)
    return Resources(use, capacity, exposure, stated)[np.isfinite(limits)]


def times(kind: str, which: Array, count: int, amounts: Any) -> Linear:
    """Each of `amounts`, times `which` of the `count` decisions of one kind."""
    return Linear({kind: weighted(incidence(which, count), amounts)})


def if_open(structure: Structure, site: Array, amounts: Any) -> Linear:
    return times("open", site, len(structure.sites), amounts)


def gates(structure: Structure, use: sp.csr_array, site: Array, most: Array) -> Resources:
    """Up to `most` for each row while its `site` is open and not wholly down, and else nothing."""
    exposure = replace(structure.exposure(site), rule="works")
    return Resources(use, if_open(structure, site, most), exposure)


def floors(use: sp.csr_array, least: Linear, stated: Limits, period: Array) -> Resources:
    """At least `least` of `use`, for each of the `stated` limits that is above zero."""
    negated = Linear({kind: -each for kind, each in least.terms.items()})
    return Resources(-use, negated, None, stated, period, is_floor=True)[stated.values > 0]


def by_key(keys: Array, wanted: Array) -> sp.csr_array:
    """Activities by `wanted` keys. An activity may have a row of them, padded with -1."""
    return incidence(positions(keys.ravel(), wanted).reshape(keys.shape), len(wanted))


def capped(structure: Structure, capacity: Array, use: Array, exposure: Exposure | None) -> Array:
    """With "unlimited" cut to ample: far more than `use` needs at the least share that is left.

    A huge capacity times a binary that is a hair above zero would serve everything for nothing.
    """
    if exposure is not None and exposure.rule == "share":
        use = (
            use
            / exposure.available(structure.scenarios.least_positive[None, None])[0, exposure.group]
        )
    return np.minimum(capacity, _AMPLE * use)


def in_periods(resources: Resources, structure: Structure) -> Resources:
    """With a row for each period in which one is used."""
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
    """The rows of a fortified site get back what a disruption takes.

    They get back that share of the most that they could have. Where that is not what they have, as
    with sizes, a second row holds them to it.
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
    sites, use = structure.sites, structure.in_each_period(structure.at_sites(HOLD))
    site = np.tile(np.arange(len(sites)), len(structure.periods))
    storage, most = sites.by_period["storage"].ravel(), structure.most_use(use)
    capacity = if_open(structure, site, capped(structure, storage, most, None))
    stated = Limits("storage", sites.name[site], storage)
    rows = Resources(use, capacity, limits=stated, is_stock=True)
    return rows[np.isfinite(storage) & (use.sum(axis=0) > 0)]


def storage_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """A closed site holds nothing."""
    sites, use = structure.sites, structure.at_sites(HOLD)
    is_implied = np.isfinite(sites.by_period["storage"]).all(axis=0) & (not is_elastic)
    rows = Resources(use, if_open(structure, np.arange(len(sites)), structure.most_use(use)))
    return rows[may_close(structure, given) & ~is_implied & (use.sum(axis=0) > 0)]


def storage_of_products(structure: Structure, given: Choice) -> Resources:
    inventory, use = structure.goods.inventory, _of_inventory(structure, HOLD)
    names = structure.names_of(inventory.site, inventory.product)
    rows = limited(
        structure, "storage", names, use, inventory.storage, None, structure.most_use(use)
    )
    return replace(rows, is_stock=True)


def opening_stock(structure: Structure, given: Choice) -> Resources:
    inventory, use = structure.goods.inventory, _of_inventory(structure, OPEN_WITH)
    rows = Resources(use, if_open(structure, inventory.site, inventory.opening), is_stock=True)
    return rows[use.sum(axis=0) > 0]


def reserve(structure: Structure, given: Choice) -> Resources:
    """One amount for the whole horizon, so its row is that of the last period."""
    inventory, use = structure.goods.inventory, _of_inventory(structure, DRAW)
    last = np.full(use.shape[1], len(structure.periods) - 1)
    held = if_open(structure, inventory.site, inventory.reserve)
    return Resources(use, held, period=last, is_stock=True)[use.sum(axis=0) > 0]


def reserve_on_standby(structure: Structure, given: Choice) -> Resources:
    """None is drawn until something has failed."""
    rows = reserve(structure, given)
    anything = sp.csr_array(np.ones((1, structure.scenarios.share.shape[1])))
    exposure = Exposure(anything, np.zeros(len(rows), dtype=int), "struck")
    return replace(rows, exposure=exposure, period=None)


def opening_stock_kept(structure: Structure, given: Choice) -> Resources:
    """Where it can be held, it cannot be thrown away."""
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
    """No more is written off than was on its way and has just arrived."""
    arcs, nodes = structure.arcs, structure.balances
    own = np.flatnonzero(arcs.kind == WRITE_OFF)
    arrivals = np.where(arcs.is_under_way(structure.sites), nodes.gives, -1)
    use = by_key(np.arange(len(arcs)), own) - by_key(arrivals, nodes.takes[own].indices)
    return Resources(use, Linear(constant=np.zeros(len(own))), period=arcs.period[own])


def _of_inventory(structure: Structure, kind: int, period: int | None = None) -> sp.csr_array:
    """The activities of one kind by the rows of the table."""
    arcs, inventory, width = structure.arcs, structure.goods.inventory, len(structure.goods)
    counts = (arcs.kind == kind) & (period is None or arcs.period == period)
    keys = np.where(counts, arcs.origin * width + arcs.product, -1)
    return by_key(keys, inventory.site * width + inventory.product)


def signed_deliveries(structure: Structure, given: Choice) -> Resources:
    """What reaches one point under one contract is at most that point's demand."""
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
    """Nothing takes a lane that is not signed. Deliveries have tighter gates of their own."""
    arcs, sites, contracts = structure.arcs, structure.sites, structure.contracts
    use = weighted(arcs.routes @ contracts.covers, arcs.weight * (structure.point < 0))
    use.eliminate_zeros()
    passed = structure.most_throughput
    if not is_elastic:
        passed = np.minimum(passed, sites.greatest_capacity)
    # What leaves a buffered source may have been made earlier, or elsewhere.
    passed = np.where(sites.is_buffered & (sites.role == "source"), np.inf, passed)
    most = np.minimum(structure.most_use(use), passed[contracts.origin])
    capacity = times("lane", np.arange(len(contracts)), len(contracts), most)
    return Resources(use, capacity)[use.sum(axis=0) > 0]


def tiers(structure: Structure, given: Choice) -> Resources:
    """A size's cost is for no more than its own capacity."""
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
    sites, least = structure.sites, structure.sites.by_period["min_volume"].ravel()
    period, site = np.divmod(rows := np.flatnonzero(least), len(sites))
    use = structure.in_each_period(structure.throughput)[:, rows]
    capacity = if_open(structure, site, least[rows])
    stated = Limits("min_volume", sites.name[site], least[rows])
    return floors(use, capacity, stated, period)


def least_at_sizes(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Of each tier. Sizes without unit costs share a site's throughput, so theirs add up.

    Where a site takes one size, a row for each is weaker. But it names the limit to loosen, and a
    partial loss can lower it in proportion.
    """
    sites, count = structure.sites, len(structure.sites.size_site)
    asks = np.flatnonzero(sites.size_min_volume)
    site = sites.size_site[asks]
    is_partly_lost = (structure.scenarios.least_positive < 1).any()
    is_apart = sites.has_tiers | ((is_elastic | is_partly_lost) & (sites.max_sizes == 1))
    own = np.where(is_apart[site], len(sites) + asks, site)
    columns, first, row = np.unique(own, return_index=True, return_inverse=True)
    least = sp.csr_array((sites.size_min_volume[asks], (row, asks)), (len(columns), count))
    uses = sp.hstack([structure.throughput, incidence(structure.arcs.size, count)], format="csr")
    period, row = np.indices((len(structure.periods), len(columns))).reshape(2, -1)
    names = np.where(columns < len(sites), sites.name[site[first]], sites.size_labels[asks[first]])
    counted = np.where(sites.has_tiers[site[first]], columns, site[first])
    use = structure.in_each_period(uses[:, counted])
    stated = Limits("min_volume", names[row], least.sum(axis=1)[row])
    return floors(use, Linear({"size": least[row]}), stated, period)


def least_on_lanes(structure: Structure, given: Choice) -> Resources:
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
