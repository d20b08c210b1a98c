"""Rows of totals, which are no sites, products or observations."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc._describe import listed
from robustsc.tables import words
from robustsc.tables.cells import Cells, Context
from robustsc.tables.schema import Column, Table
from robustsc.tables.units import unbracketed

_LIKE_A_TOTAL = re.compile(r"(?i)^all( |$)|\b(sub)?totals?\b")


def is_total(name: str, others: Collection[str] = ()) -> bool:
    """Whether it is `Total`, or a spreadsheet's `Leeds Total` where `others` have Leeds."""
    rest, _, last = name.rpartition(" ")
    word = last if rest in others else unbracketed(name)
    return bool(words.TOTALS.fullmatch(words.folded(word).strip(" :*")))


def totals_in(table: Table, frame: pd.DataFrame, cells: Cells, context: Context) -> Array:
    """Which rows of the typed `frame` are totals. Total is also a firm, and a toothpaste."""
    found = np.zeros(len(frame), dtype=bool)
    labels = [c for c in table.columns if c.kind == "text" and c.name in cells.frame]
    for column in (each for each in labels if len(frame) > 1 and not each.choices):
        names = frame[column.name]
        undeclared = set(names.unique()) - (context.known(column) if column.refers_to else {""})
        plain = {name for name in undeclared if is_total(name, context.known(column))}
        loose = {name for name in undeclared if _LIKE_A_TOTAL.search(name)} - plain
        if column.refers_to or column.name == "period":
            # A product or a scenario may be called Average, but not a period or a missing site.
            plain |= {name for name in undeclared if name.casefold() in words.AVERAGES}
            found |= names.isin(plain if column.refers_to else plain | loose).to_numpy()
        elif table.key == (column.name,) and "role" in cells.frame:
            found |= (names.isin(plain | loose) & (frame.role == "")).to_numpy()
            plain, loose = set(), set()
        is_suspect = names.isin(plain | loose).to_numpy(copy=True)
        is_suspect[-1] |= column.required and not names.iloc[-1]
        adds_up = np.zeros(len(frame), dtype=bool)
        for row in np.flatnonzero(is_suspect & ~found).tolist():
            adds_up[row] = _adds_up(table, column, frame, row, ~is_suspect & ~found)
        # One Total that adds up shows what the others are. All Purpose must add up in every row.
        proven = loose - set(names[is_suspect & ~adds_up]) if len(set(names)) > 2 else set()
        found |= names.isin(proven | (set(names[adds_up]) - loose)).to_numpy() & is_suspect
    if found.any():
        place = f"row {listed(map(str, frame.index[found].unique()), 8, counts_rest=False)}"
        context.faults.note(table.name, place, "a total there is skipped")
    return found


def _adds_up(table: Table, column: Column, frame: pd.DataFrame, row: int, others: Array) -> bool:
    """Whether its amounts are the sums of the rows with its other labels, or of those above."""
    alike, position = others.copy(), np.arange(len(frame))
    for each in (c.name for c in table.columns if c.kind == "text" and c is not column):
        if (label := frame[each].iloc[row]) and not is_total(label):
            alike &= (frame[each] == label).to_numpy()
    above = (position > np.flatnonzero(~others[:row]).max(initial=-1)) & (position < row)
    # Equal prices prove nothing, so they count only where there is nothing else.
    filled = [c for c in table.columns if c.kind != "text" and frame[c.name].iloc[row] > 0]
    numbers = frame[[c.name for c in [c for c in filled if c.measure != "price"] or filled]].values
    sums = [np.nansum(numbers[rows], axis=0) for rows in (alike, above) if rows.any()]
    return any(np.isclose(each, numbers[row], rtol=2e-3, atol=0).any() for each in sums)
