"""The failures that can keep goods from a least volume, and so lift it."""

import numpy as np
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
            np.append(_share_needed(structure), np.ones(len(origin)))[part],
        ),
        Linear({"open": needs, "fortified": -weighted(needs, part < len(sites))}),
        sp.csr_array((least[row], (row, column)), (len(least), len(keys))),
    )


def _share_needed(structure: Structure) -> Array:
    """The share of its capacity with which each site can still handle all that it ever could."""
    sites, supply = structure.sites, structure.goods.supply
    least = sites.by_period["capacity"].min(axis=0)
    is_plain = (
        np.isfinite(least) & (least > 0) & ~np.isin(sites.name, structure.frames["resources"].site)
    )
    is_plain[supply.site[np.isfinite(supply.capacity)]] = False
    is_plain &= ~sites.has_sizes & ~sites.buys_capacity & (len(structure.stocks) == 0)
    needed = structure.most_throughput / np.where(is_plain, least, 1)
    return np.where(is_plain & (needed > 0), needed.clip(max=1), 1)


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
