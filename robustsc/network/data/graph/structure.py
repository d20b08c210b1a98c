"""A network with the upper bounds (big-Ms) and the scaling units that its models use."""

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
    """A `Topology` with the options of one model, and the bounds and units that follow.

    Attributes
    ----------
    allows_unprofitable_deliveries
        Whether deliveries that lose money may be needed, so that markets take up to peak demand.
    ambiguous
        The ambiguity set for the demand that has samples, if there is one.
    forced_weight
        The weight, over the horizon, that a requirement or a given plan may force to be made only
        to be stored.
    weighs_demand
        Whether the risk measure is of realised profit, and so may deliver more than a newsvendor
        would.
    keeps_floors
        Whether the model has the floors, such as minimum volumes and closing stock, at all.
    has_soft_floors
        Whether floors and required demand are soft constraints. A requirement must then limit their
        violation.
    has_plain_units
        Whether models stay in the user's units, provided that demands and costs are of ordinary
        size.
    headroom
        A factor on the upper bounds of what may be bought, held or made to be stored. It is above
        one where the user's own constraints may ask for more than is worth having.
    """

    allows_unprofitable_deliveries: bool = False
    ambiguous: AmbiguousDemand | None = None
    forced_weight: float = 0.0
    weighs_demand: bool = False
    keeps_floors: bool = True
    has_soft_floors: bool = False
    has_plain_units: bool = False
    headroom: float = 1.0

    def with_ambiguous(self, demand: DemandSet) -> Self:
        """A copy in which the demand that has samples may follow any distribution in this set."""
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
        """Demand patterns by demand points: whether the ambiguity set describes the demand."""
        return self.markets.is_sampled & (self.ambiguous is not None)

    @cached_property
    def least_volumes(self) -> float:
        """The total weight of all minimum volumes over the horizon.

        A route's row for one product states its volume in units, which are converted to weight.
        """
        sites, product = self.sites, self.routes["product"]
        weight = np.append(self.goods.weight, 1)[positions(product, self.products)]
        sized = len(self.periods) * sites.size_min_volume.sum()
        on_lanes = np.where(product == "", 1, weight) @ filled(self.routes.min_volume)
        return float(sites.by_period["min_volume"].sum() + sized + on_lanes)

    @property
    def is_demand_driven(self) -> bool:
        """Whether goods move only to be sold at once, and never to be stored or got rid of."""
        return not (self.sites.is_buffered.any() or self.least_volumes)

    def usable(self, allows_unprofitable_deliveries: bool, whole_paths: bool) -> Self:
        """A copy with the paths from emergency stocks added, and without arcs that cannot be used.

        With `whole_paths`, the lanes are joined into paths from a source to a market. Paths that
        lose money are dropped, unless the model `allows_unprofitable_deliveries` or the demand must
        be met.
        """
        sites, markets, lanes = self.sites, self.markets, self._at_sites_not_closed()
        allows_unprofitable_deliveries |= not self.is_demand_driven
        value = np.full((len(sites), len(self.products)), -np.inf)
        forced = allows_unprofitable_deliveries | (markets.least > 0).any(axis=0)
        worth = np.where(forced, np.inf, markets.unit_value.max(axis=0))
        np.maximum.at(value, (markets.site, markets.product), worth)
        parts = [lanes]
        if whole_paths:
            if (blocks_paths := sites.is_buffered | sites.has_tiers).any():
                raise ValueError(
                    "lead times are along whole paths, which do not go through a site with a "
                    "recipe, inventory, transit, tiers of cost or several roles, such as "
                    f"{sites.name[blocks_paths.argmax()]!r}"
                )
            starts = lanes[sites.role[lanes.origin] == "source"]
            parts = [extended_to_markets(starts, lanes, sites, value)]
        if len(self.stocks):
            # A path on a route with a mode or a contract is kept even if a cheaper one has the same
            # stops, because the cheapest mode of transport may be full, and the cheapest lane not
            # signed.
            is_distinct = (self.routes["mode"] != "").to_numpy() + self.contracts.covers.sum(axis=1)
            parts.append(stock_arcs(self.stocks, self.frames, lanes, sites, value, is_distinct))
        candidates = replace(self, arcs=Arcs.stack(parts))._without_early_draws()
        return replace(
            self,
            arcs=candidates.arcs[candidates.balances.can_run()],
            allows_unprofitable_deliveries=allows_unprofitable_deliveries,
        )

    def _without_early_draws(self) -> Self:
        """A copy in which no reserve is drawn before ordinary supply could first reach its site.

        A reserve makes up for failures, and not for a horizon that starts with nothing on the way.
        """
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
        """The arcs that touch no site with the status `closed`.

        Deliveries to a closed site that has a market and another role are kept, as it still buys.
        """
        arcs, sites = self.arcs, self.sites
        is_closed = np.append(sites.status == "closed", False)[arcs.stops]
        still_buys = sites.has_role("market") & (sites.role != "market")
        buys = np.flatnonzero(still_buys[arcs.destination] & np.isin(arcs.kind, (SHIP, SELL)))
        is_closed[buys, arcs.length[buys] - 1] = False
        return arcs[is_closed.sum(axis=1) == 0]

    def with_some_arc(self) -> Self:
        """This structure, with a dummy activity that serves nothing if it has no arcs.

        cvxpy needs the variable of flows to have at least one entry.
        """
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
        """For each demand point, a lower bound on the cost of delivering one more unit.

        Goods at a buffered site (one at which making, holding and selling are separate activities)
        count as free, because they may be stock that is paid for already.
        """
        costs = self.balances.unit_costs(self.net_cost, self.sites.is_buffered)
        return self.balances.least_at_points(costs, len(self.markets))

    @cached_property
    def most(self) -> Array:
        """An upper bound on the delivery worth making, as demand patterns by demand points."""
        negligible = 1e-9 / self.steepness.clip(min=1)
        most = self.markets.newsvendor_quantity(self.least_cost, negligible)
        if self.weighs_demand:
            # Samples with dates are drawn jointly, which makes the markets' demands correlated. One
            # such market may then hedge another, so any delivery up to its peak may be worth
            # making.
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
        # A shipment with a transit time leaves before it is known which version ("pattern") of
        # demand holds, and must be accepted when it arrives, so its market gets the greatest bound
        # of any pattern. The same bound applies with perfect foresight, whose optimum could
        # otherwise be worse than that without foresight.
        reached_after_transit = positions(routes.destination[routes.transit > 0], self.sites.name)
        return np.where(np.isin(self.markets.site, reached_after_transit), most.max(axis=0), most)

    @cached_property
    def most_of_product(self) -> Array:
        """For each product, the most that is worth making, holding or moving in one period."""
        goods, inventory, count = self.goods, self.goods.inventory, len(self.goods)
        sold = np.bincount(self.markets.product, self.most.max(axis=0), count)
        if self.is_demand_driven:
            return sold
        wanted = sold + np.bincount(inventory.product, inventory.closing, count)
        opening = np.bincount(inventory.product, inventory.on_hand, count)
        pushed = opening + (self.least_volumes + self.forced_weight) / goods.weight
        needed = self.headroom * goods.with_components(wanted + goods.with_what_they_make(pushed))
        if self.histories is None:
            return needed
        # While the scenario is still unknown, each site that can hold goods may be stocked for a
        # different one, and components that are left over may be made into any product. The bound
        # allows for both.
        left = (1 + self.sites.is_buffered.sum()) * needed
        return goods.with_components(goods.with_what_they_make(left))

    def most_use(self, use: sp.csr_array) -> Array:
        """An upper bound on the use of each resource in one period.

        `use` is activities by resources: what a unit of the activity uses. The bound holds if no
        unit of a product is counted twice in the same column.
        """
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
        """An upper bound on the level of each arc."""
        arcs = self.arcs
        most = np.append(self.most.max(axis=0), np.nan)[self.point]
        tier_bound = np.where(arcs.size >= 0, self.most_throughput[arcs.origin], np.nan)
        return filled(most, filled(tier_bound, self.most_of_product[arcs.product]))

    @cached_property
    def is_curved(self) -> Array:
        """Demand patterns by demand points: whether expected income is nonlinear in the delivery.

        That is so where goods may go unsold at a loss, under a known distribution of demand.
        """
        markets = self.markets
        may_be_left = (self.most > markets.demand.quantile(TAIL)) & ~self.is_ambiguous
        return may_be_left & (markets.unit_value > markets.salvage)

    @cached_property
    def most_throughput(self) -> Array:
        """An upper bound on each site's throughput, by weight and in one period."""
        if not self.is_demand_driven:
            return self.most_use(self.throughput)
        # Goods move only to be sold, so a site handles no more than is worth delivering at the
        # demand points that can be reached from it.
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
        """An upper bound on each emergency stock, within its stated capacity.

        The bound is the demand that the stock can reach, divided by the least positive share of
        its hub that survives. Where the user's own constraints may ask for more (`headroom` > 1),
        `headroom` times all demand takes the place of that demand.
        """
        share = self.scenarios.site_share[:, self.stocks.hub]
        taken = ((self.draw.T @ self.delivery) > 0) @ self.most.max(axis=0)
        if self.headroom > 1:
            taken = np.full(len(taken), self.headroom * self.most.max(axis=0).sum())
        return np.minimum(
            taken / share.min(axis=0, where=share > 0, initial=1), self.stocks.capacity
        )

    @cached_property
    def quantity_unit(self) -> float:
        """The unit in which models count goods, so that solver tolerances suit data of any size."""
        return 1.0 if self._is_unscaled else self._usual_demand

    @cached_property
    def money_unit(self) -> float:
        """The unit in which models count money: the usual cost of moving a usual demand."""
        return 1.0 if self._is_unscaled else self._usual_demand * self._usual_cost

    @property
    def _is_unscaled(self) -> bool:
        sizes = self._usual_demand, self._usual_cost
        return self.has_plain_units and min(sizes) >= 0.1 and max(sizes) <= 10_000

    @cached_property
    def _usual_demand(self) -> float:
        demand = self.markets.demand.mean
        # The unit is at most about 1,024 times the smallest demand. Once scaled, that demand must
        # stay far above the feasibility tolerance, or it could go unmet at no cost.
        smallest = max(demand.min(where=demand > 0, initial=np.inf), demand.max() / WIDEST_RANGE)
        return min(typical(demand), 1024 * typical(smallest))

    @cached_property
    def _usual_cost(self) -> float:
        """The typical unit cost of an arc or, if all arcs are free, of prices and fixed costs.

        Prohibitive costs, which users enter to mean "never", are left out so as not to distort it.
        """
        cost, markets = self.arcs.cost, self.markets
        prices = np.append(markets.unit_value, self.sites.fixed_cost / self._usual_demand)
        usual = cost[cost > 0] if (cost > 0).any() else prices[prices > 0]
        if len(usual):
            usual = usual[usual <= PROHIBITIVE * np.quantile(usual, 0.1, method="lower")]
        return typical(usual)

    @cached_property
    def steepness(self) -> Array:
        """Each shortage cost divided by the threshold above which it counts as prohibitive.

        The threshold is `PROHIBITIVE` times the price or the usual cost of an arc, whichever is
        greater. The result is demand patterns by demand points.
        """
        usual = np.maximum(self._usual_cost, self.markets.price)
        return self.markets.shortage_cost / (PROHIBITIVE * usual)

    @property
    def is_shortage_prohibitive(self) -> Array:
        """For each demand point, whether its shortage cost is ever so high as to mean "never"."""
        return self.steepness.max(axis=0) > 1
