"""Time robustsc beside textbook formulations and its peers: `python -m experiments.benchmark`."""

import importlib
import sys
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

import robustsc as rs
from experiments.benchmark.chart import save_chart
from experiments.benchmark.measuring import Run, measure
from experiments.benchmark.races import optimize, results_of, summary
from experiments.benchmark.sections import SECTIONS


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--seeds", default=3, show_default=True, type=click.IntRange(1))
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file for every run."
)
@click.option("--chart", type=click.Path(dir_okay=False, path_type=Path), help="An image of them.")
def main(sections: tuple[str, ...], seeds: int, out: Path | None, chart: Path | None) -> None:
    """Run SECTIONS (by default all, which takes up to an hour) and print a table."""
    rows: list[dict[str, Any]] = []
    # The first large solve after installing waits for a compiler, which is no part of any race.
    measure(Run(partial(rs.cases.random_network, 5, 15, 50, 200), optimize()), 600)
    for name in sections or SECTIONS:
        section = importlib.import_module(f"experiments.benchmark.sections.{name}")
        for race in section.races():
            rows += results_of(race, seeds)
            if out:
                rs.tables.write_csv(pd.DataFrame(rows), out)
    table = pd.DataFrame(rows)
    click.echo(summary(table))
    if chart:
        save_chart(table, chart)
    if not table.agrees.all():
        sys.exit(f"Objectives disagree:\n{table[~table.agrees]}")


if __name__ == "__main__":
    main()
