"""Sites, their size options and their stocks, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.goods import Goods
from robustsc.network.data.arrays.periods import Frames, Periods

# The columns of sites, routes and links from which lead times are computed.
TIMES = ["fixed_time", "unit_time", "time_tolerance"]
# The separator between the names of sizes, where a site takes several.
SIZES_JOINED = " + "
NO_PLANTS = "no site counts as a plant, since without recipes a plant is a source"
# The columns of `sites` that may differ by period, each with its value for an empty cell.
_BY_PERIOD = {
    "capacity": np.inf,
    "unit_cost": 0,
    "min_volume": 0,
    "holding_cost": np.nan,
    "storage": np.inf,
}


@dataclass(frozen=True)
class Sites:
    """The sites and their size options, as arrays.

    Attributes
    ----------
    roles
        All of each site's roles as the table has them, such as `source+hub`.
    role
        Each site's first role, with `source` for a plant. It defines the site's throughput: what a
        source makes, a hub sends on, or a market takes.
    capacity
        The greatest stated capacity in any period.
    by_period
        An array of periods by sites for each column that may differ by period.
    is_buffered
        Whether what arrives at a site, is made there and leaves it can differ in period or product.
        That is so with recipes, several roles, inventory, a holding cost or arrivals after a
        transit. Making, holding and selling are then separate activities. At other sites they are
        part of shipping.
    """

    name: Array
    roles: Array
    role: Array
    status: Array
    fixed_cost: Array
    capacity: Array
    capacity_cost: Array
    fortify_cost: Array
    max_sizes: Array
    by_period: Mapping[str, Array]
    is_buffered: Array
    times: Array
    # The remaining arrays have an entry for each size option.
    size_site: Array
    size_name: Array
    size_capacity: Array
    size_cost: Array
    size_unit_cost: Array
    size_min_volume: Array

    @classmethod
    def of(cls, frames: Frames, periods: Periods) -> Self:
        sites, sizes = frames["sites"], frames["sizes"]
        by_period = _by_period(frames, periods)
        return cls(
            sites.site.to_numpy(object),
            sites.role.to_numpy(object),
            sites.role.str.replace("plant", "source")
            .str.replace(r"\+.*", "", regex=True)
            .to_numpy(object),
            status_of(frames),
            filled(sites.fixed_cost),
            by_period["capacity"].max(axis=0),
            filled(sites.capacity_cost),
            sites.fortify_cost.to_numpy(float),
            filled(sites.max_sizes, 1),
            by_period,
            _is_buffered(frames, periods, by_period),
            filled(sites[TIMES]),
            positions(sizes.site, sites.site),
            sizes["size"].to_numpy(object),
            *(filled(sizes[c]) for c in ("capacity", "fixed_cost", "unit_cost", "min_volume")),
        )

    def __len__(self) -> int:
        return len(self.name)

    @property
    def store_shrinks(self) -> Array:
        """Periods by sites: whether storage is smaller in the next period, stranding stock."""
        room = np.where(np.isnan(self.by_period["holding_cost"]), 0, self.by_period["storage"])
        return np.vstack([room[1:] < room[:-1], np.zeros(len(self), dtype=bool)])

    @property
    def size_labels(self) -> Array:
        """For each size: its site's name and its own."""
        return self.name[self.size_site] + ", " + self.size_name

    def has_role(self, role: str) -> Array:
        return has_role(pd.Series(self.roles, dtype=str), role)

    @cached_property
    def has_balance(self) -> Array:
        """Whether each site has flow-balance constraints.

        Hubs have them, and so do buffered sites, at which making, holding and selling are separate
        activities.
        """
        return self.is_buffered | (self.role == "hub")

    @property
    def unit_cost(self) -> Array:
        """Each site's cost for a unit of throughput in the first period."""
        return self.by_period["unit_cost"][0]

    @property
    def buys_capacity(self) -> Array:
        return self.capacity_cost > 0

    @property
    def can_be_fortified(self) -> Array:
        return ~np.isnan(self.fortify_cost)

    @property
    def size_options(self) -> sp.csr_array:
        """A matrix of sites by size options, with a 1 where the option is the site's."""
        return sp.csr_array(incidence(self.size_site, len(self)).T)

    @property
    def has_sizes(self) -> Array:
        return np.isin(np.arange(len(self)), self.size_site)

    @property
    def has_tiers(self) -> Array:
        """Whether each site's unit cost depends on its size. Such sizes are called tiers."""
        return self.size_options @ self.size_unit_cost > 0

    @property
    def is_limited(self) -> Array:
        return np.isfinite(self.capacity) | self.buys_capacity | self.has_sizes

    @property
    def greatest_capacity(self) -> Array:
        """Each site's greatest capacity: as stated, or the sum of its `max_sizes` largest sizes."""
        sizes = pd.Series(self.size_capacity).groupby(self.size_site)
        is_taken = sizes.rank(method="first", ascending=False) <= self.max_sizes[self.size_site]
        sized = self.size_options @ (self.size_capacity * is_taken.to_numpy())
        return np.where(self.has_sizes, sized, self.capacity)

    def enlarged(self, extra: Array, sizes_taken: Array) -> Self:
        """A copy with `extra` capacity at each site.

        A site with sizes shares it evenly among those that the design chose, which `sizes_taken`
        marks.
        """
        each_size = extra / (self.size_options @ sizes_taken).clip(min=1)
        return replace(
            self,
            capacity=self.capacity + extra,
            by_period={**self.by_period, "capacity": self.by_period["capacity"] + extra},
            size_capacity=self.size_capacity + each_size[self.size_site],
        )


def status_of(frames: Frames) -> Array:
    """Each site's status. If empty, it is `candidate` with a fixed cost or sizes, else `open`."""
    sites = frames["sites"]
    is_choice = (sites.fixed_cost > 0) | sites.site.isin(frames["sizes"].site)
    return np.where(sites.status == "", np.where(is_choice, "candidate", "open"), sites.status)


def has_role(roles: pd.Series, role: str) -> Array:
    """Whether each entry of `roles` includes `role`. A plant counts as a source too."""
    return roles.str.contains("source|plant" if role == "source" else role).to_numpy(bool)


def _by_period(frames: Frames, periods: Periods) -> dict[str, Array]:
    """Periods by sites for each column of `_BY_PERIOD`, with `site_periods` overriding `sites`."""
    sites, overrides = frames["sites"], frames["site_periods"]
    overrides = periods.spread(overrides[overrides.site.isin(sites.site)], ["site"])
    place, values = (overrides.when.to_numpy(), positions(overrides.site, sites.site)), {}
    for name, default in _BY_PERIOD.items():
        values[name] = np.tile(filled(sites[name], default), (len(periods), 1))
        values[name][place] = filled(overrides[name], values[name][place])
    if not periods.are_named and not len(frames["inventory"]):
        values["holding_cost"][:] = np.nan
    return values


def _is_buffered(frames: Frames, periods: Periods, by_period: Mapping[str, Array]) -> Array:
    sites, supply, routes = frames["sites"], frames["supply"], frames["routes"]
    has_recipe = sites.site.isin(
        supply.source[supply["product"].isin(frames["recipes"]["product"])]
    )
    receives_after_transit = (
        sites.site.isin(routes.destination[routes.transit > 0]) & periods.are_named
    )
    return (
        (has_recipe & has_role(sites.role, "plant"))
        | sites.role.str.contains("+", regex=False)
        | sites.site.isin(frames["inventory"].site)
        | ~np.isnan(by_period["holding_cost"]).all(axis=0)
        | receives_after_transit
    ).to_numpy(bool)


@dataclass(frozen=True)
class Stocks:
    """The emergency stocks, as arrays. `source` is -1 where any source may fill the stock."""

    name: Array
    hub: Array
    source: Array
    product: Array
    weight: Array
    holding_cost: Array
    extra_cost: Array
    capacity: Array
    usable: Array

    @classmethod
    def of(cls, frames: Frames, goods: Goods) -> Self:
        stocks, names = frames["stocks"], frames["sites"].site
        default = np.where(stocks.source == "", "any_disruption", "source_down")
        return cls(
            stocks.stock.to_numpy(object),
            positions(stocks.hub, names),
            positions(stocks.source, names),
            product := positions(stocks["product"], goods.name).clip(min=0),
            goods.weight[product],
            filled(stocks.holding_cost),
            filled(stocks.extra_cost),
            filled(stocks.capacity, np.inf),
            np.where(stocks.usable == "", default, stocks.usable),
        )

    def __len__(self) -> int:
        return len(self.name)
