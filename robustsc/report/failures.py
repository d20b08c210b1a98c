"""What fails in each scenario of a network or a game: by how much, and when."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.tables import structure_of
from robustsc.report.periods import in_force
from robustsc.report.words import during, share

_PART = ["site", "origin", "destination", "route"]


@dataclass(frozen=True)
class Failure:
    """A `site`, or else a link, that loses one share of its capacity in the periods of `lasts`."""

    site: str
    origin: str
    destination: str
    route: str
    loss: float
    lasts: Array
    when: str
    is_fortified: bool = False

    @property
    def part(self) -> str:
        link = f"{self.origin} → {self.destination}"
        return self.site or (f"{link} by {self.route}" if self.route else link)

    @property
    def effect(self) -> str:
        """As in "is down in periods 3 to 5"."""
        would = self.is_fortified
        if self.loss < 1:
            what = f"{'would lose' if would else 'loses'} {share(self.loss)} of its capacity"
        else:
            what = f"{'would be' if would else 'is'} {'down' if self.site else 'cut'}"
        return f"{what}{self.when}{', but is fortified' * would}"

    def __str__(self) -> str:
        return f"{self.part} {self.effect}"


def of_design(design: Design, *, fortified: bool = True) -> dict[str, list[Failure]]:
    """By scenario. Without `fortified`, the design's own defences are left out."""
    hits, periods = design.disruptions, structure_of(design.model).periods
    lasts = in_force(design, hits) if periods.are_named else np.ones((len(hits), 1), dtype=bool)
    is_safe = design.sites.fortified if fortified and "fortified" in design.sites else []
    return _gathered(hits.assign(route=""), lasts, periods.name, set(design.sites.index[is_safe]))


def of_game(hits: pd.DataFrame, periods: Sequence[int]) -> dict[str, list[Failure]]:
    """From a game's table `disruptions`, in which an empty period stands for all."""
    table = hits.reindex(columns=["scenario", *_PART, "loss"]).astype({"loss": float})
    table[_PART] = table[_PART].astype(object).fillna("")
    period = hits.period.to_numpy(float)[:, None]
    lasts = np.isnan(period) | (period == np.asarray(periods))
    return _gathered(table.fillna({"loss": 1.0}), lasts, np.asarray(periods), set())


def _gathered(
    hits: pd.DataFrame, lasts: Array, periods: Array, fortified: set[str]
) -> dict[str, list[Failure]]:
    """Rows that differ only in their periods are one failure. Sites come before links."""
    merged: dict[tuple[str, str, str, str, str, float], Array] = {}
    keys = hits[["scenario", *_PART, "loss"]].itertuples(index=False, name=None)
    for key, own in zip(keys, lasts, strict=True):
        merged[key] = merged.get(key, False) | own
    found = defaultdict(list)
    for key, own in sorted(merged.items(), key=lambda item: (not item[0][1], item[1].argmax())):
        if key[-1] > 0:
            found[key[0]].append(Failure(*key[1:], own, during(periods, own), key[1] in fortified))
    return dict(found)
