"""Periods in a sheet: a column for each, or a column of months, dates or years."""

import re

import pandas as pd

from robustsc.tables import words
from robustsc.tables.cells import Cells, Certainty, Context, Sheet, as_text, names_in, texts
from robustsc.tables.dates import in_year, time_of
from robustsc.tables.grid import Shown
from robustsc.tables.headings import mapped, splits
from robustsc.tables.mapping import IGNORE, OTHERS
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import bracketed, read_unit, unbracketed

Labels = dict[int, tuple[str, str]]


def periods_across(
    table: Table, sheet: Sheet, across: Column, context: Context
) -> tuple[Column, Labels] | None:
    """The column that the cells belong to, and by position each heading's period and unit."""
    known = {
        heading.position for heading in sheet.headings if heading.certainty <= Certainty.LISTED
    }
    typed = {k: as_text(h) for k, h in enumerate(sheet.frame.columns) if k not in known}
    options = [table.column(name) for name in across.spans]
    said = mapped(table, sheet.source, OTHERS, context)
    options = [said.column] if said and said.column and said.column.kind != "text" else options
    found = {k: each for k, text in typed.items() if (each := _split(text, options))}
    is_lone_month = any(each[0].isalpha() for each in found.values())
    # Headings such as 101 and 102 may be products, as the mapping then says.
    if said and said.column not in (across, *options):
        return None
    if not found or (len(found) < 2 and not said and not is_lone_month):
        return None
    # A year may be a total beside its months.
    finer = {k: each for k, each in found.items() if not re.fullmatch(r"\d{4}", each[0])}
    found = finer or found
    own = next(iter(found.values()))[1]
    labels = {k: (each[0], bracketed(typed[k])) for k, each in found.items() if each[1] is own}
    inside = own or _told(sheet, labels, options)
    given = [heading.column for heading in sheet.headings if heading.position not in labels]
    if (inside or options[0]) in given and (inside or all(each in given for each in options)):
        return None
    if inside is None:
        answers = {c.name: f"For the {c.name}" for c in options if c not in given}
        cause = "it has a column for each period, but does not say what they hold"
        context.faults.ask(table.name, None, cause, f"{sheet.source}.{OTHERS}", answers)
    return inside or next(each for each in options if each not in given), labels


def join_years(cells: Cells) -> None:
    """Make one period of a month and its year, so that December comes before the next January."""
    years = cells.frame.pop("year")
    if len(names_in(years)) > 1:
        length = words.TIMES.get(simplified(cells.heading("period").typed), "")
        pairs = list(zip(texts(cells.frame.period), texts(years), strict=True))
        joined = {pair: in_year(*pair, length) for pair in set(pairs)}
        cells.frame["period"] = [joined[pair] for pair in pairs]


def require_period_is_meant(table: Table, cells: Cells, context: Context) -> None:
    """A Date or a Month may be that of an order or a quotation, unless rows differ in it alone."""
    heading, proven = cells.heading("period"), context.names["headings of periods"]
    spelled = simplified(heading.typed)
    if heading.is_mapped or not heading.column or spelled not in heading.column.if_needed:
        return
    key = pd.DataFrame(
        {name: texts(cells.frame[name]) for name in table.key if name in cells.frame}
    )
    others = [name for name in key if name != "period"]
    if not cells.is_summed and others and (key.duplicated(others) & ~key.duplicated()).any():
        proven.add(spelled)
    if spelled not in proven and key.period.any():
        answers = {"period": "If each is a period of the plan", IGNORE: "To leave it out"}
        cause = "it may or may not be the period"
        context.faults.ask(table.name, heading.typed, cause, cells.key("period"), answers)
        del cells.frame["period"]


def _split(typed: str, options: list[Column]) -> tuple[str, Column | None] | None:
    """The period in `Jan` or `Cost Jan`, and the column that the rest of it names."""
    if _is_period(unbracketed(typed)):
        return unbracketed(typed), None
    names = {simplified(name): c for c in options for name in (c.name, *c.synonyms)}
    names |= {name: c for c in options if c.is_money for name in ("cost", "price")}
    found = ((rest, names.get(simplified(name))) for name, rest in splits(typed))
    return next(((rest, column) for rest, column in found if column and _is_period(rest)), None)


def _is_period(label: str) -> bool:
    time = time_of(label) or time_of(label, day_first=False)
    return time is not None and time.is_plainly_a_period


def _told(sheet: Sheet, labels: Labels, options: list[Column]) -> Column | None:
    """What the cells are, where the table leaves one choice or a currency marks them as money."""
    if len(options) == 1:
        return options[0]
    cells = sheet.frame.iloc[:20, list(labels)].to_numpy(dtype=object).ravel()
    units = [unit for _, unit in labels.values()]
    units += [cell.label if isinstance(cell, Shown) else as_text(cell) for cell in cells]
    is_money = any(read_unit(unit, is_money=True).currencies for unit in units)
    return next((column for column in options if column.is_money and is_money), None)
