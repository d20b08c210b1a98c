"""Time to survive, the cheapest stock and the reverse stress test, on a deep supply base."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.benchmark.baselines.exposure import plain_cheapest_stock, plain_exposure
from experiments.benchmark.races import Race


def races() -> Iterator[Race]:
    small, large = (partial(rs.cases.random_supply_base, products) for products in (20, 200))
    ours, plain = partial(summed, rs.network.exposure), partial(summed, plain_exposure)
    ways = {"robustsc": ours, "two programs a site": plain}
    yield Race("Exposure, about 900 sites", small, ways, tolerance=1e-7)
    on_two = partial(summed, partial(rs.network.exposure, jobs=2))
    ways = {"robustsc": ours, "robustsc, jobs=2": on_two}
    yield Race("Exposure, about 9,000 sites", large, ways, tolerance=1e-7, once=True)
    stock = {"robustsc": rs.network.cheapest_stock, "extensive form": plain_cheapest_stock}
    yield Race("Cheapest stock, about 900 sites", small, stock, tolerance=1e-6)
    halved = {"robustsc": partial(rs.network.reverse_stress, service=0.5)}
    network = partial(rs.cases.random_network, 10, 30, 100, 1)
    yield Race("Fewest of 40 sites that halve service", network, halved)


def summed(exposure: Callable[[rs.Network], pd.DataFrame], network: rs.Network) -> float:
    """One number to which each site's two measures add at most one each."""
    table = exposure(network)
    shares = np.tanh(table.time_to_survive / 10) + table.lost_sales / table.lost_sales.max()
    return float(shares.sum())
