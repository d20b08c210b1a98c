"""Why the leader has no feasible prices."""

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.games.closed_loop.arrays import Arrays
from robustsc.games.closed_loop.competition import Competition
from robustsc.games.diagnosis import Change, conflict_table


def conflicts(arrays: Arrays) -> pd.DataFrame:
    """Selling nothing fits every capacity, so only a `min_price` can make the game infeasible."""
    markets, lowest = arrays.names[arrays.with_role("market")], arrays.competition.min_price
    highest = _prices_without_sales(arrays.competition)
    changes = [
        Change("min_price", f"{markets[m]}, period {t + 1}", lowest[t, m], highest[t, m])
        for t, m in np.argwhere(lowest > highest)
    ]
    return conflict_table([changes])


def _prices_without_sales(market: Competition) -> Array:
    """The prices at which the leader's demand is zero everywhere, once the rival has replied.

    Demand rises with the prices of other markets, so no feasible price is higher. Each unit that
    the rival sells lowers such a price by b / (aL aF − b²), which makes its reply that of a rival
    with a steeper margin. Bisection finds the value of its capacity.
    """
    b, margin = market.cross_slope, market.margin(market.max_price)
    drop = b / (market.slope * market.rival_slope - b**2)

    def rival_sales(value: Array) -> Array:
        return (margin - market.rival_slope * value[:, None]).clip(min=0) / (2 + b * drop)

    low, high = np.zeros(len(margin)), (margin / market.rival_slope).max(axis=1).clip(min=0)
    for _ in range(64):
        middle = (low + high) / 2
        is_over = rival_sales(middle).sum(axis=1) > market.rival_capacity
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    return market.max_price - drop * rival_sales(low)
