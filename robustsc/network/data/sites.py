"""Sites, their size options and their stocks, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array

Frames = Mapping[str, pd.DataFrame]
TIMES = ["fixed_time", "unit_time", "time_tolerance"]


@dataclass(frozen=True)
class Sites:
    name: Array
    role: Array
    status: Array
    fixed_cost: Array
    capacity: Array
    capacity_cost: Array
    unit_cost: Array
    times: Array
    # One entry a size option.
    size_site: Array
    size_name: Array
    size_capacity: Array
    size_cost: Array

    @classmethod
    def of(cls, frames: Frames) -> Self:
        sites, sizes = frames["sites"], frames["sizes"]
        is_choice = (sites.fixed_cost > 0) | sites.site.isin(sizes.site)
        default = np.where(is_choice, "candidate", "open")
        return cls(
            sites.site.to_numpy(object),
            sites.role.to_numpy(object),
            np.where(sites.status == "", default, sites.status),
            filled(sites.fixed_cost),
            filled(sites.capacity, np.inf),
            filled(sites.capacity_cost),
            filled(sites.unit_cost),
            filled(sites[TIMES]),
            positions(sizes.site, sites.site),
            sizes["size"].to_numpy(object),
            filled(sizes.capacity),
            filled(sizes.fixed_cost),
        )

    def __len__(self) -> int:
        return len(self.name)

    @property
    def buys_capacity(self) -> Array:
        return self.capacity_cost > 0

    @property
    def size_options(self) -> sp.csr_array:
        """Sites by size options."""
        return sp.csr_array(incidence(self.size_site, len(self)).T)

    @property
    def has_sizes(self) -> Array:
        return np.isin(np.arange(len(self)), self.size_site)

    @property
    def is_limited(self) -> Array:
        return np.isfinite(self.capacity) | self.buys_capacity | self.has_sizes


@dataclass(frozen=True)
class Stocks:
    """`source` is -1 where any source may fill the stock."""

    name: Array
    hub: Array
    source: Array
    product: Array
    holding_cost: Array
    extra_cost: Array
    capacity: Array
    usable: Array

    @classmethod
    def of(cls, frames: Frames, products: Array) -> Self:
        stocks, names = frames["stocks"], frames["sites"].site
        default = np.where(stocks.source == "", "any_disruption", "source_down")
        return cls(
            stocks.stock.to_numpy(object),
            positions(stocks.hub, names),
            positions(stocks.source, names),
            positions(stocks["product"], products).clip(min=0),
            filled(stocks.holding_cost),
            filled(stocks.extra_cost),
            filled(stocks.capacity, np.inf),
            np.where(stocks.usable == "", default, stocks.usable),
        )

    def __len__(self) -> int:
        return len(self.name)
