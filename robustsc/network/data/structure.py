"""A network as the arrays and incidence matrices from which models are built."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from robustsc._arrays import filled, incidence, positions, typical
from robustsc._checks import Array
from robustsc.continuous import DemandSet
from robustsc.demand.distributions import TAIL
from robustsc.network.data.ambiguous import AmbiguousDemand
from robustsc.network.data.arcs import Arcs, at_sources
from robustsc.network.data.form import Exposure
from robustsc.network.data.markets import WIDEST_RANGE, Markets
from robustsc.network.data.paths import extended_to_markets, path_times, stock_arcs
from robustsc.network.data.periods import Frames
from robustsc.network.data.routes import last_stops, legs_of, sharing, stops_of
from robustsc.network.data.scenarios import Failures, Scenarios
from robustsc.network.data.sites import TIMES, Sites, Stocks

# A cost of this many times the usual one says "only if nothing else will do".
PROHIBITIVE = 1024


@dataclass(frozen=True)
class Structure:
    """Where `failures` are too many to list, `scenarios` stand in until a solve draws its own."""

    frames: Frames
    routes: pd.DataFrame
    products: Array
    sites: Sites
    stocks: Stocks
    markets: Markets
    arcs: Arcs
    scenarios: Scenarios
    failures: Failures | None = None
    allows_unprofitable_deliveries: bool = False
    ambiguous: AmbiguousDemand | None = None

    def with_ambiguous(self, demand: DemandSet) -> Self:
        """With any distribution in this set for the demand that has samples."""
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

    def usable(self, allows_unprofitable_deliveries: bool, whole_paths: bool) -> Self:
        """Add the routes from stocks, and drop the arcs that lead from nowhere or to nowhere."""
        sites, markets, lanes = self.sites, self.markets, self.arcs
        closed = np.append(sites.status == "closed", False)
        lanes = lanes[closed[lanes.stops].sum(axis=1) == 0]
        value = np.full((len(sites), len(self.products)), -np.inf)
        forced = allows_unprofitable_deliveries | (markets.least > 0).any(axis=0)
        value[markets.site, markets.product] = np.where(
            forced, np.inf, markets.unit_value.max(axis=0)
        )
        parts = [lanes]
        if whole_paths:
            parts = [
                extended_to_markets(
                    lanes[sites.role[lanes.origin] == "source"], lanes, sites, value
                )
            ]
        if len(self.stocks):
            parts.append(stock_arcs(self.stocks, self.frames, lanes, sites, value))
        arcs = Arcs.stack(parts)
        reached = np.isfinite(arcs.arrival(lanes.cheapest(at_sources(sites, len(self.products)))))
        wanted = lanes.reversed().cheapest(-value)[arcs.destination, arcs.product] < np.inf
        return replace(
            self,
            arcs=arcs[reached & wanted],
            allows_unprofitable_deliveries=allows_unprofitable_deliveries,
        )

    def with_some_arc(self) -> Self:
        """cvxpy needs a variable, so where no arc is left, one stands in that serves nothing."""
        if len(self.arcs):
            return self
        market, routes = self.markets.site[0], sp.csr_array((1, len(self.routes)))
        stops, none = np.array([[market, market]]), np.array([-1])
        return replace(self, arcs=Arcs(stops, self.markets.product[:1], np.ones(1), none, routes))

    @cached_property
    def point(self) -> Array:
        """The demand point at which each arc ends, or -1 for a hub."""
        width, arcs, markets = len(self.products), self.arcs, self.markets
        point = positions(
            arcs.destination * width + arcs.product, markets.site * width + markets.product
        )
        return np.where(arcs.origin == arcs.destination, -1, point)

    @cached_property
    def delivery(self) -> sp.csr_array:
        """Arcs by demand points."""
        return incidence(self.point, len(self.markets))

    @cached_property
    def throughput(self) -> sp.csr_array:
        """Arcs by sites."""
        return self.arcs.throughput(self.sites)

    @cached_property
    def draw(self) -> sp.csr_array:
        """Arcs by stocks."""
        return incidence(self.arcs.stock, len(self.stocks))

    @cached_property
    def balance(self) -> sp.csr_array:
        """Arcs by hubs and products: what arrives less what leaves."""
        arcs, is_hub, width = self.arcs, self.sites.role == "hub", len(self.products)
        into, out = (
            incidence(np.where(counts, site * width + arcs.product, -1), len(is_hub) * width)
            for site, counts in (
                (arcs.destination, is_hub[arcs.destination]),
                (arcs.origin, is_hub[arcs.origin] & (arcs.stock < 0)),
            )
        )
        return (into - out)[:, np.flatnonzero((into + out).sum(axis=0))]

    @cached_property
    def link_use(self) -> sp.csr_array:
        """Arcs by the links that ever fail."""
        if not len(self.scenarios.links):
            return sp.csr_array((len(self.arcs), 0))
        by_ends = self.arcs.routes @ self.route_links
        is_leg = self._on_legs(self._route_stops).sum(axis=0) > 0
        return self._on_legs(self.arcs.stops) + by_ends @ sp.diags_array(1.0 * ~is_leg)

    @cached_property
    def route_links(self) -> sp.csr_array:
        """Routes by the links that ever fail. One that is no leg means routes with its ends."""
        stops = self._route_stops
        by_leg = self._on_legs(stops)
        by_ends = self._on_legs(np.column_stack([stops[:, 0], last_stops(stops)]))
        return by_leg + by_ends @ sp.diags_array(1.0 * (by_leg.sum(axis=0) == 0))

    def exposure(self, part: Array) -> Exposure:
        """Of rows that each depend on one site, or on one link, which are counted after them."""
        parts = sp.eye_array(self.scenarios.share.shape[1], format="csr")
        return Exposure(parts, part)[np.arange(len(part))]

    def route_exposure(self, routes: Array) -> Exposure:
        """Of a row for each of `routes`, which keeps the share of its worst-hit link."""
        no_sites = sp.csr_array((len(routes), len(self.sites)))
        links = self.route_links[routes] if len(routes) else no_sites[:, :0]
        return Exposure(sp.hstack([no_sites, links], format="csr"), np.arange(len(routes)))

    def along_routes(self, column: str) -> Array:
        """For each arc, the sum of a column of `routes` over those that it takes."""
        return self.arcs.routes @ filled(self.routes[column])

    def route_use(self, routes: Array) -> sp.csr_array:
        """Arcs by `routes`: whose capacity each uses, its own and that for all products."""
        if not len(routes):
            return sp.csr_array((len(self.arcs), 0))
        return self.arcs.routes @ sharing(self.routes)[:, routes]

    @cached_property
    def _route_stops(self) -> Array:
        routes = self.routes
        return stops_of(routes.origin, routes.via, routes.destination, self.sites.name)

    def _on_legs(self, stops: Array) -> sp.csr_array:
        links, legs = self.scenarios.links, legs_of(stops, len(self.sites))
        found = positions(legs.ravel(), legs_of(links, len(self.sites)).ravel())
        return incidence(found.reshape(legs.shape), len(links))

    @property
    def point_names(self) -> Array:
        market, product = self.sites.name[self.markets.site], self.products[self.markets.product]
        return market + ", " + product if len(self.products) > 1 else market

    @cached_property
    def net_cost(self) -> Array:
        """Each arc's cost, less the holding cost that drawing on a stock saves."""
        return self.arcs.cost - self.draw @ self.stocks.holding_cost

    @cached_property
    def least_cost(self) -> Array:
        """The net cost of the cheapest unit at each point."""
        cost = replace(self.arcs, cost=self.net_cost).cheapest(
            at_sources(self.sites, len(self.products))
        )
        return cost[self.markets.site, self.markets.product]

    @cached_property
    def most(self) -> Array:
        """Patterns by points: more is never worth delivering."""
        most = self.markets.newsvendor_quantity(self.least_cost, 1e-9 / self.steepness.clip(min=1))
        if self.ambiguous is not None:
            # The worst distribution can make more worth delivering than the samples do.
            points, chance = self.ambiguous.points, self.markets.critical_chance(self.least_cost)
            chance = np.where(self.is_ambiguous, chance.clip(min=1e-12), 1)[:, points]
            worst = self.ambiguous.most(chance, self.markets.shortage_cost[:, points])
            most[:, points] = np.maximum(most[:, points], worst)
        return np.maximum(most, self.markets.peak) if self.allows_unprofitable_deliveries else most

    @property
    def most_in_all(self) -> float:
        return float(self.most.max(axis=0).sum())

    @property
    def most_flow(self) -> Array:
        """For each arc."""
        return np.append(self.most.max(axis=0), self.most_in_all)[self.point]

    @cached_property
    def is_curved(self) -> Array:
        """Patterns by points: where goods may go unsold, at a loss and with a known chance."""
        markets = self.markets
        may_be_left = (self.most > markets.demand.quantile(TAIL)) & ~self.is_ambiguous
        return may_be_left & (markets.unit_value > markets.salvage)

    @cached_property
    def most_throughput(self) -> Array:
        """For each site, the sum of the most that is delivered at the points it can serve."""
        arcs, width = self.arcs, len(self.products)
        nodes = len(self.sites) * width
        start = incidence(np.where(arcs.stock < 0, arcs.origin * width + arcs.product, -1), nodes)
        end = incidence(arcs.destination * width + arcs.product, nodes)
        last, step = start.T @ self.delivery, start.T @ end
        serves = (last > 0).astype(float)
        while (further := ((last + step @ serves) > 0).astype(float)).nnz > serves.nnz:
            serves = further
        touch = incidence(arcs.stops, len(self.sites)).T
        return ((touch @ self.delivery + (touch @ end) @ serves) > 0) @ self.most.max(axis=0)

    @cached_property
    def most_stock(self) -> Array:
        """No more is worth holding than the markets in its reach take, even if some is lost."""
        share = self.scenarios.site_share[:, self.stocks.hub]
        taken = ((self.draw.T @ self.delivery) > 0) @ self.most.max(axis=0)
        return np.minimum(
            taken / share.min(axis=0, where=share > 0, initial=1), self.stocks.capacity
        )

    @cached_property
    def quantity_unit(self) -> float:
        """Models count in these units, so that solvers' tolerances suit data of any size."""
        demand = self.markets.demand.mean
        # The smallest demand must stay far above the tolerance, or it could go unmet for nothing.
        smallest = max(demand.min(where=demand > 0, initial=np.inf), demand.max() / WIDEST_RANGE)
        return min(typical(demand), 1024 * typical(smallest))

    @cached_property
    def money_unit(self) -> float:
        """Of an ordinary unit's way, so that costs which stand for "never" have no say in it."""
        cost, markets = self.arcs.cost, self.markets
        prices = np.append(markets.unit_value, self.sites.fixed_cost / self.quantity_unit)
        usual = cost[cost > 0] if (cost > 0).any() else prices[prices > 0]
        if len(usual):
            usual = usual[usual <= PROHIBITIVE * np.quantile(usual, 0.1, method="lower")]
        return self.quantity_unit * typical(usual)

    @cached_property
    def steepness(self) -> Array:
        """Patterns by points: the shortage cost, as a multiple of the least that is prohibitive."""
        usual = np.maximum(self.money_unit / self.quantity_unit, self.markets.price)
        return self.markets.shortage_cost / (PROHIBITIVE * usual)

    @property
    def is_shortage_prohibitive(self) -> Array:
        """For each demand point."""
        return self.steepness.max(axis=0) > 1

    @property
    def sign(self) -> int:
        """Models maximise profit. This turns a profit into what a user is shown."""
        return 1 if self.markets.has_prices else -1

    def describe(self, arcs: Array) -> pd.DataFrame:
        """Some arcs, by the names of their sites, product and stock."""
        names, stops = self.sites.name, self.arcs.stops
        via = np.full(len(stops), "", dtype=object)
        for k in np.intersect1d(arcs, np.flatnonzero(self.arcs.length > 2)):
            via[k] = ">".join(names[stops[k, 1 : self.arcs.length[k] - 1]])
        columns = {
            "origin": names[self.arcs.origin],
            "via": via,
            "destination": names[self.arcs.destination],
            "product": self.products[self.arcs.product],
            "stock": np.append(self.stocks.name, "")[self.arcs.stock],
        }
        return pd.DataFrame({name: values[arcs] for name, values in columns.items()}, dtype=str)

    @property
    def layers(self) -> Array:
        """Each site's echelon: sources, then hubs by their fewest legs from one, then markets."""
        role, legs = self.sites.role, np.unique(legs_of(self.arcs.stops, len(self.sites)))
        start, end = np.divmod(legs[legs >= 0], len(role))
        graph = sp.csr_array((np.ones(len(start)), (start, end)), (len(role), len(role)))
        depth = dijkstra(graph, indices=np.flatnonzero(role == "source"), min_only=True)
        depth = np.where(role == "hub", np.where(np.isfinite(depth), depth, 1), 0)
        return np.where(role == "market", depth.max() + 1, depth).astype(int)

    @property
    def nodes(self) -> pd.DataFrame:
        """The sites, as a diagram takes them."""
        places = self.frames["sites"].set_index("site")[["role", "latitude", "longitude"]]
        places.attrs = {}
        return places.assign(layer=self.layers, open=self.sites.status != "closed", loss=0.0)

    @property
    def has_times(self) -> bool:
        tables = (self.frames["sites"], self.routes, self.frames["links"])
        return any((table[TIMES] > 0).any(axis=None) for table in tables)

    @property
    def has_whole_paths(self) -> bool:
        return not self.balance.shape[1]

    def times(self, gamma: float | None) -> tuple[Array, Array]:
        return path_times(self.arcs, self.sites, self.routes, self.frames["links"], gamma)
