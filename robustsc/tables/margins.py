"""Units that stand outside a column's heading: in a row of units, a title or a footnote."""

import re
from dataclasses import replace

import numpy as np

from robustsc.tables.cells import Cells, Context, Sheet, as_text, is_blank
from robustsc.tables.conversion import Stated, objection
from robustsc.tables.numbers import read_number
from robustsc.tables.schema import Table
from robustsc.tables.units import bracketed, read_unit, stated_in
from robustsc.tables.unknown import unit_in_prose

_MOST_FOOTNOTES = 20
_THOUSANDS = re.compile(r"\D*000([,.]?000)?\D*")
_LABELS_OF_UNITS = ("", "unit", "units", "uom", "name", "text", "id")
_FOR_A_PERIOD = ("money", "quantity", "resource")
_SCALED = (*_FOR_A_PERIOD, "price", "rate", "usage", "content", "periods", "")


def without_row_of_units(table: Table, sheet: Sheet, side: int | None, context: Context) -> Sheet:
    """A first row that names nothing and holds no number gives the units, by position."""
    if len(sheet.frame) < 2 or context.is_stored:
        return sheet
    row = [as_text(cell) for cell in sheet.frame.iloc[0]]
    labels = {h.position for h in sheet.headings if h.column and h.column.kind == "text"}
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
        return sheet
    context.faults.note(table.name, f"row {sheet.frame.index[0]}", "it is read as the units")
    return replace(sheet, frame=sheet.frame.iloc[1:], below=units)


def with_margins_as_titles(table: Table, sheet: Sheet, context: Context) -> Sheet:
    """Text beside the headings, and lines of text set apart under a list, may state a unit too."""
    frame, known = sheet.frame, {heading.position for heading in sheet.headings}
    notes = [
        typed
        for position, typed in enumerate(frame.columns)
        if isinstance(typed, str) and position not in known
        if all(map(is_blank, frame.iloc[:, position]))
    ]
    is_list_in_a_file = context.is_from_files and not sheet.is_matrix and frame.shape[1] > 1
    lines, end = list[str](), len(frame)
    for row in range(end - 1, max(end - _MOST_FOOTNOTES, 0), -1) if is_list_in_a_file else ():
        line, *more = [as_text(cell) for cell in frame.iloc[row] if not is_blank(cell)]
        if more or line in context.names["sites"]:
            break
        lines.append(line)
        if unit_in_prose([line]) or (" " in line and frame.index[row] > frame.index[row - 1] + 1):
            end = row
    if end < len(frame):
        context.faults.note(table.name, f"row {frame.index[end]}", "from there on, text is skipped")
        frame, notes = frame.iloc[:end], notes + lines[: len(frame) - end]
    return replace(sheet, frame=frame, titles=(*sheet.titles, *notes))


def with_units_of_titles(table: Table, sheet: Sheet, cells: Cells, context: Context) -> Cells:
    """A title does not say which numbers it is about, so its multiple or period is a question."""
    columns = {k: h.column for k, h in cells.headings.items() if h.column and k in cells.frame}
    numbers = {k: c for k, c in columns.items() if c.measure in _SCALED and c.kind != "text"}
    # The heading of the names is a list's corner, and often states the unit of the rest.
    names = [cells.headings[k] for k, column in columns.items() if column.kind == "text"]
    corners = [f"({bracketed(h.typed)})" for h in names]
    for title in dict.fromkeys((sheet.source, *sheet.titles, *corners)):
        stated = stated_in(title)
        for label, column in numbers.items() if stated else ():
            if cells.heading(label).is_unit_mapped or all(map(is_blank, cells.frame[label])):
                continue
            own = read_unit(min(np.ravel(cells.units.get(label, "")), default=""), column.is_money)
            unit = (titled := Stated(table.name, column, cells.key(label), stated)).unit
            is_timed = unit.period and not own.period and column.measure in _FOR_A_PERIOD
            if unit.may_scale > own.may_scale or (is_timed and len(numbers) > 1):
                cause = f"the title {title!r} may or may not state its unit"
                titled.ask(cause, context.faults, [] if unit.doubt else [stated])
            elif not unit.may_scale and not objection(titled, has_distance=False):
                # A plain unit is held against those of the other columns.
                cells = cells.with_unit(label, stated)
    return cells
