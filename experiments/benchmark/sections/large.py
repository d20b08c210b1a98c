"""The largest networks."""

from collections.abc import Iterator
from functools import partial

import robustsc as rs
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": optimize(time_limit=600)}
    for name, sizes in (
        ("10,000 scenarios", (5, 15, 50, 10_000)),
        ("250 sites, 200 scenarios", (10, 40, 200, 200)),
    ):
        yield Race(name, partial(rs.cases.random_network, *sizes), ways, once=True)
