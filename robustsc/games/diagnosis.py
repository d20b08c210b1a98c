"""The table in which an infeasible game says what would mend it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from robustsc.results import labelled


class Change(NamedTuple):
    """`limit` is a column of the user's tables, or `route` or `open` for what is missing."""

    limit: str
    where: str
    now: float
    needed: float
    scenario: str = ""


def conflict_table(remedies: Iterable[Sequence[Change]]) -> pd.DataFrame:
    """A row for each change. The rows of one `remedy` together make the game feasible."""
    rows = [
        (number, change.limit, change.where, change.scenario, 1.0 * change.now, 1.0 * change.needed)
        for number, remedy in enumerate(filter(None, remedies), 1)
        for change in remedy
    ]
    if not rows:
        return pd.DataFrame()
    headings = ("remedy", "limit", "where", "scenario", "now", "needed")
    return labelled(dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True)))
