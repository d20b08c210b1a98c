"""Mixed-integer problems with a dense cone and with a sparse one."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

import robustsc as rs
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": rs.solve, "outer approximation": partial(rs.solve, solver="HIGHS")}
    yield Race("portfolio with a dense cone", portfolio, ways, patience=4, once=True)
    options = {"ambiguity": rs.ambiguity.Ellipsoid(0.02), "method": "extensive"}
    yield Race(
        "network with a sparse cone",
        partial(rs.cases.random_network, 3, 6, 15, 12),
        {"robustsc": optimize(**options), "SCIP": optimize(solver="SCIP", **options)},
    )


def portfolio(seed: int) -> cp.Problem:
    rng = np.random.default_rng(seed)
    held = cp.Variable(30, nonneg=True)
    chosen = cp.Variable(30, boolean=True)
    risk = cp.norm(rng.normal(size=(30, 30)) @ held)
    return cp.Problem(
        cp.Maximize(rng.random(30) @ held - 0.2 * risk),
        [held.sum() == 1, held <= chosen, chosen.sum() <= 5],
    )
