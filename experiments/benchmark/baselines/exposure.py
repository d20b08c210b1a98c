"""Time to survive and lost sales as they are usually found: two whole programs for each site.

It reads a `random_supply_base`, where each site makes one item and holds only that.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog

import robustsc as rs


@dataclass(frozen=True)
class SupplyBase:
    """use @ x ≤ rate T + stock, where x is what each site makes and what each lane carries.

    The first rows are the sites' capacities, the next their items, and the last the markets.
    """

    use: sp.csr_array
    rate: np.ndarray
    stock: np.ndarray
    price: np.ndarray
    makers: pd.DataFrame

    @classmethod
    def of(cls, network: rs.Network) -> "SupplyBase":
        makers = network.sites.set_index("site").loc[network.supply.source]
        item = dict(zip(network.supply.source, network.supply["product"], strict=True))
        inputs = network.supply.merge(network.recipes, on="product")
        parts = list(zip(inputs.source, inputs.component, strict=True))
        sold = list(zip(network.demand.market, network.demand["product"], strict=True))
        row = {key: k for k, key in enumerate([*item, *item.items(), *parts, *sold])}
        use = sp.lil_array((len(row), len(item) + len(network.routes)))
        for column, site in enumerate(item):
            use[row[site], column], use[row[site, item[site]], column] = 1, -1
        for part, quantity in zip(parts, inputs.quantity, strict=True):
            use[row[part], row[part[0]]] = quantity
        lanes = zip(network.routes.origin, network.routes.destination, strict=True)
        for column, (origin, destination) in enumerate(lanes, start=len(item)):
            use[row[origin, item[origin]], column] = 1
            use[row[destination, item[origin]], column] = -1
        rate, stock = np.zeros((2, len(row)))
        rate[: len(item)], rate[-len(sold) :] = makers.capacity, -network.demand["mean"]
        held = network.inventory.set_index("site").loc[makers.index]
        stock[len(item) : 2 * len(item)] = held.quantity
        makers = makers.assign(holding_cost=held.holding_cost)
        return cls(use.tocsr(), rate, stock, network.demand.price.to_numpy(), makers)

    def rate_without(self, site: int) -> np.ndarray:
        return np.where(np.arange(len(self.rate)) == site, 0, self.rate)

    def time_to_survive(self, site: int) -> float:
        rows = sp.hstack([self.use, sp.csr_array(-self.rate_without(site)[:, None])])
        found = linprog(np.append(np.zeros(self.use.shape[1]), -1), rows, self.stock)
        return np.inf if found.status == 3 else -found.fun

    def lost_sales(self, site: int) -> float:
        height, markets = len(self.rate), len(self.price)
        rows = sp.hstack([self.use, -sp.eye_array(height, markets, k=markets - height)])
        limit = self.rate_without(site) * self.makers.recovery_time.iloc[site] + self.stock
        return linprog(np.append(np.zeros(self.use.shape[1]), self.price), rows, limit).fun


def plain_exposure(network: rs.Network) -> pd.DataFrame:
    base = SupplyBase.of(network)
    found = [(base.time_to_survive(k), base.lost_sales(k)) for k in range(len(base.makers))]
    return pd.DataFrame(found, base.makers.index, ["time_to_survive", "lost_sales"])


def plain_cheapest_stock(network: rs.Network) -> float:
    """One program, with a copy of the network for each outage that is not survived as it is."""
    base = SupplyBase.of(network)
    recovery, count = base.makers.recovery_time.to_numpy(), len(base.makers)
    if not (short := [k for k in range(count) if base.time_to_survive(k) < recovery[k]]):
        return 0.0
    added = sp.vstack([-sp.eye_array(len(base.rate), count, k=-count)] * len(short))
    rows = sp.hstack([added, sp.block_diag([base.use] * len(short))], format="csr")
    limit = np.concatenate([base.rate_without(k) * recovery[k] + base.stock for k in short])
    cost = np.append(base.makers.holding_cost, np.zeros(rows.shape[1] - count))
    return linprog(cost, rows, limit).fun
