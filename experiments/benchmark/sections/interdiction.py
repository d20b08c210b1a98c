"""An integer follower: knapsack interdiction by its own cuts, beside plain value-function cuts."""

from collections.abc import Iterator
from functools import partial
from operator import methodcaller

from experiments.benchmark.baselines.interdiction import KnapsackInterdiction
from experiments.benchmark.races import Race


def races() -> Iterator[Race]:
    ways = {
        "robustsc": methodcaller("solve"),
        "value-function cuts": methodcaller("solve", method="value-function"),
    }
    make = partial(KnapsackInterdiction.drawn, 30)
    yield Race("Knapsack interdiction, 30 items", make, ways, patience=20)
