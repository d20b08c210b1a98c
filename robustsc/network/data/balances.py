"""What each activity takes and gives. A node is a product at a site in a period."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arcs import (
    DRAW,
    HOLD,
    MAKE,
    OPEN_WITH,
    SELL,
    SHIP,
    TIER,
    WRITE_OFF,
    Arcs,
)
from robustsc.network.data.goods import Goods
from robustsc.network.data.markets import Markets
from robustsc.network.data.sites import Sites


@dataclass(frozen=True)
class Balances:
    """
    Attributes
    ----------
    takes
        Activities by nodes.
    gives, point
        The node or the demand point at which each activity ends, or -1.
    is_end
        Whether an activity needs nothing to follow it.
    site, product, period
        Of each node.
    """

    takes: sp.csr_array
    gives: Array
    point: Array
    is_end: Array
    site: Array
    product: Array
    period: Array

    @classmethod
    def of(cls, arcs: Arcs, sites: Sites, goods: Goods, markets: Markets, periods: int) -> Self:
        def node(site: Array, product: Array, period: Array) -> Array:
            return (period * len(sites) + site) * len(goods) + product

        kind, ships, arrival = arcs.kind, arcs.kind == SHIP, arcs.period + arcs.transit
        is_kept = ships & sites.has_balance[arcs.destination]
        is_left = (kind == HOLD) & (arrival == periods)
        gives = is_kept | (np.isin(kind, (MAKE, HOLD, OPEN_WITH, DRAW)) & ~is_left)
        end = node(arcs.destination, arcs.product, arrival)
        point = positions(end, node(markets.site, markets.product, markets.period))
        point = np.where((ships & ~is_kept) | (kind == SELL), point, -1)

        draws = ships & sites.has_balance[arcs.origin] & (arcs.stock < 0)
        taker = np.flatnonzero(draws | np.isin(kind, (HOLD, SELL, WRITE_OFF)))
        maker = np.flatnonzero((kind == MAKE) & sites.has_role("plant")[arcs.origin])
        parts = goods.recipes[arcs.product[maker]].tocoo()
        product = np.append(arcs.product[taker], parts.col)
        amount = np.append(np.ones(len(taker)), parts.data)
        taker = np.append(taker, maker[parts.row])
        start = node(arcs.origin[taker], product, arcs.period[taker])
        nodes = np.union1d(start, end[gives])
        return cls(
            sp.csr_array((amount, (taker, nodes.searchsorted(start))), (len(arcs), len(nodes))),
            np.where(gives, nodes.searchsorted(end), -1),
            point,
            (point >= 0) | is_left | np.isin(kind, (TIER, WRITE_OFF)),
            nodes // len(goods) % len(sites),
            nodes % len(goods),
            nodes // len(goods) // len(sites),
        )

    @property
    def brings(self) -> sp.csr_array:
        """Activities by nodes."""
        return incidence(self.gives, len(self.site))

    def unit_costs(self, cost: Array, is_free: Array | None = None) -> Array:
        """For each activity, the least that a unit costs with all that it takes; infinity if never.

        Whatever is at a site that `is_free` costs nothing.
        """
        at_node = np.full(len(self.site) + 1, np.inf)
        if is_free is not None:
            at_node[:-1][is_free[self.site]] = 0
        while True:
            before = at_node[:-1].copy()
            total = cost + self.takes @ before
            np.minimum.at(at_node, self.gives, total)
            if np.array_equal(at_node[:-1], before):
                return total

    def least_at_points(self, unit_costs: Array, points: int) -> Array:
        least = np.full(points + 1, np.inf)
        np.minimum.at(least, self.point, unit_costs)
        return least[:-1]

    def can_run(self) -> Array:
        """Whether all that each activity takes can be had, and what it gives can go somewhere."""
        is_supplied = np.isfinite(self.unit_costs(np.zeros(len(self.gives))))
        runs = is_supplied & self.is_end
        while True:
            is_wanted = np.append(runs @ self.takes > 0, False)
            before, runs = runs, is_supplied & (self.is_end | is_wanted[self.gives])
            if np.array_equal(runs, before):
                return runs


def by_period(use: sp.csr_array, period: Array, periods: int) -> tuple[sp.csr_array, Array, Array]:
    """`use` with a column for each of its own and each period that uses it; and which those are."""
    entries = use.tocoo()
    keys, column = np.unique(
        entries.col.astype(int) * periods + period[entries.row], return_inverse=True
    )
    split = sp.csr_array((entries.data, (entries.row, column)), (use.shape[0], len(keys)))
    return split, *np.divmod(keys, periods)
