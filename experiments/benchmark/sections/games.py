"""The three games, by each method."""

from collections.abc import Iterator
from functools import partial

import robustsc as rs
from experiments.benchmark.baselines.closed_loop import solve_plain_loop
from experiments.benchmark.races import Race, optimize

# The papers' readings, which the baselines share.
lower_tail = partial(optimize, demand_tail="lower")
foreseeing = partial(optimize, foresight=True)


def races() -> Iterator[Race]:
    ways = {"robustsc": lower_tail(0.5)} | {
        name: lower_tail(0.5, method=name) for name in ("milp", "kkt")
    }
    yield Race("opportunistic", rs.cases.random_opportunistic, ways, patience=1e4)
    yield Race("resellers", rs.cases.random_resellers, {"robustsc": foreseeing()})
    yield Race(
        "resellers, single level",
        rs.cases.random_resellers,
        {"robustsc": foreseeing(), "kkt": foreseeing(method="kkt")},
        20,
        once=True,
    )
    yield Race(
        "closed loop",
        rs.cases.random_closed_loop,
        {
            "robustsc": foreseeing(),
            "plain model in SCIP": solve_plain_loop,
            "our model in SCIP": foreseeing(solver="SCIP"),
        },
    )
