"""A network with what bounds its models: the most that is worth moving, and units to count in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions, typical
from robustsc._checks import Array
from robustsc.ambiguity.distributions import DemandSet
from robustsc.demand.distributions import TAIL
from robustsc.network.data.arrays.ambiguous_demand import AmbiguousDemand
from robustsc.network.data.arrays.markets import WIDEST_RANGE
from robustsc.network.data.graph.arcs import DRAW, SELL, SHIP, TIER, Arcs, weighted
from robustsc.network.data.graph.paths import extended_to_markets, stock_arcs
from robustsc.network.data.graph.topology import Topology
from robustsc.solvers.core.thresholds import PROHIBITIVE


@dataclass(frozen=True)
class Structure(Topology):
    """
    Attributes
    ----------
    forced_weight
        What a requirement or a plan may have made only to be stored, over the horizon.
    weighs_demand
        Whether the measure is of realised profit, and so may deliver more than a newsvendor would.
    keeps_floors
        Whether least volumes and closing stock are asked for at all.
    gives_way
        Whether those and required demand may fall short. A requirement must then say how far.
    has_plain_units
        Whether models count in the user's own units, where demands and costs are of ordinary size.
    headroom
        How many times more than is worth having may be bought, held or made to be stored. It is
        above one where the user's own constraints may ask for that.
    """

    allows_unprofitable_deliveries: bool = False
    ambiguous: AmbiguousDemand | None = None
    forced_weight: float = 0.0
    weighs_demand: bool = False
    keeps_floors: bool = True
    gives_way: bool = False
    has_plain_units: bool = False
    headroom: float = 1.0

    def with_ambiguous(self, demand: DemandSet) -> Self:
        """With any distribution in this set for the demand that has samples."""
        if len(self.periods) > 1:
            raise ValueError("a set for demand does not go with several periods")
        markets, samples = self.markets, self.frames["samples"]
        keys = [self.sites.name[markets.site], self.products[markets.product]]
        ambiguous = AmbiguousDemand.of(
            demand, samples, pd.MultiIndex.from_arrays(keys), markets, self.point_names
        )
        ambiguous.refuse(
            self.is_shortage_prohibitive[ambiguous.points],
            f"a shortage_cost of over {PROHIBITIVE:,} times the price and the usual cost of a "
            "route is not understood; give what a shortage really costs",
        )
        return replace(self, ambiguous=ambiguous)

    @property
    def is_ambiguous(self) -> Array:
        """Patterns by points."""
        return self.markets.is_sampled & (self.ambiguous is not None)

    @cached_property
    def least_volumes(self) -> float:
        """The weight that all least volumes come to over the horizon. A product's row has units."""
        sites, product = self.sites, self.routes["product"]
        weight = np.append(self.goods.weight, 1)[positions(product, self.products)]
        sized = len(self.periods) * sites.size_min_volume.sum()
        on_lanes = np.where(product == "", 1, weight) @ filled(self.routes.min_volume)
        return float(sites.by_period["min_volume"].sum() + sized + on_lanes)

    @property
    def is_pulled(self) -> bool:
        """Whether goods move only to be sold at once, and never to be stored or got rid of."""
        return not (self.sites.is_buffered.any() or self.least_volumes)

    def usable(self, allows_unprofitable_deliveries: bool, whole_paths: bool) -> Self:
        """Add the routes from stocks, and drop the arcs that lead from nowhere or to nowhere."""
        sites, markets, lanes = self.sites, self.markets, self._at_sites_not_closed()
        allows_unprofitable_deliveries |= not self.is_pulled
        value = np.full((len(sites), len(self.products)), -np.inf)
        forced = allows_unprofitable_deliveries | (markets.least > 0).any(axis=0)
        worth = np.where(forced, np.inf, markets.unit_value.max(axis=0))
        np.maximum.at(value, (markets.site, markets.product), worth)
        parts = [lanes]
        if whole_paths:
            if (odd := sites.is_buffered | sites.has_tiers).any():
                raise ValueError(
                    "lead times are along whole paths, which do not go through a site with a "
                    "recipe, inventory, transit, tiers of cost or several roles, such as "
                    f"{sites.name[odd.argmax()]!r}"
                )
            starts = lanes[sites.role[lanes.origin] == "source"]
            parts = [extended_to_markets(starts, lanes, sites, value)]
        if len(self.stocks):
            # The cheapest mode may be full, and the cheapest lane not signed.
            is_distinct = (self.routes["mode"] != "").to_numpy() + self.contracts.covers.sum(axis=1)
            parts.append(stock_arcs(self.stocks, self.frames, lanes, sites, value, is_distinct))
        every = replace(self, arcs=Arcs.stack(parts))._without_early_draws()
        return replace(
            self,
            arcs=every.arcs[every.balances.can_run()],
            allows_unprofitable_deliveries=allows_unprofitable_deliveries,
        )

    def _without_early_draws(self) -> Self:
        """A reserve makes up for failures, and not for a start with nothing on the way."""
        arcs = self.arcs
        if not (draws := arcs.kind == DRAW).any():
            return self
        nodes, width = self.balances, len(self.goods)
        arrives = np.isfinite(nodes.unit_costs(np.where(draws, np.inf, 0))) & (nodes.gives >= 0)
        place, first = nodes.site * width + nodes.product, np.full(len(self.sites) * width, np.inf)
        np.minimum.at(first, place[nodes.gives[arrives]], nodes.period[nodes.gives[arrives]])
        first = np.where(np.isfinite(first), first, 0)[arcs.origin * width + arcs.product]
        return replace(self, arcs=arcs[~(draws & (arcs.period < first))])

    def _at_sites_not_closed(self) -> Arcs:
        """A closed site with several roles still buys."""
        arcs, sites = self.arcs, self.sites
        is_closed = np.append(sites.status == "closed", False)[arcs.stops]
        still_buys = sites.has_role("market") & (sites.role != "market")
        buys = np.flatnonzero(still_buys[arcs.destination] & np.isin(arcs.kind, (SHIP, SELL)))
        is_closed[buys, arcs.length[buys] - 1] = False
        return arcs[is_closed.sum(axis=1) == 0]

    def with_some_arc(self) -> Self:
        """cvxpy needs a variable, so where no arc is left, one stands in that serves nothing."""
        if len(self.arcs):
            return self
        stops, routes = np.array([[self.markets.site[0], -1]]), sp.csr_array((1, len(self.routes)))
        idle = Arcs(stops, self.markets.product[:1], np.ones(1), -1, routes, kind=TIER)
        return replace(self, arcs=idle)

    @cached_property
    def net_cost(self) -> Array:
        """Each arc's cost, less the holding cost that drawing on a stock saves."""
        return self.arcs.cost - self.draw @ self.stocks.holding_cost

    @cached_property
    def least_cost(self) -> Array:
        """No unit at a point costs less. What is at a buffered site may be paid for already."""
        costs = self.balances.unit_costs(self.net_cost, self.sites.is_buffered)
        return self.balances.least_at_points(costs, len(self.markets))

    @cached_property
    def most(self) -> Array:
        """Patterns by points: more is never worth delivering."""
        negligible = 1e-9 / self.steepness.clip(min=1)
        most = self.markets.newsvendor_quantity(self.least_cost, negligible)
        if self.weighs_demand:
            # A market with a dated history may hedge another, and so be worth any delivery.
            ample = np.where(
                self.markets.is_sampled & (self.frames["samples"].period != "").any(),
                self.markets.peak,
                self.markets.cautious_quantity(self.least_cost, negligible),
            )
            most = np.where(
                self.markets.unit_value > self.least_cost, np.maximum(most, ample), most
            )
        if (past := self.scenarios.past) is not None:
            np.maximum.at(most, self.scenarios.pattern, past.delivered)
        if self.ambiguous is not None:
            # The worst distribution can make more worth delivering than the samples do.
            points, chance = self.ambiguous.points, self.markets.critical_chance(self.least_cost)
            chance = np.where(self.is_ambiguous, chance.clip(min=1e-12), 1)[:, points]
            worst = self.ambiguous.most(chance, self.markets.shortage_cost[:, points])
            most[:, points] = np.maximum(most[:, points], worst)
        if not self.allows_unprofitable_deliveries:
            return most
        most, routes = np.maximum(most, self.markets.peak), self.routes
        # What was sent before demand was known must be taken when it comes. That holds with
        # foresight too, which could otherwise do worse.
        waiting = positions(routes.destination[routes.transit > 0], self.sites.name)
        return np.where(np.isin(self.markets.site, waiting), most.max(axis=0), most)

    @cached_property
    def most_of_product(self) -> Array:
        """No more is worth making, holding or moving anywhere in one period."""
        goods, inventory, count = self.goods, self.goods.inventory, len(self.goods)
        sold = np.bincount(self.markets.product, self.most.max(axis=0), count)
        if self.is_pulled:
            return sold
        wanted = sold + np.bincount(inventory.product, inventory.closing, count)
        opening = np.bincount(inventory.product, inventory.on_hand, count)
        pushed = opening + (self.least_volumes + self.forced_weight) / goods.weight
        needed = self.headroom * goods.with_components(wanted + goods.with_what_they_make(pushed))
        if self.histories is None:
            return needed
        # Each store may be filled for another future, and parts that are left made into anything.
        left = (1 + self.sites.is_buffered.sum()) * needed
        return goods.with_components(goods.with_what_they_make(left))

    def most_use(self, use: sp.csr_array) -> Array:
        """For each column, in one period, if no unit counts in it twice."""
        entries, count = use.tocoo(), len(self.goods)
        keys, which = np.unique(
            entries.col.astype(int) * count + self.arcs.product[entries.row], return_inverse=True
        )
        rate = np.zeros(len(keys))
        np.maximum.at(rate, which, entries.data)
        return np.bincount(keys // count, rate * self.most_of_product[keys % count], use.shape[1])

    @property
    def most_in_all(self) -> float:
        return float(self.most_of_product.sum())

    @property
    def most_flow(self) -> Array:
        """For each arc."""
        arcs = self.arcs
        most = np.append(self.most.max(axis=0), np.nan)[self.point]
        own = np.where(arcs.size >= 0, self.most_throughput[arcs.origin], np.nan)
        return filled(most, filled(own, self.most_of_product[arcs.product]))

    @cached_property
    def is_curved(self) -> Array:
        """Patterns by points: where goods may go unsold, at a loss and with a known chance."""
        markets = self.markets
        may_be_left = (self.most > markets.demand.quantile(TAIL)) & ~self.is_ambiguous
        return may_be_left & (markets.unit_value > markets.salvage)

    @cached_property
    def most_throughput(self) -> Array:
        """For each site, by weight and in one period."""
        if not self.is_pulled:
            return self.most_use(self.throughput)
        # The most that is delivered at the points that it can serve.
        start, end, markets = self.balances.takes, self.balances.brings, self.markets
        last, step = start.T @ self.delivery, start.T @ end
        serves = (last > 0).astype(float)
        while (further := ((last + step @ serves) > 0).astype(float)).nnz > serves.nnz:
            serves = further
        touch = incidence(self.arcs.stops, len(self.sites)).T
        weight = self.most.max(axis=0) * self.goods.weight[markets.product]
        by_period = weighted(incidence(markets.period, len(self.periods)), weight)
        reach = ((touch @ self.delivery + (touch @ end) @ serves) > 0).astype(float)
        return (reach @ by_period).toarray().max(axis=1)

    @cached_property
    def most_stock(self) -> Array:
        """No more is worth holding than the markets in its reach take, even if some is lost."""
        share = self.scenarios.site_share[:, self.stocks.hub]
        taken = ((self.draw.T @ self.delivery) > 0) @ self.most.max(axis=0)
        if self.headroom > 1:
            taken = np.full(len(taken), self.headroom * self.most.max(axis=0).sum())
        return np.minimum(
            taken / share.min(axis=0, where=share > 0, initial=1), self.stocks.capacity
        )

    @cached_property
    def quantity_unit(self) -> float:
        """Models count in these units, so that solvers' tolerances suit data of any size."""
        return 1.0 if self._is_unscaled else self._usual_demand

    @cached_property
    def money_unit(self) -> float:
        return 1.0 if self._is_unscaled else self._usual_demand * self._usual_cost

    @property
    def _is_unscaled(self) -> bool:
        sizes = self._usual_demand, self._usual_cost
        return self.has_plain_units and min(sizes) >= 0.1 and max(sizes) <= 10_000

    @cached_property
    def _usual_demand(self) -> float:
        demand = self.markets.demand.mean
        # The smallest demand must stay far above the tolerance, or it could go unmet for nothing.
        smallest = max(demand.min(where=demand > 0, initial=np.inf), demand.max() / WIDEST_RANGE)
        return min(typical(demand), 1024 * typical(smallest))

    @cached_property
    def _usual_cost(self) -> float:
        """Of an ordinary unit's way, so that costs which stand for "never" have no say in it."""
        cost, markets = self.arcs.cost, self.markets
        prices = np.append(markets.unit_value, self.sites.fixed_cost / self._usual_demand)
        usual = cost[cost > 0] if (cost > 0).any() else prices[prices > 0]
        if len(usual):
            usual = usual[usual <= PROHIBITIVE * np.quantile(usual, 0.1, method="lower")]
        return typical(usual)

    @cached_property
    def steepness(self) -> Array:
        """Patterns by points: the shortage cost, as a multiple of the least that is prohibitive."""
        usual = np.maximum(self._usual_cost, self.markets.price)
        return self.markets.shortage_cost / (PROHIBITIVE * usual)

    @property
    def is_shortage_prohibitive(self) -> Array:
        """For each demand point."""
        return self.steepness.max(axis=0) > 1
