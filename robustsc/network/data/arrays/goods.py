"""Products as arrays: their weights and recipes, who makes them, and who has them on hand."""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.markets import WIDEST_RANGE
from robustsc.network.data.arrays.periods import Frames, Periods

# An amount of each product, or a column of them for each of several cases.
Amounts = TypeVar("Amounts", Array, sp.csr_array)


@dataclass(frozen=True)
class Supply:
    """What sites can make: an entry for each site, product and period, with cost and capacity."""

    site: Array
    product: Array
    period: Array
    cost: Array
    capacity: Array


@dataclass(frozen=True)
class Inventory:
    """The table `inventory` as arrays, with an entry for each row.

    `holding_cost` is NaN where the site's holding cost applies.
    """

    site: Array
    product: Array
    opening: Array
    reserve: Array
    reserve_cost: Array
    closing: Array
    holding_cost: Array
    storage: Array

    @property
    def on_hand(self) -> Array:
        return self.opening + self.reserve


@dataclass(frozen=True)
class Goods:
    """The products, with their weights, recipes, supply and inventory.

    `recipes[i, j]` is the number of units of component j in one unit of product i.
    """

    name: Array
    weight: Array
    recipes: sp.csr_array
    supply: Supply
    inventory: Inventory

    @classmethod
    def of(cls, frames: Frames, products: Array, periods: Periods) -> Self:
        listed, recipes, count = frames["products"], frames["recipes"], len(products)
        recipes = recipes[(recipes["product"] != "") & (recipes.component != "")]
        weight = np.append(listed.weight, np.nan)[positions(products, listed["product"])]
        ends = positions(recipes["product"], products), positions(recipes.component, products)
        needs = sp.csr_array((filled(recipes.quantity), ends), (count, count))
        needs.eliminate_zeros()
        supply, inventory = _supply(frames, products, periods), _inventory(frames, products)
        return cls(products, filled(weight, 1), needs, supply, inventory)

    def __len__(self) -> int:
        return len(self.name)

    def with_components(self, amounts: Amounts) -> Amounts:
        """`amounts` of each product, plus the components that go into them, to any depth."""
        return _summed_along(sp.csr_array(self.recipes.T), amounts)

    def with_what_they_make(self, amounts: Amounts) -> Amounts:
        """`amounts` of each product, plus the most of each other that could be made from them."""
        return _summed_along(self.recipes.power(-1), amounts)

    @property
    def trace(self) -> str | None:
        """An error message if a recipe needs only a trace of some component, and else None.

        A quantity below 1 / `WIDEST_RANGE` for a unit of the product, at any depth of the recipe,
        is lost in a solver's tolerance, so the product would be made without it.
        """
        needs = self.recipes
        while (entries := needs.tocoo()).nnz:
            if entries.data[k := entries.data.argmin()] * WIDEST_RANGE < 1 - 1e-9:
                product, part = self.name[entries.row[k]], self.name[entries.col[k]]
                return (
                    f"a unit of {product!r} takes {entries.data[k]:g} of {part!r}, which is under "
                    f"a billionth, and so lost in rounding; count {part!r} in a smaller unit"
                )
            needs = needs @ self.recipes
        return None


def products_of(frames: Frames, others: list[str]) -> Array:
    """All products' names: first those with demand or in `others`, then those only in recipes."""
    named = [*frames["demand"]["product"], *frames["samples"]["product"], *others]
    parts = [*frames["recipes"]["product"], *frames["recipes"].component] if named else []
    return np.array(list(dict.fromkeys([*named, *filter(None, parts)])), dtype=object)


def product_indices(frame: pd.DataFrame, products: Array) -> Array:
    """The index in `products` of each row's product. An empty cell means the only product."""
    return np.where(frame["product"] == "", 0, positions(frame["product"], products))


def _summed_along(step: sp.csr_array, amounts: Amounts) -> Amounts:
    """The sum of `amounts`, `step @ amounts`, `step @ step @ amounts` and so on.

    The series is finite because recipes have no cycles.
    """
    total = amounts.copy()
    while (amounts := step @ amounts).sum():
        total = total + amounts
    return total


def _supply(frames: Frames, products: Array, periods: Periods) -> Supply:
    """What each site can make in each period, from the table `supply`.

    A source without a row there makes every product, without limit and at no extra cost.
    """
    sites, rows = frames["sites"], periods.spread(frames["supply"], ["source", "product"])
    site, product = positions(rows.source, sites.site), positions(rows["product"], products)
    listed = (
        site,
        product,
        rows.when.to_numpy(),
        filled(rows.unit_cost),
        filled(rows.capacity, np.inf),
    )
    makes_all = sites.role.str.contains("source") & ~sites.site.isin(frames["supply"].source)
    grid = np.meshgrid(np.flatnonzero(makes_all), np.arange(len(products)), np.arange(len(periods)))
    unlisted = *grid, np.zeros(grid[0].size), np.full(grid[0].size, np.inf)
    known = (site >= 0) & (product >= 0)
    return Supply(*(np.append(a[known], b) for a, b in zip(listed, unlisted, strict=True)))


def _inventory(frames: Frames, products: Array) -> Inventory:
    rows = frames["inventory"]
    site, product = positions(rows.site, frames["sites"].site), product_indices(rows, products)
    columns = (
        *(site, product, filled(rows.quantity), filled(rows.reserve), filled(rows.reserve_cost)),
        filled(rows.closing),
        *(rows.holding_cost.to_numpy(float), filled(rows.storage, np.inf)),
    )
    return Inventory(*(column[(site >= 0) & (product >= 0)] for column in columns))
