"""Reproduce the papers' tables and figures: `python -m experiments.reproduce`."""

import importlib
import json
import sys
import time
import traceback
from functools import partial
from pathlib import Path
from typing import Any

import click
import matplotlib

import robustsc as rs
from experiments.ledger import Ledger
from experiments.papers import PAPERS
from experiments.report import pages

Entries = list[dict[str, Any]]
_SLOWEST_FIRST = sorted(PAPERS, key=lambda paper: -PAPERS[paper].seconds)


def run_paper(paper: str, folder: Path, formats: tuple[str, ...], full: bool) -> Entries | None:
    """The paper's entries, or None if it fails, so that the others' output is kept."""
    matplotlib.use("Agg")
    ledger, started = Ledger(paper, folder, formats, full), time.perf_counter()
    try:
        with rs.report.style():
            importlib.import_module(f"experiments.papers.{paper}").run(ledger)
    except Exception:
        click.echo(f"{paper} failed:\n{traceback.format_exc()}", err=True)
        return None
    seconds = time.perf_counter() - started
    click.echo(f"{paper}: {len(ledger.entries)} tables and figures in {seconds:.0f} s", err=True)
    return sorted(ledger.entries, key=lambda entry: (entry["item"][0] != "T", entry["files"]))


def earlier_entries(path: Path) -> Entries:
    try:
        return [entry for entry in json.loads(path.read_bytes()) if entry["paper"] in PAPERS]
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError):
        raise click.UsageError(
            f"{path} is not a ledger; move it, or choose another --out"
        ) from None


@click.command()
@click.argument("papers", nargs=-1, type=click.Choice(list(PAPERS)))
@click.option(
    "--out",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="paper_figures",
    show_default=True,
    help="Where to write.",
)
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["png", "csv", "pdf", "svg", "tex", "latex", "all"]),
    help="A format besides PNG and CSV. It may be repeated.",
)
@click.option("--full", is_flag=True, help="Also make the runs that take minutes.")
@click.option("--jobs", default=-1, show_default=True, help="Papers at once; -1 is one a core.")
@click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers share the folder."
)
def main(
    papers: tuple[str, ...],
    folder: Path,
    formats: tuple[str, ...],
    full: bool,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Write the tables and figures of PAPERS (by default all), a ledger and a report."""
    chosen = [paper for paper in _SLOWEST_FIRST if paper in papers or not papers]
    formats = (
        ("pdf", "svg", "tex")
        if "all" in formats
        else tuple(f.replace("latex", "tex") for f in formats)
    )
    kept = earlier_entries(folder / "ledger.json")
    for place in (folder, *(folder / paper for paper in chosen)):
        if not kept and (place / "README.md").exists():
            raise click.UsageError(f"{place} has a README.md of its own; choose another --out")
    run = partial(run_paper, folder=folder.resolve(), formats=formats, full=full)
    results = rs.parallel.spread(run, chosen, jobs=jobs, scheduler=scheduler, progress="Papers")
    fresh = dict(zip(chosen, results, strict=True))
    entries = [
        entry
        for paper in PAPERS
        for entry in fresh.get(paper) or [old for old in kept if old["paper"] == paper]
    ]
    if entries:
        rs.tables.write_text(
            folder / "ledger.json", json.dumps(entries, indent=1, ensure_ascii=False) + "\n"
        )
        for name, text in pages(entries, written=[p for p in chosen if fresh[p]]).items():
            rs.tables.write_text(folder / name, text)
        click.echo(f"See {folder / 'README.md'}")
    sys.exit(1 if None in results else 0)


if __name__ == "__main__":
    main()
