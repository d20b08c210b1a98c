"""Networks of six shapes, beside the extensive form."""

from collections.abc import Iterator

from experiments.benchmark import shapes
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": optimize(), "extensive form": optimize(method="extensive")}
    for name in ("warehouses", "reliable", "uncertain", "national", "contracts", "factory"):
        yield Race(name.capitalize(), getattr(shapes, name), ways, patience=100, most=100)
