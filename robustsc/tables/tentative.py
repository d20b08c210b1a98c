"""Headings such as Month and Carrier, which are input in one file and a remark in another."""

import pandas as pd

from robustsc.tables.cells import Cells, Context, Sheet, names_in, texts
from robustsc.tables.dates import in_year
from robustsc.tables.headings import Certainty, Heading
from robustsc.tables.meanings import IGNORE, remedy
from robustsc.tables.schema import Table, simplified
from robustsc.tables.words import PERIODS

# Beside periods, these may still be when a price was quoted.
_SELDOM_PERIODS = ("date", "year")


def is_tentative(heading: Heading) -> bool:
    column = heading.column
    if column is None or not column.if_needed or heading.certainty == Certainty.SAID:
        return False
    return simplified(heading.typed) not in map(simplified, (column.name, *column.synonyms))


def finest(headings: list[Heading], sheet: Sheet) -> Heading:
    """Of several for one column, its own name, or else the one that tells most rows apart."""

    def rank(heading: Heading) -> tuple[bool, bool, int]:
        count = len(names_in(sheet.frame.iloc[:, heading.position]))
        return is_tentative(heading), simplified(heading.typed) == "year" or count < 2, -count

    varied = [h for h in headings if len(names_in(sheet.frame.iloc[:, h.position])) > 1]
    return min([h for h in headings if not is_tentative(h)] or varied or headings, key=rank)


def with_years(labels: pd.Series, chosen: Heading, headings: list[Heading], sheet: Sheet) -> object:
    """Month 12 of one year comes before month 1 of the next."""
    for heading in headings:
        years = sheet.frame.iloc[:, heading.position]
        if simplified(heading.typed) == "year" and is_tentative(chosen) and heading is not chosen:
            length = PERIODS.get(simplified(chosen.typed), "")
            if len(names_in(years)) > 1:
                pairs = list(zip(texts(labels), texts(years), strict=True))
                joined = {pair: in_year(*pair, length) for pair in set(pairs)}
                return [joined[pair] for pair in pairs]
    return labels.to_numpy()


def settle(schema: tuple[Table, ...], parts: dict[str, list[Cells]], context: Context) -> None:
    """Such a column is read if some table needs it, and is otherwise dropped."""
    every = [(table, cells) for table in schema for cells in parts[table.name]]
    needed = {
        (column.name, simplified(cells.headings.get(column.name, column.name)))
        for table, cells in every
        for column in table.columns
        if column.if_needed and _is_needed(table, cells, column.name)
    }
    for table, cells in every:
        for name in cells.tentative:
            typed, key = cells.headings[name], cells.key(name)
            if (name, simplified(typed)) in needed:
                continue
            is_in_use = (table.column(name).goes_with or name) in dict(needed)
            if is_in_use and simplified(typed) in _SELDOM_PERIODS:
                cause = f"it may be the {name}. If so, give {remedy(key, name)}. "
                cause += f"To leave it out, give {remedy(key, IGNORE)}"
                context.faults.add(table.name, None, typed, cause)
            elif not is_in_use:
                del cells.frame[name]
                context.faults.notes.pop((table.name, typed, f"it is read as {name}"), None)
                cause = f"it is not used. If it is the {name}, give {remedy(key, name)}"
                context.faults.warn(table.name, None, typed, cause)


def _is_needed(table: Table, cells: Cells, name: str) -> bool:
    """Whether it is given under its own name, or tells apart rows that would be duplicates."""
    if name not in cells.frame or not names_in(cells.frame[name]):
        return False
    if name not in cells.tentative:
        return True
    key = pd.DataFrame({c: texts(cells.frame[c]) for c in table.key if c in cells.frame})
    others = [column for column in key if column != name]
    return bool(others) and bool((key.duplicated(others) & ~key.duplicated()).any())
