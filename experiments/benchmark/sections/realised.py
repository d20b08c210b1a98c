"""CVaR where demand is uncertain: over disruptions alone, and over demand too."""

from collections.abc import Iterator

import robustsc as rs
from experiments.benchmark import shapes
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    for label, options in (
        ("Over disruptions", {"risk_over": "disruptions"}),
        ("Over demand too", {}),
        ("Over demand too, for ten seconds", {"time_limit": 10}),
    ):
        yield Race(label, shapes.uncertain, {"robustsc": optimize(rs.risk.CVaR(0.9), **options)})
