"""A network as arrays, and the incidence matrices from which its models are built."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.goods import Goods
from robustsc.network.data.arrays.markets import Markets
from robustsc.network.data.arrays.outages import Events, FailureModel
from robustsc.network.data.arrays.periods import Frames, Periods
from robustsc.network.data.arrays.routes import Contracts, last_stops, legs_of, sharing, stops_of
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.arrays.sites import TIMES, Sites, Stocks
from robustsc.network.data.graph.activities import Balances, by_period
from robustsc.network.data.graph.arcs import KINDS, SHIP, Arcs, weighted
from robustsc.network.data.graph.general_form import Exposure
from robustsc.network.data.graph.paths import path_times


@dataclass(frozen=True)
class Topology:
    """A network's checked data as arrays, with the incidence matrices that follow from them.

    Attributes
    ----------
    failures
        The model of independent failures behind `scenarios`, if there is one. Where it has too many
        scenarios to list, `scenarios` is a provisional sample until a solve draws its own.
    foresight
        Whether each scenario is known from the first period on, so that nonanticipativity is
        dropped.
    """

    frames: Frames
    routes: pd.DataFrame
    periods: Periods
    goods: Goods
    sites: Sites
    stocks: Stocks
    markets: Markets
    contracts: Contracts
    arcs: Arcs
    scenarios: Scenarios
    failures: FailureModel | None = None
    foresight: bool = False

    @property
    def products(self) -> Array:
        return self.goods.name

    @cached_property
    def events(self) -> Events:
        return Events.of(self.frames["sites"], self.periods)

    @property
    def is_sampled(self) -> bool:
        return self.failures is not None and not self.failures.can_be_listed

    @property
    def carries_over(self) -> bool:
        """Whether goods can be held or on their way from one period to the next."""
        return len(self.periods) > 1 and bool(self.sites.is_buffered.any())

    @cached_property
    def balances(self) -> Balances:
        return Balances.of(self.arcs, self.sites, self.goods, self.markets, len(self.periods))

    @property
    def point(self) -> Array:
        """The demand point at which each arc ends, or -1."""
        return self.balances.point

    @cached_property
    def delivery(self) -> sp.csr_array:
        """The incidence matrix of arcs by the demand points that they deliver to."""
        return incidence(self.point, len(self.markets))

    @cached_property
    def throughput(self) -> sp.csr_array:
        """Arcs by sites: the weight that a unit on the arc adds to the site's throughput."""
        return self.arcs.throughput(self.sites)

    @cached_property
    def draw(self) -> sp.csr_array:
        """The incidence matrix of arcs by the emergency stocks that they draw on."""
        return incidence(self.arcs.stock, len(self.stocks))

    @property
    def balance(self) -> sp.csr_array:
        """Arcs by balances: what each brings, less what it takes."""
        return self._balance_by_period[0]

    @property
    def balance_period(self) -> Array:
        return self._balance_by_period[1]

    @cached_property
    def _balance_by_period(self) -> tuple[sp.csr_array, Array]:
        """The matrix of arcs by balances, and the period of each balance.

        The nodes' flow balances come first. The others are for sites whose unit cost depends on
        their size. They equate the site's throughput with the sum of the amounts charged at each
        size's cost (its "tiers").
        """
        arcs, nodes = self.arcs, self.balances
        if not self.sites.has_tiers.any():
            return nodes.brings - nodes.takes, nodes.period
        tiers = incidence(np.where(arcs.size >= 0, arcs.origin, -1), len(self.sites))
        shared = (self.throughput - tiers)[:, np.flatnonzero(self.sites.has_tiers)]
        shared, _, period = by_period(shared, arcs.period, len(self.periods))
        both = sp.hstack([nodes.brings - nodes.takes, shared], format="csr")
        return both, np.append(nodes.period, period)

    def in_each_period(self, use: sp.csr_array) -> sp.csr_array:
        """`use` with a block of its columns for each period, holding only that period's arcs."""
        entries, width = use.tocoo(), use.shape[1]
        column = self.arcs.period[entries.row] * width + entries.col
        shape = use.shape[0], width * len(self.periods)
        return sp.csr_array((entries.data, (entries.row, column)), shape)

    def at_sites(self, kind: int) -> sp.csr_array:
        """Arcs by sites: the weight of each activity of this `kind`, at its origin."""
        origin = np.where(self.arcs.kind == kind, self.arcs.origin, -1)
        return weighted(incidence(origin, len(self.sites)), self.arcs.weight)

    def of_markets(self, is_open: Any) -> Any:
        """For each demand point, whether its market is open, given `is_open` for each site.

        At a site with other roles too, the decision to open concerns those roles, and its market
        counts as open either way.
        """
        site = self.markets.site
        if (is_only_market := self.sites.role[site] == "market").all():
            return is_open[site]
        return (
            incidence(np.where(is_only_market, site, -1), len(self.sites)) @ is_open
            + 1.0 * ~is_only_market
        )

    @cached_property
    def histories(self) -> Array | None:
        """The scenario tree, for nonanticipativity, as a label for each scenario and period.

        Scenarios share a label in a period if they have looked the same up to and including it. The
        result is None if there is nothing to enforce, because each scenario is known from the first
        period on.
        """
        scenarios, markets, count = self.scenarios, self.markets, len(self.periods)
        if self.foresight or count == 1 or (scenarios.timed is None and not markets.pattern):
            return None
        histories = self.histories_of(scenarios, markets.signature)
        return None if histories[:, 0].max() == histories[:, -1].max() else histories

    def histories_of(self, scenarios: Scenarios, signature: Array) -> Array:
        """The scenario tree of `scenarios`, as a label for each scenario and period.

        Scenarios share a label in a period if their disruptions and demand are the same up to and
        including it. Demand is compared by `signature`, which has a fingerprint for each version of
        the demand table and each demand point (`Markets.signature`).
        """
        course, count = scenarios.course, len(self.periods)
        labels = np.zeros((len(scenarios), count + 1), dtype=int)
        for period in range(count):
            demand = _numbered(signature[:, self.markets.period == period])[scenarios.pattern]
            seen = [
                labels[:, period],
                demand,
                course[:, min(period, course.shape[1] - 1)].round(12),
            ]
            labels[:, period + 1] = _numbered(np.column_stack(seen))
        return labels[:, 1:]

    @cached_property
    def link_use(self) -> sp.csr_array:
        """Arcs by the links that ever fail: nonzero where the arc uses the link."""
        if not len(self.scenarios.links):
            return sp.csr_array((len(self.arcs), 0))
        by_ends = self.arcs.routes @ self.route_links
        is_leg = self._on_legs(self._route_stops).sum(axis=0) > 0
        return self._on_legs(self.arcs.stops) + by_ends @ sp.diags_array(1.0 * ~is_leg)

    @cached_property
    def route_links(self) -> sp.csr_array:
        """Routes by the links that ever fail: nonzero where the route uses the link.

        A link that is not a leg of any route stands for the routes with its origin and destination,
        whatever hubs they pass.
        """
        stops = self._route_stops
        by_leg = self._on_legs(stops)
        by_ends = self._on_legs(np.column_stack([stops[:, 0], last_stops(stops)]))
        return by_leg + by_ends @ sp.diags_array(1.0 * (by_leg.sum(axis=0) == 0))

    def exposure(self, part: Array) -> Exposure:
        """How disruptions cut constraints that each depend on one site or link.

        `part` has the index of each constraint's site or link, with links numbered after the sites.
        The constraint keeps the same share of its capacity as that site or link.
        """
        parts = sp.eye_array(self.scenarios.share.shape[1], format="csr")
        return Exposure(parts, part)[np.arange(len(part))]

    def route_exposure(self, routes: Array) -> Exposure:
        """How disruptions cut the capacities of `routes`: each as much as its worst-hit link."""
        no_sites = sp.csr_array((len(routes), len(self.sites)))
        links = self.route_links[routes] if len(routes) else no_sites[:, :0]
        return Exposure(sp.hstack([no_sites, links], format="csr"), np.arange(len(routes)))

    def along_routes(self, column: str) -> Array:
        """For each arc, the sum of a column of `routes` over those that it takes."""
        return self.arcs.routes @ filled(self.routes[column])

    def route_use(self, routes: Array) -> sp.csr_array:
        """Arcs by `routes`: how much of the route's capacity a unit on the arc uses.

        A row for one product counts units, and a row for all products counts weight.
        """
        if not len(routes):
            return sp.csr_array((len(self.arcs), 0))
        use = (self.arcs.routes @ sharing(self.routes)[:, routes]).tocoo()
        is_general = (self.routes["product"] == "").to_numpy()[routes]
        use.data *= np.where(is_general[use.col], self.arcs.weight[use.row], 1)
        return use.tocsr()

    def route_names(self, routes: Array) -> Array:
        rows = self.routes.iloc[routes]
        names = rows.origin + " → " + rows.destination
        return names.where(rows["mode"] == "", names + " by " + rows["mode"]).to_numpy(object)

    @cached_property
    def _route_stops(self) -> Array:
        routes = self.routes
        return stops_of(routes.origin, routes.via, routes.destination, self.sites.name)

    def _on_legs(self, stops: Array) -> sp.csr_array:
        """The incidence matrix of the rows of `stops` by the failing links among their legs."""
        links, legs = self.scenarios.links, legs_of(stops, len(self.sites))
        link = positions(legs.ravel(), legs_of(links, len(self.sites)).ravel())
        return incidence(link.reshape(legs.shape), len(links))

    @property
    def point_names(self) -> Array:
        markets = self.markets
        return self.periods.labelled(self.names_of(markets.site, markets.product), markets.period)

    def names_of(self, site: Array, product: Array) -> Array:
        """The names of sites, each followed by its product if the network has several."""
        names = self.sites.name[site]
        return names + ", " + self.products[product] if len(self.products) > 1 else names

    @property
    def sign(self) -> int:
        """The factor that turns a model's profit into what a user sees: -1 shows it as a cost."""
        return 1 if self.markets.has_prices else -1

    def describe(self, arcs: Array) -> pd.DataFrame:
        """A table that describes the given arcs by their sites, product and stock.

        The columns `mode`, `period` and `activity` are there only if the network has modes, named
        periods, or activities other than shipping.
        """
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
        if (mode := self.routes["mode"].to_numpy(object)).any():
            columns["mode"] = np.full(len(stops), "", dtype=object)
            for k, rows in zip(arcs, self.arcs.routes[arcs].tolil().rows, strict=True):
                columns["mode"][k] = "+".join(dict.fromkeys(filter(None, mode[rows])))
        if self.periods.are_named:
            columns["period"] = self.periods.name[self.arcs.period]
        if (self.arcs.kind != SHIP).any():
            columns["activity"] = KINDS[self.arcs.kind]
        return pd.DataFrame({name: values[arcs] for name, values in columns.items()}, dtype=str)

    @property
    def layers(self) -> Array:
        """Each site's echelon: 0 where goods start, and else the fewest legs from such a site.

        Sites that only buy come last.
        """
        role, legs = self.sites.role, np.unique(legs_of(self.arcs.stops, len(self.sites)))
        start, end = np.divmod(legs[legs >= 0], len(role))
        graph = sp.csr_array((np.ones(len(start)), (start, end)), (len(role), len(role)))
        is_fed = self.sites.has_role("plant") & np.isin(np.arange(len(role)), end)
        is_first = (role == "source") & ~is_fed
        depth = dijkstra(graph, indices=np.flatnonzero(is_first), min_only=True)
        depth = np.where(is_first | (role == "market"), 0, np.where(np.isfinite(depth), depth, 1))
        return np.where(role == "market", depth.max() + 1, depth).astype(int)

    @property
    def nodes(self) -> pd.DataFrame:
        """The table of sites for a diagram: role, coordinates, echelon, whether open, and loss."""
        places = self.frames["sites"].set_index("site")[["role", "latitude", "longitude"]]
        places.attrs = {}
        return places.assign(
            role=self.sites.role, layer=self.layers, open=self.sites.status != "closed", loss=0.0
        )

    @property
    def has_times(self) -> bool:
        tables = (self.frames["sites"], self.routes, self.frames["links"])
        return any((table[TIMES] > 0).any(axis=None) for table in tables)

    @property
    def has_whole_paths(self) -> bool:
        """Whether every arc runs all the way to a market, so that the model has no balances."""
        return not self.balance.shape[1]

    def times(self, gamma: float | None) -> tuple[Array, Array]:
        return path_times(self.arcs, self.sites, self.routes, self.frames["links"], gamma)


def _numbered(rows: Array) -> Array:
    """An integer label for each of `rows`, which is the same for equal rows."""
    return pd.factorize(np.array([(row + 0.0).tobytes() for row in rows], dtype=object))[0]
