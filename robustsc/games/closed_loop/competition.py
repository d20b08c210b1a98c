"""Demand at two prices, and the rival's best reply."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from robustsc._checks import Array


@dataclass(frozen=True)
class Competition:
    """Every array has a row for each period or node, and a column for each market."""

    base: Array
    rival_base: Array
    slope: Array
    rival_slope: Array
    cross_slope: Array
    rival_cost: Array
    min_price: Array
    rival_capacity: float

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[:-1]})

    @property
    def max_price(self) -> Array:
        """The leader's price at which neither side sells anything."""
        determinant = self.slope * self.rival_slope - self.cross_slope**2
        return (self.rival_slope * self.base + self.cross_slope * self.rival_base) / determinant

    def rival_price(self, price: Array, rival_sales: Array) -> Array:
        return (self.rival_base + self.cross_slope * price - rival_sales) / self.rival_slope

    def demand(self, price: Array, rival_sales: Array) -> Array:
        """The leader's."""
        return (
            self.base - self.slope * price + self.cross_slope * self.rival_price(price, rival_sales)
        )

    def rival_profit(self, price: Array, rival_sales: Array) -> Array:
        return ((self.rival_price(price, rival_sales) - self.rival_cost) * rival_sales).sum(axis=1)

    def margin(self, price: Array) -> Array:
        """Twice what the rival would sell with unlimited capacity, where it is positive."""
        return self.rival_base + self.cross_slope * price - self.rival_slope * self.rival_cost

    def reply(self, price: Array) -> tuple[Array, Array]:
        """The rival's sales, and the value of a unit of its capacity.

        It sells (margin − rival_slope × value)⁺ / 2. Total sales are convex and piecewise linear in
        the value, so Newton's method reaches the capacity in one step a market at most.
        """
        margin, value = self.margin(price), np.zeros((len(price), 1))
        for _ in range(price.shape[1] + 1):
            sales = (margin - self.rival_slope * value).clip(min=0) / 2
            steepness = (self.rival_slope * (sales > 0)).sum(axis=1) / 2
            excess = (sales.sum(axis=1) - self.rival_capacity).clip(min=0)
            value += (excess / np.maximum(steepness, 1e-300))[:, None]
        return sales, value.ravel()
