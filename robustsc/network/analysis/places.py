"""Where stock may be added, at what cost, and how much fits."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arcs import weighted
from robustsc.network.data.goods import own_products
from robustsc.network.data.structure import Structure
from robustsc.network.model import Network
from robustsc.tables import Column, InputWarning, Table
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults

COSTS = Table(
    "costs",
    "The places where stock may be added.",
    (
        Column("site", "Where it is kept.", "text", True),
        Column("product", "It may be empty if there is only one.", "text"),
        Column("cost", "Of one more unit.", required=True, synonyms=("unit cost", "holding cost")),
        Column("most", "The most that may be added.", unlimited=True, synonyms=("limit",)),
    ),
    required=True,
    key=("site", "product"),
)


@dataclass(frozen=True)
class Places:
    """A place is a product at a site.

    Attributes
    ----------
    room, site_room
        For more units at each place, and for more weight at each site.
    note
        What was assumed about costs, if anything.
    column
        The column of `inventory` that is added to. Over periods a plan would use up opening stock,
        so it is the reserve.
    """

    site: Array
    product: Array
    cost: Array
    on_hand: Array
    room: Array
    site_room: Array
    note: str | None
    column: str

    @classmethod
    def of(cls, structure: Structure, is_open: Array, costs: Any) -> Self:
        sites, goods, inventory = structure.sites, structure.goods, structure.goods.inventory
        width, arcs, note = len(goods), structure.arcs, None
        listed = inventory.site * width + inventory.product
        ends = [end * width + arcs.product for end in (arcs.origin, arcs.destination)]
        possible = np.unique(np.concatenate([*ends, listed]))
        if costs is None:
            keys, most = possible, np.full(len(possible), np.inf)
            site, product = np.divmod(keys, width)
            by_weight = filled(
                sites.by_period["holding_cost"][0], structure.frames["sites"].holding_cost
            )
            own = np.append(inventory.holding_cost, np.nan)[positions(keys, listed)]
            cost = filled(own, by_weight[site] * goods.weight[product])
            if np.isnan(cost).any():
                note = "stock is added only where there is a holding_cost"
            if np.isnan(cost).all():
                cost = np.where(sites.role[site] == "market", np.nan, goods.weight[product])
                note = "with no holding_cost, a unit of weight costs 1 at any source, plant or hub"
        else:
            keys, cost, most = _read(costs, structure, possible)
        (site, product), row = np.divmod(keys, width), positions(keys, listed)
        on_hand = np.append(inventory.opening, 0)[row]
        column = "quantity" if len(structure.periods) == 1 else "reserve"
        room = np.minimum(most, np.append(inventory.storage, np.inf)[row] - on_hand)
        weights = inventory.opening * goods.weight[inventory.product]
        spare = sites.by_period["storage"][0] - np.bincount(inventory.site, weights, len(sites))
        room = np.minimum(room, spare[site] / goods.weight[product]).clip(min=0)
        if column == "reserve":
            on_hand = np.append(inventory.reserve, 0)[row]
            room = (room - on_hand).clip(min=0)
        kept = ~np.isnan(cost) & (is_open[site] > 0)
        columns = site[kept], product[kept], cost[kept], on_hand[kept], room[kept]
        return cls(*columns, spare.clip(min=0), note, column)

    def inventory(self, structure: Structure, added: Array, refill: Array) -> pd.DataFrame:
        """The network's table `inventory`, with so much more at each place.

        `refill` is the `reserve_cost` of each place, where the table has none.
        """
        table, width = structure.frames["inventory"].reset_index(drop=True), len(structure.goods)
        listed = positions(table.site, structure.sites.name) * width
        listed += own_products(table, structure.products)
        keys = self.site * width + self.product
        more = np.append(added, 0)[positions(listed, keys)]
        is_new = (added > 0) & ~np.isin(keys, listed)
        new = {
            "site": structure.sites.name[self.site[is_new]],
            "product": structure.products[self.product[is_new]],
            self.column: added[is_new],
        }
        table[self.column] = np.where(
            more > 0, filled(table[self.column]) + more, table[self.column]
        )
        if self.column == "reserve":
            own = np.append(np.where(added > 0, refill, np.nan), np.nan)[positions(listed, keys)]
            table["reserve_cost"], new["reserve_cost"] = (
                filled(table.reserve_cost, own),
                refill[is_new],
            )
        parts = [table, pd.DataFrame(new)]
        both = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        both.attrs = {}
        return both

    def weights(self, structure: Structure) -> sp.csr_array:
        """Sites by places."""
        own = incidence(self.site, len(self.site_room))
        return sp.csr_array(weighted(own, structure.goods.weight[self.product]).T)

    def stocked(self, network: Network, structure: Structure) -> Network:
        """The network with some stock at every place, so that each has its activity and its row."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            some = np.where(self.on_hand > 0, 0, structure.quantity_unit)
            return network.replace(inventory=self.inventory(structure, some, 0 * some))


def _read(costs: Any, structure: Structure, possible: Array) -> tuple[Array, Array, Array]:
    faults, products = Faults(), structure.products
    table = read_table(COSTS, costs, faults)
    faults.look_up(table, "site", structure.sites.name, "a site of the network")
    faults.look_up(table[table["product"] != ""], "product", products, "a product of the network")
    is_unsaid = (table["product"] == "") & (len(products) > 1)
    faults.flag(table, is_unsaid, "product", "it is empty, but there are several products")
    faults.raise_any()
    keys = positions(table.site, structure.sites.name) * len(products)
    keys += own_products(table, products)
    faults.flag(
        table, ~np.isin(keys, possible), "product", "{site!r} neither makes nor receives it"
    )
    faults.flag(table, pd.Series(keys).duplicated().to_numpy(), "site", "an earlier row has it too")
    faults.raise_any()
    return keys, filled(table.cost), filled(table.most, np.inf)
