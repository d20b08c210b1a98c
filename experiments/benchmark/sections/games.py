"""The three games, by each method."""

from collections.abc import Iterator

import robustsc as rs
from experiments.benchmark.baselines.closed_loop import solve_plain_loop
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": optimize(0.5)} | {
        name: optimize(0.5, method=name) for name in ("milp", "kkt")
    }
    yield Race("opportunistic", rs.cases.random_opportunistic, ways, patience=1e4)
    yield Race("resellers", rs.cases.random_resellers, {"robustsc": optimize()})
    yield Race(
        "resellers, single level",
        rs.cases.random_resellers,
        {"robustsc": optimize(), "kkt": optimize(method="kkt")},
        20,
        once=True,
    )
    yield Race(
        "closed loop",
        rs.cases.random_closed_loop,
        {
            "robustsc": optimize(),
            "plain model in SCIP": solve_plain_loop,
            "our model in SCIP": optimize(solver="SCIP"),
        },
    )
