"""The largest networks."""

from collections.abc import Iterator
from functools import partial

import robustsc as rs
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": optimize(time_limit=600)}
    yield Race("10,000 scenarios", partial(rs.cases.random_network, 5, 15, 50, 10_000), ways)
    yield Race("250 sites, 200 scenarios", partial(rs.cases.random_network, 10, 40, 200, 200), ways)
