"""The three games, by each method."""

import warnings
from collections.abc import Iterator
from functools import partial

import robustsc as rs
from experiments.benchmark.races import Race, optimize
from experiments.papers.ghomi_avili.model import model

# The papers' readings, which the baselines share.
lower_tail = partial(optimize, demand_tail="lower")
foreseeing = partial(optimize, foresight=True)


def solve_plain_loop(game: rs.games.ClosedLoop) -> float:
    with warnings.catch_warnings():
        # cvxpy says this whenever SCIP stops at its gap.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return model(game).solve(solver="SCIP", scip_params={"limits/gap": 1e-4})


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
