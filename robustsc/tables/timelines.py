"""Tables with a column for each period."""

import re

from robustsc.tables import words
from robustsc.tables.cells import Context, Sheet, as_text
from robustsc.tables.dates import time_of
from robustsc.tables.grid import Shown
from robustsc.tables.headings import Certainty, Heading, splits
from robustsc.tables.meanings import OTHERS, remedy
from robustsc.tables.schema import Column, Table, simplified
from robustsc.tables.units import bracketed, read_unit, unbracketed

Labels = dict[int, tuple[str, str]]


def periods_across(
    table: Table, sheet: Sheet, headings: list[Heading], across: Column, context: Context
) -> tuple[Column, Labels] | None:
    """The column that the cells belong to, and by position each heading's period and unit."""
    known = {heading.position for heading in headings if heading.certainty <= Certainty.LISTED}
    typed = {k: as_text(h) for k, h in enumerate(sheet.frame.columns) if k not in known}
    options = [table.column(name) for name in across.spans]
    found = {k: each for k, text in typed.items() if (each := _split(text, options))}
    said = context.meanings and context.meanings.of_heading(table, sheet.source, OTHERS)
    is_lone_month = any(each[0].isalpha() for each in found.values())
    if not found or (len(found) < 2 and not said and not is_lone_month):
        return None
    # A year may be a total beside its months.
    finer = {k: each for k, each in found.items() if not re.fullmatch(r"\d{4}", each[0])}
    found = finer or found
    own = next(iter(found.values()))[1]
    labels = {k: (each[0], bracketed(typed[k])) for k, each in found.items() if each[1] is own}
    meant = table._spellings.get(simplified(said or ""))
    inside = own or (meant if meant in options else _told(sheet, labels, options))
    given = [heading.column for heading in headings if heading.position not in labels]
    if (inside or options[0]) in given and (inside or all(each in given for each in options)):
        return None
    if inside is None:
        key = f"{sheet.source}.{OTHERS}"
        ways = [f"For the {c.name}, give {remedy(key, c.name)}" for c in options if c not in given]
        cause = "it has a column for each period, but does not say what they hold"
        context.faults.add(table.name, None, None, ". ".join([cause, *ways]))
    return inside or next(each for each in options if each not in given), labels


def _split(typed: str, options: list[Column]) -> tuple[str, Column | None] | None:
    """The period in `Jan` or `Cost Jan`, and the column that the rest of it names."""
    if _is_period(unbracketed(typed)):
        return unbracketed(typed), None
    for name, rest in splits(typed):
        if _is_period(rest):
            for column in options:
                if simplified(name) in _names(column):
                    return rest, column
    return None


def _is_period(label: str) -> bool:
    time = time_of(label) or time_of(label, day_first=False)
    return time is not None and time.is_plainly_a_period


def _names(column: Column) -> set[str]:
    names = {simplified(name) for name in (column.name, *column.synonyms)}
    return names | ({"cost", "price"} if column.is_money else set())


def _told(sheet: Sheet, labels: Labels, options: list[Column]) -> Column | None:
    """What the sheet's name, its titles or a currency say that the cells are."""
    if len(options) == 1:
        return options[0]
    said = set(words.words_of(" ".join([sheet.source, *sheet.titles])))
    cells = sheet.frame.iloc[:20, list(labels)].to_numpy(dtype=object).ravel()
    units = [unit for _, unit in labels.values()]
    units += [cell.unit if isinstance(cell, Shown) else as_text(cell) for cell in cells]
    is_money = bool(said & words.MONEY) or any(read_unit(u, True).currencies for u in units)
    is_amount = bool(said & {"capacity", "capacities", "availability"})
    fitting = [c for c in options if (is_money if c.is_money else is_amount)]
    return fitting[0] if len(fitting) == 1 else None
