"""Rows of totals, which are no sites, products or observations."""

import re

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc._describe import listed
from robustsc.tables import words
from robustsc.tables.cells import Context
from robustsc.tables.schema import Column, Table
from robustsc.tables.units import unbracketed

_WITH_MORE = re.compile(r"^(grand |sub ?-?)?totals?\b|\b(sub)?totals?$|^all\b")


def totals_in(table: Table, frame: pd.DataFrame, context: Context) -> Array:
    """Which rows of the typed `frame` are totals. Total is also a firm, and a toothpaste."""
    found = np.zeros(len(frame), dtype=bool)
    labels = [c for c in table.columns if c.kind == "text" and not c.choices]
    for column in labels if len(frame) > 1 else ():
        names = frame[column.name]
        declared = context.known(column) if column.refers_to else ()
        suspects = [n for n in names.unique() if n not in declared and _is_like_total(n, column)]
        is_suspect = names.isin(suspects).to_numpy(copy=True)
        # A last row without a name is a total if it adds up.
        is_suspect |= (frame.index == frame.index[-1]) & (column.required and not names.iloc[-1])
        for row in np.flatnonzero(is_suspect & ~found).tolist():
            found[row] = _counts_as_total(table, column, frame, row, ~is_suspect & ~found)
        if column is not table.columns[0] and not column.refers_to:
            # One subtotal that adds up shows what the others of its name are.
            found |= is_suspect & names.isin(names[found & is_suspect]).to_numpy()
    if found.any():
        rows = frame.index[found].unique()
        place = f"row {listed(map(str, rows), 8, counts_rest=False)}"
        context.faults.note(table.name, place, "a total there is skipped")
    return found


def is_total(name: str) -> bool:
    return bool(words.TOTALS.fullmatch(_plain(name)))


def _plain(name: str) -> str:
    return words.folded(unbracketed(name)).strip(" :*")


def _is_like_total(name: str, column: Column) -> bool:
    return bool(_is_summary(name, column) or _WITH_MORE.search(_plain(name)))


def _is_summary(name: str, column: Column) -> bool:
    """A scenario or a product may well be called Average, but not a period or a missing site."""
    may_average = column.name == "period" or column.refers_to
    return is_total(name) or bool(may_average and words.AVERAGES.fullmatch(_plain(name)))


def _counts_as_total(
    table: Table, column: Column, frame: pd.DataFrame, row: int, others: Array
) -> bool:
    name = frame[column.name].iloc[row]
    needed = [c.name for c in table.columns if c.required and c.kind == "text" and c is not column]
    lacks_the_rest = bool(needed) and not any(frame[each].iloc[row] for each in needed)
    if name and (lacks_the_rest or column.name == "period"):
        return True
    if column.refers_to:
        return _is_summary(name, column) or _adds_up(table, column, frame, row, others)
    is_defined_here = column is table.columns[0] and needed and not lacks_the_rest
    is_plain = not name or is_total(name) or column is not table.columns[0]
    return is_plain and not is_defined_here and _adds_up(table, column, frame, row, others)


def _adds_up(table: Table, column: Column, frame: pd.DataFrame, row: int, others: Array) -> bool:
    """Whether a number is the sum of the rows with the same other labels, or of those above."""
    alike = others.copy()
    for each in table.columns:
        label = frame[each.name].iloc[row]
        if each.kind == "text" and each is not column and label and not _is_like_total(label, each):
            alike &= (frame[each.name] == label).to_numpy()
    start = np.flatnonzero(~others[:row]).max(initial=-1) + 1
    above = (np.arange(len(frame)) >= start) & (np.arange(len(frame)) < row)
    numbers = frame.select_dtypes(float).to_numpy()
    one_row_will_do = column.refers_to or column is not table.columns[0]
    least = 1 if one_row_will_do else 2
    sums = [np.nansum(numbers[rows], axis=0) for rows in (alike, above) if rows.sum() >= least]
    claimed = numbers[row]
    return any((np.isclose(s, claimed, rtol=2e-3, atol=0) & (claimed != 0)).any() for s in sums)
