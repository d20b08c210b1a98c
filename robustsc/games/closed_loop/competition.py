"""Linear demand under price competition, and the rival's best reply in closed form."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from robustsc._checks import Array


@dataclass(frozen=True)
class Competition:
    """The demand curves of the leader and its rival, and the rival's cost and capacity.

    At the leader's price p and the rival's price r, the leader's demand is base − slope × p +
    cross_slope × r, and the rival's is rival_base − rival_slope × r + cross_slope × p. Every array
    has a row for each period or tree node, and a column for each market. `rival_capacity` limits
    the rival's total sales in each row.
    """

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
        """The price at which the rival sells `rival_sales`, given the leader's `price`."""
        return (self.rival_base + self.cross_slope * price - rival_sales) / self.rival_slope

    def demand(self, price: Array, rival_sales: Array) -> Array:
        """The leader's demand at `price`, when the rival prices so as to sell `rival_sales`."""
        return (
            self.base - self.slope * price + self.cross_slope * self.rival_price(price, rival_sales)
        )

    def rival_profit(self, price: Array, rival_sales: Array) -> Array:
        return ((self.rival_price(price, rival_sales) - self.rival_cost) * rival_sales).sum(axis=1)

    def margin(self, price: Array) -> Array:
        """The rival's demand if it priced at its unit cost, given the leader's `price`.

        Where this is positive, a rival with unlimited capacity does best to sell half of it.
        """
        return self.rival_base + self.cross_slope * price - self.rival_slope * self.rival_cost

    def reply(self, price: Array) -> tuple[Array, Array]:
        """The rival's best reply to `price`: its sales, and the shadow price λ of its capacity.

        Sales are by row and market, and λ is by row. The rival sells (margin − rival_slope × λ)⁺ /
        2. Total sales are convex and piecewise linear in λ, with a piece for each market, so
        Newton's method reaches the capacity in at most one step per market.
        """
        margin, shadow_price = self.margin(price), np.zeros((len(price), 1))
        for _ in range(price.shape[1] + 1):
            sales = (margin - self.rival_slope * shadow_price).clip(min=0) / 2
            steepness = (self.rival_slope * (sales > 0)).sum(axis=1) / 2
            excess = (sales.sum(axis=1) - self.rival_capacity).clip(min=0)
            shadow_price += (excess / np.maximum(steepness, 1e-300))[:, None]
        return sales, shadow_price.ravel()
