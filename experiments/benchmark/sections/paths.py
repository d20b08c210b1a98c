"""Networks of paths, beside Mohammaddust's model as printed."""

from collections.abc import Iterator
from functools import partial

import robustsc as rs
from experiments.benchmark.races import Race, optimize
from experiments.papers.mohammaddust import SECOND_OBJECTIVE, SIZES, solve_printed


def races() -> Iterator[Race]:
    for size in (SIZES[2][0], SIZES[3][0]):
        for name, second in (("lean", None), ("responsive", SECOND_OBJECTIVE)):
            ways = {
                "robustsc": optimize(require=[second] if second else []),
                "as printed": partial(solve_printed, second=second),
            }
            # The printed model's six chords understate profit a little.
            yield Race(
                f"{size[3]} paths, {name}",
                partial(rs.cases.random_path_network, *size),
                ways,
                patience=150,
                tolerance=5e-3,
            )
    yield Race(
        "270 paths, responsive",
        partial(rs.cases.random_path_network, *SIZES[-1][0]),
        {"robustsc": optimize(require=[SECOND_OBJECTIVE])},
    )
