"""Integer recourse: server location by Benders, beside its extensive form in HiGHS."""

from collections.abc import Iterator
from functools import partial
from operator import methodcaller

from experiments.benchmark.baselines.servers import ServerLocation
from experiments.benchmark.races import Race


def races() -> Iterator[Race]:
    ways = {
        "robustsc, jobs=2": methodcaller("benders", jobs=2),
        "extensive form": methodcaller("extensive"),
    }
    make = partial(ServerLocation.drawn, 10, 50, 500)
    yield Race("10 servers, 50 clients, 500 scenarios", make, ways, patience=3, once=True)
