"""Units that stand outside a column's heading: in a row of units, a title or a footnote."""

import re
from dataclasses import replace

import numpy as np

from robustsc.tables.cells import Cells, Context, Heading, Sheet, as_text, is_blank
from robustsc.tables.conversion import Stated, objection
from robustsc.tables.mapping import AS_TYPED
from robustsc.tables.numbers import read_number
from robustsc.tables.schema import Table
from robustsc.tables.units import Unit, bracketed, read_unit, stated_in

_MOST_FOOTNOTES = 20
_THOUSANDS = re.compile(r"\D*000([,.]?000)?\D*")
_LABELS_OF_UNITS = ("", "unit", "units", "uom", "name", "text", "id")
_FOR_A_PERIOD = ("money", "quantity", "resource")
_SCALED = (*_FOR_A_PERIOD, "price", "rate", "usage", "content", "periods", "")


def without_row_of_units(
    table: Table, sheet: Sheet, headings: list[Heading], side: int | None, context: Context
) -> tuple[Sheet, dict[int, str]]:
    """A first row that names nothing and holds no number gives the units, by position."""
    if len(sheet.frame) < 2 or context.is_stored:
        return sheet, {}
    row = [as_text(cell) for cell in sheet.frame.iloc[0]]
    labels = {h.position for h in headings if h.column and h.column.kind == "text"}
    labels |= set() if side is None else {side}
    units = {k: text for k, text in enumerate(row) if k not in labels and text.strip("-–")}
    names = [re.sub(r"^[(\[].*[)\]]$", "", row[k]) for k in labels]
    has_value = any(
        text[0] == "#" or (read_number(text).values and not _THOUSANDS.fullmatch(text))
        for text in units.values()
    )
    has_name = any(
        name.casefold() not in _LABELS_OF_UNITS or name in context.names["sites"] for name in names
    )
    if not (labels and any(row)) or has_value or has_name:
        return sheet, {}
    context.faults.note(table.name, f"row {sheet.frame.index[0]}", "it is read as the units")
    return replace(sheet, frame=sheet.frame.iloc[1:]), units


def with_margins_as_titles(
    table: Table, sheet: Sheet, headings: list[Heading], context: Context
) -> Sheet:
    """Text beside the headings, and lines of text set apart under a list, may state a unit too."""
    frame, known = sheet.frame, {heading.position for heading in headings}
    notes = [
        typed
        for position, typed in enumerate(frame.columns)
        if isinstance(typed, str) and position not in known
        if all(map(is_blank, frame.iloc[:, position]))
    ]
    is_list_in_a_file = context.is_from_files and not sheet.is_matrix and frame.shape[1] > 1
    gaps = np.flatnonzero(np.diff(frame.index) > 1) + 1 if is_list_in_a_file else np.zeros(0)
    if len(gaps) and len(frame) - gaps[-1] < _MOST_FOOTNOTES:
        rows = [[cell for cell in row if not is_blank(cell)] for row in frame.values[gaps[-1] :]]
        lines = [as_text(row[0]) for row in rows if len(row) == 1 and " " in as_text(row[0])]
        if len(lines) == len(rows) and not context.names["sites"].intersection(lines):
            note = "the text from there on is skipped"
            context.faults.note(table.name, f"row {frame.index[gaps[-1]]}", note)
            frame, notes = frame.iloc[: gaps[-1]], notes + lines
    return replace(sheet, frame=frame, titles=(*sheet.titles, *notes))


def with_units_of_titles(table: Table, sheet: Sheet, cells: Cells, context: Context) -> Cells:
    """A title does not say which numbers it is about, so its multiple or period is a question."""
    columns = {k: h.column for k, h in cells.headings.items() if h.column and k in cells.frame}
    numbers = {k: c for k, c in columns.items() if c.measure in _SCALED and c.kind != "text"}
    # The heading of the names is a list's corner, and often states the unit of the rest.
    corners = [
        f"({bracketed(cells.headings[k].typed)})" for k in columns if columns[k].kind == "text"
    ]
    for title in dict.fromkeys((sheet.source, *sheet.titles, *corners)):
        stated = stated_in(title)
        unit = read_unit(stated, is_money=True)
        is_about_money = unit.currencies or unit.per_distance or unit.multiple < 1
        for label, column in numbers.items() if stated else ():
            own = read_unit(min(np.ravel(cells.units.get(label, "")), default=""), column.is_money)
            is_empty = all(map(is_blank, cells.frame[label]))
            if (
                is_empty
                or cells.heading(label).is_unit_mapped
                or (is_about_money and not column.is_money)
            ):
                continue
            is_timed = unit.period and not own.period and column.measure in _FOR_A_PERIOD
            if unit.may_scale > own.may_scale or (is_timed and len(numbers) > 1):
                ways = ["thousands", "millions"] if unit.doubt else [stated]
                answers = {f"{column.name} ({way})": f"If its unit is {way!r}" for way in ways}
                answers[f"{column.name} ({AS_TYPED})"] = "If its numbers are right as they stand"
                cause = f"the title {title!r} may or may not state its unit"
                context.faults.ask(table.name, column.name, cause, cells.key(label), answers)
            elif (
                (is_timed or own == Unit())
                and not unit.may_scale
                and not objection(Stated(table.name, column, "", stated), False)
            ):
                # A plain unit is held against those of the other columns.
                cells = cells.with_unit(label, stated)
    return cells
