"""Networks with many scenarios, under each kind of risk."""

from collections.abc import Iterator
from functools import partial
from operator import methodcaller

import robustsc as rs
from experiments.benchmark.baselines.networks import plain_cvxpy
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    network = partial(rs.cases.random_network, 5, 15, 50)
    yield Race(
        "1,000 scenarios",
        partial(network, 1000),
        {"robustsc": optimize(), "two threads": optimize(jobs=2)},
    )
    yield Race(
        "100 scenarios",
        partial(network, 100),
        {"robustsc": optimize(), "plain cvxpy": plain_cvxpy},
        is_headline=True,
    )
    for name, options in (
        ("CVaR(0.9)", {"risk": rs.risk.CVaR(0.9)}),
        ("Ellipsoid(0.02)", {"ambiguity": rs.ambiguity.Ellipsoid(0.02)}),
    ):
        ways = {
            "robustsc": optimize(**options),
            "extensive form": optimize(method="extensive", **options),
        }
        yield Race(f"100 scenarios, {name}", partial(network, 100), ways, patience=12)
    yield Race(
        "any 2 failures",
        partial(network, None),
        {"robustsc": methodcaller("optimize_worst_case", 2, time_limit=600)},
        once=True,
    )
