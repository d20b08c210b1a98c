"""Reading large tables."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import robustsc as rs
from experiments.benchmark.races import Race


def races() -> Iterator[Race]:
    for markets in (250, 2500):
        yield Race(
            f"reading {40 * markets:,} routes",
            partial(written, markets),
            {"robustsc": count_routes},
        )


def written(markets: int, seed: int) -> Any:
    folder = tempfile.TemporaryDirectory()
    rs.cases.random_network(1, 40, markets, 4, seed=seed).write(folder.name)
    return folder


def count_routes(folder: Any) -> int:
    with folder:
        return len(rs.Network.read(folder.name).routes)
