"""A result's scenarios as a page tells them: what happens in each, and which are put in view.

What fails in each scenario of a network or a game: by how much, and when.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.games import ClosedLoopDesign, ResellersDesign
from robustsc.network import Design
from robustsc.network.data.arrays.scenarios import CALM
from robustsc.network.data.tables import structure_of
from robustsc.report.pages.wording import during, joined, share
from robustsc.report.periods import in_force

# A table with no more rows than this shows them all.
_FEW = 12
_LIKELIEST_IN_VIEW = 8
_WORST_IN_VIEW = 3
_MOST_FOLDED = 200
_MOST_FAILURES_NAMED = 3
# A smaller change in total demand is not mentioned.
_NOTABLE = 0.005

_PART = ["site", "origin", "destination", "route"]


@dataclass(frozen=True)
class Row:
    """`count` scenarios of one kind. The figures in the row are those of the worst, `scenario`."""

    scenario: str
    label: str
    about: str
    chance: float
    count: int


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


@dataclass(frozen=True)
class ScenarioList:
    """Of `gain`, more is better. The cases of a search for the worst have no real `probability`."""

    probability: pd.Series
    gain: pd.Series
    failures: Mapping[str, list[Failure]]
    demand: pd.Series | None = None
    has_chances: bool = True

    @classmethod
    def of_design(cls, design: Design) -> Self:
        table = design.scenarios
        return cls(
            table.probability,
            table.value if design.sense == "profit" else -table.value,
            of_design(design),
            design.markets.groupby("scenario").demand.sum(),
            not design.worst_case,
        )

    @classmethod
    def of_game(cls, result: ResellersDesign | ClosedLoopDesign) -> Self:
        last = int(result.model.demand.period.astype(float).fillna(1).max())
        hits = of_game(result.model.disruptions, range(1, last + 1))
        return cls(result.scenarios.probability, result.scenario_values, hits)

    def __len__(self) -> int:
        return len(self.gain)

    @cached_property
    def likeliest_first(self) -> list[str]:
        """Without chances, the best comes first."""
        order = self.probability if self.has_chances else self.gain
        return list(order.sort_values(ascending=False, kind="stable").index)

    @cached_property
    def worst_first(self) -> list[str]:
        """Of scenarios that tie, the likelier comes first."""
        gain = self.gain[self.likeliest_first]
        return list(gain.mask(self._is_worst, gain.min()).sort_values(kind="stable").index)

    @cached_property
    def worst(self) -> list[str]:
        """All that tie for the worst, likeliest first."""
        return self.worst_first[: self._is_worst.sum()]

    @cached_property
    def baseline(self) -> str:
        """What the others are set against: the likeliest calm scenario, or else the likeliest."""
        calm = (name for name in self.likeliest_first if name not in self.failures)
        return next(calm, self.likeliest_first[0])

    def hits(self, name: str) -> list[Failure]:
        return self.failures.get(name, [])

    def demand_change(self, name: str) -> str:
        if self.demand is None or not (usual := self.demand.get(self.baseline, 0)):
            return ""
        if abs(change := self.demand[name] / usual - 1) < _NOTABLE:
            return ""
        return f"demand is {share(abs(change))} {'higher' if change > 0 else 'lower'}"

    def about(self, name: str) -> str:
        """What happens in a scenario, unless its name tells all of that."""
        hits, demand = self.hits(name), self.demand_change(name)
        is_told = all(hit.effect in ("is down", "is cut") and hit.part in name for hit in hits)
        is_named = name.endswith(" down") if hits else name.lower() == CALM or not self.failures
        if is_told and is_named and not demand:
            return ""
        most = _MOST_FAILURES_NAMED + (len(hits) == _MOST_FAILURES_NAMED + 1)
        told = list(map(str, hits[:most])) or ["nothing fails"]
        told += [f"{len(hits) - most:,} more failures"] * (len(hits) > most)
        return "; ".join(filter(None, [*told, demand]))

    def titled(self, name: str) -> str:
        """For a sentence, as in "“s12” (Lyon is down in period 20)"."""
        return f"“{name}” ({about})" if (about := self.about(name)) else f"“{name}”"

    @cached_property
    def in_view(self) -> list[Row]:
        """The rows that a table shows unfolded: the likeliest, and after them the very worst."""
        if not self.has_chances:
            return self._rows[:_FEW]
        likeliest = sorted(self._rows, key=lambda row: -row.chance)
        if len(likeliest) <= _FEW:
            return likeliest
        shown = {*likeliest[:_LIKELIEST_IN_VIEW], *self._rows[:_WORST_IN_VIEW]}
        return [row for row in likeliest if row in shown]

    @property
    def folded(self) -> list[Row]:
        """The other rows, worst first."""
        return [row for row in self._rows if row not in self.in_view][:_MOST_FOLDED]

    def to_draw(self, most: int) -> list[str]:
        """Those in view, then the likeliest and the worst of each kind, and then any others."""
        likeliest = sorted(self._rows, key=lambda row: -row.chance)
        kinds = chain(self.in_view, *zip(likeliest, self._rows, strict=True))
        names = chain(
            (self.baseline, self.likeliest_first[0], self.worst[0]),
            (row.scenario for row in kinds),
            *zip(self.likeliest_first, self.worst_first, strict=True),
        )
        chosen = set(list(dict.fromkeys(names))[:most])
        return [name for name in self.likeliest_first if name in chosen]

    @cached_property
    def _is_worst(self) -> pd.Series:
        return self.gain <= self.gain.min() + 1e-6 * abs(self.gain.min())

    @cached_property
    def _rows(self) -> list[Row]:
        """Worst first. Where there are many, scenarios that differ only in when are one row.

        Otherwise an outage that may start in any period would fill a table by itself.
        """
        kinds: dict[Hashable, list[str]] = {}
        for name in self.worst_first:
            hits = self.hits(name) if len(self) > _FEW else []
            parts = frozenset((hit.part, hit.loss) for hit in hits)
            key = (parts, self.demand_change(name)) if any(hit.when for hit in hits) else name
            kinds.setdefault(key, []).append(name)
        chance = self.probability.to_dict()
        return [self._row(names, sum(map(chance.__getitem__, names))) for names in kinds.values()]

    def _row(self, names: list[str], chance: float) -> Row:
        name, about = names[0], self.about(names[0])
        if len(names) == 1:
            return Row(name, name, about, chance, 1)
        parts = joined(dict.fromkeys(hit.part for hit in self.failures[name]), _MOST_FAILURES_NAMED)
        label = f"A failure of {parts}, at any of {len(names):,} times"
        return Row(name, label, f"figures for the worst: {about}", chance, len(names))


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
