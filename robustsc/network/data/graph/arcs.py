"""The activities of a network. Most are arcs: ways that one product can move in one period."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, pairs
from robustsc._checks import Array
from robustsc.network.data.arrays.routes import last_stops, revisits
from robustsc.network.data.arrays.sites import Sites

KINDS = np.array(
    ["ship", "make", "hold", "open with", "sell", "tier", "write off", "draw"], dtype=object
)
SHIP, MAKE, HOLD, OPEN_WITH, SELL, TIER, WRITE_OFF, DRAW = range(len(KINDS))


@dataclass(frozen=True)
class Arcs:
    """Activities as parallel arrays. A scalar argument is repeated for every activity.

    Attributes
    ----------
    stops
        Each arc's sites in order, padded with -1. An activity within a site has only that one.
    cost
        The cost of one unit, including the unit costs of the sites whose throughput it is.
    stock
        The emergency stock that the arc draws on, or -1.
    routes
        Arcs by the rows of the table of routes that they use.
    weight
        The weight of one unit of the product.
    kind
        The kind of activity, as an index into `KINDS`.
    period, transit
        The period in which the arc runs, and how many periods later it delivers.
    size
        The size option whose throughput a `TIER` activity counts, or -1.
    number
        The arc's index among all the network's activities, of which a model keeps only some.
    """

    stops: Array
    product: Array
    cost: Array
    stock: Any
    routes: sp.csr_array
    weight: Any = 1.0
    kind: Any = SHIP
    period: Any = 0
    transit: Any = 0
    size: Any = -1
    number: Any = -1

    def __post_init__(self) -> None:
        for name, value in self._columns.items():
            if np.isscalar(value):
                object.__setattr__(self, name, np.full(len(self.stops), value))

    @classmethod
    def stack(cls, parts: Sequence["Arcs"]) -> Self:
        width = max(part.stops.shape[1] for part in parts)
        padded = [
            np.pad(part.stops, ((0, 0), (0, width - part.stops.shape[1])), constant_values=-1)
            for part in parts
        ]
        plain = parts[0]._columns.keys() - {"stops", "routes"}
        return cls(
            stops=np.concatenate(padded),
            routes=sp.vstack([part.routes for part in parts], format="csr"),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in plain},
        )

    def __len__(self) -> int:
        return len(self.stops)

    def __getitem__(self, which: Array) -> Self:
        return type(self)(**{name: column[which] for name, column in self._columns.items()})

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
        """Whether each arc takes emergency stock through another hub on its way to a market."""
        return (self.stock >= 0) & (self.length > 2)

    def is_under_way(self, sites: Sites) -> Array:
        """Whether each arc's goods arrive in a later period, when there may be no room for them.

        That is so of shipments with a transit time, and of stock held at a site whose storage
        capacity is smaller in the next period.
        """
        is_stranded = (self.kind == HOLD) & sites.store_shrinks[self.period, self.origin]
        return ((self.kind == SHIP) & (self.transit > 0)) | is_stranded

    def maker(self, sites: Sites) -> Array:
        """The site at which each activity makes its product, or -1."""
        from_source = (self.kind == SHIP) & ~sites.has_balance[self.origin]
        return np.where(from_source | (self.kind == MAKE), self.origin, -1)

    def handlers(self, sites: Sites) -> Array:
        """`stops` with -1 in place of each site whose throughput the activity is not part of.

        A hub that only passes goods on counts them as they arrive. What leaves it is not counted
        again, whether it has just arrived or comes from emergency stock. A buffered hub, which may
        also hold or sell goods, counts them as they leave. A source counts what it makes.
        """
        counted = np.where(np.append(sites.role == "source", True)[self.stops], -1, self.stops)
        ships, rows = self.kind == SHIP, np.arange(len(self))
        ends_at_buffer = ships & sites.is_buffered[self.destination]
        counted[rows[ends_at_buffer], self.length[ends_at_buffer] - 1] = -1
        role, is_buffered = sites.role[self.origin], sites.is_buffered[self.origin]
        counts_at_origin = (ships & is_buffered & (role == "hub")) | (
            (self.kind == SELL) & (role == "market")
        )
        counted[:, 0] = np.where(counts_at_origin, self.origin, self.maker(sites))
        return counted

    def throughput(self, sites: Sites) -> sp.csr_array:
        """Arcs by sites: the weight that a unit on the arc adds to the site's throughput."""
        return weighted(incidence(self.handlers(sites), len(sites)), self.weight)

    def with_costs_of_sites(self, sites: Sites) -> Self:
        unit_cost = np.pad(sites.by_period["unit_cost"], ((0, 0), (0, 1)))
        handling = unit_cost[self.period[:, None], self.handlers(sites)].sum(axis=1)
        return replace(self, cost=self.cost + self.weight * handling)

    def followed_by(self, others: "Arcs") -> Self:
        """Each of these arcs joined to each of `others` that continues it and revisits no site."""
        ends = (self.destination, self.product, self.period)
        starts = (others.origin, others.product, others.period)
        shape = [
            max(a.max(initial=0), b.max(initial=0)) + 1 for a, b in zip(ends, starts, strict=True)
        ]
        first, second = pairs(*(np.ravel_multi_index(each, shape) for each in (ends, starts)))
        joined = replace(
            self[first],
            stops=compacted(np.hstack([self.stops[first], others.stops[second, 1:]])),
            cost=self.cost[first] + others.cost[second],
            routes=self.routes[first] + others.routes[second],
        )
        return joined[~revisits(joined.stops)]

    @property
    def _columns(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def weighted(rows: sp.csr_array, weight: Array) -> sp.csr_array:
    """The matrix `rows` with each row multiplied by its entry of `weight`."""
    return sp.csr_array(sp.diags_array(1.0 * weight) @ rows)


def compacted(stops: Array) -> Array:
    """Move each row's padding to its end, and drop the columns that hold nothing else."""
    stops = np.take_along_axis(stops, np.argsort(stops < 0, axis=1, kind="stable"), axis=1)
    return stops[:, : max((stops >= 0).sum(axis=1).max(initial=0), 2)]
