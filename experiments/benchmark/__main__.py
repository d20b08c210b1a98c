"""Time robustsc beside textbook formulations and its peers: `python -m experiments.benchmark`."""

import importlib
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import pandas as pd

import robustsc as rs
from experiments.benchmark.chart import save_chart
from experiments.benchmark.races import results_of, summary
from experiments.benchmark.sections import SECTIONS


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--seeds", default=3, show_default=True, type=click.IntRange(1))
@click.option("--first-seed", default=0, show_default=True, type=click.IntRange(0))
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file for every run."
)
@click.option("--chart", type=click.Path(dir_okay=False, path_type=Path), help="An image of them.")
def main(
    sections: tuple[str, ...], seeds: int, first_seed: int, out: Path | None, chart: Path | None
) -> None:
    """Run SECTIONS (by default all, which takes up to an hour) and print a table."""
    rows: list[dict[str, Any]] = []
    # The simplex method is otherwise compiled in the background, and would take a core meanwhile.
    subprocess.run([sys.executable, "-m", "robustsc.solvers.lp.gub_simplex"], check=True)
    for name in sections or SECTIONS:
        section = importlib.import_module(f"experiments.benchmark.sections.{name}")
        for race in section.races():
            rows += results_of(race, seeds, first_seed)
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
