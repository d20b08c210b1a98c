"""Models of many kinds, on which the default method should never lose to the plain one."""

from collections.abc import Iterator
from functools import partial
from operator import methodcaller
from typing import Any

from experiments.benchmark import families
from experiments.benchmark.baselines.simple_models import (
    ManyMarkets,
    Reservoir,
    Towns,
    UnitCommitment,
)
from experiments.benchmark.baselines.two_stage import ByHighs, ByRobustsc
from experiments.benchmark.races import Race

FAMILIES = {
    "Substitution, 600 products, 10 scenarios": partial(families.substitution, 10, 600),
    "Substitution, 30 products, 1,000 scenarios": partial(families.substitution, 1000, 30),
    "Reserved lanes, 600 of them, 20 scenarios": partial(families.reserved_lanes, 20, 25),
    "Power plants, 200 scenarios": partial(families.power_plants, 200),
    "Blending with random yields, 1,000 scenarios": partial(families.blending, 1000),
    "Depots, 25 sites, 3 scenarios": partial(families.depots, 3, 25),
    "Depots, 15 sites, 100 scenarios, CVaR": partial(families.risky_depots, 100, 15),
    "Arcs among 25 nodes, 5 scenarios": partial(families.arcs, 5, 25),
    "Lot sizes, 6 scenarios": partial(families.lot_sizes, 6),
    "Shifts, 30 scenarios": partial(families.shifts, 30),
    "Assignment, 50 scenarios": partial(families.assignment, 50),
    "Trucks, 12 scenarios": partial(families.trucks, 12),
}


def races() -> Iterator[Race]:
    ways: dict[str, Any] = {"robustsc": ByRobustsc(), "plain": ByHighs()}
    for name, make in FAMILIES.items():
        yield Race(name, make, ways, most=8)
    ways = {"robustsc": methodcaller("scenario_tree"), "plain": methodcaller("by_node")}
    yield Race("A tree of 10,000 paths", partial(Reservoir.drawn, 4), ways)
    ways = {"robustsc": methodcaller("optimize"), "plain": methodcaller("linprog")}
    yield Race("10,000 markets", partial(ManyMarkets.drawn, 10_000), ways)
    ways = {
        "robustsc": methodcaller("optimize", False),
        "named twice": methodcaller("optimize", True),
    }
    yield Race("60 towns with two roles", partial(Towns.drawn, 60), ways)
    ways = {"robustsc": methodcaller("worst_case"), "plain": methodcaller("plain_loop")}
    yield Race("Unit commitment, 12 hours", partial(UnitCommitment, 12), ways, once=True)
    ways = {"robustsc": methodcaller("worst_case", 30)}
    yield Race("Unit commitment, 24 hours", partial(UnitCommitment, 24), ways, once=True)
