"""The failures that can keep goods from a least volume, and so lift it."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.data.arcs import MAKE, weighted
from robustsc.network.data.form import Excuses, Exposure, Linear
from robustsc.network.data.structure import Structure


def excuses_for(
    structure: Structure, through: sp.csr_array, least: Array, period: Array
) -> Excuses | None:
    """`through` is activities by least volumes, each of which has its amount and its period.

    Where goods carry over, a failure can be felt in any later period, and so excuses those too.
    """
    sites, scenarios = structure.sites, structure.scenarios
    if not len(least) or not scenarios.is_disrupted.any():
        return None
    row, part = _on_the_way(structure, sp.csr_array(through.T)).nonzero()
    can_fail, count = scenarios.share.min(axis=0)[part] < 1, scenarios.share.shape[1]
    row, part = row[can_fail], part[can_fail]
    if not len(row):
        return None
    keys, column = np.unique(period[row] * count + part, return_inverse=True)
    when, part = np.divmod(keys, count)
    origin, destination = scenarios.links.T
    may_be_shut = (sites.status[destination] == "candidate") & (sites.roles == sites.role)[
        destination
    ]
    end = np.where(may_be_shut & (sites.status[origin] == "open"), destination, origin)
    needs = incidence(np.append(np.arange(len(sites)), end)[part], len(sites))
    return Excuses(
        Exposure(
            incidence(part, count),
            np.arange(len(part)),
            "struck" if structure.carries_over else "standby",
            when,
            _shares_needed(structure)[part],
        ),
        Linear({"open": needs, "fortified": -weighted(needs, part < len(sites))}),
        sp.csr_array((least[row], (row, column)), (len(least), len(keys))),
    )


def _shares_needed(structure: Structure) -> Array:
    """For sites, then links: the share of its capacity with which it keeps no goods back."""
    sites, supply, frames = structure.sites, structure.goods.supply, structure.frames
    routes, owed = frames["routes"], _most_owed(structure)
    is_plain = ~(
        sites.has_sizes | sites.buys_capacity | np.isin(sites.name, frames["resources"].site)
    )
    is_plain[supply.site[np.isfinite(supply.capacity)]] = False
    of_sites = sites.by_period["capacity"].min(axis=0) * np.where(is_plain, 1, np.nan)
    # A lane's capacity for one product is in units, and the rest by weight.
    lanes = routes.groupby(["origin", "destination"]).capacity.min() * structure.goods.weight.min(
        initial=1
    )
    ends = pd.MultiIndex.from_arrays(sites.name[structure.scenarios.links.T])
    of_links = lanes.reindex(ends).to_numpy(float) * (np.nan if routes.via.any() else 1)
    capacity = np.append(of_sites, of_links)
    needed = np.append(structure.most_throughput.clip(max=owed), np.full(len(ends), owed))
    is_known = (
        np.isfinite(capacity) & (capacity > needed) & (needed > 0) & (len(structure.stocks) == 0)
    )
    return np.divide(needed, capacity, out=np.ones(len(capacity)), where=is_known)


def _most_owed(structure: Structure) -> float:
    """The weight of all least volumes and required demand in a period.

    It bounds nothing where goods are made from others or are built up over time.
    """
    frames, weight = structure.frames, structure.goods.weight.max(initial=1)
    if structure.carries_over or len(frames["recipes"]):
        return np.inf
    volumes = sum(frame.min_volume.sum() for frame in frames.values() if "min_volume" in frame)
    return float(weight * (volumes + structure.markets.least.sum(axis=1).max()))


def _on_the_way(structure: Structure, own: sp.csr_array) -> sp.csr_array:
    """For each row of activities, the sites and links that its goods come by or go on by.

    A plant that lacks one component stops taking the others, so those ways count as well.
    """
    arcs, nodes, width = structure.arcs, structure.balances, len(structure.goods)
    places = incidence(nodes.site * width + nodes.product, len(structure.sites) * width)
    takes, brings = nodes.takes @ places, nodes.brings @ places
    passes = sp.hstack([incidence(arcs.stops, len(structure.sites)), structure.link_use], "csr")
    after = _reached(own @ brings, takes.T @ brings)
    beside = (after @ (weighted(takes, arcs.kind == MAKE).T @ takes)).sign()
    before = _reached(own @ takes + beside - beside.multiply(after), brings.T @ takes)
    return own @ passes + after @ (takes.T @ passes) + before @ (brings.T @ passes)


def _reached(start: sp.csr_array, step: sp.csr_array) -> sp.csr_array:
    reached = (start > 0).astype(float)
    while (further := (reached + reached @ step > 0).astype(float)).nnz > reached.nnz:
        reached = further
    return reached
