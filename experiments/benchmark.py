"""Time robustsc beside textbook formulations and its peers: `python -m experiments.benchmark`."""

import importlib.util
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import click
import cvxpy as cp
import numpy as np
import pandas as pd

import robustsc as rs
from experiments import baselines
from experiments.measuring import Run, measure
from experiments.mohammaddust import SECOND_OBJECTIVE, SIZES
from experiments.plain_loop import solve_plain_loop
from experiments.printed import solve_printed

optimize = partial(methodcaller, "optimize")


@dataclass(frozen=True)
class Race:
    """The first of `ways` is the default. Each other one gets `patience` times as long."""

    name: str
    make: Callable[..., Any]
    ways: Mapping[str, Any] = field(default_factory=lambda: {"robustsc": optimize()})
    patience: float = 1000
    tolerance: float = 2e-4
    # Runs of many minutes are made for the first seed only.
    once: bool = False


def scenarios() -> Iterator[Race]:
    network = partial(rs.cases.random_network, 5, 15, 50)
    yield Race(
        "1,000 scenarios",
        partial(network, 1000),
        {"robustsc": optimize(), "two threads": optimize(jobs=2)},
    )
    yield Race(
        "100 scenarios",
        partial(network, 100),
        {"robustsc": optimize(), "plain cvxpy": baselines.plain_cvxpy},
    )
    for name, options in (
        ("CVaR(0.9)", {"risk": rs.risk.CVaR(0.9)}),
        ("Ellipsoid(0.02)", {"ambiguity": rs.ambiguity.Ellipsoid(0.02)}),
    ):
        ways = {
            "robustsc": optimize(**options),
            "extensive form": optimize(method="extensive", **options),
        }
        yield Race(f"100 scenarios, {name}", partial(network, 100), ways, patience=12)
    yield Race("100 scenarios, normal demand", partial(network, 100, demand_spread=0.2), once=True)
    yield Race(
        "any 2 failures",
        partial(network, None),
        {"robustsc": methodcaller("optimize_worst_case", 2, time_limit=600)},
        once=True,
    )


def peers() -> Iterator[Race]:
    tools = {
        "RSOME": ("rsome", baselines.with_rsome),
        "mpi-sppy": ("mpisppy", baselines.with_mpi_sppy),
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


def large() -> Iterator[Race]:
    ways = {"robustsc": optimize(time_limit=600)}
    yield Race("10,000 scenarios", partial(rs.cases.random_network, 5, 15, 50, 10_000), ways)
    yield Race("250 sites, 200 scenarios", partial(rs.cases.random_network, 10, 40, 200, 200), ways)


def paths() -> Iterator[Race]:
    for size in (SIZES[2][0], SIZES[3][0]):
        for name, second in (("lean", None), ("responsive", SECOND_OBJECTIVE)):
            ways = {
                "robustsc": optimize(require=[second] if second else []),
                "as printed": partial(solve_printed, second=second),
            }
            # The printed model's six chords understate profit a little.
            yield Race(
                f"{size[3]} paths, {name}",
                partial(rs.cases.random_path_network, *size),
                ways,
                patience=150,
                tolerance=5e-3,
            )
    yield Race(
        "270 paths, responsive",
        partial(rs.cases.random_path_network, *SIZES[-1][0]),
        {"robustsc": optimize(require=[SECOND_OBJECTIVE])},
    )


def games() -> Iterator[Race]:
    ways = {"robustsc": optimize(0.5)} | {
        name: optimize(0.5, method=name) for name in ("milp", "kkt")
    }
    yield Race("opportunistic", rs.cases.random_opportunistic, ways, patience=1e4)
    yield Race("resellers", rs.cases.random_resellers, {"robustsc": optimize()})
    yield Race(
        "resellers, single level",
        rs.cases.random_resellers,
        {"robustsc": optimize(), "kkt": optimize(method="kkt")},
        20,
        once=True,
    )
    yield Race(
        "closed loop",
        rs.cases.random_closed_loop,
        {
            "robustsc": optimize(),
            "plain model in SCIP": solve_plain_loop,
            "our model in SCIP": optimize(solver="SCIP"),
        },
    )


def cones() -> Iterator[Race]:
    ways = {"robustsc": rs.solve, "outer approximation": partial(rs.solve, solver="HIGHS")}
    yield Race("portfolio with a dense cone", portfolio, ways, patience=4, once=True)
    options = {"ambiguity": rs.ambiguity.Ellipsoid(0.02), "method": "extensive"}
    yield Race(
        "network with a sparse cone",
        partial(rs.cases.random_network, 3, 6, 15, 12),
        {"robustsc": optimize(**options), "SCIP": optimize(solver="SCIP", **options)},
    )


def reading() -> Iterator[Race]:
    for markets in (250, 2500):
        yield Race(
            f"reading {40 * markets:,} routes",
            partial(written, markets),
            {"robustsc": count_routes},
        )


def portfolio(seed: int) -> cp.Problem:
    rng, held, chosen = (
        np.random.default_rng(seed),
        cp.Variable(30, nonneg=True),
        cp.Variable(30, boolean=True),
    )
    risk = cp.norm(rng.normal(size=(30, 30)) @ held)
    return cp.Problem(
        cp.Maximize(rng.random(30) @ held - 0.2 * risk),
        [held.sum() == 1, held <= chosen, chosen.sum() <= 5],
    )


def written(markets: int, seed: int) -> Any:
    folder = tempfile.TemporaryDirectory()
    rs.cases.random_network(1, 40, markets, 4, seed=seed).write(folder.name)
    return folder


def count_routes(folder: Any) -> int:
    with folder:
        return len(rs.Network.read(folder.name).routes)


SECTIONS = {each.__name__: each for each in (scenarios, peers, paths, games, cones, reading, large)}


def results_of(race: Race, seeds: int) -> Iterator[dict[str, Any]]:
    for seed in range(1 if race.once else seeds):
        ours = None
        for way, solve in race.ways.items():
            limit = 900 if ours is None else min(race.patience * ours.seconds, 600)
            found = measure(Run(partial(race.make, seed=seed), solve), limit)
            ours = ours or found
            compared = found.finished and ours.finished
            agrees = not compared or np.isclose(
                found.objective or 0, ours.objective or 0, rtol=race.tolerance
            )
            click.echo(f"{race.name}, seed {seed}, {way}: {found}", err=True)
            yield {
                "case": race.name,
                "way": way,
                "seed": seed,
                **asdict(found),
                "ratio": found.seconds / ours.seconds,
                "agrees": agrees,
            }


def summary(table: pd.DataFrame) -> str:
    """Medians over the seeds. A time marked > was cut off on some seed."""
    lines = [
        "| Case | Way | Seeds | Seconds | Times robustsc's | Peak MB | Gap |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for (case, way), runs in table.groupby(["case", "way"], sort=False):
        over, gap = "" if runs.finished.all() else "> ", runs.gap.astype(float).max()
        ratio = "" if way == "robustsc" else f"{over}{runs.ratio.median():.3g}"
        cells = [
            case,
            way,
            len(runs),
            f"{over}{runs.seconds.median():.3g}",
            ratio,
            f"{runs.megabytes.median():,.0f}",
            "" if np.isnan(gap) else f"{gap:.3%}",
        ]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--seeds", default=3, show_default=True, type=click.IntRange(1))
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file for every run."
)
def main(sections: tuple[str, ...], seeds: int, out: Path | None) -> None:
    """Run SECTIONS (by default all, which takes most of an hour) and print a table."""
    rows: list[dict[str, Any]] = []
    for name in sections or SECTIONS:
        for race in SECTIONS[name]():
            rows += results_of(race, seeds)
            if out:
                rs.tables.write_csv(pd.DataFrame(rows), out)
    table = pd.DataFrame(rows)
    click.echo(summary(table))
    if not table.agrees.all():
        sys.exit(f"Objectives disagree:\n{table[~table.agrees]}")


if __name__ == "__main__":
    main()
