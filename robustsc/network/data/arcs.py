"""Arcs: each way that one product can move, whether a lane, a whole route or a chain of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, pairs, positions
from robustsc._checks import Array
from robustsc.network.data.routes import last_stops, revisits, stops_of
from robustsc.network.data.sites import Sites


@dataclass(frozen=True)
class Arcs:
    """
    Attributes
    ----------
    stops
        Each arc's sites in order, padded with -1.
    cost
        For one unit, with that of the sites whose throughput it is.
    stock
        The stock that the arc draws on, or -1.
    routes
        Which rows of the table of routes the arc uses.
    """

    stops: Array
    product: Array
    cost: Array
    stock: Array
    routes: sp.csr_array

    @classmethod
    def of(cls, routes: pd.DataFrame, supply: pd.DataFrame, sites: Sites, products: Array) -> Self:
        """An arc for each route and each product that it may carry."""
        stops = stops_of(routes.origin, routes.via, routes.destination, sites.name)
        named = positions(routes["product"], products)
        general = (routes["product"] == "").to_numpy()
        carries = general[:, None] | (named[:, None] == np.arange(len(products)))
        row, product = np.nonzero(carries & (stops != -2).all(axis=1)[:, None])
        if general.any() and not general.all():
            # A row for one product takes the place of the row for all.
            order = np.argsort(general[row], kind="stable")
            repeated = pd.DataFrame(np.column_stack([stops[row], product])[order]).duplicated()
            kept = np.sort(order[~repeated.to_numpy()])
            row, product = row[kept], product[kept]

        making = np.zeros((len(sites), len(products)))
        source, made = positions(supply.source, sites.name), positions(supply["product"], products)
        making[source[source >= 0]] = np.inf
        known = (source >= 0) & (made >= 0)
        making[source[known], made[known]] = filled(supply.unit_cost)[known]
        cost = filled(routes.unit_cost)[row] + making[stops[row, 0], product]
        arcs = cls(stops[row], product, cost, np.full(len(row), -1), incidence(row, len(routes)))
        return replace(arcs, cost=cost + arcs.throughput(sites) @ sites.unit_cost)[cost < np.inf]

    @classmethod
    def stack(cls, parts: Sequence["Arcs"]) -> Self:
        width = max(part.stops.shape[1] for part in parts)
        padded = [
            np.pad(part.stops, ((0, 0), (0, width - part.stops.shape[1])), constant_values=-1)
            for part in parts
        ]
        return cls(
            np.concatenate(padded),
            np.concatenate([part.product for part in parts]),
            np.concatenate([part.cost for part in parts]),
            np.concatenate([part.stock for part in parts]),
            sp.vstack([part.routes for part in parts], format="csr"),
        )

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, which: Array) -> Self:
        return type(self)(
            self.stops[which],
            self.product[which],
            self.cost[which],
            self.stock[which],
            self.routes[which],
        )

    @property
    def origin(self) -> Array:
        return self.stops[:, 0]

    @cached_property
    def length(self) -> Array:
        """The number of stops."""
        return (self.stops >= 0).sum(axis=1)

    @cached_property
    def destination(self) -> Array:
        return last_stops(self.stops)

    @property
    def is_pooled(self) -> Array:
        return (self.stock >= 0) & (self.length > 2)

    def throughput(self, sites: Sites) -> sp.csr_array:
        """Arcs by sites. What leaves a hub was counted when it arrived, or is held as stock."""
        counted = self.stops.copy()
        counted[sites.role[self.origin] == "hub", 0] = -1
        return incidence(counted, len(sites))

    def cheapest(self, start: Array) -> Array:
        """The least cost of each product at each site, given the cost where it is to be had."""
        cost = start.copy()
        while True:
            before = cost.copy()
            np.minimum.at(cost, (self.destination, self.product), self.arrival(before))
            if np.array_equal(cost, before):
                return cost

    def arrival(self, cost: Array) -> Array:
        """The cost of a unit at each arc's end, given `cost` by site and product."""
        return np.where(self.stock >= 0, 0, cost[self.origin, self.product]) + self.cost

    def reversed(self) -> Self:
        ends = np.column_stack([self.destination, self.origin])
        return replace(self, stops=ends, stock=np.full(len(self), -1))

    def followed_by(self, others: "Arcs") -> Self:
        """Each of these joined to each of `others` that continues it without a return."""
        width = max(self.product.max(initial=0), others.product.max(initial=0)) + 1
        first, second = pairs(
            self.destination * width + self.product, others.origin * width + others.product
        )
        stops = compacted(np.hstack([self.stops[first], others.stops[second, 1:]]))
        cost, routes = (
            self.cost[first] + others.cost[second],
            self.routes[first] + others.routes[second],
        )
        return type(self)(stops, self.product[first], cost, self.stock[first], routes)[
            ~revisits(stops)
        ]


def compacted(stops: Array) -> Array:
    """Move each row's padding to its end, and drop the columns that hold nothing else."""
    stops = np.take_along_axis(stops, np.argsort(stops < 0, axis=1, kind="stable"), axis=1)
    return stops[:, : max((stops >= 0).sum(axis=1).max(initial=0), 2)]


def at_sources(sites: Sites, products: int, only: int = -1) -> Array:
    """A cost of nothing at the sources, or at `only` one, and infinity elsewhere."""
    has = sites.role == "source" if only < 0 else np.arange(len(sites)) == only
    return np.repeat(np.where(has, 0.0, np.inf)[:, None], products, axis=1)
