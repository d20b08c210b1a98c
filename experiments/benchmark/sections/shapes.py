"""Networks of six shapes, beside the extensive form."""

from collections.abc import Iterator

from experiments.benchmark import shapes
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    ways = {"robustsc": optimize(), "extensive form": optimize(method="extensive")}
    yield Race("Warehouses", shapes.warehouses, ways, patience=30)
    yield Race("Reliable", shapes.reliable, ways, patience=100)
    yield Race("Uncertain", shapes.uncertain, ways, patience=5)
    yield Race("National", shapes.national, ways, patience=3)
    # The default is the extensive form here.
    yield Race("Contracts", shapes.contracts, once=True)
    yield Race("Factory", shapes.factory, ways, patience=3, once=True)
