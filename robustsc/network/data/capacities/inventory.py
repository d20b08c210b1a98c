"""The resources of inventory: what is there at first, what may be held, and what must be left."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc.network.data.capacities.decisions import may_close
from robustsc.network.data.capacities.families import by_key, capped, floors, if_open, limited
from robustsc.network.data.graph.arcs import DRAW, HOLD, OPEN_WITH, WRITE_OFF
from robustsc.network.data.graph.general_form import Choice, Exposure, Limits, Linear, Resources
from robustsc.network.data.graph.structure import Structure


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
