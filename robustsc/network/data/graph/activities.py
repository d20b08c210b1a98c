"""A network's activities, and the flow balances that connect them.

`Activities` makes the shipping on each route, and the making, holding and selling within "buffered"
sites, at which what arrives and what leaves can differ in period or product. `Balances` says what
each activity takes from and gives to the nodes, where a node is a product at a site in a period.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.goods import Goods
from robustsc.network.data.arrays.markets import Markets
from robustsc.network.data.arrays.routes import last_stops, stops_of
from robustsc.network.data.arrays.sites import Sites
from robustsc.network.data.graph.arcs import (
    DRAW,
    HOLD,
    MAKE,
    OPEN_WITH,
    SELL,
    SHIP,
    TIER,
    WRITE_OFF,
    Arcs,
    weighted,
)

# The share by which writing goods off costs more than holding them to the end of the horizon. It
# breaks the tie in favour of holding, and is large enough for a solver to notice.
_WRITE_OFF_PREMIUM = 1e-4


@dataclass(frozen=True)
class Activities:
    """The builder of a network's `Arcs`. `routes` has a row for each lane and period."""

    routes: pd.DataFrame
    sites: Sites
    goods: Goods
    markets: Markets
    periods: int

    def all(self) -> Arcs:
        arcs = self._shipping()
        if self.sites.is_buffered.any() or self.sites.has_tiers.any():
            arcs = Arcs.stack([arcs, self._making(), self._opening(), self._drawing()])
            arcs = Arcs.stack([arcs, self._holding(arcs), self._selling(), self._tiers()])
            arcs = Arcs.stack([arcs, self._writing_off(arcs)])
        return replace(arcs.with_costs_of_sites(self.sites), number=np.arange(len(arcs)))

    def _shipping(self) -> Arcs:
        """An arc for each route and each product that its origin has and its destination takes."""
        routes, sites, goods, supply = self.routes, self.sites, self.goods, self.goods.supply
        stops = stops_of(routes.origin, routes.via, routes.destination, sites.name)
        period, transit = routes.when.to_numpy(), routes.transit.to_numpy()
        is_general = (routes["product"] == "").to_numpy()
        runs = (
            (stops != -2).all(axis=1) & routes.unit_cost.notna() & (period + transit < self.periods)
        )
        (general,), (named,) = np.nonzero(runs & is_general), np.nonzero(runs & ~is_general)
        offered, taken = self._offered(), self._taken()
        carried = offered[stops[general, 0]].multiply(taken[last_stops(stops[general])])
        carried = sp.csr_array(carried).sorted_indices().tocoo()
        named_product = positions(routes["product"].iloc[named], goods.name)
        fits = (named_product >= 0) & _has(offered, stops[named, 0], named_product)
        fits &= _has(taken, last_stops(stops[named]), named_product)
        row, product = (
            np.append(named[fits], general[carried.row]),
            np.append(named_product[fits], carried.col),
        )
        kept = np.arange(len(row))
        if len(general) and len(named):
            # A lane's row for one product overrides its row for all products. The former come
            # first, so they are kept when duplicates are dropped.
            mode = pd.factorize(routes["mode"])[0]
            lanes = pd.DataFrame(np.column_stack([stops[row], mode[row], period[row], product]))
            kept = kept[~lanes.duplicated().to_numpy()]
        kept = kept[np.argsort(row[kept], kind="stable")]
        row, product = row[kept], product[kept]

        weight, origin = goods.weight[product], stops[row, 0]
        made = positions(
            self._place(origin, product, period[row]),
            self._place(supply.site, supply.product, supply.period),
        )
        making = np.where(sites.has_balance[origin], 0, np.append(supply.cost, np.inf)[made])
        cost = filled(routes.unit_cost)[row] * np.where(is_general[row], weight, 1) + making
        used = incidence(row, len(routes))
        arcs = Arcs(
            stops[row], product, cost, -1, used, weight, period=period[row], transit=transit[row]
        )
        return arcs[cost < np.inf]

    def _offered(self) -> sp.csr_array:
        """Sites by the products that may leave them."""
        supply, inventory = self.goods.supply, self.goods.inventory
        is_source = self.sites.roles[inventory.site] == "source"
        sites = np.append(supply.site, inventory.site[is_source])
        return self._with_all_at_hubs(
            self._pairs(sites, np.append(supply.product, inventory.product[is_source]))
        )

    def _taken(self) -> sp.csr_array:
        """Sites by the products that may reach them."""
        made = self._pairs(self.goods.supply.site, self.goods.supply.product)
        components = weighted(made, self.sites.has_role("plant")) @ self.goods.recipes
        return self._with_all_at_hubs(
            components + self._pairs(self.markets.site, self.markets.product)
        )

    def _with_all_at_hubs(self, handled: sp.csr_array) -> sp.csr_array:
        """`handled`, a matrix of sites by products, with every product added at each hub."""
        hubs = sp.csr_array(1.0 * self.sites.has_role("hub")[:, None])
        return sp.csr_array(handled + hubs @ sp.csr_array(np.ones((1, len(self.goods)))))

    def _pairs(self, site: Array, product: Array) -> sp.csr_array:
        """A matrix of sites by products that marks the given pairs, except those with a -1."""
        known = (site >= 0) & (product >= 0)
        entries = np.ones(known.sum()), (site[known], product[known])
        return sp.csr_array(entries, (len(self.sites), len(self.goods)))

    def _place(self, site: Array, product: Array, period: Array) -> Array:
        """A unique number for each combination of site, product and period."""
        return (period * len(self.sites) + site) * len(self.goods) + product

    def _within(self, kind: int, site: Array, product: Array, cost: Any = 0.0, **more: Any) -> Arcs:
        """Activities of one `kind` that each take place within a single site."""
        stops, no_routes = (
            np.column_stack([site, 0 * site - 1]),
            sp.csr_array((len(site), len(self.routes))),
        )
        return Arcs(stops, product, cost, -1, no_routes, self.goods.weight[product], kind, **more)

    def _making(self) -> Arcs:
        supply = self.goods.supply
        arcs = self._within(MAKE, supply.site, supply.product, supply.cost, period=supply.period)
        return arcs[self.sites.is_buffered[supply.site]]

    def _opening(self) -> Arcs:
        inventory = self.goods.inventory
        return self._within(OPEN_WITH, inventory.site, inventory.product)[inventory.opening > 0]

    def _drawing(self) -> Arcs:
        """An activity that draws on each reserve in each period."""
        inventory, with_reserve = self.goods.inventory, np.flatnonzero(self.goods.inventory.reserve)
        row, period = (a.ravel() for a in np.meshgrid(with_reserve, np.arange(self.periods)))
        site, product = inventory.site[row], inventory.product[row]
        return self._within(DRAW, site, product, inventory.reserve_cost[row], period=period)

    def _holding(self, others: Arcs) -> Arcs:
        """Activities that carry goods into the next period.

        There is one for each product that the activities `others` can bring to a site, in each
        period in which it has a holding cost there. Only sites that can keep goods
        (`Sites.is_buffered`) are considered.
        """
        inventory, width = self.goods.inventory, len(self.goods)
        present = (others.destination * width + others.product)[
            self.sites.is_buffered[others.destination]
        ]
        place, period = (
            a.ravel() for a in np.meshgrid(np.unique(present), np.arange(self.periods))
        )
        site, product = np.divmod(place, width)
        listed = positions(place, inventory.site * width + inventory.product)
        by_weight = self.sites.by_period["holding_cost"][period, site] * self.goods.weight[product]
        cost = filled(np.append(inventory.holding_cost, np.nan)[listed], by_weight)
        return self._within(HOLD, site, product, cost, period=period, transit=1)[~np.isnan(cost)]

    def _writing_off(self, others: Arcs) -> Arcs:
        """Activities that discard goods which were under way and may find no room on arrival.

        Goods are under way if they are in transit, or held where storage is about to shrink. There
        is one activity wherever such goods arrive, unless the site can keep any amount. At a site
        that can hold goods, a write-off costs a little more than holding the goods to the end. If
        it were cheaper, goods would be written off while there is room to spare.
        """
        inventory, width = self.goods.inventory, len(self.goods)
        sent, held = (
            others[others.is_under_way(self.sites)],
            others[others.kind == HOLD],
        )
        arrivals = self._place(sent.destination, sent.product, sent.period + sent.transit)
        listed = positions(
            held.origin * width + held.product, inventory.site * width + inventory.product
        )
        storage = np.minimum(
            np.append(inventory.storage, np.inf)[listed],
            self.sites.by_period["storage"][held.period, held.origin],
        )
        places, shape = (
            self._place(held.origin, held.product, held.period),
            (self.periods, len(self.sites), width),
        )
        period, site, product = np.unravel_index(
            np.setdiff1d(arrivals, places[np.isinf(storage)]), shape
        )
        keeping = sp.csr_array(
            (held.cost * (storage > 0), (held.origin * width + held.product, held.period)),
            (len(self.sites) * width, self.periods),
        )[site * width + product].tocoo()
        is_later = keeping.col >= period[keeping.row]
        cost = np.bincount(keeping.row, keeping.data * is_later, len(site)).astype(float)
        return self._within(
            WRITE_OFF, site, product, cost * (1 + _WRITE_OFF_PREMIUM), period=period
        )

    def _selling(self) -> Arcs:
        markets = self.markets
        arcs = self._within(SELL, markets.site, markets.product, period=markets.period)
        return arcs[(markets.site >= 0) & self.sites.is_buffered[markets.site]]

    def _tiers(self) -> Arcs:
        """Activities that charge a site's throughput, by weight, at the unit cost of a size.

        There is one for each period and each size ("tier") of a site whose sizes have unit costs.
        """
        sites = self.sites
        tiers = np.flatnonzero((sites.size_site >= 0) & sites.has_tiers[sites.size_site])
        size, period = (a.ravel() for a in np.meshgrid(tiers, np.arange(self.periods)))
        site, cost = sites.size_site[size], sites.size_unit_cost[size]
        return self._within(TIER, site, 0 * size, cost, period=period, size=size)


def _has(pairs: sp.csr_array, site: Array, product: Array) -> Array:
    return pairs[site, product] > 0 if len(site) else np.zeros(0, dtype=bool)


@dataclass(frozen=True)
class Balances:
    """The nodes at which flow is conserved, and how the activities connect them.

    Attributes
    ----------
    takes
        Activities by nodes: the amount that a unit of the activity takes from the node.
    gives, point
        The node, and the demand point, at which each activity ends; -1 if it ends at none.
    is_end
        Whether an activity needs no other to take its output: it delivers to a demand point, holds
        goods beyond the horizon, writes them off, or only counts a cost.
    site, product, period
        The site, product and period of each node.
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
        ends_at_balance = ships & sites.has_balance[arcs.destination]
        outlasts_horizon = (kind == HOLD) & (arrival == periods)
        gives = ends_at_balance | (np.isin(kind, (MAKE, HOLD, OPEN_WITH, DRAW)) & ~outlasts_horizon)
        end = node(arcs.destination, arcs.product, arrival)
        point = positions(end, node(markets.site, markets.product, markets.period))
        point = np.where((ships & ~ends_at_balance) | (kind == SELL), point, -1)

        draws = ships & sites.has_balance[arcs.origin] & (arcs.stock < 0)
        taker = np.flatnonzero(draws | np.isin(kind, (HOLD, SELL, WRITE_OFF)))
        maker = np.flatnonzero((kind == MAKE) & sites.has_role("plant")[arcs.origin])
        components = goods.recipes[arcs.product[maker]].tocoo()
        product = np.append(arcs.product[taker], components.col)
        amount = np.append(np.ones(len(taker)), components.data)
        taker = np.append(taker, maker[components.row])
        start = node(arcs.origin[taker], product, arcs.period[taker])
        nodes = np.union1d(start, end[gives])
        return cls(
            sp.csr_array((amount, (taker, nodes.searchsorted(start))), (len(arcs), len(nodes))),
            np.where(gives, nodes.searchsorted(end), -1),
            point,
            (point >= 0) | outlasts_horizon | np.isin(kind, (TIER, WRITE_OFF)),
            nodes // len(goods) % len(sites),
            nodes % len(goods),
            nodes // len(goods) // len(sites),
        )

    @property
    def brings(self) -> sp.csr_array:
        """The incidence matrix of activities by the nodes to which they bring goods."""
        return incidence(self.gives, len(self.site))

    def unit_costs(self, cost: Array, is_free: Array | None = None) -> Array:
        """For each activity, the least cost of a unit together with all the inputs that it takes.

        The cost is infinite if the inputs cannot be had. Goods at a site that `is_free` cost
        nothing. The method is Bellman-Ford, in which a recipe adds up the costs of its components.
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
        """For each demand point, the least of `unit_costs` among the activities that end there."""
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
    """Split each column of `use` by the `period` of the activities that use it.

    Returns the split matrix and, for each of its columns, the original column and the period. A
    period in which a column is not used gets no column.
    """
    entries = use.tocoo()
    keys, column = np.unique(
        entries.col.astype(int) * periods + period[entries.row], return_inverse=True
    )
    split = sp.csr_array((entries.data, (entries.row, column)), (use.shape[0], len(keys)))
    return split, *np.divmod(keys, periods)
