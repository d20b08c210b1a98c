"""The resources that come of what is agreed in advance: lanes, tiers and least volumes."""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc.network.data.capacities.families import capped, floors, if_open, times
from robustsc.network.data.graph.arcs import weighted
from robustsc.network.data.graph.general_form import Choice, Limits, Linear, Resources
from robustsc.network.data.graph.structure import Structure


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
