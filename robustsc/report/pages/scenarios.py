"""A result's scenarios as a page describes them, for a network or a game.

This covers what fails in each scenario, by how much and when, and which scenarios are shown.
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

# A table of scenarios with at most this many rows shows them all.
_MOST_UNFOLDED = 12
# A longer table shows this many of the likeliest rows.
_LIKELIEST_IN_VIEW = 8
# A longer table also shows this many of the worst rows, and folds the rest away.
_WORST_IN_VIEW = 3
# The most rows in the folded part of a table; any others are left out.
_MOST_FOLDED = 200
# A scenario's description names this many failures, and counts the rest.
_MOST_FAILURES_NAMED = 3
# A scenario's total demand is mentioned only if it differs from the baseline's by this share.
_NOTABLE = 0.005

# The columns of a table of disruptions that identify the site or link that fails.
_PART_COLUMNS = ["site", "origin", "destination", "route"]


@dataclass(frozen=True)
class Row:
    """A row of a table of scenarios, for one scenario or for `count` that differ only in timing.

    `chance` is their total probability. The row's other figures are those of the worst of them,
    which `scenario` names. `label` is the row's heading, and `about` says what happens in it.
    """

    scenario: str
    label: str
    about: str
    chance: float
    count: int


@dataclass(frozen=True)
class Failure:
    """The loss of the share `loss` of the capacity of a site or, if `site` is empty, of a link.

    `lasts` flags the periods in which it is in force, and `when` gives them in words.
    """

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
        """What happens to the site or link, as in "is down in periods 3 to 5"."""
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
    """A result's scenarios, with the orders and descriptions that the pages need.

    Attributes
    ----------
    gain
        By scenario: the profit, or minus the cost, so that more is always better.
    failures
        What fails, for each scenario in which anything does.
    demand
        By scenario: the total demand, if known.
    has_chances
        Whether `probability` is meaningful. It is not if the design was made for its worst case.
    """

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
        """The scenarios' names by falling probability or, without chances, by falling gain."""
        order = self.probability if self.has_chances else self.gain
        return list(order.sort_values(ascending=False, kind="stable").index)

    @cached_property
    def worst_first(self) -> list[str]:
        """The scenarios' names by rising gain. Of scenarios that tie, the likelier comes first."""
        gain = self.gain[self.likeliest_first]
        return list(gain.mask(self._is_worst, gain.min()).sort_values(kind="stable").index)

    @cached_property
    def worst(self) -> list[str]:
        """The scenarios that tie for the worst gain, likeliest first."""
        return self.worst_first[: self._is_worst.sum()]

    @cached_property
    def baseline(self) -> str:
        """The scenario to compare with: the likeliest without failures, or else the likeliest."""
        calm = (name for name in self.likeliest_first if name not in self.failures)
        return next(calm, self.likeliest_first[0])

    def hits(self, name: str) -> list[Failure]:
        return self.failures.get(name, [])

    def demand_change(self, name: str) -> str:
        """How a scenario's total demand differs from the baseline's, in words, if notable."""
        if self.demand is None or not (baseline_demand := self.demand.get(self.baseline, 0)):
            return ""
        if abs(change := self.demand[name] / baseline_demand - 1) < _NOTABLE:
            return ""
        return f"demand is {share(abs(change))} {'higher' if change > 0 else 'lower'}"

    def about(self, name: str) -> str:
        """What happens in a scenario, unless its name tells all of that."""
        hits, demand = self.hits(name), self.demand_change(name)
        name_covers_failures = all(
            hit.effect in ("is down", "is cut") and hit.part in name for hit in hits
        )
        is_standard_name = (
            name.endswith(" down") if hits else name.lower() == CALM or not self.failures
        )
        if name_covers_failures and is_standard_name and not demand:
            return ""
        # A single further failure is named, rather than counted as "1 more".
        most = _MOST_FAILURES_NAMED + (len(hits) == _MOST_FAILURES_NAMED + 1)
        clauses = list(map(str, hits[:most])) or ["nothing fails"]
        clauses += [f"{len(hits) - most:,} more failures"] * (len(hits) > most)
        return "; ".join(filter(None, [*clauses, demand]))

    def titled(self, name: str) -> str:
        """A scenario's name and description for a sentence, as in "“s12” (Lyon is down)"."""
        return f"“{name}” ({about})" if (about := self.about(name)) else f"“{name}”"

    @cached_property
    def in_view(self) -> list[Row]:
        """The rows that a table shows unfolded: the likeliest, and after them the very worst."""
        if not self.has_chances:
            return self._rows[:_MOST_UNFOLDED]
        likeliest = sorted(self._rows, key=lambda row: -row.chance)
        if len(likeliest) <= _MOST_UNFOLDED:
            return likeliest
        shown = {*likeliest[:_LIKELIEST_IN_VIEW], *self._rows[:_WORST_IN_VIEW]}
        return [row for row in likeliest if row in shown]

    @property
    def folded(self) -> list[Row]:
        """The rows that are not `in_view`, worst first."""
        return [row for row in self._rows if row not in self.in_view][:_MOST_FOLDED]

    def to_draw(self, most: int) -> list[str]:
        """The names of at most `most` scenarios for the map, likeliest first.

        Priority goes to the baseline, the likeliest and the worst, and then to those that the
        page's table shows unfolded. The table's other rows follow, and then any remaining
        scenarios, taking the likeliest and the worst in turn.
        """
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
        """All the rows of the page's table of scenarios, worst first.

        If scenarios are many, those that differ only in when their failures happen share a row.
        Otherwise an outage that may start in any period would fill the table by itself.
        """
        kinds: dict[Hashable, list[str]] = {}
        for name in self.worst_first:
            hits = self.hits(name) if len(self) > _MOST_UNFOLDED else []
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
    """The failures in each scenario of a network's design.

    If `fortified` is false, they are described as if the design fortified no site.
    """
    hits, periods = design.disruptions, structure_of(design.model).periods
    lasts = in_force(design, hits) if periods.are_named else np.ones((len(hits), 1), dtype=bool)
    is_safe = design.sites.fortified if fortified and "fortified" in design.sites else []
    return _merged_failures(
        hits.assign(route=""), lasts, periods.name, set(design.sites.index[is_safe])
    )


def of_game(hits: pd.DataFrame, periods: Sequence[int]) -> dict[str, list[Failure]]:
    """The failures in each scenario, from a game's `disruptions`. An empty period means all."""
    table = hits.reindex(columns=["scenario", *_PART_COLUMNS, "loss"]).astype({"loss": float})
    table[_PART_COLUMNS] = table[_PART_COLUMNS].astype(object).fillna("")
    period = hits.period.to_numpy(float)[:, None]
    lasts = np.isnan(period) | (period == np.asarray(periods))
    return _merged_failures(table.fillna({"loss": 1.0}), lasts, np.asarray(periods), set())


def _merged_failures(
    hits: pd.DataFrame, lasts: Array, periods: Array, fortified: set[str]
) -> dict[str, list[Failure]]:
    """The failures by scenario, merging the rows of `hits` that differ only in their periods.

    `lasts` flags the periods of each row. Sites come before links, each in order of their start.
    """
    merged: dict[tuple[str, str, str, str, str, float], Array] = {}
    keys = hits[["scenario", *_PART_COLUMNS, "loss"]].itertuples(index=False, name=None)
    for key, is_in_force in zip(keys, lasts, strict=True):
        merged[key] = merged.get(key, False) | is_in_force
    by_scenario = defaultdict(list)
    for key, is_in_force in sorted(
        merged.items(), key=lambda item: (not item[0][1], item[1].argmax())
    ):
        if key[-1] > 0:
            by_scenario[key[0]].append(
                Failure(*key[1:], is_in_force, during(periods, is_in_force), key[1] in fortified)
            )
    return dict(by_scenario)
