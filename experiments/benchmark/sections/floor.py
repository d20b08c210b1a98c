"""Generated two-stage models, on which the default method should never lose to the plain one."""

from collections.abc import Iterator
from functools import partial

from experiments.benchmark import families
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
    ways = {"robustsc": ByRobustsc(), "plain": ByHighs()}
    for name, make in FAMILIES.items():
        yield Race(name, make, ways, most=20)
