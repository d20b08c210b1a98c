"""Checks for inputs that the tables can state but the model cannot answer.

The checks run when a question is asked of a network, and not when its tables are read, so that a
result that was saved with such tables still opens.
"""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, positions
from robustsc._checks import Array
from robustsc.network.data import resources
from robustsc.network.data.graph.arcs import HOLD
from robustsc.network.data.graph.structure import Structure
from robustsc.tables.faults import Faults

# The families of constraints that hold a stated capacity, of which a partial loss takes a share.
_CAPACITIES = (
    resources.site_capacity,
    resources.supply_capacity,
    resources.named_resources,
    resources.route_capacity,
)


def refuse_unmodelled(structure: Structure) -> None:
    """Raise an error that lists the cells whose meaning the model cannot represent."""
    faults = Faults()
    _flag_stock_at_markets(structure, faults)
    _flag_losses_of_unlimited(structure, faults)
    rows = structure.frames["inventory"]
    cause = (
        "it is empty, so an outage would release the reserve for nothing, and could show a gain. "
        "Give what one more unit at {site!r} costs when nothing fails"
    )
    faults.flag(rows, (rows.reserve > 0) & rows.reserve_cost.isna(), "reserve_cost", cause)
    # A lane with a cost from a site to its own market occurs only in tables loaded from a saved
    # result: reading fresh tables splits such a market off as a separate site. The model would
    # ignore the cost, so it is refused. `towns` are the sites with a market and another role.
    rows, sites = structure.frames["route_costs"], structure.frames["sites"]
    towns = sites.site[sites.role.str.endswith("+market")]
    is_costly_self_lane = (
        (rows.origin == rows.destination) & rows.origin.isin(towns) & (rows.unit_cost > 0)
    )
    cause = "this cost of {origin!r}'s own market was not counted; call replace() to read it anew"
    faults.flag(rows, is_costly_self_lane, "unit_cost", cause)
    faults.raise_any()


def _flag_stock_at_markets(structure: Structure, faults: Faults) -> None:
    """Flag holding costs at markets with uncertain demand.

    Each period's demand is valued on its own, so the model cannot carry unsold goods into the next
    period.
    """
    arcs, markets = structure.arcs, structure.markets
    held = arcs[(arcs.kind == HOLD) & (arcs.period < len(structure.periods) - 1)]
    shape = len(structure.periods), len(structure.sites), len(structure.goods)
    is_carried = markets.is_uncertain.any(axis=0) & np.isin(
        np.ravel_multi_index((markets.period, markets.site, markets.product), shape),
        np.ravel_multi_index((held.period, held.origin, held.product), shape),
    )
    carrying_sites = set(structure.sites.name[markets.site[is_carried]])
    cause = (
        "{site!r} would carry unsold goods under uncertain demand, which is not modelled. Hold the "
        "stock at a hub that supplies it, or give its demand by scenario, or leave this empty and "
        "give what is unsold a salvage value"
    )
    for table in ("sites", "site_periods", "inventory"):
        rows = structure.frames[table]
        faults.flag(
            rows, rows.site.isin(carrying_sites) & rows.holding_cost.notna(), "holding_cost", cause
        )


def _flag_losses_of_unlimited(structure: Structure, faults: Faults) -> None:
    """Flag partial losses at sites and links without a capacity to take a share of."""
    names = structure.sites.name
    for table in ("disruptions", "outages"):
        rows = structure.frames[table]
        if not len(rows := rows[(rows.loss > 0) & (rows.loss < 1)]):
            continue
        links = structure.scenarios.links
        ends = positions(rows.origin, names) * len(names) + positions(rows.destination, names)
        link = positions(ends, links[:, 0] * len(names) + links[:, 1])
        part = np.where(link < 0, positions(rows.site, names), len(names) + link)
        during = structure.periods.during(rows) if table == "disruptions" else True
        hits_unlimited = (_is_unlimited(structure)[part] & during).any(axis=1) & (part >= 0)
        hit = rows.site.where(rows.site != "", rows.origin + " → " + rows.destination)
        causes = [
            f"{name!r} has no capacity, or none for part of what it handles, so a share of it "
            "cannot be lost. Give it a capacity, or make the loss 1"
            for name in hit[hits_unlimited]
        ]
        faults.flag(rows, hits_unlimited, "loss", causes)


def _is_unlimited(network: Structure) -> Array:
    """Whether some activity uses a site or link without being subject to a stated capacity there.

    The result has a row for each site and then each link, and a column for each period.
    """
    structure = network.usable(allows_unprofitable_deliveries=True, whole_paths=False)
    arcs, structure = structure.arcs, structure.with_some_arc()
    if not len(arcs):
        return np.zeros((structure.scenarios.share.shape[1], len(structure.periods)), dtype=bool)
    used = sp.hstack([structure.throughput, structure.link_use], format="csr").sign()
    limited = sp.csr_array(used.shape)
    for family in (make(structure, {}) for make in _CAPACITIES):
        if family.exposure is not None and len(family):
            limited += family.use @ family.exposure.parts[family.exposure.group]
    # Arcs from emergency stock are left out, since the amount held limits them on any route.
    period = np.where(arcs.stock < 0, arcs.period, -1)
    unlimited_use = used - used.multiply(limited > 0)
    return (unlimited_use.T @ incidence(period, len(structure.periods))).toarray() > 0
