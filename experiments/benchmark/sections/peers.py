"""The same networks in RSOME and mpi-sppy."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import click

import robustsc as rs
from experiments.benchmark.baselines.networks import with_mpi_sppy, with_rsome
from experiments.benchmark.races import Race, optimize


def races() -> Iterator[Race]:
    tools = {
        "RSOME": ("rsome", with_rsome),
        "mpi-sppy": ("mpisppy", with_mpi_sppy),
    }
    ways = {name: way for name, (module, way) in tools.items() if importlib.util.find_spec(module)}
    if len(ways) < len(tools):
        click.echo("Some peers are missing: pip install 'robustsc[benchmark]'", err=True)
    yield Race(
        "10 scenarios, 26 sites",
        partial(rs.cases.random_network, 3, 8, 15, 10),
        {"robustsc": optimize(), **ways},
        once=True,
    )
    yield Race(
        "100 scenarios, peers",
        rs.cases.random_network,
        {"robustsc": optimize(), **ways},
        patience=20,
    )
