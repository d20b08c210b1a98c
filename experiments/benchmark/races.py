"""A race between ways to solve one case, and the table of their times."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from operator import methodcaller
from typing import Any

import click
import numpy as np
import pandas as pd

from experiments.benchmark.measuring import Run, measure

optimize = partial(methodcaller, "optimize")
# Seconds. A baseline that finishes later is run for one seed, to keep the benchmark within an hour.
_LONG = 45


@dataclass(frozen=True)
class Race:
    """The first of `ways` is the default. Each other one gets `patience` times as long.

    It gets no more than `most` seconds. It gets no further seed once a cut-off shows it to be
    slower, or once it has taken `_LONG`.
    """

    name: str
    make: Callable[..., Any]
    ways: Mapping[str, Any] = field(default_factory=lambda: {"robustsc": optimize()})
    patience: float = 1000
    most: float = 600
    tolerance: float = 2e-4
    # Runs of many minutes are made for the first seed only.
    once: bool = False
    # Whether the baselines run for every seed, however long they take.
    is_headline: bool = False
    # The optimum that others have published, and the share by which a proven one may differ.
    published: tuple[float, float] | None = None


def results_of(race: Race, seeds: int, first_seed: int = 0) -> Iterator[dict[str, Any]]:
    ways = dict(race.ways)
    for seed in range(first_seed, first_seed + (1 if race.once else seeds)):
        ours = None
        for way, solve in list(ways.items()):
            limit = 900 if ours is None else min(race.patience * ours.seconds, race.most)
            found = measure(Run(partial(race.make, seed=seed), solve), limit)
            is_settled = not found.finished or found.seconds > _LONG
            if ours and is_settled and found.seconds > ours.seconds and not race.is_headline:
                del ways[way]
            ours = ours or found
            compared = found.finished and ours.finished
            agrees = not compared or np.isclose(
                found.objective or 0, ours.objective or 0, rtol=race.tolerance
            )
            if race.published and found.finished:
                agrees &= np.isclose(found.objective or 0, *race.published)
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
        "| Case | Way | Seeds | Seconds | Slowest | Times robustsc's | Peak MB | Gap |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for (case, way), runs in table.groupby(["case", "way"], sort=False):
        over, gap = "" if runs.finished.all() else "> ", runs.gap.astype(float).max()
        ratio = "" if way == "robustsc" else f"{over}{runs.ratio.median():.3g}"
        cells = [
            case,
            way,
            len(runs),
            f"{over}{runs.seconds.median():.3g}",
            f"{over}{runs.seconds.max():.3g}",
            ratio,
            f"{runs.megabytes.median():,.0f}",
            "" if np.isnan(gap) else f"{gap:.3%}",
        ]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)
