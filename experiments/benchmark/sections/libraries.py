"""The field's libraries of instances: SMPS, mpi-sppy's network designs, and BilevelLib.

They are not ours to distribute. `ROBUSTSC_REFERENCE` names a folder that holds them under
reference/public, and without it this section is empty.
"""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs
from experiments.benchmark.baselines.two_stage import ByHighs, ByRobustsc, TwoStageModel
from experiments.benchmark.races import Race

# The seconds that each solve may take.
_LIMIT = 30
# The published optima. Those of the instances that are sampled are for all their scenarios.
LISTED = {"pgp2": 447.3243, "pltexpA2_16": -9.663, "sslp_15_45_5": -262.4, "dcap233_200": 1834.565}
SAMPLED = {"lands3": 225.62, "20": 254_312, "storm": 15_498_739}
DESIGNS = {"10-30-L-01": 99_949.8, "30-10-L-01": 86_584.8, "30-10-H-01": 131_764.1}
BILEVEL = {
    "miblp_20_20_50_0110_15_2": -645,
    "miblp_20_20_50_0110_10_2": -659,
    "miblp_20_20_50_0110_5_2": -591,
    "stein45-0.500000": 32,
    "p0201-0.900000": 15_025,
    "K5030W01.KNP": 2956,
}


def races() -> Iterator[Race]:
    if not (reference := os.environ.get("ROBUSTSC_REFERENCE")):
        return
    folder = Path(reference, "reference", "public")
    ways = {"robustsc": ByRobustsc(_LIMIT), "plain": ByHighs(_LIMIT)}
    for name, optimum in LISTED.items():
        make = partial(smps, folder / "smps" / f"{name}.cor", None)
        yield Race(name, make, ways, once=True, published=(optimum, 2e-4))
    for name, optimum in SAMPLED.items():
        make = partial(smps, folder / "smps" / f"{name}.cor", 1000)
        yield Race(f"{name}, 1,000 samples", make, ways, once=True, published=(optimum, 0.02))
    for name, optimum in DESIGNS.items():
        make = partial(network_design, folder / "netdes" / f"network-{name}.dat")
        yield Race(f"netdes {name}", make, ways, once=True, published=(optimum, 2e-4))
    for name, optimum in BILEVEL.items():
        make = partial(_mibs, folder / "mibs" / f"{name}.mps")
        yield Race(name, make, {"robustsc": _bilevel}, once=True, published=(optimum, 2e-4))


def smps(core: Path, samples: int | None, seed: int) -> TwoStageModel:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lands3.*last probability")
        return TwoStageModel(*rs.decomposition.read_smps(core, samples, seed))


def network_design(path: Path, seed: int = 0) -> TwoStageModel:
    """Arcs are built first, and flow then meets each node's balance within their capacities."""
    lines = [line for line in path.read_text().rpartition("+")[2].split() if "," in line]
    has_arc, fixed_cost, probabilities, *rest = (
        np.array([row.split(",") for row in line.split(";")], dtype=float) for line in lines
    )
    costs, capacities, balances = (np.array(rest[k::3]) for k in range(3))
    (tail, head), identity = np.nonzero(has_arc), np.eye(len(has_arc))
    built, flow = cp.Variable(len(tail), boolean=True), cp.Variable(len(tail), nonneg=True)
    cost, capacity, balance = map(cp.Parameter, (len(tail), len(tail), len(has_arc)))
    rows = [
        (identity[tail] - identity[head]).T @ flow == balance,
        flow <= cp.multiply(capacity, built),
    ]
    return TwoStageModel(
        cp.Problem(cp.Minimize(fixed_cost[tail, head] @ built)),
        cp.Problem(cp.Minimize(cost @ flow), rows),
        {cost: costs[:, tail, head], capacity: capacities[:, tail, head], balance: balances[:, 0]},
        probabilities[0],
    )


def _mibs(mps: Path, seed: int) -> Any:
    return rs.bilevel.read_mibs(mps, mps.with_suffix(".aux"))


def _bilevel(instance: Any) -> rs.Certificate:
    leader, follower, variables = instance
    return rs.bilevel.solve(leader, follower, follower_variables=variables, time_limit=_LIMIT)
