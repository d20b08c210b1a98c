"""How each scenario's flows differ from those of the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.report.words import during

# A leg has changed if it moves by this share of what it carries in its busiest period.
_NOTABLE = 0.01


@dataclass(frozen=True)
class Flows:
    """`quantity` is scenarios by legs by periods. A leg is two sites' positions and its kind."""

    scenarios: list[str]
    legs: list[tuple[int, int, str]]
    periods: Array
    quantity: Array

    @classmethod
    def of(
        cls, legs: pd.DataFrame, scenarios: Sequence[str], sites: pd.Index, periods: Array
    ) -> "Flows":
        """`legs` have a `scenario`, a `kind`, and as their `period` a position."""
        start, end = (
            positions(legs[column], sites).tolist() for column in ("origin", "destination")
        )
        known: dict[tuple[int, int, str], int] = {}
        leg = [known.setdefault(key, len(known)) for key in zip(start, end, legs.kind, strict=True)]
        quantity = np.zeros((len(scenarios), len(known), len(periods)))
        row = positions(legs.scenario, pd.Index(scenarios))
        place = row, np.array(leg, dtype=int), legs.period.to_numpy(int)
        np.add.at(quantity, place, legs.quantity.to_numpy())
        return cls(list(scenarios), list(known), periods, quantity)

    def totals(self, scenario: str) -> list[tuple[Any, ...]]:
        """Every leg, with what it carries in this scenario over all periods."""
        totals = self._own(scenario).sum(axis=1)
        return [(*leg, _rounded(total)) for leg, total in zip(self.legs, totals, strict=True)]

    def changes(self, scenario: str, baseline: str) -> list[tuple[int, float, str, str]]:
        """For each leg that differs: its position, its total, the kind of change, and when.

        The kind is empty where the change is too small to point out.
        """
        now, before = self._own(scenario), self._own(baseline)
        total, was = now.sum(axis=1), before.sum(axis=1)
        least = _NOTABLE * np.maximum(now, before).max(axis=1)
        differs = np.abs(now - before) > least[:, None]
        kinds = {
            "lost": (total == 0) & (was > 0),
            "new": (was == 0) & (total > 0),
            "reduced": total < was - least,
            "raised": total > was + least,
            "moved": differs.any(axis=1),
        }
        kind = np.select(list(kinds.values()), list(kinds), "")
        return [
            (int(k), _rounded(total[k]), str(kind[k]), during(self.periods, differs[k]))
            for k in np.flatnonzero((kind != "") | ~np.isclose(total, was, rtol=1e-5, atol=0))
        ]

    def _own(self, scenario: str) -> Array:
        return self.quantity[self.scenarios.index(scenario)]


def _rounded(quantity: float) -> float:
    return float(f"{quantity:.5g}")
